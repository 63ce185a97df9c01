"""Covariances against their matrices, and terms against their formula."""

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.gaussian_process.kernels import Matern
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import covariances, losses

F64 = torch.float64
ROOT = torch.randn(12, 12, dtype=F64, generator=torch.Generator().manual_seed(0))
WAVES = torch.fft.fftfreq(3, dtype=F64)[:, None] ** 2 + torch.fft.fftfreq(4, dtype=F64) ** 2
KINDS = {
    "diagonal": covariances.Diagonal(ROOT[:3, :4].exp()),
    "dense": covariances.Dense(ROOT @ ROOT.T + torch.eye(12)),
    "spectral": covariances.Spectral(1 / (0.1 + WAVES)),
    "matern": covariances.Matern((3, 4), (1.0, 2.0), ROOT[0, :4].exp()),
    "periodic": covariances.Matern((3, 4), 1.5, 2.0, periodic=True),
}


def matrix_of(covariance):
    size = int(np.prod(covariance.shape))
    return covariance(torch.eye(size, dtype=F64).view(size, *covariance.shape)).flatten(1)


@pytest.mark.parametrize("kind", KINDS)
def test_whitening_solving_and_sampling_agree_with_the_product(kind):
    covariance, v = KINDS[kind], torch.randn(2, 5, 3, 4, dtype=F64)
    C = matrix_of(covariance)
    assert_close(C, C.T)
    assert_close(covariance.solve(v).flatten(2), v.flatten(2) @ C.inverse())
    assert_close(covariance.whiten(v).square().sum((2, 3)), (v * covariance.solve(v)).sum((2, 3)))
    assert covariance.whiten(v.float()).dtype == torch.float32
    assert_close(covariance.solve(1j * v), 1j * covariance.solve(v))
    white = covariance.sample(20_000).flatten(1) @ torch.linalg.cholesky(C).inverse().T
    assert_close(white.T.cov(), torch.eye(12, dtype=F64), atol=0.04, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_missing_values_leave_the_marginal_covariance(kind):
    C, (x, y) = matrix_of(KINDS[kind]), torch.randn(2, 2, 3, 4, dtype=F64)
    y[0, 1] = y[1, :, 2] = torch.nan
    problem = ts.Problem(nn.Identity(), y, covariance=KINDS[kind])
    for item, residual in enumerate((x - y).flatten(1)):
        seen = residual.isfinite()
        expected = residual[seen] @ C[seen][:, seen].inverse() @ residual[seen]
        assert_close(problem.objective(x)[item], expected)
        assert_close(ts.Term(nn.Identity(), y, covariance=KINDS[kind])(x)[item], expected)


def test_spectral_is_the_circulant_matrix():
    row = np.array([2.0, 0.5, 0.1, 0.1, 0.5])
    found = matrix_of(covariances.Spectral(np.fft.fft(row).real))
    assert_close(found.numpy(), scipy.linalg.circulant(row))


@pytest.mark.parametrize("smoothness", [1.5, 2.5])
def test_matern_has_the_textbook_correlation_and_no_wrap(smoothness):
    C = matrix_of(covariances.Matern(200, 8.0, 3.0, smoothness=smoothness))
    assert_close(C.diag(), torch.full((200,), 9.0, dtype=F64))
    expected = 9 * Matern(8.0, nu=smoothness)(np.arange(200.0)[:, None])
    assert_close(C[100].numpy(), expected[100], atol=2e-3, rtol=0)
    assert C[0, -1].abs() < 1e-4
    assert_close(
        matrix_of(KINDS["matern"]).diag().view(3, 4), ROOT[0, :4].exp().square().expand(3, 4)
    )


def test_gradients_reach_the_parameters_of_covariances():
    x, y = torch.randn(2, 1, 6, dtype=F64)

    def objective(length, std, variance):
        prior = ts.Term(nn.Identity(), covariance=covariances.Matern(6, length, std))
        noise = covariances.Diagonal(variance)
        return ts.Problem(torch.sin, y, shape=6, covariance=noise, terms=[prior]).objective(x)

    values = [torch.tensor(v, dtype=F64, requires_grad=True) for v in (1.5, 2.0, 0.3)]
    assert torch.autograd.gradcheck(objective, values)


def test_a_robust_loss_applies_to_the_whitened_residual():
    x, y = 3 * torch.randn(2, 1, 6, dtype=F64)
    problem = ts.Problem(nn.Identity(), y, loss=losses.Huber(1.0), covariance=4.0)
    expected = 2 * nn.functional.huber_loss(x / 2, y / 2, reduction="sum")
    assert_close(problem.objective(x)[0], expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: covariances.Diagonal(0.0), "positive"),
        (lambda: covariances.Dense([[1.0, 0.0], [0.5, 1.0]]), "symmetric"),
        (lambda: covariances.Dense([[1.0, 2.0], [2.0, 1.0]]), "positive definite"),
        (lambda: covariances.Spectral([4.0, 3.0, 2.0, 1.0]), "same at k and -k"),
        (lambda: covariances.Matern((4, 4), (1, 2, 3), 1), "one number or 2"),
        (lambda: KINDS["dense"](torch.ones(1, 5)), "12 values"),
        (lambda: KINDS["matern"](torch.ones(3, 4)), "first axis is the batch"),
        (lambda: ts.Term(torch.sin, covariance=torch.eye(2)), "Dense"),
        (
            lambda: ts.Problem(torch.exp, ROOT.abs(), loss=losses.Poisson(), covariance=1),
            "own model",
        ),
        (lambda: ts.Problem(torch.exp, ROOT, terms=ts.Term(torch.sin)), "list of"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
