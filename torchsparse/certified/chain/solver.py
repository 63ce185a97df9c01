"""Global minimisation of a convolution criterion by dynamic programming."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsparse.certified.chain.refinement import (
    count_pieces,
    first_mesh,
    recount,
    representatives,
    split,
    within_limits,
)
from torchsparse.certified.chain.segments import is_recursive, partition
from torchsparse.certified.chain.terms import Terms, screening_radius
from torchsparse.certified.chain.trellis import sweep
from torchsparse.certified.constants import refuse_trainable
from torchsparse.certified.criterion import LOCAL_SOLVERS, Criterion, read_criterion
from torchsparse.certified.polish import polish, splice
from torchsparse.certified.report import certified_result
from torchsparse.core.checks import check_count, check_number
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status, warn_unconverged
from torchsparse.core.runtime.devices import has_float64
from torchsparse.core.runtime.precision import numerical
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.precision import on_host

MOST_TAPS = 6
_GROUP = 2**15  # samples solved together
_SWEEPS = 5  # of the polish in each round
_LAST_RADIUS = 1 / 256  # of the final polish, as a share of the range
# The rounds before the spikes' terms are reparametrised: for a loose tolerance, and a tight one.
_PLAIN_ROUNDS, _TIGHT_TOL = (7, 4), 5e-4
# An unknown counts as screened if this share of its range next to zero is excluded.
_SCREENED = 1 / 64
# Relative rounding errors: of one value, and for each summand of a sum.
_ROUNDING, _SUM_ROUNDING = 1e-14, 1e-15
_SAMPLES = 4097  # at which φ is checked to be monotone
_STATUSES = (Status.MAX_ITER, Status.CONVERGED, Status.STALLED)
_OPEN, _CLOSED, _STUCK = range(3)


@dataclass(frozen=True, eq=False)
class _Outcome:
    x: Tensor
    lower_bound: Tensor
    state: Tensor
    rounds: Tensor
    history: Tensor


class Chain(nn.Module):
    """Minimise ``||d - φ(h * x)||² + Σ ψ(x_t)`` globally on a box, with a certified gap.

    Each term involves only ``len(h)`` consecutive unknowns, so dynamic programming over intervals
    of their values gives a lower bound and a candidate. The intervals that matter are split until
    the two agree. Time and memory are linear in the length, and exponential in the number of taps.

    The model is ``nn.Sequential(FIR(h), φ)``, with ``φ`` any monotone pointwise modules or none,
    and optionally a ``Subsample`` or a ``Mask`` after the filter. The penalty is any separable one
    that grows with ``|x|``, ``L0`` included. Weights and bounds may differ from sample to sample.

    The model may instead be ``AR([g])`` with ``0 < g ≤ 1``, under ``L0``. Dynamic programming over
    the segments between spikes then gives the exact minimum at any length, with no bounds or with
    one sign.

    Args:
        tol: The relative gap ``(objective - lower_bound) / objective`` to certify.
        max_iter: The most rounds of splitting.
        max_boxes: The most combinations of intervals for one sample. An item that needs more
            ends as ``stalled``, with a true but wider gap.
        progress: Whether to show a bar.

    Example:
        >>> from torchsparse.datasets.deconvolution import saturated_spikes
        >>> result = Chain()(saturated_spikes(2, 50).problem())
        >>> (result.gap <= 1e-3).tolist()
        [True, True]
    """

    def __init__(
        self,
        tol: float = 1e-3,
        *,
        max_iter: int = 50,
        max_boxes: int = 2**21,
        progress: bool = False,
    ) -> None:
        super().__init__()
        refuse_trainable("Chain", tol=tol)
        self.tol = check_number("tol", tol)
        self.max_iter = check_count("max_iter", max_iter)
        self.max_boxes = check_count("max_boxes", max_boxes)
        self.progress = progress

    @numerical
    def forward(self, problem: Problem, x0: Tensor | None = None) -> Result:
        """Solve each item. ``x0`` is a first candidate; the search does not need a good one."""
        check_problem(problem)
        if not has_float64(problem.y.device):
            return on_host(self.forward, problem, x0)
        if is_recursive(problem):
            return partition(problem, self.tol)
        criterion = read_criterion(problem, "Chain")
        _check_scope(criterion)
        start = criterion.start(problem, x0)
        size = max(1, _GROUP // start.shape[1])
        groups = [slice(first, first + size) for first in range(0, len(start), size)]
        bar = progress_bar("chain", self.progress, unit=" rounds")
        with bar, torch.inference_mode():
            parts = [self._search(criterion[group], start[group], bar) for group in groups]
        x, bound, state, rounds = (
            torch.cat([getattr(part, name) for part in parts])
            for name in ("x", "lower_bound", "state", "rounds")
        )
        columns = 1 + int(rounds.max())
        history = torch.cat([pad(p.history, (0, columns - p.history.shape[1])) for p in parts])
        status = [_STATUSES[code] for code in state.tolist()]
        warn_unconverged("Chain", status, stacklevel=6)
        return certified_result(problem, criterion.signal(x), bound, status, rounds, history)

    def _search(self, criterion: Criterion, x: Tensor, bar: Any) -> _Outcome:
        screened, width = screening_radius(criterion), criterion.high - criterion.low
        # Reparametrising loosens the bounds of wide intervals. Where screening holds most unknowns
        # at zero, it pays only on the spikes, and once their intervals are narrow. A loose
        # tolerance is usually met sooner without it.
        plain_rounds = _PLAIN_ROUNDS[self.tol < _TIGHT_TOL]
        room = torch.stack([-criterion.low, criterion.high]).clamp(max=_SCREENED * width)
        soft = (screened < room).any(0).double().mean(1, True) > 0.5
        terms = Terms(criterion, x, torch.zeros_like(soft).expand_as(x))
        mesh = first_mesh(terms, screened)
        lower, history = criterion.constant, [criterion.objective(x)]
        state, rounds = torch.zeros(2, len(x), dtype=torch.long, device=x.device)
        running = state == _OPEN
        # An exact fit has no relative gap, and is done when the difference is lost in rounding.
        noise = _ROUNDING * (criterion.weights * criterion.data**2).sum(1)
        while True:
            found = sweep(terms, mesh)
            candidate = terms.signal(representatives(mesh, terms.rows(x)).take(found.path))
            radius = terms.signal((mesh.high - mesh.low).take(found.path)) / 2
            candidate = polish(criterion, candidate, radius, sweeps=_SWEEPS)
            x = splice(criterion, x, candidate).where(running[:, None], x)
            upper = criterion.objective(x)
            # The margin covers the rounding of a sum over all samples.
            bound = found.bound - _SUM_ROUNDING * len(found.path) * found.bound.abs() - noise / 2
            lower = torch.fmax(lower, bound).where(running, lower)
            rounds += running
            history.append(upper)
            bar.update()

            allowed = self.tol * upper + noise
            pieces = count_pieces(terms, mesh, found, terms.rows(x), upper - bound, allowed)
            pieces = within_limits(mesh, pieces, terms.margin, self.max_boxes)
            stuck = recount(mesh, (pieces > 1).long()).sum(0) == 0
            state = state.masked_fill(running & stuck, _STUCK)
            state = state.masked_fill(upper - lower <= allowed, _CLOSED)
            running = (state == _OPEN) & (rounds < self.max_iter)
            # An item that has ended keeps only its path, which costs next to nothing.
            pieces *= running.take(mesh.cell % terms.batch)
            pieces.scatter_reduce_(
                0, found.path.flatten(), torch.ones_like(found.path).flatten(), "amax"
            )
            counts = recount(mesh, pieces)
            host = torch.cat([counts, running[None]]).numpy(force=True)
            if not host[-1].any():
                break
            mesh = split(mesh, pieces, counts, host[:-1])
            terms = Terms(criterion, x, soft | ((x != 0) & (len(history) > plain_rounds)))

        x = polish(criterion, x, _LAST_RADIUS * width)
        upper = criterion.objective(x)
        state = state.masked_fill(upper - lower <= self.tol * upper + noise, _CLOSED)
        return _Outcome(x, lower, state, rounds, torch.stack(history, 1))


def _check_scope(criterion: Criterion) -> None:
    """Refuse a long filter, and the turning points that sampling finds in φ or the penalty."""
    if len(criterion.taps) > MOST_TAPS:
        raise ValueError(
            f"the filter spans {len(criterion.taps)} taps, and Chain, whose cost is exponential "
            f"in that number, takes at most {MOST_TAPS}; use {LOCAL_SOLVERS}"
        )
    shares = torch.linspace(0, 1, _SAMPLES, dtype=torch.float64, device=criterion.data.device)
    if not criterion.rational:
        least, most = criterion.reach(criterion.low, criterion.high)
        u = torch.lerp(least.min(), most.max(), shares)
        values = criterion.response(u)
        steps, rounding = values.diff(), _ROUNDING * values.abs().max()
        if not (values.isfinite().all() and min(steps.max(), -steps.min()) <= rounding):
            raise ValueError(
                f"the nonlinearity must be finite and monotone from {u[0]:.3g} to {u[-1]:.3g}, "
                f"the range of the filter's output; narrow the bounds or use {LOCAL_SOLVERS}"
            )
    sites = criterion.sites.flatten()[:: max(1, criterion.data.numel() // 16)]
    ends = torch.stack([criterion.low.take(sites), criterion.high.take(sites)])
    penalties = criterion.penalty_at(shares[::16, None, None] ** 2 * ends, sites)
    if not (
        (penalties >= 0).all() and (penalties.diff(dim=0) >= -_ROUNDING * penalties.max()).all()
    ):
        raise ValueError(f"the penalty must be nonnegative and grow with |x|; use {LOCAL_SOLVERS}")
