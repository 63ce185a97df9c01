"""The Levenberg-Marquardt rule for the damping, shared by every damped Newton method here."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Damping:
    """Marquardt's (1963) update of ``λ`` from the gain ratio: actual over predicted decrease.

    ``λ`` multiplies the diagonal of the normal equations, so it has no units.

    Attributes:
        poor: Below this gain ratio the model is not trusted, and ``λ`` grows by ``increase``.
        good: Above this one ``λ`` falls by ``decrease``.
        rejection: The growth of ``λ`` after a rejected step or a failed linear solve.
        restart: The least ``λ`` after a rejection. Much smaller ones rarely alter the step.
        least: Keeps singular normal equations solvable in double precision.
        most: A step with this much damping is lost in rounding, so the method is stuck.
    """

    poor: float = 0.25
    good: float = 0.7
    increase: float = 4.0
    decrease: float = 0.1
    rejection: float = 10.0
    restart: float = 1e-4
    least: float = 1e-11
    most: float = 1e12

    def update(self, damping: Tensor, accepted: Tensor, gain_ratio: Tensor | None = None) -> Tensor:
        """The next ``λ`` of each item. Without a gain ratio, every accepted step counts as good."""
        kept = damping.mul(self.decrease)
        if gain_ratio is not None:
            kept = kept.where(gain_ratio > self.good, damping)
            kept = torch.where(gain_ratio < self.poor, damping.mul(self.increase), kept)
        raised = damping.mul(self.rejection).clamp(min=self.restart)
        return kept.where(accepted, raised).clamp(self.least, self.most)
