"""Reads a ``Problem`` as the criterion (5) of the paper, one term for each sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product, takewhile
from typing import Any, Self, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsparse.core.derivatives.linearization import Operator, stages
from torchsparse.core.derivatives.shortcuts import is_plain, offers
from torchsparse.core.loss import LeastSquares
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.operators import FIR, Mask, Saturation, Subsample

LOCAL_SOLVERS = "a local solver (solvers.GaussNewton, solvers.IHT or solvers.ReweightedL1)"
# The probe's values are spread by the golden ratio, so that no period of a model matches theirs.
_GOLDEN = (5**0.5 - 1) / 2
_PROBES = 4096
M = TypeVar("M", bound=nn.Module)
_FORM = (
    "operator must be nn.Sequential(FIR(taps), nonlinearity), with one nonlinearity for all "
    "samples and optionally a Subsample or a Mask of zeros and ones after the filter; "
    f"for other models use {LOCAL_SOLVERS}"
)


@dataclass(frozen=True, eq=False)
class Criterion:
    """``constant + Σ weights_t (data_t - φ((taps * x)_t))² + penalty(x)`` on a box, in float64.

    Tensors are ``(batch, length)``, but for ``constant``. A *site* is a flat index into them.
    A filter that looks ahead is made causal by ``lead`` more unknowns at the end, fixed at zero.
    """

    taps: tuple[float, ...]
    response: Callable[[Tensor], Tensor]
    rational: bool  # whether the response is a saturation or the identity
    knee: float | None  # the saturation's χ
    penalty: Penalty
    local: dict[str, Tensor]  # those of the penalty's constants that vary from site to site
    data: Tensor
    weights: Tensor
    constant: Tensor
    low: Tensor
    high: Tensor
    lead: int = 0

    def __getitem__(self, items: slice | Tensor) -> Self:
        return replace(
            self,
            local={name: value[items] for name, value in self.local.items()},
            data=self.data[items],
            weights=self.weights[items],
            constant=self.constant[items],
            low=self.low[items],
            high=self.high[items],
        )

    @property
    def sites(self) -> Tensor:
        """Every site, ``(batch, length)``."""
        return torch.arange(self.data.numel(), device=self.data.device).view(self.data.shape)

    @property
    def nearest_zero(self) -> Tensor:
        """The point of the box nearest to zero."""
        return torch.zeros_like(self.low).clamp(self.low, self.high)

    def start(self, problem: Problem, x0: Tensor | None) -> Tensor:
        """The problem's checked starting point, or else the point nearest to zero."""
        return self.nearest_zero if x0 is None else pad(problem.start(x0).double(), (0, self.lead))

    def signal(self, x: Tensor) -> Tensor:
        """The problem's own unknowns."""
        return x[..., : x.shape[-1] - self.lead]

    def convolve(self, x: Tensor) -> Tensor:
        """``taps * x``."""
        u = self.taps[0] * x
        for lag, tap in enumerate(self.taps[1:], 1):
            u[..., lag:].add_(x[..., :-lag], alpha=tap)
        return u

    def correlate(self, values: Tensor) -> Tensor:
        """The adjoint of :meth:`convolve`."""
        return self.convolve(values.flip(-1)).flip(-1)

    def with_taps(self, change: Callable[[float], float]) -> Self:
        """The criterion with a function applied to each tap."""
        return replace(self, taps=tuple(map(change, self.taps)))

    def reach(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The range of ``taps * x`` over a box."""
        up = self.with_taps(lambda tap: max(tap, 0)).convolve
        down = self.with_taps(lambda tap: min(tap, 0)).convolve
        return up(low) + down(high), up(high) + down(low)

    def run_totals(self, marked: Tensor, values: Tensor) -> Tensor:
        """The sum of ``values`` over each run of samples that marked unknowns reach, else zero."""
        reached = self.with_taps(lambda _: 1.0).convolve(marked.double()) > 0
        stretch = (reached & ~pad(reached, (1, 0))[:, :-1]).cumsum(1) * reached
        totals = pad(torch.zeros_like(values), (0, 1)).scatter_add_(1, stretch, values)
        return totals.gather(1, stretch) * reached

    def misfit(self, u: Tensor, data: Tensor, weights: Tensor) -> Tensor:
        """Each sample's term at the filter outputs ``u``."""
        return (self.response(u) - data).square_().mul_(weights)

    def penalty_at(self, x: Tensor, sites: Tensor) -> Tensor:
        """The penalty of the values ``x`` at ``sites``, which broadcast against them."""
        constants = {name: value.take(sites) for name, value in self.local.items()}
        return (variant(self.penalty, **constants) if constants else self.penalty).elementwise(x)

    def terms(self, x: Tensor) -> Tensor:
        """Each sample's misfit plus its unknown's penalty."""
        return self.misfit(self.convolve(x), self.data, self.weights) + self.penalty_at(
            x, self.sites
        )

    def objective(self, x: Tensor) -> Tensor:
        """``J(x)``, ``(batch,)``."""
        return self.constant + self.terms(x).sum(-1)


def acts_as(module: Any, kind: type[M]) -> TypeGuard[M]:
    """Whether a module is a ``kind`` with no hook, whose subclass changes none of its methods."""
    if not (isinstance(module, kind) and offers(module, "forward")):
        return False
    added = [base for base in type(module).__mro__ if base not in kind.__mro__]
    changed = {name for base in added for name in vars(base) if callable(getattr(kind, name, None))}
    return changed <= {"__init__", "extra_repr"}


def require_least_squares(problem: Problem, method: str) -> None:
    """Refuse all but real weighted least squares plus a sum of one cost for each unknown."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchsparse.Problem, found {type(problem).__name__}")
    problem.require_simple(method)
    if problem.y.is_complex() or problem.dtype.is_complex:
        raise ValueError(f"{method} needs real data and unknowns; use {LOCAL_SOLVERS}")
    if not acts_as(problem.data_loss, LeastSquares):
        raise ValueError(f"{method} needs plain least squares; drop loss or use {LOCAL_SOLVERS}")
    penalty = problem.regularizer
    if not penalty.separable:
        raise ValueError(
            f"{method} needs a separable penalty, found {type(penalty).__name__}; "
            f"use penalties.L0 or GemanMcClure, or {LOCAL_SOLVERS}"
        )
    if type(penalty).forward is not Penalty.forward or not offers(penalty, "elementwise"):
        raise ValueError(
            f"{method} cannot bound a {type(penalty).__name__} with a hook or its own forward; "
            "state the change in elementwise"
        )


def read_criterion(problem: Problem, method: str = "a certified solve") -> Criterion:
    """Unpack a problem, and refuse one that does not have the structure the bounds rely on."""
    require_least_squares(problem, method)
    if problem.bounds is None or not all(bound.isfinite().all() for bound in problem.bounds):
        raise ValueError(f"{method} needs finite bounds; give Problem(..., bounds=(lo, hi))")
    penalty = problem.regularizer
    parts = [part for part in stages(problem.operator) if not is_plain(part, nn.Identity)]
    for part, kind in product(parts, (FIR, Subsample, Mask)):
        if isinstance(part, kind) and not acts_as(part, kind):
            raise ValueError(
                f"{method} cannot bound a {kind.__name__} with a hook or with methods of a "
                f"subclass; use a plain one, or {LOCAL_SOLVERS}"
            )
    if problem.shape is None and not any(isinstance(part, Subsample) for part in parts):
        problem = problem.replace(shape=problem.y.shape[1:])
    start = problem.start(None)
    if start.ndim != 2:
        raise ValueError(f"the unknown must be one signal, found shape {tuple(start.shape[1:])}")
    problem.objective(start)  # raises if the model does not fit the data

    filters = list(takewhile(lambda part: isinstance(part, FIR), parts))
    del parts[: len(filters)]
    taps, delay = _causal_taps(filters, start)
    lead = max(0, -delay)
    data, weights, constant = _observations(problem, parts, start, delay)
    pointwise = [part for part in parts if not isinstance(part, Subsample | Mask)]
    knee = None
    if len(pointwise) == 1 and is_plain(pointwise[0], Saturation):
        knee = cast(pointwise[0].chi, start).item()
    constants = vars(penalty) | dict(penalty.named_buffers(recurse=False))
    constants |= dict(penalty.named_parameters(recurse=False))
    low, high = (
        pad(bound.detach().double().expand(start.shape), (0, lead))
        for bound in problem.bounds or ()
    )
    criterion = Criterion(
        taps=taps,
        response=_response(pointwise, knee),
        rational=knee is not None or not pointwise,
        knee=knee,
        penalty=penalty,
        local={
            name: pad(cast(value.detach(), data).expand(start.shape), (0, lead), "replicate")
            for name, value in constants.items()
            if isinstance(value, Tensor) and value.ndim > 0
        },
        data=data,
        weights=weights,
        constant=constant,
        low=low,
        high=high,
        lead=lead,
    )
    _check_agreement(criterion, problem)
    return criterion


def _causal_taps(filters: list[Any], start: Tensor) -> tuple[tuple[float, ...], int]:
    """The taps of filters in series, without zeros at the ends, and the delay of the first."""
    origin = sum(part.origin for part in filters)
    if origin and len(filters) > 1:  # each would cut off what the one before put outside the signal
        raise ValueError("filters in series must be causal; convolve their taps into one FIR")
    taps = reduce(np.convolve, (cast(part.taps, start).tolist() for part in filters), np.ones(1))
    used = np.flatnonzero(taps[: start.shape[1] + origin])
    if not len(used):
        return (0.0,), 0
    return tuple(taps[used[0] : used[-1] + 1].tolist()), int(used[0]) - origin


def _observations(
    problem: Problem, parts: list[Operator], start: Tensor, delay: int
) -> tuple[Tensor, Tensor, Tensor]:
    """One datum and weight for each filter output, and the part of the misfit that is constant."""
    # Positions count from one, so that a mask turns those it silences to zero.
    position = torch.arange(1.0, start.shape[1] + 1, dtype=torch.float64, device=start.device)
    position = position.expand(start.shape)
    for part in parts:
        if isinstance(part, Mask) and ((part.mask != 0) & (part.mask != 1)).any():
            raise ValueError(_FORM)
        if isinstance(part, Subsample | Mask):
            position = part(position)
    if position.shape != problem.y.shape:
        raise ValueError(_FORM)
    index = position.long() - 1 - delay
    reached, index = (position > 0) & (index >= 0), index.clamp(min=0)
    y = problem.y.detach().double()
    given = problem.weighted(torch.ones_like(y))
    y = y.nan_to_num()
    # Repeated observations of a sample act as their weighted mean, plus their scatter about it.
    zeros = y.new_zeros(len(start), start.shape[1] + max(0, -delay))
    weights = zeros.scatter_add(1, index, given * reached)
    data = zeros.scatter_add(1, index, given * reached * y) / weights.where(weights > 0, 1.0)
    explained = data.gather(1, index).where(reached, problem.operator(start))
    return data, weights, (given * (y - explained) ** 2).sum(1)


def _response(pointwise: list[Operator], knee: float | None) -> Callable[[Tensor], Tensor]:
    """The nonlinearities as one function of float64 tensors of any shape."""
    if knee is not None:
        return lambda u: u / u.abs().add_(knee)
    functions: list[Operator] = []
    for part in pointwise:
        if isinstance(part, nn.Module):
            tensors = (*part.named_parameters(), *part.named_buffers())
            state = {name: t.double() for name, t in tensors if t.is_floating_point()}
            part = partial(torch.func.functional_call, part, state) if state else part
        functions.append(part)

    def response(u: Tensor) -> Tensor:
        flat = u.reshape(1, -1).clone()  # an activation may work in place
        for function in functions:
            flat = function(flat)
        return flat.view(u.shape)

    return response


def _check_agreement(criterion: Criterion, problem: Problem) -> None:
    """Catch stages and penalties that are not pointwise, by the objective at an irregular point."""
    share = (criterion.sites.double().square() * _GOLDEN + 0.3).frac()
    probe = torch.lerp(criterion.low, criterion.high, share).to(problem.dtype)
    expected = problem.objective(criterion.signal(probe)).double()
    try:
        # A pointwise function gives the same values in any order and company.
        u = criterion.convolve(probe.double()).flatten()[:_PROBES]
        u = torch.cat([u, u / 2, u / 3])
        together, alone = criterion.response(u)[1::2], criterion.response(u[1::2].flip(0)).flip(0)
        found = criterion.objective(probe.double())
    except (RuntimeError, ValueError) as error:
        raise ValueError(_FORM) from error
    if not expected.isfinite().all():
        raise ValueError("the objective is not finite inside the bounds; narrow them")
    margin = torch.finfo(problem.dtype).eps ** 0.5
    energy = (criterion.weights * criterion.data**2).sum(1)
    agrees = ((found - expected).abs() <= margin * (expected.abs() + energy)).all()
    if not (agrees and not ((alone - together).abs() > margin * together.abs()).any()):
        raise ValueError(_FORM)
