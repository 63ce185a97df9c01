"""What `minimize` claims holds far from the origin, in any units, and without a box."""

from fractions import Fraction

import pytest
import sympy

import torchsparse as ts
from benchmarks import polynomial_claims
from torchsparse.certified import CertificateWarning, minimize
from torchsparse.certified.polynomial.frames import natural_frame
from torchsparse.certified.polynomial.ranges import find_box
from torchsparse.certified.polynomial.symbolic import read_model

x, y = sympy.symbols("x y")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLOW = (polynomial_claims.motzkin, polynomial_claims.unattained)
FIRST = {polynomial_claims.family_of(seed): seed for seed in reversed(range(214))}
QUICK = {f.__name__: FIRST[i] for i, f in enumerate(polynomial_claims.FAMILIES) if f not in SLOW}


@pytest.mark.parametrize("seed", QUICK.values(), ids=QUICK)
def test_a_shifted_and_scaled_problem_of_each_family(seed):
    counts = polynomial_claims.trial(seed)
    assert not polynomial_claims.false_claims(counts)
    assert counts["solved"]


@pytest.mark.parametrize(
    ("f", "options", "minimum"),
    [
        (x**2 * (x / 3000 - 1) ** 2 - x / 3000, {}, -1 - 1 / 36e6),
        (((x - 3000) ** 2 * (x - 3002) ** 2 + (y - x) ** 2).expand(), {}, 0),
        (x + y, {"ge": [x * y - 10_000, x, y], "order": 3}, 200),
        (x**2 + y**2 + 5, {"ge": [1e10 - x**2, 1e10 - y**2]}, 5),
        (100 * (y - x**2) ** 2 + (1 - x) ** 2, {}, 0),
    ],
)
def test_proves_the_minimum_with_a_usable_gap(f, options, minimum):
    result = minimize(f, **options)
    assert result.rigorous
    assert result.converged
    assert result.objective.item() == pytest.approx(minimum, abs=1e-8)
    assert minimum - 1e-4 * max(1, abs(minimum)) <= result.lower_bound <= minimum + 1e-12
    assert result.gap < 1e-4


def test_a_loose_bound_is_neither_flat_nor_converged():
    f = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
    with pytest.warns(CertificateWarning, match="raise the order"):
        result = minimize(f, ge=[10**4 - x**2, 10**4 - y**2], order=3)
    assert (result.flat, result.status) == (False, ("stalled",))
    assert result.lower_bound <= 0 <= result.objective < 1e-9


def test_a_bound_without_proof_warns():
    with pytest.warns(CertificateWarning, match="not proved"):
        result = minimize((100 * (y - x**2) ** 2 + (1 - x) ** 2 + 1).expand())
    assert not result.rigorous
    assert result.lower_bound.item() == pytest.approx(1, rel=1e-4)


def test_constraints_that_disagree_by_rounding_are_not_called_infeasible():
    result = minimize(x * y, eq=[x - 0.1, y - 0.2, x + y - 0.3])
    assert result.objective.item() == pytest.approx(0.02)


@pytest.mark.parametrize("ge", [[x - y - 1, y - x], [y - x**2, x - y - 7]])
def test_proves_an_unbounded_region_empty(ge):
    with pytest.warns(ts.ConvergenceWarning):
        result = minimize(x**2 + y**2, ge=ge)
    assert (result.status, result.rigorous) == (("infeasible",), True)


@pytest.mark.parametrize(
    "ge",
    [
        [1 - x**4, 1 - y**6],
        [3 - 4 * x**2 + 4 * x * y - 4 * y**2],
        [1 - 2 * x + y, 1 + 2 * x - y, 1 - y, 1 + y],
    ],
)
def test_ranges_are_exact_where_floats_would_cancel(ge):
    """Each set spans [-1, 1] in both variables, and is moved to 1e4 and shrunk by 1e4."""
    change = {s: (s - 10**4) * 10**4 for s in (x, y)}
    model = read_model(x, [g.xreplace(change).expand() for g in ge], [])
    box = find_box(model, natural_frame(model))
    for i in range(2):
        low, high = ((end - 10**4) * 10**4 for end in box[i])
        assert -1 - Fraction(1, 10**7) < low <= -1
        assert 1 <= high < 1 + Fraction(1, 10**7)
