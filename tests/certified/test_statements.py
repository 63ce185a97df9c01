"""`minimize` on problems as people state them: with decimals, assumptions and many variables."""

import numpy as np
import pytest
import sympy

import torchsparse as ts
from benchmarks.pose_ring import ring
from torchsparse.certified import minimize
from torchsparse.certified.polynomial.frames import centre_of, natural_frame
from torchsparse.certified.polynomial.symbolic import read_model

x, y, z = sympy.symbols("x y z")
a, b = sympy.Symbol("a", nonnegative=True), sympy.Symbol("b", negative=True)
n = sympy.Symbol("n", integer=True)
FLOWS = np.array(sympy.symbols("f:6")).reshape(2, 3)
TRANSPORT = (np.array([[2, 3, 1], [4, 1, 3]]) * FLOWS).sum() - (FLOWS**2).sum() / 100
BALANCES = [*(FLOWS.sum(1) - [1.1, 2.2]), *(FLOWS.sum(0) - [0.7, 1.2, 1.4])]


@pytest.mark.parametrize(
    ("f", "options", "minimum"),
    [
        (TRANSPORT, {"ge": list(FLOWS.ravel()), "eq": BALANCES, "order": 2}, 5.9677),
        (x * y, {"ge": [x - 0.1, y - 0.2, 0.3 - x - y]}, 0.02),
        (x**4 + y**2 + z**2, {"eq": [x + y - 0.1, y + z - 0.2, x + 2 * y + z - 0.3]}, 0.02),
        (x + y, {"eq": [x**2 + y**2 - 0.3, 0.1 * x**2 + 0.1 * y**2 - 0.03]}, -(0.6**0.5)),
        ((a + 1) ** 2 + abs(a), {}, 1),
        ((a + 1) ** 2, {"ge": [a >= 0]}, 1),
        ((b - 1) ** 2 + abs(b), {}, 1),
        (abs(sympy.Symbol("r", real=True) + 2) + 1, {}, 1),
        ((n - 0.4) ** 2, {"eq": [n**2 - n]}, 0.16),
    ],
)
def test_decimals_and_assumptions(f, options, minimum):
    result = minimize(f, **options)
    assert result.converged
    assert result.rigorous
    assert result.objective.item() == pytest.approx(minimum, abs=1e-8)
    assert result.lower_bound <= minimum + 1e-12


@pytest.mark.parametrize("assumption", ["integer", "even", "imaginary", "irrational"])
def test_other_assumptions_are_refused_by_name(assumption):
    k = sympy.Symbol("k", **{assumption: True})
    with pytest.raises(ValueError, match="symbol k has assumptions"):
        minimize((k - 0.4) ** 2, eq=[(2 * k - 1) * (k - 1)])


def test_a_relation_that_contradicts_an_assumption_is_infeasible():
    with pytest.warns(ts.ConvergenceWarning):
        assert minimize(a, ge=[a <= -1]).status == ("infeasible",)


def test_a_ring_of_poses_is_certified():
    f, circles, local = ring(40)
    result = minimize(f, eq=circles, order=1)
    assert result.rigorous
    assert result.gap < 1e-6
    assert result.objective.item() == pytest.approx(local, rel=1e-7)


@pytest.mark.parametrize("anchored", [True, False])
def test_the_centre_of_a_long_chain_is_accurate_and_its_fractions_stay_short(anchored):
    v, random = sympy.symbols("v:60"), np.random.default_rng(0)
    gains, steps = random.uniform(0.5, 1.5, (2, 59))
    links = [v[i + 1] - gains[i] * v[i] - steps[i] for i in range(59)]
    f = sympy.Add(*(random.uniform(1, 2) * e**2 for e in links + [v[0] - 0.3] * anchored))
    model = read_model(f, [], [])
    centre = centre_of(model, [f := model.polynomial], 60)
    assert max(c.denominator.bit_length() for c in centre) < 1100
    assert f.xreplace(dict(zip(v, map(sympy.Rational, centre), strict=True))) < 1e-100
    assert natural_frame(model).radius.min() > 1e-3
