"""Operators, dynamics, penalties, losses and covariances follow their input, moved or not."""

import copy

import numpy as np
import pytest
import torch
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import aslinearoperator
from torch import nn

from tests.device.comparison import assert_agree, randn
from tests.device.standin import DEVICE, without_float64
from torchsparse import covariances, dynamics, learned, losses, penalties, spikes
from torchsparse import operators as ops
from torchsparse.core.derivatives.linearization import linearize
from torchsparse.core.runtime.precision import full_precision

A = randn(5, 8).double().numpy()
ROWS, IMAGES = randn(2, 8, seed=1), randn(2, 8, 8, seed=2)
SQG = dynamics.SQG((8, 8), dt=0.1, steps=2)
POINTWISE = dynamics.Pointwise()
nn.init.ones_(POINTWISE.a)
CHAIN = 0.5 ** (torch.arange(8.0)[:, None] - torch.arange(8.0)).abs().double()
# Seconds since 1970, which float32 cannot tell apart.
CLOCK = 1.7e9 + np.arange(24.0)

MODELS = {
    "AR": (ops.AR([1.2, -0.3]), ROWS),
    "Blur": (ops.Blur(np.outer([1, 2, 1], [1, 3, 1]), "reflect"), IMAGES),
    "Coils": (ops.Coils(randn(3, 8, 8, seed=3) * (1 + 2j)), IMAGES * (1 - 1j)),
    "DCT": (ops.DCT((8, 8)), IMAGES),
    "Downsample": (ops.Downsample(2), IMAGES),
    "ExternalOperator": (ops.ExternalOperator(aslinearoperator(A)), ROWS),
    "FFT": (ops.FFT((8, 8)), IMAGES),
    "FIR": (ops.FIR([1.0, 0.5]), ROWS),
    "Gradient": (ops.Gradient(), IMAGES),
    "Mask": (ops.Mask(A[0] > 0), ROWS),
    "Matrix": (ops.Matrix(A), ROWS),
    "Radon": (ops.Radon(8, [0, 50, 120]), IMAGES),
    "Saturation": (ops.Saturation(0.3), ROWS),
    "SineCosine": (ops.SineCosine((4, 4)), randn(2, 32)),
    "SparseMatrix": (ops.SparseMatrix(csr_matrix(A * (A > 0))), ROWS),
    "Modulus": (ops.Modulus(), ROWS * (1 + 2j)),
    "SquaredModulus": (ops.SquaredModulus(), ROWS * (1 + 2j)),
    "Subsample": (ops.Subsample([3, 0, 60]), IMAGES),
    "Wavelet": (ops.Wavelet((8, 8), 2, 2), IMAGES),
    "Lorenz96": (dynamics.Lorenz96(8, forcing=A[0]), ROWS),
    "Nested": (dynamics.Nested([SQG, SQG], [ops.Subsample([1, 9]), ops.Saturation(1.0)]), IMAGES),
    "TwoScaleLorenz96": (dynamics.TwoScaleLorenz96(4, 2), randn(2, 12)),
    "Pointwise": (POINTWISE, ROWS),
    "ODEFlow": (dynamics.ODEFlow(ops.Matrix(-CHAIN), 0.5), ROWS),
    "SQG": (SQG, IMAGES),
}
PENALTIES = {
    "GemanMcClure": penalties.GemanMcClure(0.1, 0.2),
    "GroupL1": penalties.GroupL1(0.1, [0, 0, 1, 1, 1, 2, 3, 3]),
    "L0": penalties.L0(0.2),
    "L1": penalties.L1(abs(A[0])),
    "L2": penalties.L2(0.2),
    "LogSum": penalties.LogSum(0.1, 0.2),
    "Simplex": penalties.Simplex(2.0),
    "Sparsity": penalties.Sparsity(3),
    "TV": penalties.TV(0.3),
}
COVARIANCES = {
    "Dense": (covariances.Dense(CHAIN), ROWS),
    "Diagonal": (covariances.Diagonal(1 + abs(A[0])), ROWS),
    "Matern": (covariances.Matern((8, 8), length=2.0), IMAGES),
    "SpaceTime": (covariances.SpaceTime((8, 8), CLOCK[:2], np.ones((8, 5)), 0.5), IMAGES[None]),
    "Spectral": (covariances.Spectral([4.0, 2, 1, 1, 1, 1, 1, 2]), ROWS),
}
SPIKES = {
    "Fourier": (spikes.Fourier.regular(8), 1),
    "GaussianPSF": (spikes.GaussianPSF((8, 8), 1.2), 2),
    "Lines": (spikes.Lines(np.linspace(0, 1, 30), "voigt"), 3),
    "Sinusoids": (spikes.Sinusoids(CLOCK, damping=(0, 1)), 2),
}


