"""One call of a flow: its segments, its steps, and the graph of its result."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsparse.core.derivatives.replay import pull
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import cast, choose, per_item
from torchsparse.core.runtime.notices import warn
from torchsparse.dynamics.ode.adjoint import ContinuousAdjoint
from torchsparse.dynamics.ode.captured import is_differentiated
from torchsparse.dynamics.ode.derivatives import Derivatives, vjp
from torchsparse.dynamics.ode.field import Field, Segment, unwrapped
from torchsparse.dynamics.ode.methods import Extrapolation
from torchsparse.dynamics.ode.probing import ProbingStepper, pattern
from torchsparse.dynamics.ode.stepping import (
    RowsInteractError,
    Settings,
    Stepper,
    even_shares,
    largest,
    replay,
)

# At the default tolerance, an entry is within 0.1%, or a warning says so. An estimate of the error
# may be half of it.
_PROMISED = 5e-4
# Ten times the tolerance cannot change a result that is so accurate by this much.
_HOPELESS = 0.5
# Where rough estimates are below this, the gradient is not worth a check of its own.
_HARMLESS = 1e-4
# One entry's gradient may be this many times worse than that of a mix of them all.
_MIXED = 4
# Two draws of the rounding errors may agree by chance.
_MULTIPLES = 1.0, math.pi, math.e, math.sqrt(2)
# Fewer steps than this cannot gather such an error.
_FEW_STEPS = 12

Probe = tuple[Derivatives, tuple[Tensor, Tensor], bool]


class Mesh(NamedTuple):
    """The final states, and each segment's steps as shares of it, ``(steps + 1, 1 or batch)``."""

    value: Tensor
    shares: Sequence[Tensor]


def segments(
    field: Field, begin: Tensor, end: Tensor, breaks: Tensor | None, count: int | None = None
) -> list[Segment]:
    """The intervals between the breaks. A row with fewer than the others ends with empty ones."""
    if breaks is None:
        return [Segment(field, begin, end)]
    times = torch.as_tensor(breaks, dtype=begin.dtype, device=begin.device).view(-1, 1)
    sign = torch.where(end < begin, -1, 1)
    inside = (sign * (times - begin) > 0) & (sign * (end - times) > 0)
    count = count or 1 + int(unwrapped(inside.sum(0)).max())
    knots = sign * (sign * times.where(inside, end)).sort(0).values[: count - 1]
    return [Segment(field, *ends, strict=True) for ends in pairwise([begin, *knots, end])]


