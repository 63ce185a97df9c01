"""`minimize` at and near a minimum of zero, where a relative gap is hardest to close."""

import numpy as np
import pytest
import sympy
from scipy import optimize

from torchsparse.certified import CertificateWarning, minimize

x, y, z = sympy.symbols("x y z")
BOX = [1 - x**2, 1 - y**2]


def relative_gap(result):
    return ((result.objective - result.lower_bound) / abs(result.objective)).item()


@pytest.mark.parametrize("noise", [2e-3, 1e-5])
def test_accurate_ranges_get_a_bound_that_reaches_their_small_misfit(noise):
    random = np.random.default_rng(0)
    beacons, place = random.uniform(0, 100, (6, 3)), random.uniform(0, 100, 3)
    ranges = np.linalg.norm(beacons - place, axis=1) + noise * random.normal(size=6)

    def misfits(point):
        return ((np.array(point) - beacons) ** 2).sum(1) - ranges**2

    result = minimize(sum(misfits([x, y, z]) ** 2))
    minimum = 2 * optimize.least_squares(misfits, place, xtol=1e-15).cost
    assert result.converged
    assert result.rigorous
    assert result.objective.item() == pytest.approx(minimum, rel=1e-6)
    assert result.gap.item() == pytest.approx(relative_gap(result), rel=1e-6)
    assert 0 <= result.gap < 1e-5


def test_a_ratio_that_nearly_cancels_a_constant():
    result = minimize(x / (1 + x**2) + sympy.Rational(1, 2) + 1e-9, ge=[4 - x**2])
    assert result.objective.item() == pytest.approx(1e-9, rel=1e-6)
    assert 0 <= relative_gap(result) < 1e-5


def test_a_gap_that_stays_open_is_reported_as_it_is():
    """No one narrow frame holds both wells."""
    with pytest.warns(CertificateWarning, match="gap"):
        result = minimize(x**4 - 2 * x**2 + 1 + sympy.Rational(1, 10**12))
    assert result.status == ("stalled",)
    assert result.gap.item() == pytest.approx(relative_gap(result))
    assert result.lower_bound <= 1e-12


@pytest.mark.parametrize(
    ("f", "options"),
    [
        ((x * y) ** 2, {"ge": BOX}),
        ((x * y) ** 2, {}),
        (x * y, {"ge": [x, y, 1 - x, 1 - y], "order": 2}),
        (((x - 0.1 * y - 0.3) ** 2).expand(), {"ge": BOX}),
        (((x**2 + y**2 - 0.5) ** 2).expand(), {"ge": BOX}),
        (1 - x**2 - y**2, {"eq": [x**2 + y**2 - 1]}),
    ],
)
def test_a_minimum_of_zero_on_a_whole_set(f, options):
    result = minimize(f, **options)
    assert result.converged
    assert result.rigorous
    assert abs(result.objective) < 1e-14
    assert -1e-9 < result.lower_bound <= 0
