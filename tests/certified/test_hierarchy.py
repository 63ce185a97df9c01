import itertools
from contextlib import nullcontext

import numpy as np
import pytest
import sympy
import torch
from sympy import Abs

import torchsparse as ts
from benchmarks.polynomials import PROBLEMS
from torchsparse.certified import CertificateWarning, minimize
from torchsparse.certified.polynomial.cliques import find_cliques

x, y, z = sympy.symbols("x y z")
pytestmark = pytest.mark.filterwarnings("error::torchsparse.ConvergenceWarning")


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_published_bounds_order_by_order(problem):
    for order, published in problem.bounds.items():
        # The lower orders leave a gap, and nothing limits the variables of Goldstein-Price.
        proved = problem.ge and order == max(problem.bounds)
        with nullcontext() if proved else pytest.warns(CertificateWarning):
            result = minimize(problem.f, ge=problem.ge, order=order)
        assert result.lower_bound.item() == pytest.approx(published, rel=1e-3)
    assert result.flat
    assert result.objective.item() == pytest.approx(published, rel=1e-7)


@pytest.mark.parametrize(
    ("f", "options", "minimum", "points"),
    [
        (x**4 - 2 * x**2, {}, -1, [[-1], [1]]),
        (x + y, {"eq": [sympy.Eq(x**2 + y**2, 2)]}, -2, [[-1, -1]]),
        (x / (x**2 - x + 1), {"ge": [4 - x**2]}, -1 / 3, [[-1]]),
        (x / (x**2 - x + 1), {}, -1 / 3, [[-1]]),
        (1 / (x - 2), {"ge": [x >= -1, x <= 1]}, -1, [[1]]),
        (4 / x + x + y**2 / (1 + x), {"ge": [x - 1, 3 - x, 1 - y**2], "order": 2}, 4, [[2, 0]]),
        (-x * y, {"ge": [1 - Abs(x) - Abs(y)], "order": 2}, -0.25, [[-0.5, -0.5], [0.5, 0.5]]),
        (Abs(Abs(x) - 0.5) + 1, {"ge": [1 - x**2], "order": 2}, 1, [[-0.5], [0.5]]),
        (-(x**2), {"ge": [x + 1, 2 - x]}, -4, [[2]]),
        (
            -x * y - y * z,
            {"eq": [v**2 - 1 for v in (x, y, z)], "order": 2},
            -2,
            [[-1] * 3, [1] * 3],
        ),
        ((x - 1000) ** 2 + sympy.pi, {}, np.pi, [[1000]]),
        (1e-6 * ((1e3 * x) ** 2 - 2e3 * x), {"ge": [4e-6 - x**2]}, -1e-6, [[1e-3]]),
    ],
)
def test_known_minima(f, options, minimum, points):
    result = minimize(f, **options)
    assert result.objective.item() == pytest.approx(minimum, rel=1e-6)
    assert result.lower_bound.item() == pytest.approx(minimum, rel=1e-4)
    found = sorted(result.minimizers.round(decimals=6).tolist())
    np.testing.assert_allclose(found, points, rtol=1e-4, atol=1e-6)


def test_extraction_needs_no_polish():
    result = minimize(x * y / (1 + y**2), ge=[1 - x**2, 4 - y**2], order=3, polish=False)
    assert abs(result.x).flatten().tolist() == pytest.approx([1, 1], abs=1e-3)


def test_sparse_and_dense_forms_agree_and_names_are_in_natural_order():
    v = sympy.symbols("v8:12")
    f = 1 + sum((b - a**2) ** 2 + (1 - a) ** 2 for a, b in itertools.pairwise(v))
    with torch.device("meta"):
        sparse, dense = (minimize(f, ge=[4 - a**2 for a in v], sparse=s) for s in (True, False))
    assert sparse.variables == ("v8", "v9", "v10", "v11")
    assert (len(sparse.cliques), len(dense.cliques)) == (3, 1)
    for result in (sparse, dense):
        assert 1 - 1e-5 <= result.lower_bound <= 1
        assert result.x[0].tolist() == pytest.approx([1] * 4, abs=1e-4)


def test_cliques_cover_the_supports_with_running_intersections():
    random = np.random.default_rng(0)
    for _ in range(50):
        supports = [set(random.choice(12, random.integers(1, 4)).tolist()) for _ in range(10)]
        cliques = [(set(clique), parent) for clique, parent in find_cliques(12, supports)]
        assert all(any(support <= clique for clique, _ in cliques) for support in supports)
        seen = set()
        for i, (clique, parent) in enumerate(cliques):
            assert clique & seen <= (set() if parent is None else cliques[:i][parent][0])
            assert sum(clique <= other for other, _ in cliques) == 1
            seen |= clique
        assert seen == set(range(12))


@pytest.mark.parametrize(
    "ge",
    [
        [1 - x**2 - y**2],
        [1 - x**2 - x * y - y**2],
        [1 - x - y, 1 + x + y, 1 - x + y, 1 + x - y],
        [x + 0.5, y + 0.5, 1 - x - y],
    ],
)
def test_a_solver_stopped_early_still_gives_a_true_bound(ge):
    f = x**3 * y - x + y / (2 + x * x)
    grid = np.meshgrid(*[np.linspace(-1.5, 1.5, 301)] * 2)
    feasible = (np.array(sympy.lambdify((x, y), ge)(*grid)) >= 0).all(0)
    minimum = sympy.lambdify((x, y), f)(*grid)[feasible].min()
    for solver, limit in (("CLARABEL", 2), ("CLARABEL", 6), ("SCS", 25)):
        with pytest.warns(ts.ConvergenceWarning):
            result = minimize(f, ge=ge, order=3, solver=solver, max_iter=limit, polish=False)
        assert result.rigorous
        assert not result.converged
        assert -np.inf < result.lower_bound <= minimum


@pytest.mark.parametrize(
    ("f", "options", "status"),
    [
        (x, {"ge": [x - 1, -x]}, "infeasible"),
        (x, {"ge": [1 - x**2 - y**2, x + y - 3]}, "infeasible"),
        (1 / (x**2 - x + 1), {"eq": [x**2 + 1]}, "infeasible"),
        (x, {}, "unbounded"),
        (x * y, {}, "unbounded"),
        (-(x**3), {"ge": [x]}, "unbounded"),
    ],
)
def test_statuses(f, options, status):
    with pytest.warns(ts.ConvergenceWarning):
        result = minimize(f, **options)
    assert result.status == (status,)
    assert result.lower_bound == (np.inf if status == "infeasible" else -np.inf)


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (1 / x, {"ge": [1 - x**2]}, "denominator x changes sign"),
        (1 / Abs(x), {"ge": [1 - x**2]}, r"denominator Abs\(x\) reaches zero"),
        (x**6, {"order": 2}, "lowest is 3"),
        (sum(sympy.symbols("v:12")) ** 2, {"order": 3}, "455 rows"),
        (sympy.sin(x), {}, "ratios of polynomials"),
        (x, {"ge": [1 / x]}, "ge takes polynomials"),
        (x * sympy.oo, {}, "finite"),
    ],
)
def test_refusals(f, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(f, **options)
