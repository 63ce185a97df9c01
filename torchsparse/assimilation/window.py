"""A window of observations with its model, and the problems that it states."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor, nn

from torchsparse.assimilation.trajectory import Entries, Layout, ModelErrors, Observations
from torchsparse.core.covariance import Covariance, Diagonal
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import total
from torchsparse.core.problem import Problem
from torchsparse.core.term import Term
from torchsparse.dynamics import Nested

# Jacobians are formed for states up to the first size, and up to the second if the window's blocks
# have at most so many entries, which take about 2 GB.
_ALWAYS_DENSE, _DENSE, _DENSE_ENTRIES = 128, 1024, 2**24


def is_dense(times: int, size: int) -> bool:
    """Whether the blocks of a window of such states are worth forming."""
    return size <= _ALWAYS_DENSE or (size <= _DENSE and times * size**2 <= _DENSE_ENTRIES)


@dataclass(frozen=True, eq=False)
class Window:
    """Checked inputs. Steps and observers take any number of frames for each item.

    Attributes:
        y: ``(batch, times, ...)``.
        steps: One for each interval, from a frame to a frame; see :class:`Layout`.
        observers: One for each time.
        model_error: None is the strong constraint.
        background: ``(batch, *state_shape)``, if there is one.
        parameters: The given values of the unknown parameters, ``(batch, p)``.
        parameter_variance: Of their prior, ``(p,)``; NaN where it is vague.
        names: The shape of each unknown parameter.
    """

    y: Tensor
    steps: list[nn.Module]
    observers: list[nn.Module]
    state_shape: tuple[int, ...]
    noise: Covariance
    model_error: Covariance | None
    background: Tensor | None
    background_error: Covariance | None
    parameters: Tensor
    parameter_variance: Tensor
    dense: bool
    names: dict[str, torch.Size] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        """That of the states and parameters."""
        return Layout(self.y.shape[1], self.state_shape, self.parameters.shape[1])

    @property
    def observes_states(self) -> bool:
        """Whether the data are the states themselves."""
        return all(is_plain(observer, nn.Identity) for observer in self.observers)

    def part(self, start: int, stop: int) -> Self:
        """The times from ``start`` up to ``stop``, with the same background."""
        noise = _times_of(self.noise, self.y.ndim, start, stop)
        assert noise is not None
        return replace(
            self,
            y=self.y[:, start:stop],
            steps=self.steps[start : stop - 1],
            observers=self.observers[start:stop],
            noise=noise,
            model_error=_times_of(self.model_error, 2 + len(self.state_shape), start, stop - 1),
        )

    def observations(self, layout: Layout | None = None) -> Observations:
        """The operator that predicts ``y`` from the states."""
        shape = tuple(self.y.shape[2:])
        return Observations(self.observers, layout or self.layout, self.dense, shape)

    def model_errors(self, layout: Layout | None = None, inflation: float = 1.0) -> ModelErrors:
        """The operator that gives what the model fails to predict of each state."""
        return ModelErrors(self.steps, layout or self.layout, self.dense, inflation)

    def _priors(self, size: int, first: nn.Module) -> list[Term]:
        """The background and the parameters' prior, for an unknown of ``size`` entries."""
        terms, count = [], self.parameters.shape[1]
        if self.background is not None:
            terms.append(Term(first, self.background, covariance=self.background_error))
        if (known := self.parameter_variance.isfinite()).any():
            variance = Diagonal(self.parameter_variance.where(known, 1.0))
            values = self.parameters.where(known, torch.nan)
            terms.append(Term(Entries(size - count, (count,)), values, covariance=variance))
        return terms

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
        return Problem(self.observations(layout), self.y, covariance=self.noise, terms=terms)

    def run(self, observers: list[nn.Module] | None = None) -> Nested:
        """The model from the first frame on, seen by ``observers`` or as it is."""
        return Nested([nn.Identity(), *self.steps], observers or [nn.Identity()] * self.y.shape[1])

    def strong(self) -> Problem:
        """The problem in the first state, followed by the unknown parameters if there are any."""
        shape = self.layout.frame_shape
        first = Entries(0, self.state_shape) if self.names else nn.Identity()
        return Problem(
            nn.Sequential(self.run(self.observers), nn.Unflatten(1, self.y.shape[1:])),
            self.y,
            shape=shape,
            covariance=self.noise,
            terms=self._priors(torch.Size(shape).numel(), first),
        )

    def freedom(self, jumps: Tensor | None = None) -> Tensor:
        """The expected minimum of the objective: observations less the unknowns without a prior."""
        vague = self.layout.size * (self.background is None) + self.parameter_variance.isnan().sum()
        fitted = vague if jumps is None else vague + total(jumps != 0)
        return (total(self.y.isfinite()) - fitted).clamp(min=1)


def _times_of(covariance: Covariance | None, ndim: int, start: int, stop: int) -> Covariance | None:
    """The covariance for some times of ``(batch, times, ...)`` tensors with ``ndim`` axes."""
    if not isinstance(covariance, Diagonal):
        return covariance
    variance, axis = covariance.variance, covariance.variance.ndim - ndim + 1
    if axis < 0 or variance.shape[axis] == 1:
        return covariance
    return variant(covariance, variance=variance.narrow(axis, start, stop - start))
