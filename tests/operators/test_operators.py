import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from torchsparse import operators as ops
from torchsparse.core.derivatives.linearization import linearize
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import as_real, from_real

F64, C128 = torch.float64, torch.complex128

# Each builds an operator for batches of two items of the shape given.
LINEAR = {
    "matrix": lambda s, t: ops.Matrix(torch.randn(3, s[0] * s[1], dtype=t)),
    "matrices": lambda s, t: ops.Matrix(torch.randn(2, 3, s[0] * s[1], dtype=t)),
    "subsample": lambda s, t: ops.Subsample(torch.randint(s[0] * s[1], (7,)), shape=s),
    "subsamples": lambda s, t: ops.Subsample(torch.randint(s[0] * s[1], (2, 7)), shape=s),
    "mask": lambda s, t: ops.Mask(torch.randn(s, dtype=t)),
    "fir": lambda s, t: ops.FIR(torch.randn(3, dtype=t)),
    "long fir": lambda s, t: ops.FIR(torch.randn(20, dtype=t)),
    "centred fir": lambda s, t: ops.FIR(torch.randn(4, dtype=t), "centre"),
    "long centred fir": lambda s, t: ops.FIR(torch.randn(21, dtype=t), "centre"),
    "ar": lambda s, t: ops.AR(0.3 * torch.rand(2, dtype=t)),
    "ars": lambda s, t: ops.AR(0.3 * torch.rand(2, 2, dtype=t)),
    "sparse": lambda s, t: ops.Matrix(torch.randn(3, s[0] * s[1], dtype=t).triu().to_sparse()),
    "gradient": lambda s, t: ops.Gradient(),
    "blur": lambda s, t: ops.Blur(torch.randn(3, 4, dtype=t)),
    "circular": lambda s, t: ops.Blur(torch.randn(min(s[0], 3), 2, dtype=t), "circular"),
    "downsample": lambda s, t: ops.Downsample((1, 2)),
    "dct": lambda s, t: ops.DCT(s),
    "sine-cosine": lambda s, t: ops.SineCosine((s[0], s[1] // 2)),
    "wavelet": lambda s, t: ops.Wavelet(s, moments=2),
}


@pytest.mark.parametrize("name", LINEAR)
@given(st.integers(1, 9), st.integers(1, 6), st.sampled_from([F64, C128]), st.integers(0, 99))
def test_dot_test(name, rows, half, dtype, seed):
    torch.manual_seed(seed)
    operator = LINEAR[name]((rows, 2 * half), dtype)
    x = torch.randn(2, rows, 2 * half, dtype=dtype)
    y = torch.randn_like(operator(x))
    with torch.device("meta"):
        image, back = operator(x), operator.adjoint(y)
    assert_close(torch.vdot(y.flatten(), image.flatten()), torch.vdot(back.flatten(), x.flatten()))


@pytest.mark.parametrize("outer", [None, ops.Saturation(0.7), ops.Modulus(), ops.SquaredModulus()])
@pytest.mark.parametrize("dtype", [F64, C128])
@pytest.mark.parametrize("name", LINEAR)
def test_linearisation_agrees_with_autograd(name, dtype, outer):
    operator = LINEAR[name]((3, 4), dtype)
    operator = operator if outer is None else nn.Sequential(operator, outer)
    x = torch.randn(2, 3, 4, dtype=dtype)
    full = torch.autograd.functional.jacobian(
        lambda flat: as_real(operator(from_real(flat, x))), as_real(x)
    )
    expected = torch.stack([full[0, :, 0], full[1, :, 1]])
    with torch.no_grad():
        local = linearize(operator, x)
        assert_close(local.matrix(), expected)
        columns = local.columns(torch.tensor([[5], [2]]))[:, 0]
        stride = 1 + x.is_complex()
        assert_close(as_real(columns), expected[[0, 1], :, [5 * stride, 2 * stride]])
        weights = torch.rand(local.value.shape, dtype=F64)
        if dtype == F64 and (found := local.column_energy(weights)) is not None:
            assert_close(found.flatten(1), (weights.flatten(1)[..., None] * expected**2).sum(1))


@pytest.mark.parametrize("shape", [(16, 16), (5, 8), (1, 7), (300,), (257, 3), (3, 4, 5)])
def test_trigonometric_dictionaries_match_scipy(shape):
    y = np.random.default_rng(0).normal(size=shape)
    cosines, sines = scipy.fft.dctn(y, norm="ortho"), scipy.fft.dstn(y, norm="ortho")
    signal = torch.from_numpy(y)[None]
    both = torch.from_numpy(np.concatenate([cosines.ravel(), sines.ravel()]))[None]
    for transform in (ops.DCT(shape), ops.DCT(shape).float().double()):
        assert_close(transform.adjoint(signal)[0].numpy(), cosines, atol=1e-13, rtol=0)
    assert_close(ops.SineCosine(shape).adjoint(signal), both, atol=1e-13, rtol=0)
    assert_close(ops.SineCosine(shape)(both), 2 * signal, atol=1e-13, rtol=0)
    tracked = ops.SineCosine(shape).adjoint(signal.clone().requires_grad_())
    assert_close(tracked, both, atol=1e-13, rtol=0)
    assert_close(ops.SineCosine(shape)(tracked), 2 * signal, atol=1e-13, rtol=0)
    assert ops.SineCosine(shape)(both.float()).dtype == torch.float32


@pytest.mark.parametrize("length", [1, 3, 16, 17, 60])
def test_fir_matches_scipy(length):
    taps, x = np.random.default_rng(0).normal(size=length), torch.randn(2, 40, dtype=F64)
    assert_close(ops.FIR(taps)(x).numpy(), scipy.signal.lfilter(taps, 1, x.numpy()))


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("circular", "wrap")])
@pytest.mark.parametrize("size", [(3, 5), (4, 2)])
def test_blur_matches_scipy(boundary, mode, size):
    kernel, x = torch.randn(size, dtype=F64), torch.randn(1, 9, 7, dtype=F64)
    expected = scipy.ndimage.convolve(x[0].numpy(), kernel.numpy(), mode=mode)
    assert_close(ops.Blur(kernel, boundary)(x)[0].numpy(), expected)


