"""Checks every claim of `certified.minimize` on shifted and scaled problems with known minima.

Each problem is stated in variables u of order one, where its minimum is known in closed form or
from a fine grid refined by SciPy. It is posed in x, with u = (x - shift) / scale exactly, and its
objective and constraints are multiplied by factors. Shifts reach 1e4; scales and factors run from
1e-4 to 1e4. Half of the problems are expanded, which hides their form. The last four families have
minima at or near zero, which are held to relative errors.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import sympy
from scipy import optimize
from sympy import Rational

from benchmarks import harness
from torchsparse import certified

u, v, w = sympy.symbols("u v w")
MOTZKIN = u**4 * v**2 + u**2 * v**4 - 3 * u**2 * v**2 + 1
# How far a claim may miss the known minimum, beside its size.
BOUND_ERROR, FLAT_ERROR, CONVERGED_ERROR = 1e-8, 1e-4, 1e-3
ZERO = 1e-13


@dataclass(frozen=True)
class Known:
    f: sympy.Expr
    minimum: float  # infinite if no point is feasible
    ge: list = field(default_factory=list)
    eq: list = field(default_factory=list)
    order: int | None = None
    unit: float = 1  # errors are relative to the larger of this and the minimum


def _number(random, low, high):
    return Rational(round(random.uniform(low, high) * 64), 64)


def _polynomial(random, degree):
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return sum(_number(random, -1, 1) * u**i * v**j for i, j in powers)


def _by_grid(f, reach):
    """The minimum on a square, from the twenty lowest of 160,000 points."""
    function = sympy.lambdify([(u, v)], f)
    grid = np.reshape(np.meshgrid(*[np.linspace(-reach, reach, 401)] * 2), (2, -1))
    settings = {"bounds": [(-reach, reach)] * 2, "tol": 1e-14, "method": "L-BFGS-B"}
    starts = grid[:, np.argsort(function(grid))[:20]].T
    return min(optimize.minimize(function, start, **settings).fun for start in starts)


def quartic_on_a_box(random):
    f = _polynomial(random, 4)
    return Known(f, _by_grid(f, 1), [1 - u**2, 1 - v**2], order=3)


def free_quartic(random):
    f = u**4 + v**4 + _polynomial(random, 3)
    return Known(f, _by_grid(f, 6))


def quartic_in_a_wide_box(random):
    f, width = u**4 + v**4 + _polynomial(random, 3), 10 ** int(random.integers(1, 5))
    return Known(f, _by_grid(f, 6), [width + u, width - u, width + v, width - v])


def ratio_on_a_box(random):
    f = _polynomial(random, 2) / (1 + u**2 + v**2) + _polynomial(random, 1)
    return Known(f, _by_grid(f, 2), [4 - u**2, 4 - v**2], order=3)


def two_wells(random):
    return Known(u**2 * (u - _number(random, 1, 3)) ** 2 + (v - u) ** 2, 0)


def distant_well(random):
    """The well at u = c is lower than that at zero by a tiny share of the ridge between them."""
    c = int(10 ** random.uniform(1, 3.5))
    return Known(u**2 * (u / c - 1) ** 2 + (u / c - 1) ** 2 + (v - u / c) ** 2 - 1, -1)


def rosenbrock(random):
    a = int(random.integers(1, 101))
    return Known(a * (v - u**2) ** 2 + (1 - u) ** 2 + a * (w - v**2) ** 2 + (1 - v) ** 2, 0)


def hyperbola(random):
    a = _number(random, 0.2, 5)
    return Known(u + a * v, 2 * math.sqrt(a), [u * v - 1, u, v], order=int(random.integers(2, 4)))


def motzkin(random):
    square = 4 * 10 ** int(random.integers(0, 5))
    return Known(MOTZKIN, 0, [square - u**2, square - v**2], order=4)


def sphere(random):
    matrix = sympy.Matrix(3, 3, lambda *_: _number(random, -1, 1))
    point = sympy.Matrix([u, v, w])
    lowest = np.linalg.eigvalsh(np.array(matrix + matrix.T, float))[0] / 2
    return Known((point.T * matrix * point)[0], lowest, eq=[u**2 + v**2 + w**2 - 1], order=2)


def triangle(random):
    """A concave function is lowest at a corner."""
    f = _polynomial(random, 1) - u**2 - (u - v) ** 2
    corners = [f.subs({u: a, v: b}) for a, b in ((0, 0), (2, 1), (1, 2))]
    return Known(f, float(min(corners)), [2 * v - u, 2 * u - v, 3 - u - v], order=2)


def modulus(random):
    a = _number(random, 0.1, 0.9)
    return Known(
        sympy.Abs(u - a) + (v - u) ** 2 + v, float(a) - 0.25, [4 - u**2, 4 - v**2], order=2
    )


def thin_lens(random):
    """Two discs that barely overlap, or barely miss."""
    overlap = Rational(int(random.choice([-1, 1])), 10 ** int(random.integers(1, 4)))
    ge = [1 - u**2 - v**2, 1 - (u - 2 + overlap) ** 2 - v**2]
    return Known(v, -math.sqrt(1 - (1 - overlap / 2) ** 2) if overlap > 0 else math.inf, ge)


def parabola_and_line(random):
    """An unbounded region, which a half-plane meets far away or not at all."""
    a = int(random.integers(1, 50))
    if random.random() < 0.5:
        return Known(u**2 + v**2, math.inf, [v - u**2, u - v - a])
    return Known(v - u, a**2 - a, [v - u**2, u - a], order=int(random.integers(1, 4)))


def unattained(random):
    """The infimum is approached only at infinity."""
    return Known(u**2 + (_number(random, 0.5, 2) - u * v) ** 2, 0)


def _tiny(random):
    return Rational(1, 10 ** int(random.integers(3, 14)))


def ranges(random):
    """Trilateration with a relative noise down to 1e-6. The minimum is from Gauss-Newton."""
    beacons, place = random.uniform(-1, 1, (6, 3)), random.uniform(-1, 1, 3)
    noise = 10 ** random.uniform(-6, -2) * random.normal(size=6)
    squares = (np.linalg.norm(beacons - place, axis=1) + noise) ** 2
    residuals = [
        sum((s - Rational(c)) ** 2 for s, c in zip((u, v, w), beacon, strict=True)) - Rational(r)
        for beacon, r in zip(beacons, squares, strict=True)
    ]
    settings = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "method": "lm"}
    fit = optimize.least_squares(sympy.lambdify([(u, v, w)], residuals), place, **settings)
    return Known(sum(r**2 for r in residuals), 2 * fit.cost, unit=2 * fit.cost)


def nearly_equal_wells(random):
    """The well at u = 1 is the lower, and lies just above or below zero."""
    level, step = _tiny(random) * int(random.choice([-1, 1])), _tiny(random)
    f = (u**2 - 1) ** 2 + step * (u - 1) ** 2 + (v - u) ** 2 + level
    return Known(f, float(level), [4 - u**2, 4 - v**2] * int(random.integers(2)), unit=abs(level))


def small_on_a_circle(random):
    """The distance from a point that lies just outside the unit circle."""
    distance = Rational(1, 10 ** int(random.integers(1, 5)))
    f = (u - (1 + distance) * 3 / 5) ** 2 + (v - (1 + distance) * 4 / 5) ** 2
    return Known(f, float(distance**2), eq=[u**2 + v**2 - 1], unit=distance**2)


def zero_on_a_curve(random):
    a = _number(random, 0.1, 0.9)
    curves = [u * v, u * v - a, u**2 + v**2 - a, u - a * v, v - a * u**2, (u - a) * v]
    return Known(curves[random.integers(len(curves))] ** 2, 0, [1 - u**2, 1 - v**2])


FAMILIES: list[Callable[[np.random.Generator], Known]] = [
    quartic_on_a_box,
    free_quartic,
    quartic_in_a_wide_box,
    ratio_on_a_box,
    two_wells,
    distant_well,
    rosenbrock,
    hyperbola,
    motzkin,
    sphere,
    triangle,
    modulus,
    thin_lens,
    parabola_and_line,
    unattained,
    ranges,
    nearly_equal_wells,
    small_on_a_circle,
    zero_on_a_curve,
]
# Each of the first families takes every fifteenth of the first seeds, and the others follow.
_FIRST_FAMILIES, _FIRST_SEEDS, _SEEDS = 15, 210, 266


def family_of(seed: int) -> int:
    if (seed := seed % _SEEDS) < _FIRST_SEEDS:
        return seed % _FIRST_FAMILIES
    return _FIRST_FAMILIES + (seed - _FIRST_SEEDS) % (len(FAMILIES) - _FIRST_FAMILIES)


def trial(seed: int) -> Counter:
    """Solve one problem, and count what was claimed and which claims are false."""
    random = np.random.default_rng(seed)
    known = FAMILIES[family_of(seed)](random)

    def factor():
        return Rational(10 ** random.choice([-4, 0, 4, *random.uniform(-4, 4, 3)]))

    shifts = random.choice([-1, 1], 3) * random.choice([0, 1e4, *10 ** random.uniform(0, 4, 3)], 3)
    change = {s: (s - Rational(c)) / factor() for s, c in zip((u, v, w), shifts, strict=True)}
    gain, expanded = factor(), random.random() < 0.5

    def posed(expression, times):
        expression = sympy.Add(
            *(times * e for e in sympy.Add.make_args(expression.xreplace(change)))
        )
        return expression.expand() if expanded and expression.is_polynomial() else expression

    ge, eq = ([posed(e, factor()) for e in group] for group in (known.ge, known.eq))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = certified.minimize(posed(known.f, gain), ge=ge, eq=eq, order=known.order)

    def error(point):
        """How far a point is from the minimum or from the constraints, in the variables u."""
        at = dict(zip(sympy.symbols(result.variables), map(Rational, point), strict=True))
        f, *g = (float(e.xreplace(change).xreplace(at)) for e in (known.f, *known.ge, *known.eq))
        violations = [-value for value in g] + g[len(known.ge) :]
        return max([abs(f - known.minimum) / size, *violations])

    size = max(float(known.unit), abs(known.minimum)) if math.isfinite(known.minimum) else 1
    bound, status = result.lower_bound.item() / float(gain), result.status[0].value
    value, gap = result.objective.item() / float(gain), result.gap.item()
    # Only an objective that is zero to rounding may have a gap other than the relative one.
    understated = abs(value) > ZERO and value - bound > (gap * 1.01 + 1e-15) * abs(value)
    counts = {
        "problems": True,
        "solved": status == ("converged" if math.isfinite(known.minimum) else "infeasible"),
        "proved": result.rigorous,
        "flat": result.flat,
        "false bound": bound > known.minimum + BOUND_ERROR * size,
        "false infeasible": status == "infeasible" and math.isfinite(known.minimum),
        "false flat": result.flat and max(map(error, result.minimizers.tolist())) > FLAT_ERROR,
        "false converged": status == "converged" and error(result.x[0].tolist()) > CONVERGED_ERROR,
        "false gap": understated,
        "false unbounded": status == "unbounded",
        "false silence": not caught and not (result.rigorous and status == "converged"),
    }
    return Counter({name: int(count) for name, count in counts.items()})


def false_claims(counts: Counter) -> dict[str, int]:
    return {name: count for name, count in counts.items() if name.startswith("false") and count}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=_SEEDS)
    parser.add_argument("--seed", type=int, default=0, help="that of the first problem")
    args = parser.parse_args()
    totals = {family.__name__.replace("_", " "): Counter() for family in FAMILIES}
    for seed in range(args.seed, args.seed + args.problems):
        counts = trial(seed)
        list(totals.values())[family_of(seed)].update(counts)
        if false_claims(counts):
            print(f"seed {seed}: {', '.join(false_claims(counts))}", flush=True)
    totals["all"] = sum(totals.values(), Counter())
    columns = ["problems", "solved", "proved", "flat"]
    rows = [
        [name, *(counts[c] for c in columns), sum(false_claims(counts).values())]
        for name, counts in totals.items()
    ]
    print(harness.table(["family", *columns, "false claims"], rows))
    raise SystemExit(bool(false_claims(totals["all"])))


if __name__ == "__main__":
    main()
