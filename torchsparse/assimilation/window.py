"""A window of observations with its model, and the problems that it states."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.assimilation.adapters import Carrying, with_attribute
from torchsparse.assimilation.errors import scaled, times_of
from torchsparse.assimilation.parameters import Unknowns
from torchsparse.assimilation.timewise import Timewise
from torchsparse.assimilation.trajectory import Entries, Layout, ModelErrors, Observations
from torchsparse.core.covariance import Covariance
from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import cast, ratio, total
from torchsparse.core.problem import Problem
from torchsparse.core.term import Term
from torchsparse.dynamics import Nested

# Jacobians are formed for states up to the first size, and up to the second if the window's blocks
# have at most so many entries, which take about 2 GB.
_ALWAYS_DENSE, _DENSE, _DENSE_ENTRIES = 128, 1024, 2**24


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

    def _priors(self, size: int, first: nn.Module) -> list[Term]:
        """The background and the parameters' priors, for an unknown of ``size`` entries."""
        terms, start = [], size - self.parameters.shape[1]
        if self.background is not None:
            terms.append(Term(first, self.background, covariance=self.background_error))
        for part in self.unknowns.parts.values():
            if part.role == "model" and part.prior is not None:
                shape = part.shape or (1,)
                terms.append(
                    Term(
                        Entries(start, shape), part.start.reshape(-1, *shape), covariance=part.prior
                    )
                )
            start += part.shape.numel()
        return terms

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

    def fitting(self, operator: nn.Module, **options: Any) -> Problem:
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
        terms = self._priors(torch.Size(layout.shape).numel(), Entries(0, self.state_shape))
        if self.steps:
            gaps = None
            if support is not None:
                gaps = self.y.new_zeros(support.shape).masked_fill(support, torch.nan)
            errors = self.model_errors(layout, inflation)
            terms.insert(0, Term(errors, gaps, covariance=self.model_error))
        return self.fitting(self.observations(layout), terms=terms, bounds=self.limits(layout))

    def run(self, observers: list[nn.Module] | None = None) -> Nested:
        """The model from the first frame on, seen by ``observers`` or as it is."""
        steps = self.steps.map(Carrying) if self.parameters.shape[1] else self.steps
        return Nested([nn.Identity(), *steps], observers or [nn.Identity()] * self.y.shape[1])

    def strong(self) -> Problem:
        """The problem in the first state, followed by the unknown parameters if there are any."""
        shape = self.layout.frame_shape
        first = Entries(0, self.state_shape) if self.parameters.shape[1] else nn.Identity()
        limits = self.limits(replace(self.layout, times=1))
        return self.fitting(
            nn.Sequential(self.run(list(self.observers)), nn.Unflatten(1, self.y.shape[1:])),
            shape=shape,
            terms=self._priors(torch.Size(shape).numel(), first),
            bounds=None if limits is None else tuple(side.reshape(shape) for side in limits),
        )

    def freedom(self, jumps: Tensor | None = None) -> Tensor:
        """The expected minimum of the objective: observations less the unknowns without a prior."""
        vague = self.layout.size * (self.background is None) + sum(
            p.shape.numel()
            for p in self.unknowns.parts.values()
            if p.prior is None and p.role == "model"
        )
        fitted = vague if jumps is None else vague + total(jumps != 0)
        return (total(self.y.isfinite()) - fitted).clamp(min=1)
