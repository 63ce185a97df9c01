"""Coils, the Radon transform, and blurs that reflect or differ from item to item."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage.transform import radon
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned
from torchsparse import operators as ops


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(len(shape)))


CASES = {
    "reflect": (ops.Blur(randn(4, 3), "reflect"), randn(2, 3, 5, 6)),
    "reflect, wide": (ops.Blur(randn(11), "reflect"), randn(2, 4)),
    "kernels": (ops.Blur(randn(2, 3, 3), "reflect", dimension=2), randn(2, 3, 5, 6)),
    "Coils": (ops.Coils(randn(3, 4, 5, dtype=torch.cdouble)), randn(2, 4, 5, dtype=torch.cdouble)),
    "maps": (
        ops.Coils(randn(2, 3, 4, 5, dtype=torch.cdouble)),
        randn(2, 4, 5, dtype=torch.cdouble),
    ),
    "Radon": (ops.Radon(6, [0, 33, 90, 170], detectors=7, centre=2.6), randn(2, 6, 6)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_adjoint_is_autograds_and_the_operator_can_be_saved(name, tmp_path):
    operator, x = CASES[name]
    y, pull = torch.func.vjp(operator, x)
    assert_close(operator.adjoint(y), pull(y)[0])
    learned.save(operator, tmp_path / "operator.ckpt")
    assert_close(learned.load(tmp_path / "operator.ckpt")(x), y)


@pytest.mark.parametrize("span", [(3, 3), (4, 2), (9, 13)])
def test_a_reflecting_blur_is_scipys(span):
    x, kernel = randn(2, 5, 6), randn(*span)
    expected = [scipy.ndimage.convolve(image, kernel, mode="reflect") for image in x.numpy()]
    assert_close(ops.Blur(kernel, "reflect")(x).numpy(), np.stack(expected))


def test_each_item_meets_its_own_kernel_also_when_others_finish():
    kernels, y = randn(3, 2, 2) * torch.tensor([0.01, 1, 3])[:, None, None], randn(3, 6, 6)
    penalty, solver = ts.penalties.L1(0.5), ts.solvers.FISTA()
    with pytest.warns(UserWarning, match="zero"):
        together = solver(ts.Problem(ops.Blur(kernels, dimension=2), y, penalty)).x
    for n in (1, 2):
        alone = solver(ts.Problem(ops.Blur(kernels[n]), y[n, None], penalty)).x
        assert_close(together[n], alone[0], atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="3 kernels and 1 items"):
        ops.Blur(kernels, dimension=2)(y[:1])


def test_coils_unfold_half_of_the_rows():
    operator, x = CASES["maps"]
    sense = nn.Sequential(operator, ops.FFT((4, 5)))
    y = sense(x)
    y[:, :, ::2] = torch.nan
    assert_close(ts.solve(ts.Problem(sense, y)).x, x, atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="maps for 2 items"):
        operator(x[:1])


def test_radon_projects_a_gaussian_as_the_formula_and_scikit_image_do():
    angles, t = np.array([0.0, 20, 45, 90, 133]), np.arange(41.0) - 20
    image = np.exp(-((t[:, None] - 3) ** 2 + (t + 5) ** 2) / 18) * (t[:, None] ** 2 + t**2 < 400)
    found = ops.Radon(41, angles)(torch.from_numpy(image)[None])[0].numpy()
    shift = -5 * np.cos(np.radians(angles)) - 3 * np.sin(np.radians(angles))
    exact = np.sqrt(18 * np.pi) * np.exp(-((t - shift[:, None]) ** 2) / 18)
    assert abs(found - exact).max() < 0.01 * exact.max()
    assert abs(found - radon(image, angles).T).max() < 0.01 * exact.max()
    assert_close(found.sum(1), np.full(5, image.sum()))


def test_radon_past_the_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="fewer angles"):
        ops.Radon(100_000, np.arange(1800) / 10)
