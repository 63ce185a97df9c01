"""Chooses each row's steps, and takes steps that were chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose, per_item
from torchsparse.core.runtime.devices import widened
from torchsparse.dynamics.ode.field import Segment, unwrapped
from torchsparse.dynamics.ode.methods import Method, Step

# The usual controller: aim a little under the tolerance, and change a step within these factors.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 10.0
# The first step moves the state by about this share of its size, or takes this share of the time.
_FIRST_MOVE, _FIRST_SHARE = 0.3, 1e-2
# After so many tries the step suits the state. A tangent's steps start at this share of it.
_OPENING, _OF_HINT = 3, 0.5
# The clock cannot resolve a step under `_ROUNDINGS` roundings of `u`, or of `_EARLIEST` at zero.
_ROUNDINGS, _EARLIEST = 4, 1e-9
#: An entry is held to ``rtol`` of itself until it falls below this share of its peak.
DECAYED = 1e-12
# A peak counts as at least this share of the item's largest entry, so that zeros can start.
_FAINTEST = 1e-6
# A result that ends near zero is measured against this share of its peak.
_NEAR_ZERO = 0.1
# The rounding noise of the rate is measured again after this many steps.
_NOISE_INTERVAL = 3


class RowsInteractError(Exception):
    """The rows were about to take different steps, although their rates depend on each other."""


@dataclass(frozen=True)
class Settings:
    """How to step. With ``shared``, all rows take the same shares of their intervals."""

    method: Method
    steps: int
    rtol: float
    atol: Tensor | float | None
    max_step: float | None
    shared: bool


def rms(x: Tensor) -> Tensor:
    """The root mean square of each item."""
    return torch.linalg.vector_norm(x.flatten(1), dim=1) / math.sqrt(math.prod(x.shape[1:]))


def largest(x: Tensor) -> Tensor:
    """The largest magnitude in each item."""
    return x.flatten(1).abs().amax(1)


def even_shares(steps: int, like: Tensor) -> Tensor:
    """The shares at which fixed steps begin and end."""
    return torch.linspace(0, 1, steps + 1, dtype=like.dtype, device=like.device)[:, None]


def replay(method: Method, segment: Segment, shares: Tensor, s: Tensor) -> Tensor:
    """The state after the steps between ``shares``, which are ``(steps + 1, 1 or batch)``."""
    for u, du in zip(shares, shares.diff(dim=0), strict=False):
        times, rate = segment.times(u, du, method.nodes), segment.field
        s = method.step(rate, times, segment.length(du, s), s, rate(times[0], s), False).value
    return s


class Stepper:
    """Integrates with adaptive steps and no graph.

    A step is accepted if the root mean square of ``error / (atol + rtol |s|)`` is at most one.
    The default ``atol`` of an entry is ``rtol`` times ``DECAYED`` of its peak so far, plus what
    rounding in the rate adds over the step, which no shorter step would reduce.

    Attributes:
        s: The state. A row that has failed stays where it was.
        failed: The ``(batch,)`` mask of those rows.
        shares: For each segment, what :func:`replay` needs.
        openings: For each segment, the longest of each row's first steps.
    """

    def __init__(self, settings: Settings, s: Tensor) -> None:
        self.settings, self.s, self.peak = settings, s, s.abs()
        self.failed = torch.zeros(len(s), dtype=torch.bool, device=s.device)
        self.shares: list[Tensor] = []
        self.openings: list[Tensor] = []
        self._noise = torch.zeros_like(s)
        self._exhausted: tuple[Segment, Tensor, Step] | None = None

    @torch.no_grad()
    def run(self, segments: Sequence[Segment], hints: Sequence[Tensor] = ()) -> Tensor:
        """The state at the end of the last segment, with NaN in the rows that failed.

        ``hints`` are the ``openings`` of an earlier run, which save the first short steps.
        """
        self.shares = [self._cross(*pair) for pair in zip_longest(segments, hints)]
        return self.s.masked_fill(per_item(self.failed, self.s), math.nan).detach()

    def _cross(self, segment: Segment, hint: Tensor | None) -> Tensor:
        settings, span = self.settings, segment.span.detach()
        longest = (settings.max_step or math.inf) / span.abs()
        self._first = segment.rate(0.0, self.s)
        move = largest(self.s) / largest(segment.length(1.0, self.s) * self._first)
        du = (_FIRST_MOVE * widened(move)).nan_to_num(0, 1).clamp(min=_FIRST_SHARE)
        du = du.where(span != 0, 1)
        du, longest = (x.amin(0, True) if settings.shared else x for x in (du, longest))
        du = du if hint is None else du.maximum(_OF_HINT * hint)
        self.openings.append(torch.zeros_like(du))
        u = torch.zeros_like(du)
        goal = widened(~self.joined(self.failed))
        shares, rounding = [u], _ROUNDINGS * torch.finfo(u.dtype).eps
        together = len(u) > 1
        for count in range(settings.steps):
            if count % _NOISE_INTERVAL == 1 and settings.atol is None:
                self._measure_noise(segment, u, count)
            shortest = rounding * (u + _EARLIEST)
            forced = du <= shortest  # as at a jump in the rate, which no step resolves
            ahead = (u + du.minimum(longest).maximum(shortest)).minimum(goal)
            du = ahead - u
            if together and unwrapped(ahead != ahead[:1]).any():
                together = False
                if segment.field.rows_interact:
                    raise RowsInteractError
            step, excess = self._attempt(segment, u, du)
            excess = widened(self.joined(excess)).nan_to_num(math.inf, math.inf)
            if unwrapped(forced & (du > 0)).any():
                finite = ~self.joined(~largest(step.value).isfinite()).to(u.device)
                excess, goal = excess.where(~(forced & finite), 0), goal.where(~forced | finite, u)
            accepted = (excess <= 1) & (du > 0)
            u = ahead.where(accepted, u)
            if count < _OPENING:
                self.openings[-1] = self.openings[-1].maximum(du * accepted)
            self._accept(step, accepted.to(self.s.device))
            if unwrapped(accepted).any():
                shares.append(u)
            if not unwrapped(u < goal).any():
                break
            du = du * (_SAFETY * excess ** (-1 / settings.method.order)).clamp(_SHRINK, _GROW)
            if step.last is None:
                self._first = segment.rate(u, self.s)
        else:
            self._exhausted = segment, u, step
        self.failed = self.failed | (u < 1).to(self.s.device)
        return torch.stack(shares).detach()

    def outputs(self) -> list[tuple[Tensor, Tensor]]:
        """What was integrated, each with the size that its entries' errors are measured against."""
        size = self.s.abs().maximum(_NEAR_ZERO * self.peak)
        return [(self.s, size.maximum(self.allowed / self.settings.rtol))]

    def joined(self, values: Tensor) -> Tensor:
        """The rows' values, or the largest if they share their steps."""
        return values.amax(0, True) if self.settings.shared else values

    def _attempt(self, segment: Segment, u: Tensor, du: Tensor) -> tuple[Step, Tensor]:
        """A step, and each row's error as a multiple of what is allowed."""
        step = self._step(segment, u, du, self.s, self._first)
        return step, rms(step.error / self._allowed(step))

    def _step(
        self, segment: Segment, u: Tensor, du: Tensor, s: Tensor, first: Tensor | None = None
    ) -> Step:
        times = segment.times(u, du, self.settings.method.nodes)
        first = segment.field(times[0], s) if first is None else first
        return self.settings.method.step(
            segment.field, times, segment.length(du, s), s, first, True
        )

    def _allowed(self, step: Step) -> Tensor:
        rtol, atol = self.settings.rtol, self.settings.atol
        size = self.s.abs().maximum(step.value.abs())
        if atol is None:
            peak = self.peak.maximum(per_item(_FAINTEST * largest(size), size))
            atol = (self._noise * step.reach.abs()).add(peak, alpha=rtol * DECAYED)
        self.allowed = (rtol * size + atol).clamp(min=torch.finfo(size.dtype).tiny)
        return self.allowed

    def _accept(self, step: Step, rows: Tensor) -> None:
        self.s = choose(rows, step.value, self.s)
        self.peak = self.peak.maximum(self.s.abs())
        if step.last is not None:
            self._first = choose(rows, step.last, self._first)

    def _measure_noise(self, segment: Segment, u: Tensor, count: int) -> None:
        """The second difference of the rate over many roundings, unless a jump makes it."""
        s, reach = self.s, segment.begin.abs().maximum(segment.end.abs()) / segment.span.abs()
        index = torch.arange(1, s[0].numel() + 1, device=s.device).view(s.shape[1:])
        nudge = s * (torch.finfo(s.dtype).eps ** (2 / 3) * (count * index).to(s).cos())
        delay = _ROUNDINGS * torch.finfo(segment.field.dtype).eps * reach.nan_to_num(0, 0)
        near, far = (segment.rate(u + k * delay, s + k * nudge) for k in (1, 2))
        early, late = near - self._first, far - near
        noise = torch.stack([early, late, late - early]).abs().amin(0).nan_to_num(0, 0)
        self._noise = noise.maximum(self._noise / 2)

    @torch.no_grad()
    def is_stiff(self, item: int) -> bool:
        """Whether the item's steps ran out while stability, and not accuracy, limited them."""
        if self._exhausted is None:
            return False
        segment, u, step = self._exhausted
        # The error of a step at the limit of stability points along the fastest mode.
        change = step.reach * (segment.rate(u, self.s + step.error) - segment.rate(u, self.s))
        return bool((rms(change / self.allowed) > rms(step.error / self.allowed))[item])
