"""Checks the gradients of `certified.PolynomialLayer` against differences of a global search.

The search knows nothing of relaxations. It samples the feasible set, descends by SciPy's SLSQP from
the lowest samples and from scattered ones, and is repeated in full at each shifted parameter. Each
problem has its own random coefficients and three parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import sympy
import torch
from scipy import optimize

from benchmarks import harness
from torchsparse import certified

x, y, z = sympy.symbols("x y z")
PARAMETERS = a, b, c = sympy.symbols("a b c")
STEP, TARGET = 1e-3, 0.01
# A gradient that vanishes, as at a corner, has no relative error; this stands in for its norm.
LEAST_NORM = 1e-2
SAMPLES, LOWEST, SCATTERED = 4000, 4, 8


@dataclass(frozen=True)
class Posed:
    f: sympy.Expr
    variables: list
    sample: Callable  # feasible points (variables, count) from uniform ones in [-1, 1]
    ge: list = field(default_factory=list)
    eq: list = field(default_factory=list)
    order: int | None = None


def _polynomial(random, variables, degree):
    terms = sorted(sympy.itermonomials(variables, degree), key=str)
    return sum(random.uniform(-1, 1) * term for term in terms)


def _quartic(random):
    return _polynomial(random, [x, y], 4) + a * x + b * x * y + a * c * y**2 + c * y


def _on_sphere(points):
    return points / np.linalg.norm(points, axis=0)


def _in_ball(points):
    return _on_sphere(points) * abs(points).max(0)


def free_quartic(random):
    f = x**4 + y**4 + _polynomial(random, [x, y], 3) - x**2 + a * x + b * x * y + c**2 * y
    return Posed(f, [x, y], lambda u: 3 * u)


def quartic_on_a_box(random):
    return Posed(_quartic(random), [x, y], lambda u: u, [1 - x, 1 + x, 1 - y, 1 + y], order=3)


def quartic_on_a_ring(random):
    ge = [1 - x**2 - y**2, x**2 + y**2 - 0.25]
    return Posed(_quartic(random), [x, y], lambda u: (_on_sphere(u) + _in_ball(u)) / 2, ge, order=3)


def cubic_on_a_sphere(random):
    f = _polynomial(random, [x, y, z], 3) + a * x + b * y * z + c * z
    return Posed(f, [x, y, z], _on_sphere, eq=[x**2 + y**2 + z**2 - 1])


def cubic_on_a_cap(random):
    """An equality, and an inequality that is usually active."""
    f = _polynomial(random, [x, y, z], 3) + a * x + b * x * y + c * y + 2 * z

    def sample(u):
        points = _on_sphere(u)
        return points[:, points[2] >= 0.3]

    return Posed(f, [x, y, z], sample, [z - 0.3], [x**2 + y**2 + z**2 - 1], order=3)


def mixture(random):
    """Three shares that sum to one."""
    f = _polynomial(random, [x, y, z], 3) + (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2
    return Posed(f, [x, y, z], lambda u: u**4 / (u**4).sum(0), [x, y, z], [x + y + z - 1])


def ratio_on_a_disc(random):
    top = _polynomial(random, [x, y], 2) + a * x + b * y**2
    f = top / (1 + x**2 + 2 * y**2) + _polynomial(random, [x, y], 1) / 4 + c * x * y / 4
    return Posed(f, [x, y], lambda u: 1.5 * _in_ball(u), [2.25 - x**2 - y**2], order=3)


FAMILIES = [
    free_quartic,
    quartic_on_a_box,
    quartic_on_a_ring,
    cubic_on_a_sphere,
    cubic_on_a_cap,
    mixture,
    ratio_on_a_disc,
]


def global_search(posed: Posed, random: np.random.Generator) -> Callable:
    """A function from parameters to the minimiser, followed by the minimum."""
    unknowns = posed.variables
    f = sympy.lambdify([unknowns, PARAMETERS], posed.f)
    slope = sympy.lambdify([unknowns, PARAMETERS], [posed.f.diff(v) for v in unknowns])
    constraints = [
        {
            "type": kind,
            "fun": sympy.lambdify([unknowns], g),
            "jac": sympy.lambdify([unknowns], [g.diff(v) for v in unknowns]),
        }
        for kind, group in (("ineq", posed.ge), ("eq", posed.eq))
        for g in group
    ]
    samples = posed.sample(random.uniform(-1, 1, (len(unknowns), SAMPLES)))
    settings = {"jac": slope, "method": "SLSQP", "constraints": constraints, "tol": 1e-14}

    def feasible(point):
        values = [(g["type"], g["fun"](point)) for g in constraints]
        return all((abs(v) if kind == "eq" else -v) < 1e-7 for kind, v in values)

    @np.errstate(all="ignore")
    def search(p):
        starts = samples.T[[*np.argsort(f(samples, p))[:LOWEST], *range(SCATTERED)]]
        ends = [optimize.minimize(f, start, (p,), **settings) for start in starts]
        best = min((end for end in ends if feasible(end.x)), key=lambda end: end.fun)
        return np.append(best.x, best.fun)

    return search


def trial(seed: int) -> dict:
    """The relative errors of both gradients, in the Frobenius norm, on one problem."""
    random = np.random.default_rng(seed)
    posed, p = FAMILIES[seed % len(FAMILIES)](random), random.uniform(-1, 1, 3)
    layer = certified.PolynomialLayer(
        posed.f, posed.variables, PARAMETERS, ge=posed.ge, eq=posed.eq, order=posed.order
    )
    given = torch.tensor(p[None], requires_grad=True)
    found, bound, sure = layer(given, return_certified=True)
    outputs = [*found[0], bound[0]]
    ours = np.array(
        [torch.autograd.grad(o, given, retain_graph=True)[0][0].tolist() for o in outputs]
    )
    search = global_search(posed, random)
    theirs = np.array([search(p + h) - search(p - h) for h in STEP * np.eye(3)]).T / (2 * STEP)

    def error(rows):
        return np.linalg.norm((ours - theirs)[rows]) / max(np.linalg.norm(theirs[rows]), LEAST_NORM)

    point = dict(zip(posed.variables, found[0].tolist(), strict=True))
    return {
        "certified": sure.item(),
        "active": any(abs(g.subs(point)) < 1e-9 for g in posed.ge),
        "moving": np.linalg.norm(theirs[:-1]) > LEAST_NORM,
        "minimiser": error(slice(-1)),
        "bound": error(-1),
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="that of the first problem")
    args = parser.parse_args()
    groups = {family.__name__.replace("_", " "): [] for family in FAMILIES}
    for seed in range(args.seed, args.seed + args.problems):
        found = trial(seed)
        list(groups.values())[seed % len(FAMILIES)].append(found)
        if not (found["certified"] and max(found["minimiser"], found["bound"]) <= TARGET):
            print(f"seed {seed}: {found}", flush=True)
    groups["all"] = [found for group in groups.values() for found in group]
    rows = [
        [
            name,
            len(group),
            *(sum(found[key] for found in group) for key in ("certified", "active", "moving")),
            *(f"{max(found[key] for found in group):.1e}" for key in ("minimiser", "bound")),
        ]
        for name, group in groups.items()
        if group
    ]
    header = ["family", "problems", "certified", "an inequality active", "minimiser moves"]
    print(harness.table([*header, "largest error, minimiser", "bound"], rows))
    raise SystemExit(any(max(t["minimiser"], t["bound"]) > TARGET for t in groups["all"]))


if __name__ == "__main__":
    main()
