"""The moment relaxation of Castella, Pesquet and Marmin as a solver."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsparse.certified.constants import refuse_trainable
from torchsparse.certified.criterion import Criterion, read_criterion
from torchsparse.certified.moments.conic import ConicSolver, Solution
from torchsparse.certified.moments.toeplitz import (
    Ratio,
    check_order,
    geman_mcclure,
    relax,
    saturating,
)
from torchsparse.certified.polish import polish, splice
from torchsparse.certified.report import certified_result
from torchsparse.core.penalty import NoPenalty
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, warn_unconverged
from torchsparse.core.runtime.devices import has_float64
from torchsparse.core.runtime.precision import numerical
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.penalties import L1, L2, GemanMcClure
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.precision import on_host

# Shares of the largest first moment below which a start of the polish is set to zero.
_CUTS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)
# The values across its range that each unknown tries in the polish.
_SCAN = 33


class MomentRelaxation(nn.Module):
    """Bound ``||d - φ(h * x)||² + λ Σ ψ(x_t)`` from below by the sparse Lasserre hierarchy.

    Each sample and each unknown gets a measure, known by its moments up to degree ``2 order``, and
    neighbours agree on the unknowns they share. The estimate is the vector of first moments,
    refined locally. ``lower_bound`` comes from the dual point and holds at any solver accuracy.
    ``converged`` says that the semidefinite program was solved, and ``gap`` how far the estimate
    can be from the global minimum. :class:`Chain` solves the same problems much faster.

    The model is ``nn.Sequential(FIR(h), Saturation(chi))`` or the filter alone, optionally followed
    by ``Subsample`` or ``Mask``. The penalty is ``GemanMcClure``, ``L1``, ``L2`` or None. Bounds
    are two finite numbers for each item.

    Args:
        order: The order ``k``. A higher one is tighter and far more costly.
        polish: Whether to refine the first moments by coordinate search.
        solver: A cvxpy solver. It runs on the CPU, one item at a time.
        max_iter: Its iteration limit; by default its own.
        tol: Its tolerance; by default its own.
        solver_options: Other settings, under the solver's names.
        progress: Whether to show a bar over the items.

    Example:
        >>> from torchsparse.datasets.deconvolution import saturated_spikes
        >>> result = MomentRelaxation(order=2)(saturated_spikes(1, 10).problem())
        >>> bool(0 < result.lower_bound <= result.objective)
        True
    """

    def __init__(
        self,
        order: int = 3,
        *,
        polish: bool = True,
        solver: str = "CLARABEL",
        max_iter: int | None = None,
        tol: float | None = None,
        solver_options: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        refuse_trainable("MomentRelaxation", tol=tol)
        self.order = check_order(order)
        self.polish = polish
        self.progress = progress
        self._solver = ConicSolver(solver, max_iter, tol, solver_options)

    @numerical
    def forward(self, problem: Problem, x0: Tensor | None = None) -> Result:
        """Solve each item. The polish also tries ``x0``, if given."""
        check_problem(problem)
        if not has_float64(problem.y.device):
            return on_host(self.forward, problem, x0)
        criterion = read_criterion(problem, "MomentRelaxation")
        if criterion.lead:
            raise ValueError("MomentRelaxation needs a causal filter; Chain takes any origin")
        if not criterion.rational:
            raise ValueError(
                "MomentRelaxation needs a plain operators.Saturation or no nonlinearity; "
                "Chain takes any monotone one"
            )
        start = criterion.start(problem, x0)
        items = [criterion[i : i + 1] for i in range(len(start))]
        shapes = [_box_and_penalty(item) for item in items]
        points, bounds, solutions = [], [], []
        for i, item in enumerate(progress_bar("relaxation", self.progress, items)):
            x, bound, solution = self._relax(item, *shapes[i])
            points.append(_refine(item, x, start[i : i + 1]) if self.polish else x)
            bounds.append(bound)
            solutions.append(solution)
        status = [solution.status for solution in solutions]
        warn_unconverged("MomentRelaxation", status, stacklevel=6)
        iterations = torch.tensor([s.iterations for s in solutions], device=start.device)
        # The solver's iterates are moments, so there is no new point before its last.
        columns = 1 + max(solution.iterations for solution in solutions)
        history = criterion.objective(start)[:, None].expand(-1, columns)
        x, lower_bound = torch.cat(points), torch.cat(bounds)
        return certified_result(problem, x, lower_bound, status, iterations, history)

    def _relax(
        self, item: Criterion, box: tuple[float, float], penalty: Ratio
    ) -> tuple[Tensor, Tensor, Solution]:
        data, weights = item.data[0].numpy(force=True), item.weights[0].numpy(force=True)
        weight = _constant(item, "weight") if item.penalty.state_dict() else 0 * data
        observed = (weights > 0).tolist()
        relaxation = relax(item.taps, observed, box, saturating(item.knee), penalty, self.order)
        factors = np.concatenate([0 * data, -2 * weights * data, weights, weight])
        solution = self._solver(relaxation.program, factors @ relaxation.means)
        x = item.data.new_tensor((relaxation.means @ solution.moments)[None, : len(data)])
        bound = item.constant + max(0.0, solution.lower_bound + weights @ data**2)
        return x.clamp(*box), bound, solution


def _constant(item: Criterion, name: str) -> np.ndarray:
    """One of the penalty's constants at each sample."""
    value = item.local.get(name, getattr(item.penalty, name))
    return value.double().expand(item.data.shape)[0].numpy(force=True)


def _box_and_penalty(item: Criterion) -> tuple[tuple[float, float], Ratio]:
    box = item.low.min().item(), item.high.max().item()
    if item.low.max() > box[0] or item.high.min() < box[1] or box[0] == box[1]:
        raise ValueError(
            "MomentRelaxation needs the same bounds, with low < high, at every sample; "
            "Chain takes any"
        )
    kind = type(item.penalty)
    if kind is GemanMcClure and np.ptp(delta := _constant(item, "delta")) == 0:
        return box, geman_mcclure(float(delta[0]))
    if kind in (L1, L2, NoPenalty):
        return box, lambda v, modulus: (v**2 if kind is L2 else modulus, v**0)
    raise ValueError(
        "MomentRelaxation needs a rational penalty (GemanMcClure with one delta, L1 or L2), "
        f"found {item.penalty}; Chain takes any separable one"
    )


def _refine(item: Criterion, x: Tensor, start: Tensor) -> Tensor:
    """The best local minimum around the first moments, which blur where the bound is loose."""

    def best_of(starts: Tensor) -> Tensor:
        copies = item[torch.zeros(len(starts), dtype=torch.long, device=x.device)]
        radius = (copies.high - copies.low) / (_SCAN - 1)
        found = polish(copies, starts.clamp(copies.low, copies.high), radius, scan=_SCAN)
        return reduce(partial(splice, item), found.split(1))

    cuts = x.new_tensor(_CUTS)[:, None] * x.abs().max()
    x = best_of(torch.cat([x.where(x.abs() >= cuts, item.nearest_zero), start]))
    # One unknown at a time, a spike cannot move to the next sample: shift every third.
    rank = (x != 0).cumsum(1) % 3
    picked = x * (rank == torch.arange(3, device=x.device)[:, None])
    return best_of(torch.cat([x, *(x - picked + pad(picked, (by, -by)) for by in (1, -1))]))
