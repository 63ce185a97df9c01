"""Global minimisation of sums of rational functions by the Lasserre hierarchy."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.certified.moments.conic import ConicSolver
from torchsparse.certified.polynomial.evidence import Outcome
from torchsparse.certified.polynomial.frames import natural_frame
from torchsparse.certified.polynomial.ranges import feasible_box
from torchsparse.certified.polynomial.search import TOLERANCE, Search
from torchsparse.certified.polynomial.symbolic import read_model
from torchsparse.core.result import Result, Status, warn_unconverged


class CertificateWarning(UserWarning):
    """A relaxation was solved, but its bound is not proved or does not reach the best point."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Minimum(Result):
    """The result of :func:`minimize`, with a batch of one.

    Attributes:
        variables: The names of the columns of ``x``.
        minimizers: All the best points found, ``(points, variables)``; ``x`` is the first.
        flat: Whether the moments passed the rank test and the extracted points attain the bound.
        rigorous: Whether ``lower_bound`` is proved. If not, it is the conic solver's estimate,
            and a :class:`CertificateWarning` says so.
        cliques: The groups of variables that got a measure.
    """

    variables: tuple[str, ...]
    minimizers: Tensor
    flat: bool
    rigorous: bool
    cliques: tuple[tuple[str, ...], ...]


def minimize(
    f: Any,
    *,
    ge: Iterable[Any] = (),
    eq: Iterable[Any] = (),
    order: int | None = None,
    sparse: bool = True,
    polish: bool = True,
    solver: str = "CLARABEL",
    max_iter: int | None = None,
    tol: float | None = None,
    solver_options: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Minimum:
    """Minimise ``f = Σ p_i / q_i`` globally where ``ge ≥ 0`` and ``eq = 0``.

    The relaxation gives ``lower_bound``, which rises to the minimum with the order. The problem is
    centred and scaled first, and the bound is proved from the dual point, so it holds at any solver
    accuracy; one that cannot be proved comes with a warning. Points are extracted from the moments
    where these pass the rank test, are the first moments elsewhere, and are polished.
    ``converged`` says that ``gap = (objective - lower_bound) / |objective|`` is at most 1e-3. Only
    where the objective is zero up to rounding is the gap relative to the depth of its basin.

    Args:
        f: A sympy sum of ratios of polynomials. ``Abs`` may appear here and in the constraints.
            A symbol's declared sign is a constraint, and other assumptions are refused.
        ge: Polynomials that must be nonnegative, or relations ``a >= b``.
        eq: Polynomials that must vanish, or relations ``Eq(a, b)``.
        order: The order of the relaxation; by default the lowest possible.
        sparse: Whether to give each group of interacting variables its own measure. That is far
            smaller, and can be looser at the same order.
        polish: Whether to descend locally from the points.
        solver: A cvxpy solver.
        max_iter: Its iteration limit; by default its own.
        tol: Its tolerance; by default 1e-10 for Clarabel, and its own for others.
        solver_options: Other settings, under the solver's names.
        seed: Fixes the extraction's random direction and the restarts of the polish.

    Returns:
        Float64 tensors on the CPU, with the variables in the natural order of their names. Without
        a feasible point the objective is infinite; if none exists, ``x`` is NaN.

    Example:
        >>> import sympy
        >>> x, y = sympy.symbols("x y")
        >>> result = minimize(x * y / (1 + y**2), ge=[1 - x**2, 4 - y**2], order=3)
        >>> round(result.lower_bound.item(), 5), sorted(result.minimizers.round().tolist())
        (-0.5, [[-1.0, 1.0], [1.0, -1.0]])
    """
    model = read_model(f, ge, eq)
    order = model.checked_order(order)
    if tol is None and str(solver).upper() == "CLARABEL":
        tol = TOLERANCE
    conic = ConicSolver(solver, max_iter, tol, solver_options)
    natural = natural_frame(model)
    box = feasible_box(model, natural)
    search = Search(box, order, sparse, polish, conic, np.random.default_rng(seed))
    normalized, floors_proved = search.normalized(model, natural)
    outcome = search(normalized, natural)
    rigorous = outcome.proved and floors_proved

    _warn(outcome, rigorous, order)
    points = torch.from_numpy(np.array(outcome.points)[:, : len(model.unknowns)])
    objective = points.new_tensor([outcome.value])
    names = [model.show(x) for x in model.variables]
    return Minimum(
        x=points[:1].clone(),
        objective=objective,
        status=(outcome.status,),
        iterations=torch.tensor([outcome.iterations], device="cpu"),
        history=objective[:, None].repeat(1, 1 + outcome.iterations),
        lower_bound=points.new_tensor([outcome.bound]),
        gap=points.new_tensor([outcome.gap]),
        variables=tuple(x.name for x in model.unknowns),
        minimizers=points,
        flat=outcome.flat,
        rigorous=rigorous,
        cliques=tuple(tuple(names[i] for i in clique) for clique in outcome.cliques),
    )


def _warn(outcome: Outcome, rigorous: bool, order: int) -> None:
    faults = []
    if outcome.status is Status.STALLED and outcome.solved:
        fault = f"the best point lies above the bound by a gap of {outcome.gap:.2g}"
        fault = "no feasible point was found" if math.isinf(outcome.value) else fault
        faults.append(f"at order {order} {fault}; raise the order or narrow the bounds")
    else:
        warn_unconverged("minimize", [outcome.status], stacklevel=4)
    if not rigorous and math.isfinite(outcome.bound):
        faults.append(
            "lower_bound is the solver's estimate and is not proved, so a lower point may lie far "
            "away; add constraints that bound every variable"
        )
    if faults:
        warnings.warn(f"minimize: {'; and '.join(faults)}", CertificateWarning, stacklevel=3)
