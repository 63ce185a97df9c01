"""The posterior of the joint problem, given where the jumps are."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.assimilation.analysis import Fit, Uncertainty
from torchsparse.assimilation.large.jumps import sizes
from torchsparse.assimilation.large.smoothing import frames_of
from torchsparse.assimilation.large.weak import (
    DRAWING,
    PriorConjugateGradient,
    correlated_priors,
    linear_solver,
)
from torchsparse.assimilation.window import Window
from torchsparse.core.trial import solving
from torchsparse.solvers import Posterior
from torchsparse.solvers.uncertainty import posterior

# Draws behind the standard errors of large states, which are then good to about 12%.
_DRAWS = 32
_LOST = "read the error bars and draws of large states before that, or analyse again"


class Deferred(Uncertainty):
    """One that runs the model when it is read, and so first checks that the model is the same.

    A saved copy keeps the standard errors, and makes no draws.
    """

    def __init__(self, window: Window, fit: Fit) -> None:
        self._window, self._fit = window, fit
        self._signature = self._outputs()

    def _outputs(self) -> list[Tensor]:
        window = self._window
        with solving(window.y):
            x = window.layout.of_frames(frames_of(self._fit))
            found = [window.observations()(x), window.model_errors()(x) if window.steps else x]
            errors = window.noise, window.model_error, window.background_error
            found += [t for c in errors if c is not None for t in (*c.parameters(), *c.buffers())]
            return [torch.stack([v.nansum(), v.square().nansum()]) for v in found]

    def _check(self) -> None:
        if "_window" not in vars(self):
            raise ValueError(f"this analysis was saved without its model; {_LOST}")
        pairs = zip(self._outputs(), self._signature, strict=True)
        if not all(now.allclose(then, 1e-6, 0, True) for now, then in pairs):
            raise ValueError(f"the model has changed since this analysis; {_LOST}")

    def __getstate__(self) -> dict[str, Any]:
        return {"spreads": self.spreads}

    @cached_property
    def spreads(self) -> tuple[Tensor, ...]:
        """The standard errors of the states and the parameters."""
        self._check()
        return self._spreads()

    def _spreads(self) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def std(self) -> Tensor:
        return self.spreads[0]

    def parameter_std(self) -> Tensor:
        return self.spreads[1]


class Joint(Deferred):
    """Exact where the window's blocks are formed, and otherwise from draws."""

    @cached_property
    def _posterior(self) -> Posterior:
        window, frames = self._window, frames_of(self._fit)
        if window.model_error is None:
            first = frames[:, 0].unflatten(1, window.layout.frame_shape)
            fields = correlated_priors(window) and not window.dense
            own = PriorConjugateGradient(window, *DRAWING) if fields else None
            return posterior(window.strong(), first, linear_solver=own, samples=_DRAWS)
        solver, x = linear_solver(window, draws=True), window.layout.of_frames(frames)
        return posterior(window.weak(1.0, self._support), x, linear_solver=solver, samples=_DRAWS)

    @property
    def _support(self) -> Tensor:
        return (self._fit.jumps != 0).unflatten(2, self._window.state_shape)

    @property
    def _run(self) -> nn.Module:
        return nn.Sequential(self._window.run(), nn.Unflatten(1, (self._window.layout.times, -1)))

    def _spreads(self) -> tuple[Tensor, ...]:
        layout = self._window.layout
        if self._window.model_error is not None:
            parts = layout.split(self._posterior.std)
            return parts.states, parts.parameters
        frames = self._posterior.std_of(self._run)
        return frames[..., : layout.size], frames[:, 0, layout.size :]

    def jump_std(self) -> Tensor:
        if not self._support.any():
            return torch.zeros_like(self._fit.jumps)
        self._check()
        return self._posterior.std_of(lambda x: sizes(self._window, x, self._support)).flatten(2)

    @torch.no_grad()
    def sample(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        self._check()
        layout, draws = self._window.layout, self._posterior.sample(count, seed)
        if self._window.model_error is None:
            frames = torch.stack([self._run(draw) for draw in draws], 1)
        else:
            frames = layout.split(draws.transpose(0, 1)).frames()
        return frames[..., : layout.size], frames[:, :, 0, layout.size :]