def test_downsample_is_average_pooling():
    x = torch.randn(2, 6, 9)
    assert_close(ops.Downsample(3)(x), nn.functional.avg_pool2d(x, 3))


@pytest.mark.parametrize("moments", [1, 2, 4, 10])
@pytest.mark.parametrize("shape", [(64,), (13, 22), (301, 3), (2, 130)])
def test_wavelets_are_orthonormal(shape, moments):
    wavelet, x = ops.Wavelet(shape, levels=3, moments=moments), torch.randn(2, *shape, dtype=F64)
    assert_close(wavelet.adjoint(wavelet(x)), x, atol=1e-12, rtol=0)
    assert torch.autograd.gradcheck(wavelet, x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("moments", [1, 2, 4])
def test_wavelets_have_their_vanishing_moments(moments):
    t = torch.arange(64, dtype=F64)[None]
    details = ops.Wavelet(64, levels=1, moments=moments).adjoint
    inner = slice(32, 64 - moments)
    assert details(t ** (moments - 1))[0, inner].abs().max() < 1e-8
    assert details(t**moments)[0, inner].abs().min() > 0.1


@pytest.mark.parametrize("size", [40, 301])
def test_a_wavelet_level_is_a_periodic_filter_and_a_decimation(size):
    root, x = 3**0.5, torch.randn(1, size, dtype=F64)
    low = np.array([1 + root, 3 + root, 3 - root, 1 - root]) / 32**0.5
    expected = scipy.ndimage.correlate1d(x[0, : size // 2 * 2], low, mode="wrap", origin=-2)[::2]
    assert_close(ops.Wavelet(size, 1, 2).adjoint(x)[0, : size // 2].numpy(), expected)


def test_numbers_keep_double_precision():
    x = torch.ones(1, 1, dtype=F64)
    assert ops.FIR([0.1])(x).item() == 0.1
    assert ops.Saturation(0.3)(x).item() == 1 / 1.3


@pytest.mark.parametrize("name", LINEAR)
def test_selected_items_meet_their_own_operator(name):
    operator, x = LINEAR[name]((3, 4), F64), torch.randn(2, 3, 4, dtype=F64)
    assert_close(select_items(operator, torch.tensor([1]), 2)(x[1:]), operator(x)[1:])


def test_parameters_are_trained():
    operator = ops.FIR(nn.Parameter(torch.tensor([1.0, 2.0])))
    operator(torch.ones(1, 4)).sum().backward()
    assert [p.grad.tolist() for p in operator.parameters()] == [[4, 3]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.Matrix(torch.ones(3)), r"A must have shape"),
        (lambda: ops.Matrix([[torch.nan]]), "A contains NaN"),
        (lambda: ops.Matrix(torch.ones(2, 3))(torch.ones(3)), r"x\[None\]"),
        (lambda: ops.DCT((4, 4))(torch.ones(4, 4)), r"x\[None\]"),
        (lambda: ops.Subsample([9])(torch.ones(1, 4)), "index reaches 9"),
        (lambda: ops.Subsample([-1]), "nonnegative"),
        (lambda: ops.Subsample([0.5]), "integers"),
        (lambda: ops.Subsample([0]).adjoint(torch.ones(1, 1)), "shape="),
        (lambda: ops.FIR([]), "nonempty"),
        (lambda: ops.FIR([1.0])(torch.ones(4)), r"x\[None\]"),
        (lambda: ops.Downsample(2)(torch.ones(1, 5)), "does not divide"),
        (lambda: ops.Saturation(0), "positive"),
        (lambda: ops.Wavelet(8, levels=4), "at most 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
