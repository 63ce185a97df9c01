"""Global minimisation of sums of rational functions by the Lasserre hierarchy."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from torchsparse.certified.moments.conic import ConicSolver
from torchsparse.certified.polynomial.ranges import find_box
from torchsparse.certified.polynomial.search import Search
from torchsparse.certified.polynomial.symbolic import read_model
from torchsparse.core.checks import check_count
from torchsparse.core.result import Result, relative_gap, warn_unconverged


@dataclass(frozen=True, eq=False, kw_only=True)
class Minimum(Result):
    """The result of :func:`minimize`, with a batch of one.

    Attributes:
        variables: The names of the columns of ``x``.
        minimizers: All the best points found, ``(points, variables)``; ``x`` is the first.
        flat: Whether the moments passed the rank test and the extracted points attain the bound.
        rigorous: Whether the constraints were found to bound every variable. If not,
            ``lower_bound`` is only as good as the conic solver's accuracy.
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

    The relaxation gives ``lower_bound``, which rises to the minimum with the order. If the
    constraints bound every variable, it holds at any solver accuracy. Points are extracted from
    the moments where these pass the rank test, are the first moments elsewhere, and are polished.
    ``converged`` says that the relaxation was solved and a feasible point found, and ``gap`` how
    far that point can be from the minimum.

    Args:
        f: A sympy sum of ratios of polynomials. ``Abs`` may appear here and in the constraints.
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
        >>> x, y = sympy.symbols("x y")
        >>> result = minimize(x * y / (1 + y**2), ge=[1 - x**2, 4 - y**2], order=3)
        >>> round(result.lower_bound.item(), 5), sorted(result.minimizers.round().tolist())
        (-0.5, [[-1.0, 1.0], [1.0, -1.0]])
    """
    model = read_model(f, ge, eq)
    lowest = model.lowest_order()
    order = lowest if order is None else check_count("order", order, minimum=0)
    if order < lowest:
        raise ValueError(f"order {order} is too low for these degrees; the lowest is {lowest}")
    if tol is None and str(solver).upper() == "CLARABEL":
        tol = 1e-10
    conic = ConicSolver(solver, max_iter, tol, solver_options)
    search = Search(find_box(model), order, sparse, polish, conic, np.random.default_rng(seed))
    # A denominator's sign is a matter of fact, and must not depend on the user's limits.
    exact = replace(search, solver=ConicSolver(tol=1e-10))
    floors = [sympy.Rational(exact.floor(model, q)) for _, q in model.ratios]
    ratios = tuple((p / s, q / s) for (p, q), s in zip(model.ratios, floors, strict=True))
    outcome = search(replace(model, ratios=ratios))

    warn_unconverged("minimize", [outcome.status])
    points = torch.from_numpy(np.array(outcome.points)[:, : len(model.unknowns)])
    objective = points.new_tensor([outcome.value])
    # A point may miss its constraints by rounding, and so lie as little below the bound.
    bound = points.new_tensor([min(outcome.bound, outcome.value)])
    names = [model.show(x) for x in model.variables]
    return Minimum(
        x=points[:1].clone(),
        objective=objective,
        status=(outcome.status,),
        iterations=torch.tensor([outcome.iterations], device="cpu"),
        history=objective[:, None].repeat(1, 1 + outcome.iterations),
        lower_bound=bound,
        gap=relative_gap(objective, bound).nan_to_num(torch.inf, torch.inf),
        variables=tuple(x.name for x in model.unknowns),
        minimizers=points,
        flat=outcome.flat,
        rigorous=bool(search.finite.all()),
        cliques=tuple(tuple(names[i] for i in clique) for clique in outcome.cliques),
    )
