import re

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from benchmarks import path_problems
from benchmarks.paths import score
from torchsparse import ConvergenceWarning
from torchsparse.homotopy import linf_l1, linf_l1_path

pytestmark = pytest.mark.filterwarnings("error")


def gaussian(n, m, batch=1):
    return torch.randn(n, m, dtype=torch.float64), torch.randn(batch, n, dtype=torch.float64)


def path_error(A, b, path):
    parts = (A, b[0], path.breakpoints, path.x, path.dual)
    return path_problems.linf_error(*(part.numpy() for part in parts))


@pytest.mark.parametrize("seed", range(120))
def test_both_paths_against_highs_and_at_every_breakpoint(seed):
    found = score(path_problems.case(seed, largest=16), torch.device("cpu"))
    assert not found.stopped
    assert max(found.objective, found.conditions, found.lasso) < 1e-8


def test_first_segment_has_the_sign_of_the_data():
    A = torch.tensor([[1.0, -4.0], [0.5, 0.5]], dtype=torch.float64)
    (path,) = linf_l1_path(A, torch.tensor([[-8.0, 1.0]], dtype=torch.float64))
    assert path.breakpoints[0] == 8
    assert path(6.0).tolist() == [0, (-8 + 6) / -4]


def test_rows_leave_and_long_paths_stay_accurate():
    A, b = gaussian(60, 200)
    (path,) = linf_l1_path(A, b)
    tight = path.dual != 0
    assert (tight[:-1] & ~tight[1:]).any(1).float().mean() > 0.15
    assert path.steps > 200  # past two refactorisations
    assert path_error(A, b, path) < 1e-11


def test_a_problem_made_only_of_ties_does_not_wander():
    A, b = gaussian(64, 256)[0].sign(), torch.ones(1, 64, dtype=torch.float64)
    (path,) = linf_l1_path(A, b, max_iter=1000)
    assert path.status == "converged"
    assert path_error(A, b, path) < 1e-11


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(40, 100), (60, 30)])
def test_basis_pursuit_gives_exact_zeros(dtype, shape):
    A, x = torch.randn(shape, dtype=dtype), torch.zeros(1, shape[1], dtype=dtype)
    x[0, [3, 11, 29]] = torch.tensor([1.0, -2.0, 0.5], dtype=dtype)
    result = linf_l1(A, x @ A.T, 0.0)
    assert result.converged.all()
    assert torch.equal(result.x != 0, x != 0)
    torch.testing.assert_close(result.x, x)


def test_rows_of_very_different_sizes():
    A, b = gaussian(12, 30)
    sizes = torch.logspace(-6, 6, 12, dtype=torch.float64)
    torch.testing.assert_close(linf_l1(A * sizes[:, None], b * sizes, 0.0).x, linf_l1(A, b, 0.0).x)


def test_a_tolerance_for_each_row():
    A, b = gaussian(12, 30)
    rho = 0.5 * torch.rand(12, dtype=torch.float64)
    (path,) = linf_l1_path(A, b, tolerance=rho)
    torch.testing.assert_close(path(1.0), linf_l1(A, b, rho).x[0])
    rho[:3] = 0
    result = linf_l1(A, b, rho)
    expected = path_problems.highs(A.numpy(), b[0].numpy(), rho.numpy())
    assert result.objective.item() == pytest.approx(expected, rel=1e-10)
    assert result.lower_bound.item() == pytest.approx(expected, rel=1e-10)
    assert ((result.x @ A.T - b).abs() <= rho + 1e-12).all()


def test_the_smallest_feasible_rho_is_named_and_usable():
    A, b = gaussian(20, 4, batch=2)
    b[0] = A[:, 0]
    with pytest.warns(ConvergenceWarning, match="item 1: .*smallest feasible rho") as caught:
        result = linf_l1(A, b, 0.01)
    assert len(caught) == 1
    assert result.status == ("converged", "infeasible")
    named = float(re.search(r"rho is (\S+)\.$", str(caught[0].message))[1])
    assert named == pytest.approx(path_problems.smallest_rho(A.numpy(), b[1].numpy()), rel=1e-8)
    torch.testing.assert_close(linf_l1(A, b, named).x[1], result.x[1])
    path = linf_l1_path(A, b)[1]
    assert path.status == "infeasible"
    with pytest.raises(ValueError, match="the smallest feasible rho"):
        path(0.01)


def test_a_path_ends_before_rounding_spoils_it():
    offsets = torch.arange(24.0, dtype=torch.float64)[:, None] - torch.linspace(0, 23, 30)
    A, b = torch.exp(-0.5 * (offsets / 4) ** 2), gaussian(24, 30)[1]
    with pytest.warns(ConvergenceWarning, match="nearly dependent"):
        (path,) = linf_l1_path(A, b)
    assert path.status == "stalled"
    assert len(path) > 20
    assert path_error(A, b, path) < 1e-6


@pytest.mark.parametrize("rho_shape", [(), (2,), (2, 4)])
def test_gradients(rho_shape):
    A, b = gaussian(4, 6, batch=2)
    inputs = [t.requires_grad_() for t in (A, b, 0.1 + 0.1 * torch.rand(rho_shape).double())]

    def outputs(*arguments):
        result = linf_l1(*arguments)
        return result.x, result.objective, result.dual

    assert gradcheck(outputs, inputs)
    assert gradgradcheck(outputs, inputs, fast_mode=True)


def test_gradients_at_the_smallest_feasible_rho():
    inputs = [t.requires_grad_() for t in gaussian(6, 2)]
    with pytest.warns(ConvergenceWarning):
        assert gradcheck(lambda A, b: linf_l1(A, b, 0.0).x, inputs)


def test_the_dual_is_the_gradient_of_the_objective():
    A, b = gaussian(8, 20)
    result = linf_l1(A, b.requires_grad_(), 0.2)
    torch.testing.assert_close(torch.autograd.grad(result.objective.sum(), b)[0], result.dual)


def test_reading_a_path():
    A, b = gaussian(8, 20)
    (path,) = linf_l1_path(A, b, rho_min=0.1)
    assert path.breakpoints[-1] == 0.1
    assert (path.breakpoints.diff() < 0).all()
    assert torch.equal(path(path.breakpoints), path.x)
    assert not path(np.inf).any()
    assert path([[0.2, 0.3, 0.4]]).shape == (1, 3, 20)
    torch.testing.assert_close(path(0.37), linf_l1(A, b, 0.37).x[0])
    for value in (0.05, float("nan")):
        with pytest.raises(ValueError, match=r"give at least 0\.1,"):
            path(value)


def test_settings_that_cannot_be_meant():
    A, b = gaussian(3, 5, batch=3)
    with pytest.raises(ValueError, match="per item or per row"):
        linf_l1(A, b, torch.ones(3))
    with pytest.raises(ValueError, match="tolerance must be positive"):
        linf_l1_path(A, b, tolerance=torch.tensor([[1.0, 0.0, 1.0]]))
