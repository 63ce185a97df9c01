import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import torch

from torchsparse import operators as ops
from torchsparse.deconvolution import filters, lasso
from torchsparse.deconvolution.filters import Exponential, Taps
from torchsparse.deconvolution.lasso import Lasso
from torchsparse.solvers import Solver

N = 80
RANDOM = np.random.default_rng(0)
WEIGHTS = (RANDOM.random(N) > 0.2) * 1.0
WEIGHTS[:2] = WEIGHTS[-3:] = 0
TAPS = np.array([-0.2, 0.4, 1.0, 0.5, -0.3, -0.1, 0.05])
SLOW, FAST = np.exp(-1 / 8), np.exp(-1 / 2)
MODELS = {
    "decay": (lambda: Exponential(np.array([8.0]), WEIGHTS), ops.AR([SLOW])),
    "rise": (
        lambda: Exponential(np.array([8.0, 2.0]), WEIGHTS),
        ops.AR([SLOW + FAST, -SLOW * FAST]),
    ),
    "taps": (lambda: Taps(TAPS, 2, WEIGHTS), ops.FIR(TAPS, 2)),
}


def case(name, weight, low, high):
    """The problem, and its minimum by cvxpy with the matrix of the library's operator."""
    make, operator = MODELS[name]
    matrix = operator(torch.eye(N).double()).numpy().T
    random = np.random.default_rng(1)
    y = matrix @ (random.normal(0, 2, N) * (random.random(N) < 0.15)) + random.normal(0, 0.2, N)
    x = cp.Variable(N, bounds=[low, high])
    cost = cp.sum_squares(cp.multiply(WEIGHTS, y - matrix @ x)) + weight * cp.norm1(x)
    return Lasso(make(), WEIGHTS * y, weight, low, high), cp.Problem(cp.Minimize(cost)).solve(
        "CLARABEL"
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "bounds",
    [(0, math.inf), (-math.inf, 0), (-math.inf, math.inf), (0, 1), (-1, math.inf), (0.1, 2)],
)
def test_reaches_the_minimum_of_cvxpy_and_bounds_it(name, bounds):
    problem, minimum = case(name, 0.8, *map(float, bounds))
    x, _ = problem.solve()
    assert bounds[0] <= x.min() <= x.max() <= bounds[1]
    assert problem.objective(x) == pytest.approx(minimum, rel=1e-6)
    assert problem.lower_bound(x) == pytest.approx(minimum, rel=1e-5)
    assert not ((x != 0) & (abs(x) < 1e-6)).any()
    for wrong in (0.9 * x, x + 0.01, np.zeros(N)):
        assert problem.lower_bound(wrong) <= minimum * (1 + 1e-7)


@pytest.mark.parametrize("name", ["decay", "rise"])
def test_a_weight_of_zero_has_a_bound_too(name):
    problem, minimum = case(name, 0.0, 0.0, math.inf)
    assert problem.lower_bound(problem.solve()[0]) == pytest.approx(minimum, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "module", "limit"),
    [("rise", lasso, "_MOST_EXCHANGES"), ("taps", filters, "_MOST_BAND")],
)
def test_the_fallbacks_give_the_same_minimum(monkeypatch, name, module, limit):
    monkeypatch.setattr(module, limit, 1)
    problem, minimum = case(name, 0.8, 0.0, math.inf)
    assert problem.objective(problem.solve()[0]) == pytest.approx(minimum, rel=1e-4)


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    monkeypatch.setattr(filters, "_MOST_BAND", 1)
    problem, minimum = case("taps", 0.8, 0.0, math.inf)
    before, seen = list(warnings.filters), []
    solve = Solver.run
    monkeypatch.setattr(
        Solver, "run", lambda *args: seen.append(list(warnings.filters)) or solve(*args)
    )
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda _: problem.solve()[0], range(3)))
    assert [*seen, warnings.filters] == [before] * 4
    assert [*map(problem.objective, answers)] == pytest.approx([minimum] * 3, rel=1e-4)


@pytest.mark.parametrize("i", [0, 1])
def test_sensitivities_are_the_finite_differences(i):
    h, x, step = MODELS["rise"][0](), RANDOM.random(N), 1e-6 * np.eye(2)[i]
    change, growth = h.sensitivity(h(x), i)
    above, below = h.stretched(step), h.stretched(-step)
    np.testing.assert_allclose(change, (above(x) - below(x)) / 2e-6, atol=1e-6)
    assert growth == pytest.approx(math.log(above.energy / below.energy) / 4e-6)
    assert h.energy == pytest.approx((h(np.eye(N)[0]) ** 2).sum())
