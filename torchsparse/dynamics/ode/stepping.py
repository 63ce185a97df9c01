"""torchdiffeq's Runge-Kutta methods, on several tensors that each have their own tolerance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.numerics.linalg import widest

FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4")
ADAPTIVE = ("adaptive_heun", "fehlberg2", "bosh3", "dopri5", "dopri8")
# How torchdiffeq's assertions begin when it gives up.
_FAILURES = ("underflow in dt", "non-finite values", "max_num_steps exceeded")

Rate = Callable[[Tensor, Tensor], Tensor]
Parts = Sequence[Tensor]


class IntegrationError(ArithmeticError):
    """The adaptive steps ran out or shrank to nothing."""


@dataclass(frozen=True)
class Method:
    """A Runge-Kutta method. Fixed steps make no use of the tolerances."""

    name: str
    steps: int
    rtol: float = 0.0
    atol: float = 0.0

    def tolerance(self, s: Tensor) -> Tensor:
        """The error that one step may make in each entry of the state."""
        return self.atol + self.rtol * s.abs()

    def advance(self, rate: Rate, s: Tensor, begin: float, end: float) -> Tensor:
        """The state at ``end``, by steps chosen for the state alone."""
        norm = {"rtol": self.rtol, "atol": self.atol, "norm": lambda e: rms(e.detach()).max()}
        return self._solve(lambda elapsed, s: rate(begin + elapsed, s), s, end - begin, **norm)

    def integrate(
        self,
        rate: Callable[[Tensor, Parts], Parts],
        parts: Parts,
        begin: float,
        end: float,
        tolerances: Callable[[Parts], Parts],
    ) -> Parts:
        """The real, batch-first ``parts`` at ``end``, which may precede ``begin``.

        ``tolerances`` gives, from the parts at the start of a step, the error allowed in each.
        """
        system = _System(rate, parts, begin, 1 if end > begin else -1, tolerances)
        function = system if self.name in ADAPTIVE else system.__call__  # without its callback
        # With these two, the norm receives the error estimate unscaled.
        norm = {"rtol": 0.0, "atol": 1.0, "norm": system.norm}
        return system.split(self._solve(function, _joined(parts), abs(end - begin), **norm))

    def _solve(self, rate: Rate, s: Tensor, duration: float, norm: Any, **limits: Any) -> Tensor:
        times = s.new_tensor([0, duration])
        options: dict[str, Any] = {"grid_constructor": partial(_even_times, self.steps)}
        if self.name in ADAPTIVE:
            # Stepping onto the end avoids an interpolation that is less accurate than the steps.
            options = {"max_num_steps": self.steps, "norm": norm, "step_t": times[1:]}
            options["dtype"] = widest(s)  # of its clock
        try:
            solve = _torchdiffeq().odeint
            return solve(rate, s, times, method=self.name, options=options, **limits)[-1]
        except AssertionError as error:
            if not str(error).startswith(_FAILURES):
                raise
            raise IntegrationError from error


class _System:
    """Several tensors as the one vector that torchdiffeq steps forward from time zero."""

    def __init__(
        self,
        rate: Callable[[Tensor, Parts], Parts],
        parts: Parts,
        begin: float,
        direction: int,
        tolerances: Callable[[Parts], Parts],
    ) -> None:
        self._rate, self._begin, self._direction = rate, begin, direction
        self._shapes = [part.shape for part in parts]
        self._tolerances = tolerances
        self._allowed = tolerances([part.detach() for part in parts])

    def split(self, flat: Tensor) -> Parts:
        pieces = flat.split([shape.numel() for shape in self._shapes])
        return [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]

    def __call__(self, elapsed: Tensor, flat: Tensor) -> Tensor:
        t = self._begin + self._direction * elapsed
        return self._direction * _joined(self._rate(t, self.split(flat)))

    def callback_step(self, elapsed: Tensor, flat: Tensor, dt: Tensor) -> None:
        self._allowed = self._tolerances(self.split(flat.detach()))

    def norm(self, error: Tensor) -> Tensor:
        # Detached, so that gradients treat the step sizes as constants.
        pairs = zip(self.split(error.detach()), self._allowed, strict=True)
        return torch.cat([rms(part / allowed) for part, allowed in pairs]).max()


def rms(x: Tensor) -> Tensor:
    """The root mean square of each item."""
    return x.reshape(len(x), -1).square().mean(1).sqrt()


def _joined(parts: Parts) -> Tensor:
    return torch.cat([part.flatten() for part in parts])


def _even_times(steps: int, rate: Rate, s: Tensor, ends: Tensor) -> Tensor:
    fractions = torch.linspace(0, 1, steps + 1, dtype=ends.dtype, device=ends.device)
    return ends[0].lerp(ends[-1], fractions)


@cache
def _torchdiffeq() -> ModuleType:
    # It loads SciPy's integrators, which is slow, and makes tensors as it does so.
    with torch.device("cpu"), torch.inference_mode(False):
        import torchdiffeq
    return torchdiffeq