@pytest.fixture(params=["left on the host", "moved"])
def check(request, rules):
    def compare(job, module, *inputs):
        other = copy.deepcopy(module).to(DEVICE) if request.param == "moved" else module
        given = [tensor.to(DEVICE) for tensor in inputs]
        with full_precision(given[0]):
            assert_agree(job(other, *given), job(module, *inputs))

    return compare


def test_every_public_part_is_tried():
    bases = {"LinearOperator", "Penalty", "Covariance", "Factor"}
    public = {*ops.__all__, *dynamics.__all__, *penalties.__all__, *covariances.__all__}
    assert public - bases == {*MODELS, *PENALTIES, *COVARIANCES, "Vecchia", "Denoiser"}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_and_its_derivatives(name, check):
    def job(model, x):
        with torch.no_grad():
            local = linearize(model, x)
            products = local.jvp(x), local.vjp(local.value)
        x = x.clone().requires_grad_()
        value = model(x)
        return value, products, torch.autograd.grad(value.abs().square().sum(), x)

    check(job, *MODELS[name])


@pytest.mark.parametrize(
    "options",
    [{"method": "stiff"}, {"adjoint": True}, {"breaks": [0.2], "start": [0, 0.1]}],
    ids=str,
)
def test_a_checkpointed_chain_of_forced_flows(options, check):
    def job(model, x):
        value = model(x := x.clone().requires_grad_())
        return value, torch.autograd.grad(value.square().sum(), x)

    flow = dynamics.ODEFlow(lambda t, s: t.cos() - s.tanh(), 0.3, **options)
    check(job, dynamics.Nested([flow] * 3, [ops.Subsample([1])] * 3, checkpoint=True), ROWS)


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty(name, check):
    def job(penalty, x):
        slope = penalty.majorizer(x) if penalty.has_majorizer else None
        return penalty(x), slope, None if penalty.of_transform else penalty.prox(x, 0.7)

    check(job, PENALTIES[name], ROWS)


def test_a_denoiser(check):
    check(lambda prior, x: prior.prox(x, 0.1), learned.pretrained("denoiser"), IMAGES)


@pytest.mark.parametrize("loss", [losses.Huber(0.3), losses.Poisson()], ids=repr)
def test_a_loss(loss, check):
    def job(loss, *pair):
        return loss(*pair), loss.slope(*pair), loss.curvature(*pair)

    check(job, loss, ROWS.abs(), ROWS.square())


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_covariance(name, check):
    def job(covariance, v):
        draws = covariance.sample_like(v, torch.Generator().manual_seed(0))
        return covariance(v), draws, None if name == "SpaceTime" else covariance.solve(v)

    check(job, *COVARIANCES[name])


def test_vecchia(rules):
    def job(matrix, v):
        before = torch.arange(-1, 7, device=v.device)[:, None]
        with full_precision(v):
            return covariances.Vecchia(lambda i: matrix[i[:, :, None], i[:, None]], before)(v)

    assert_agree(job(CHAIN.float().to(DEVICE), ROWS.to(DEVICE)), job(CHAIN.float(), ROWS))


@pytest.mark.parametrize("name", SPIKES)
def test_a_spike_operator(name, check):
    operator, coordinates = SPIKES[name]
    positions = 0.1 + 0.3 * randn(2, 3, coordinates).sigmoid()
    check(lambda model, *given: model(*given), operator, positions, ROWS[:, :3])


def test_layers_are_derived_from_an_operator_that_has_moved(rules):
    moved = ops.Matrix(A).to(DEVICE)
    for layer in (learned.LISTA, learned.Dictionary):
        expected = {name: t.float() for name, t in layer.of(ops.Matrix(A)).state_dict().items()}
        assert_agree(dict(layer.of(moved).to(DEVICE).float().state_dict()), expected)


def test_a_state_dict_crosses_between_devices():
    wide, narrow = ops.Matrix(A), ops.Matrix(0 * A)
    with without_float64():
        narrow.to(DEVICE).load_state_dict(wide.state_dict())
        assert_agree(narrow.A, wide.A.float(), tol=0)
        back = ops.Matrix(0 * A)
        back.load_state_dict({name: t.cpu() for name, t in narrow.state_dict().items()})
    torch.testing.assert_close(back.A, wide.A, atol=1e-6, rtol=0)


def test_constants_are_rounded_only_where_the_device_has_no_float64():
    assert ops.Matrix(A).to(DEVICE).A.dtype == torch.float64
    with without_float64():
        trained = nn.Sequential(ops.Matrix(nn.Parameter(torch.tensor(A)))).to(DEVICE)
        assert [(p.dtype, p.device) for p in trained.parameters()] == [(torch.float32, DEVICE)]
        with pytest.raises(TypeError, match="no float64"):
            ops.Matrix(A).to(DEVICE, torch.float64)
