"""Works out what the flags of ``torchsparse solve`` ask for, before any file is read."""

import math
from dataclasses import dataclass

from jsonargparse import Namespace

from torchsparse.cli.flags.options import parse_numbers

# Each iterative solver's class, and its penalty when none is named.
ITERATIVE = {
    "ista": ("ISTA", "l1"),
    "fista": ("FISTA", "l1"),
    "reweighted-l1": ("ReweightedL1", "log-sum"),
    "gauss-newton": ("GaussNewton", "l1"),
    "primal-dual": ("PrimalDual", "tv"),
    "iht": ("IHT", "l0"),
    "matching-pursuit": ("MatchingPursuit", "l0"),
    "omp": ("OMP", "l0"),
    "cosamp": ("CoSaMP", "l0"),
}
SOLVERS = ("auto", "lasso", "linf-l1", "basis-pursuit", *ITERATIVE)
PENALTY_CLASSES = {
    "l1": "L1",
    "l0": "L0",
    "log-sum": "LogSum",
    "geman-mcclure": "GemanMcClure",
    "l2": "L2",
    "tv": "TV",
}
PENALTIES = tuple(PENALTY_CLASSES)

_LEVELS = ("weight", "misfit", "sparsity", "rho")
_GREEDY = ("matching-pursuit", "omp", "cosamp")


@dataclass(frozen=True)
class Request:
    """A consistent choice of method. ``level`` names the flag that says how sparse, if one does."""

    solver: str
    penalty: str
    level: str | None
    value: float
    width: float | None
    bounds: tuple[float, float] | None
    max_iter: int | None
    tol: float | None
    seed: int
    intercept: bool = False
    standardize: bool = False
    #: Whether the method was left to the command, and no path is to be saved.
    automatic: bool = False

    @property
    def exact(self) -> bool:
        """Whether the method follows a path."""
        return self.solver in ("lasso", "linf-l1")


def interpret(args: Namespace) -> Request:
    """The request; a flag that would have no effect is refused, so that none is silently lost."""
    levels = [name for name in _LEVELS if args[name] is not None]
    if len(levels) > 1:
        raise ValueError(f"--{levels[0]} and --{levels[1]} both say how sparse; give one")
    level = levels[0] if levels else None
    value = args[level] if level else 0.0
    least = 1 if level == "sparsity" else 0
    if not least <= value < math.inf:
        raise ValueError(f"--{level} must be finite and at least {least}, found {value}")

    solver = args.solver
    if solver == "auto" and (level == "rho" or args.path is not None):
        solver = "linf-l1" if level == "rho" else "lasso"
    accepted = _levels_of(solver)
    if level not in accepted:
        flags = " or ".join(f"--{name}" for name in accepted if name)
        raise ValueError(
            f"the solver {solver} takes {flags}" + (f", not --{level}" if level else "")
        )

    penalty = args.penalty or ITERATIVE.get(solver, ("", "l1"))[1]
    bounds = None if args.bounds is None else _bounds(args.bounds)
    settings = {
        name: args[name] for name in ("max_iter", "tol", "seed", "intercept", "standardize")
    }
    automatic = args.solver == "auto" and args.path is None
    request = Request(
        solver, penalty, level, value, args.width, bounds, **settings, automatic=automatic
    )
    if args.intercept and solver == "linf-l1":
        raise ValueError("--intercept does not apply to linf-l1; give --misfit in place of --rho")
    if penalty == "tv" and solver not in ("auto", "primal-dual"):
        raise ValueError("--penalty tv needs the solver primal-dual")
    exact, counted = request.exact, level == "sparsity" or solver in _GREEDY
    unused = {
        "path": not exact and "needs the solver lasso or linf-l1",
        "bounds": exact and f"does not apply to {solver}; use --solver fista",
        "tol": exact and f"does not apply to {solver}, which is exact",
        "penalty": (
            (exact or solver == "basis-pursuit") and penalty != "l1" and f"of {solver} is always l1"
        )
        or (counted and penalty != "l0" and "does not apply when the nonzeros are counted"),
        "width": penalty not in ("log-sum", "geman-mcclure")
        and "needs --penalty log-sum or geman-mcclure",
    }
    for name, reason in unused.items():
        if reason and args[name] is not None:
            raise ValueError(f"--{name} {reason}")
    return request


def _levels_of(solver: str) -> tuple[str | None, ...]:
    if solver == "linf-l1":
        return ("rho", None)
    if solver == "basis-pursuit":
        return ("misfit", None)
    if solver in _GREEDY:
        return ("sparsity",)
    return ("weight", "misfit", None, *(("sparsity",) if solver in ("auto", "iht") else ()))


def _bounds(text: str) -> tuple[float, float]:
    numbers = parse_numbers("--bounds", text)
    if len(numbers) != 2 or not numbers[0] < numbers[1]:
        raise ValueError(f"--bounds must be LOW,HIGH with LOW below HIGH, found {text!r}")
    return numbers[0], numbers[1]
