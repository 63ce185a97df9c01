"""A window of observations with its model, and the problems that it states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.assimilation.adapters import Carrying, with_attribute
from torchsparse.assimilation.errors import scaled, times_of
from torchsparse.assimilation.parameters import Unknowns
from torchsparse.assimilation.timewise import Timewise
from torchsparse.assimilation.trajectory import Layout, LayoutSpace, ModelErrors, Observations
from torchsparse.core.covariance import Covariance
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import cast, ratio, total
from torchsparse.core.penalty import Penalty, is_smooth
from torchsparse.core.problem import Problem
from torchsparse.core.space import Part, Parts
from torchsparse.core.term import Term
from torchsparse.dynamics import Nested

# Jacobians are formed for states up to the first size, and up to the second if the window's blocks
# have at most so many entries, which take about 2 GB.
_ALWAYS_DENSE, _DENSE, _DENSE_ENTRIES = 128, 1024, 2**24
#: Beyond this many variables, factorising the joint problem's blocks is quicker than the smoother.
SWEPT = 256


def is_dense(times: int, size: int, parameters: int) -> bool:
    """Whether the blocks of a window of such states are worth forming."""
    fits = size <= _ALWAYS_DENSE or (size <= _DENSE and times * size**2 <= _DENSE_ENTRIES)
    return fits and parameters <= 2 * _DENSE


@dataclass(frozen=True, eq=False)
class Window:
    """Checked inputs. Steps and observers take any number of frames for each item.

    Attributes:
        y: ``(batch, times, ...)``.
        steps: One for each interval, from a frame to a state; see :class:`Layout`.
        observers: One for each time.
        model_error: None is the strong constraint.
        background: ``(batch, *state_shape)``, if there is one.
        parameters: The given values of the model's unknown parameters, ``(batch, p)``.
        unknowns: Those, and the unknown parameters of the loss and the errors.
        bounds: The lower and upper one of each variable, ``(n,)``.
        jumps, outliers: Which variables may jump, ``(n,)``, and whether readings may be bad.
        dense: Whether Jacobians are formed.
        small: Whether the smoother takes the window, which is then in double precision on the host.
        eps: The precision of the modules.
    """

    y: Tensor
    steps: Timewise
    observers: Timewise
    state_shape: tuple[int, ...]
    noise: Covariance
    model_error: Covariance | None
    background: Tensor | None
    background_error: Covariance | None
    parameters: Tensor
    unknowns: Unknowns
    loss: Loss | None
    bounds: tuple[Tensor, Tensor] | None
    jumps: Tensor | None
    outliers: bool
    observes_states: bool
    dense: bool
    small: bool
    eps: float

    @property
    def layout(self) -> Layout:
        """That of the states and parameters."""
        return Layout(self.y.shape[1], self.state_shape, self.parameters.shape[1])

    def part(self, start: int, stop: int) -> Self:
        """The times from ``start`` up to ``stop``, with the same background."""
        noise = times_of(self.noise, self.y.ndim, start, stop)
        assert noise is not None
        return replace(
            self,
            y=self.y[:, start:stop],
            steps=self.steps[start : stop - 1],
            observers=self.observers[start:stop],
            noise=noise,
            model_error=times_of(self.model_error, 2 + len(self.state_shape), start, stop - 1),
        )

    def fitted(self, parameters: Mapping[str, Tensor], outliers: Tensor) -> Self:
        """With the estimated errors and loss, and without the bad readings."""
        changes: dict[str, Any] = {"y": self.y.masked_fill(outliers.view(self.y.shape), torch.nan)}
        for name, part in self.unknowns.parts.items():
            axes = len(self.state_shape) if name == "model_error" else self.y.ndim - 2
            shape = len(self.y), *[1] * (1 + axes - len(part.shape)), *part.shape
            value = cast(parameters[name], self.y)
            if part.role == "error":
                factor = ratio(value.view(part.start.shape), cast(part.start, value), 1.0)
                changes[name] = scaled(getattr(self, name), factor.reshape(shape))
            elif part.role == "loss":
                loss = changes.get("loss", self.loss)
                changes["loss"] = with_attribute(
                    loss, name.removeprefix("loss."), value.view(shape)
                )
        return replace(self, **changes)

    def observations(self, layout: Layout | None = None) -> Observations:
        """The operator that predicts ``y`` from the states."""
        shape = tuple(self.y.shape[2:])
        return Observations(self.observers, layout or self.layout, self.dense, shape)

    def model_errors(self, layout: Layout | None = None, inflation: float = 1.0) -> ModelErrors:
        """The operator that gives what the model fails to predict of each state."""
        return ModelErrors(self.steps, layout or self.layout, self.dense, inflation)

    def space(self, layout: Layout) -> LayoutSpace:
        """The parts of an unknown with this layout."""
        return LayoutSpace(layout, {k: p.start for k, p in self.unknowns.of_model.items()})

    def _priors(self, layout: Layout, first: Operator | None = None) -> list[Term]:
        """The background, and the parameters' Gaussian priors and smooth penalties."""
        terms, space = [], self.space(layout)
        if self.background is not None:
            first = first or Part(space, "first")
            terms.append(Term(first, self.background, covariance=self.background_error))
        for name, part in self.unknowns.of_model.items():
            if part.prior is not None:
                mean = part.start.reshape(-1, *(part.shape or (1,)))
                terms.append(Term(Part(space, f".{name}"), mean, covariance=part.prior))
            elif is_smooth(part.penalty):
                terms.append(Term(Part(space, f".{name}"), penalty=part.penalty))
        return terms

    def _kinks(self, layout: Layout, jumps: Penalty | None = None) -> Penalty | None:
        """The other penalties of the parameters, and that of the jumps."""
        own = {f".{k}": p.penalty for k, p in self.unknowns.of_model.items()} | {"jumps": jumps}
        given = {k: v for k, v in own.items() if v is not None and not is_smooth(v)}
        return Parts(self.space(layout), given) if given else None

    def limits(self, layout: Layout) -> tuple[Tensor, Tensor] | None:
        """The bounds of an unknown with this layout, if there are any."""
        sides = [side[: layout.parameters] for side in self.unknowns.limits]
        if self.bounds is None and not any(side.isfinite().any() for side in sides):
            return None
        lower, upper = (
            layout.join(
                far if self.bounds is None else self.bounds[index].expand_as(far),
                far,
                cast(side, far),
            )
            for index, side in enumerate(sides)
            for far in [self.y.new_full((layout.times, layout.size), (2 * index - 1) * torch.inf)]
        )
        return lower, upper

    def fitting(self, operator: Operator, **options: Any) -> Problem:
        """The problem of fitting the data with this operator."""
        noise = self.noise if self.loss is None or self.loss.of_residual else None
        return Problem(operator, self.y, covariance=noise, loss=self.loss, **options)

    def weak(
        self, inflation: float = 1.0, support: Tensor | None = None, layout: Layout | None = None
    ) -> Problem:
        """The problem in the states. Its first term is the model error, if there are two times.

        Args:
            inflation: Multiplies the model error's standard deviation.
            support: Where the model error is free of cost, since a jump takes it up.
            layout: Of the unknown, if it holds the jumps.
        """
        layout = layout or self.layout
        terms = self._priors(layout)
        if self.steps:
            gaps = None
            if support is not None:
                gaps = self.y.new_zeros(support.shape).masked_fill(support, torch.nan)
            errors = self.model_errors(layout, inflation)
            terms.insert(0, Term(errors, gaps, covariance=self.model_error))
        options = {"terms": terms, "bounds": self.limits(layout), "penalty": self._kinks(layout)}
        return self.fitting(self.observations(layout), **options)

    def penalized(self, penalty: Penalty) -> Problem:
        """The problem in the states and the jumps, which have this penalty."""
        layout = replace(self.layout, jumps=True)
        smooth, bounds = self.weak(layout=layout), self.limits(layout)
        if self.jumps is not None and not self.jumps.all():
            far = self.y.new_full((layout.times, layout.size), torch.inf)
            room = layout.join(far, far.where(self.jumps, 0.0), far[0, 0].expand(layout.parameters))
            low, high = bounds or (-room, room)
            bounds = low.maximum(-room), high.minimum(room)
        # No jump leads into the first time. A cost holds those at zero, for a unique minimum.
        terms = [*smooth.terms, Term(Part(self.space(layout), "unused"))]
        return smooth.replace(penalty=self._kinks(layout, penalty), terms=terms, bounds=bounds)

    def with_jumps(self, x: Tensor, jumps: Tensor) -> Tensor:
        """Its unknown, from that of the states and the ``(batch, times - 1, ...)`` jumps."""
        parts, jumps = self.layout.split(x), nn.functional.pad(jumps.flatten(2), (0, 0, 1, 0))
        return replace(self.layout, jumps=True).join(parts.states, jumps, parts.parameters)

    def run(self, observers: list[nn.Module] | None = None) -> Nested:
        """The model from the first frame on, seen by ``observers`` or as it is."""
        steps = self.steps.map(Carrying) if self.parameters.shape[1] else self.steps
        return Nested([nn.Identity(), *steps], observers or [nn.Identity()] * self.y.shape[1])

    def strong(self) -> Problem:
        """The problem in the first state, followed by the unknown parameters if there are any."""
        shape = self.layout.frame_shape
        layout = replace(self.layout, times=1)
        limits = self.limits(layout)
        return self.fitting(
            nn.Sequential(self.run(list(self.observers)), nn.Unflatten(1, self.y.shape[1:])),
            shape=shape,
            terms=self._priors(layout, None if layout.parameters else nn.Identity()),
            penalty=self._kinks(layout),
            bounds=None if limits is None else tuple(side.reshape(shape) for side in limits),
        )

    def levelled(self, first: Callable[[], Tensor]) -> Self:
        """With each parameter's penalty adapted to what a run from the ``first()`` state shows."""
        parts, space = dict(self.unknowns.parts), self.space(replace(self.layout, times=1))
        given: dict[str, Tensor] = {}

        def run(key: str, value: Tensor) -> Tensor:
            return self.strong().operator(space.pack(given | {key: value}))

        for name, part in self.unknowns.of_model.items():
            if part.penalty is None or type(part.penalty)._at_start is Penalty._at_start:
                continue
            given = given or space.unpack(torch.cat([first().flatten(1), self.parameters], 1))
            start = given[f".{name}"]
            alone = self.fitting(partial(run, f".{name}"), shape=start.shape[1:]).frozen()
            parts[name] = part._replace(penalty=part.penalty._at_start(alone, start))
        return replace(self, unknowns=Unknowns(parts)) if given else self

    def freedom(self, jumps: Tensor | None = None) -> Tensor:
        """The expected minimum of the objective: observations less the unknowns without a prior."""
        vague = self.layout.size * (self.background is None) + sum(
            p.shape.numel()
            for p in self.unknowns.of_model.values()
            if p.prior is None and p.penalty is None
        )
        fitted = vague if jumps is None else vague + total(jumps != 0)
        return (total(self.y.isfinite()) - fitted).clamp(min=1)