class Integration:
    """Integrates real states ``s`` over ``parts``. A row whose adaptive steps fail ends as NaN."""

    def __init__(
        self, settings: Settings, parts: Sequence[Segment], rhs: nn.Module, s: Tensor
    ) -> None:
        self.settings, self.parts, self._rhs, self._s = settings, parts, rhs, s
        self.field = parts[0].field
        self.steppers: list[Stepper] = []
        #: Whether the steps must suit derivatives in the state, or in the times, which move it.
        self.of_state = any(map(is_differentiated, [s, *(part.span for part in parts)]))
        self._probe: Probe | None = None

    def replayed(self, shares: Sequence[Tensor] | None = None, s: Tensor | None = None) -> Tensor:
        """The result of given steps, or of the fixed ones, in differentiable operations."""
        s = self._s if s is None else s
        for part, steps in zip(self.parts, shares or self._even(), strict=True):
            s = replay(self.settings.method, part, steps, s)
        return s

    def _even(self) -> list[Tensor]:
        return [even_shares(self.settings.steps, self.parts[0].span)] * len(self.parts)

    def _run(self, settings: Settings, probe: Probe | None = None) -> tuple[Stepper, Tensor]:
        parts = [part.part(0, 1) for part in self.parts]
        if probe is None:
            stepper = Stepper(settings, self._s.detach())
            return stepper, stepper.run(parts)
        stepper = ProbingStepper(settings, parts, *probe)
        return stepper, stepper.run(parts, self.steppers[0].openings)

    def mesh(self, derivatives: Derivatives | None = None) -> Mesh:
        """The adaptive steps; with ``derivatives``, those that suit the gradients as well.

        The value is always that of the steps for the state alone, because solvers compare values
        that were computed with and without gradients.
        """
        if not self.settings.method.order:
            return Mesh(self.replayed().detach(), self._even())
        shared, ends = self.settings.shared, (self.parts[0].begin, self.parts[-1].end)
        staggered = any(len(t) > 1 and unwrapped(t != t[:1]).any() for t in ends)
        if staggered and not shared and self.field.rows_interact:
            raise ValueError(
                "the rate of one row depends on other rows, as under batch normalisation, or on "
                "random draws; such rows need the same start and duration"
            )
        with suppress(RowsInteractError):
            mesh = self._mesh(derivatives)
            if not (shared and unwrapped(mesh.value.isnan()).any()) or self.field.rows_interact:
                return mesh
        # Rows that interact must share their steps. Others, which failed together, may not apart.
        self.settings = replace(self.settings, shared=not shared)
        return self._mesh(derivatives)

    def _mesh(self, derivatives: Derivatives | None) -> Mesh:
        stepper, value = self._run(self.settings)
        self.steppers, self._probe = [stepper], None
        if derivatives is not None:
            self._probe = derivatives, (self._s.detach(), value), self.of_state
            stepper = self._run(self.settings, self._probe)[0]
            self.steppers.append(stepper)
            value = value.masked_fill(per_item(stepper.failed, value), math.nan)
        # A row that failed stays at its start, where it cannot spoil the gradients of the others.
        kept = ~stepper.joined(stepper.failed).to(stepper.shares[0].device)
        return Mesh(value, [shares * kept for shares in stepper.shares])

    def result(self, adjoint: bool, tracked: bool) -> Tensor:
        """The final states. If they are ``tracked``, derivatives may be asked of them."""
        if not (adjoint or self.settings.method.order):
            return self.replayed()
        derivatives = Derivatives(self.field, self._rhs) if tracked else None
        if derivatives is None or not (derivatives.parameters or self.of_state):
            return self.mesh().value if self.settings.method.order else self.replayed()
        if adjoint:
            return self._with_adjoint(derivatives)
        value, shares = self.mesh(derivatives)
        found = self.replayed(shares)
        return value + (found - found.detach())

    def _with_adjoint(self, derivatives: Derivatives) -> Tensor:
        if derivatives.captured:
            rate = self.field(self.field.time, self.field.first)
            used = pull([rate], [torch.ones_like(rate)], derivatives.captured, True)
            if not derivatives.differentiates or any(part is not None for part in used):
                raise ValueError(
                    "rhs uses a trainable tensor that it does not hold as a parameter, which "
                    "adjoint=True would leave without gradient; make rhs a module that holds it"
                )
        s, failed = self._s, torch.zeros_like(self._s, dtype=torch.bool)
        for part in self.parts:
            alone = Integration(self.settings, [part], self._rhs, s.detach())
            with torch.no_grad():
                value = alone.result(False, False)
            lost = ~largest(value).isfinite()
            end = part.begin.where(lost.to(part.end.device), part.end) if lost.any() else part.end
            run = alone.settings, Segment(self.field, part.begin, end, part.strict), derivatives
            s = ContinuousAdjoint.apply(
                (*run, choose(lost, s.detach(), value)),
                _moved(part, 0.0, s),
                *derivatives.parameters,
            )
            s, failed = _moved(part, 1.0, s), failed | per_item(lost, s)
            self.settings = alone.settings
            self.steppers += alone.steppers
        return s.masked_fill(failed, math.nan)

    def check_accuracy(self) -> None:
        """Warn if the errors of the steps have grown past what the defaults promise."""
        for wrong, errors in self._estimates():
            if errors.max() > _PROMISED:
                single = self._s.dtype == torch.float32
                warn(
                    f"ODEFlow's item {int(errors.argmax())} may be wrong by "
                    f"{float(errors.max()):.2%} in its {wrong}, since the flow amplifies the "
                    f"errors of its steps; {'use float64' if single else 'give a smaller rtol'}, "
                    "or shorten duration. Giving any rtol turns this check off",
                    ConvergenceWarning,
                    stacklevel=2,
                )
                return

    def _estimates(self) -> Iterator[tuple[str, Tensor]]:
        """What may be wrong, and each item's relative error in it."""
        if any(sum(map(len, stepper.shares)) > _FEW_STEPS for stepper in self.steppers):
            whole = len(self.steppers[0].shares) == len(self.parts)  # the adjoint's cover one each
            plain = self.steppers[0] if whole else self._run(self.settings)[0]
            first, errors = self._errors(plain, None)
            yield "state", errors
            probed = self.steppers[-1]
            if (
                isinstance(probed, ProbingStepper)
                and max(first.max(), probed.rough_error()) > _HARMLESS
            ):
                yield "gradient", self._errors(probed, self._probe)[1]
        stiff = isinstance(self.settings.method, Extrapolation)
        if stiff and self._probe and self._s.dtype == torch.float32:
            yield "gradient", self._backward_rounding(self._probe[0], self.steppers[-1])

    def _backward_rounding(self, derivatives: Derivatives, stepper: Stepper) -> Tensor:
        """A generous estimate of what rounding does to the backward pass, which no tangent shows.

        Large rates that cancel exactly on the way forwards need not do so on the way back. That
        pass is linear, so the gradients of multiples of a seed differ by rounding alone.
        """
        inputs = [self._s, *derivatives.parameters]
        pull = vjp(derivatives.of(lambda s: [self.replayed(stepper.shares, s)]), inputs)[1]
        size = stepper.allowed / self.settings.rtol
        seed = pattern(size[0], 1) * per_item(size.flatten(1).amin(1), size) / size
        units = [self._s.detach().abs().maximum(size), *(p.detach() for p in inputs[1:])]
        found = []
        for factor in _MULTIPLES:
            first, *others = map(torch.mul, pull([factor * seed]), units)
            shared = [part.to(first.device).reshape(1, -1).expand(len(seed), -1) for part in others]
            found.append(torch.cat([first.flatten(1), *shared], 1) / factor)
        low, high = torch.stack(found).aminmax(dim=0)
        return (_MIXED * largest(high - low) / largest(high)).nan_to_num(0, 0)

    def _errors(self, stepper: Stepper, probe: Probe | None) -> tuple[Tensor, Tensor]:
        """A generous estimate of each item's relative error, and the best one that is needed.

        A run at ten times the tolerance usually settles it. If not, one at a tenth measures it.
        """
        first = self._differences(stepper, probe, 10)
        if not _PROMISED < first.max() < _HOPELESS:
            return first, first
        return first, self._differences(stepper, probe, 0.1).minimum(first)

    def _differences(self, stepper: Stepper, probe: Probe | None, factor: float) -> Tensor:
        rtol = factor * self.settings.rtol
        steps = 4 * max(map(len, stepper.shares)) + 10 * _FEW_STEPS
        other = self._run(replace(self.settings, rtol=rtol, steps=steps), probe)[0]
        pairs = zip(stepper.outputs(), other.outputs(), strict=True)
        changes = [largest(((a - b) / size).nan_to_num(0)) for (a, size), (b, _) in pairs]
        changes = [change.masked_fill(other.failed, 1) for change in changes]
        return torch.stack(changes).amax(0)


def _moved(part: Segment, u: float, s: Tensor) -> Tensor:
    """``s``, with the first derivative in the time at that end of the segment."""
    t = part.end if u else -part.begin
    if not t.requires_grad:
        return s
    with torch.no_grad():
        rate = part.rate(u, s.detach())
    return s + per_item(cast(t - t.detach(), s), s) * rate
