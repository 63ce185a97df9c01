"""Named unknowns and the parameters of a module, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned, penalties, solvers

F64 = torch.float64


def two_matrices(rows=12):
    A, B = torch.randn(rows, 4, dtype=F64), 30 * torch.randn(rows, 3, dtype=F64)
    return A, B, torch.randn(2, rows, dtype=F64), lambda u: u["a"] @ A.T + u["b"] @ B.T


@pytest.mark.parametrize(
    "solver",
    [
        ts.solve,
        solvers.FISTA(max_iter=20_000),
        solvers.GaussNewton(),
        solvers.PrimalDual(),
        learned.Implicit(),
    ],
)
def test_each_part_has_its_own_penalty_and_bounds(solver):
    A, B, y, model = two_matrices()
    unknowns = {"a": ts.Unknown(4, penalty=penalties.L1(2.0)), "b": ts.Unknown(3, bounds=(0, None))}
    problem = ts.Problem(model, y, unknowns=unknowns)
    result = solver(problem)
    weight, low = y.new_tensor([2] * 4 + [0] * 3), y.new_tensor([-torch.inf] * 4 + [0] * 3)
    matrix = ts.operators.Matrix(torch.cat([A, B], 1))
    by_hand = ts.solve(ts.Problem(matrix, y, penalties.L1(weight), bounds=(low, None)))
    assert_close(torch.cat([result.x["a"], result.x["b"]], 1), by_hand.x, atol=1e-4, rtol=0)
    assert_close(problem.objective(result.x), result.objective)


@pytest.mark.parametrize(
    ("solver", "penalty"),
    [
        (solvers.ISTA(), penalties.L1(0.01)),
        (solvers.ReweightedL1(), penalties.LogSum(0.01, 0.1)),
        (solvers.LBFGS(), None),
        (solvers.IHT(), penalties.Sparsity(2)),
        (solvers.OMP(), penalties.Sparsity(2)),
        (solvers.MatchingPursuit(), penalties.Sparsity(2)),
        (solvers.CoSaMP(), penalties.Sparsity(2)),
        (learned.Unrolled(solvers.FISTA(), 60).double(), penalties.L1(0.01)),
    ],
)
def test_a_dict_as_the_start_names_the_unknowns(solver, penalty):
    A = torch.linalg.qr(torch.randn(9, 5, dtype=F64)).Q
    truth = {"a": A.new_tensor([[0, 2, 0]]), "b": A.new_tensor([[[-1], [0]]])}

    def model(u):
        return torch.cat([u["a"], u["b"].flatten(1)], 1) @ A.T

    start = {name: 0 * value for name, value in truth.items()}
    assert_close(
        solver(ts.Problem(model, model(truth), penalty), start).x, truth, atol=0.01, rtol=0
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: solvers.basis_pursuit(problem, 0.1),
        lambda problem: solvers.CoordinateDescent()(problem),
        lambda problem: solvers.ActiveSet()(problem),
        solvers.optimal_interpolation,
        solvers.weight_max,
    ],
)
def test_the_other_methods_refuse_by_name(call):
    _, _, y, model = two_matrices()
    unknowns = {"a": ts.Unknown(4), "b": ts.Unknown(3)}
    with pytest.raises(ValueError, match=r"(does not take named unknowns|needs)"):
        call(ts.Problem(model, y, penalties.L1(1.0), unknowns=unknowns))


def test_a_complex_part_reaches_its_penalty_as_complex():
    y = torch.tensor([[3 + 4j, 0.3j, 2.0]], dtype=torch.complex128)
    unknowns = {"z": ts.Unknown(2, penalty=penalties.L1(2.0)), "r": ts.Unknown((), bounds=(0, 1))}
    problem = ts.Problem(lambda u: torch.cat([u["z"], u["r"][:, None]], 1), y, unknowns=unknowns)
    expected = {"z": y.new_tensor([[2.4 + 3.2j, 0]]), "r": torch.ones(1, dtype=F64)}
    assert_close(ts.solve(problem).x, expected, atol=1e-6, rtol=0)


def test_a_signal_and_its_kernel():
    signal, kernel = torch.zeros(1, 24, dtype=F64), torch.tensor([[0.2, 0.5, 0.3]], dtype=F64)
    signal[0, [5, 15]] = 1.0

    def model(u):
        return nn.functional.conv1d(u["signal"][:, None], u["kernel"][:, None])[:, 0]

    unknowns = {
        "signal": ts.Unknown(penalty=penalties.LogSum(1e-4, 0.1), bounds=(0, 2)),
        "kernel": ts.Unknown(penalty=penalties.Simplex()),
    }
    truth = {"signal": signal, "kernel": kernel}
    start = {"signal": signal + 0.05, "kernel": torch.full_like(kernel, 1 / 3)}
    found = ts.solve(ts.Problem(model, model(truth), unknowns=unknowns), start)
    assert_close(found.x, truth, atol=2e-3, rtol=0)


@pytest.mark.parametrize("solver", [ts.solve, solvers.PrimalDual()])
def test_a_simplex_agrees_with_slsqp(solver):
    A, y = torch.randn(10, 6, dtype=F64), torch.randn(1, 10, dtype=F64)
    result = solver(ts.Problem(ts.operators.Matrix(A), y, penalties.Simplex(2.0)))
    expected = scipy.optimize.minimize(
        lambda x: ((A.numpy() @ x - y.numpy()) ** 2).sum(),
        np.full(6, 1 / 3),
        method="SLSQP",
        bounds=[(0, None)] * 6,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 2},
        tol=1e-13,
    )
    assert_close(result.x[0], torch.tensor(expected.x), atol=1e-5, rtol=0)
    assert result.lower_bound.item() <= expected.fun + 1e-9


def test_bounds_that_leave_no_simplex_are_refused():
    with pytest.raises(ValueError, match="sum to 1"):
        ts.solve(ts.Problem(nn.Identity(), torch.ones(1, 5), penalties.Simplex(), bounds=(0, 0.1)))


def test_a_single_precision_module_fits_double_precision_data():
    t, y = torch.tensor([[0.0], [1.0]]), torch.tensor([[[1.0], [3.0]]], dtype=F64)
    found = ts.solve(ts.Problem.of_module(nn.Linear(1, 1), t, y)).x
    assert_close(found, {"weight": y.new_full((1, 1, 1), 2), "bias": y.new_ones(1, 1)})


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.height = nn.Parameter(torch.tensor(100.0, dtype=F64))
        self.rate = nn.Parameter(torch.tensor(1e-3, dtype=F64))
        self.offset = nn.Parameter(torch.tensor(1.0, dtype=F64), requires_grad=False)

    def forward(self, t):
        return self.offset + self.height * (1 - torch.exp(-self.rate * t))


def test_a_modules_parameters_and_their_errors_equal_curve_fits():
    module, t = Decay(), torch.linspace(50, 800, 14, dtype=F64)
    y = 1 + 240 * (1 - torch.exp(-5.5e-4 * t)) + 0.1 * torch.randn(2, 14, dtype=F64)
    problem = ts.Problem.of_module(module, t, y, noise=0.1)
    result = ts.solve(problem)
    posterior = ts.posterior(problem, result)
    t = t.numpy()
    for i, row in enumerate(y.numpy()):
        values, covariance = scipy.optimize.curve_fit(
            lambda t, a, b: 1 + a * (1 - np.exp(-b * t)), t, row, (200, 5e-4), 0 * t + 0.1, True
        )
        for j, name in enumerate(["height", "rate"]):
            assert result.x[name][i].item() == pytest.approx(values[j], rel=1e-6)
            assert posterior.std[name][i].item() == pytest.approx(covariance[j, j] ** 0.5, rel=1e-4)
    assert set(result.x) == {"height", "rate"}
    assert posterior.sample(5)["rate"].shape == (5, 2)
    assert_close(module.state_dict(), Decay().state_dict())
    capped = {"height": ts.Unknown(bounds=(0, 150))}
    assert (
        ts.solve(ts.Problem.of_module(module, torch.tensor(t), y, unknowns=capped)).x["height"]
        == 150
    ).all()


def test_the_gradient_of_a_named_solution():
    A, B, y, model = two_matrices()
    unknowns = {"a": ts.Unknown(4), "b": ts.Unknown(3)}
    found = learned.Implicit()(ts.Problem(model, y.requires_grad_(), unknowns=unknowns))
    found.x["a"][:, 0].sum().backward()
    assert_close(y.grad, torch.cat([A, B], 1).pinverse()[0].expand(2, -1))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"c": torch.zeros(2, 4, dtype=F64)}, "x0 names 'c'"),
        ({"a": torch.zeros(2, 5, dtype=F64)}, r"x0\['a'\]"),
        ({"a": torch.zeros(2, 4, dtype=F64)}, "shape of 'b'"),
        (torch.zeros(2, 7, dtype=F64), "dict"),
    ],
)
def test_a_wrong_start_is_refused_by_name(start, message):
    _, _, y, model = two_matrices()
    with pytest.raises((ValueError, TypeError), match=message):
        ts.solve(ts.Problem(model, y, unknowns={"a": ts.Unknown(4), "b": ts.Unknown()}), start)
