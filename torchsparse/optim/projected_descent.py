"""The spike paper's projected descent as a ``torch.optim`` optimiser."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_count, check_number
from torchsparse.core.runtime.precision import full_precision
from torchsparse.optim.runs import Closure, ClosureRuns, mark_spent
from torchsparse.optim.scheduling import Group, warn_ignored
from torchsparse.spikes.descent.alternation import Lengths, alternate
from torchsparse.spikes.spike_set import MERGE_SHARE, SpikeSet, merge_once

__all__ = ["ProjectedDescent"]


class ProjectedDescent(torch.optim.Optimizer):
    """Alternating line-searched steps, ``θ ← P(θ - τ ∇g(θ))``, on any differentiable loss.

    The update is that of :class:`torchsparse.spikes.ProjectedDescent`. Parameters keep their
    shapes: a spike that another absorbs gets amplitude zero, and spikes of amplitude zero stay
    as they are. So start from nonzero amplitudes. A step calls the closure six times per group.

    Args:
        params: Positions ``(..., k, d)`` then amplitudes ``(..., k)``, or groups of two such.
            Leading axes index separate sets of spikes, which never merge with each other.
        separation: ``ε``. Spikes merge within ``0.7 ε``, and move at most ``ε / 2`` along each
            axis in a step.
        delay: Steps before the first merge.
        period: The side of the torus, if distances wrap.

    Example:
        >>> from torchsparse.spikes import Fourier
        >>> operator = Fourier.regular(5)
        >>> y = operator(torch.tensor([[[0.3]]]), torch.tensor([[2.0]]))
        >>> positions = torch.tensor([[[0.27], [0.32]]], requires_grad=True)
        >>> amplitudes = torch.ones(1, 2, requires_grad=True)
        >>> optimiser = ProjectedDescent([positions, amplitudes], separation=0.1, delay=2)
        >>> def closure():
        ...     optimiser.zero_grad()
        ...     loss = (operator(positions, amplitudes) - y).abs().square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(10):
        ...     _ = optimiser.step(closure)
        >>> positions[amplitudes != 0].detach()
        tensor([[0.3000]])
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        separation: float,
        *,
        delay: int = 10,
        period: float | None = None,
    ) -> None:
        super().__init__(params, {"separation": separation, "delay": delay, "period": period})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(Group({"lr": None} | param_group))
        group = self.param_groups.pop()  # it returns only if it passes the checks
        warn_ignored(self, group)
        shapes = [tuple(parameter.shape) for parameter in group["params"]]
        if len(shapes) != 2 or len(shapes[0]) < 2 or shapes[0][:-1] != shapes[1]:
            raise ValueError(
                "each group must hold positions (..., k, d) then amplitudes (..., k), "
                f"found shapes {shapes}"
            )
        check_number("separation", group["separation"])
        check_count("delay", group["delay"], 0)
        if group["period"] is not None:
            check_number("period", group["period"])
        self.param_groups.append(group)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Update every group in turn, and return the loss before the step."""
        if closure is None:
            raise TypeError("step needs a closure that computes the loss and calls backward()")
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        runs = ClosureRuns(parameters, closure)
        try:
            with full_precision(parameters[0]):  # as in the later runs, which are compared with it
                runs.run()
            runs.refuse_accumulation("ProjectedDescent", "give it the whole batch")
            used = [g for g in self.param_groups if any(p.grad is not None for p in g["params"])]
            with full_precision(parameters[0]):
                for group in used:
                    self._update(group, _Objective(runs, *group["params"]))
        finally:
            mark_spent(parameters)
        return runs.losses[0]

    def _update(self, group: dict[str, Any], objective: "_Objective") -> None:
        positions, amplitudes = group["params"]
        state = self.state[positions]
        lengths = Lengths(*state.get("lengths", positions.new_zeros(2, 1)))
        spikes, lengths, _ = alternate(objective, objective.start, lengths, group["separation"] / 2)
        if state.get("step", 0) >= group["delay"]:
            sets = SpikeSet(
                spikes.positions.reshape(-1, *positions.shape[-2:]),
                spikes.amplitudes.reshape(-1, amplitudes.shape[-1]),
            )
            spikes = merge_once(sets, MERGE_SHARE * group["separation"], group["period"])
        objective.load(spikes)
        state.update(step=state.get("step", 0) + 1, lengths=torch.stack(lengths))


class _Objective:
    """A closure seen as a function of one group's spikes, taken as a batch of one."""

    def __init__(self, runs: ClosureRuns, positions: Tensor, amplitudes: Tensor) -> None:
        self._runs = runs
        self._parameters = positions, amplitudes
        self.start = SpikeSet(
            positions.reshape(1, -1, positions.shape[-1]).clone(), amplitudes.reshape(1, -1).clone()
        )
        self._at_start = len(runs.losses) == 1  # no group has moved since the step's first run

    def load(self, spikes: SpikeSet) -> None:
        for parameter, values in zip(self._parameters, spikes, strict=True):
            parameter.copy_(values.reshape_as(parameter))

    def value(self, spikes: SpikeSet) -> Tensor:
        if not (self._at_start and spikes is self.start):
            self.load(spikes)
            self._runs.run()
        self._at_start = False
        return self._runs.shared_loss(spikes.positions)

    def gradient(self, spikes: SpikeSet) -> tuple[Tensor, SpikeSet]:
        value = self.value(spikes)
        gradients = (
            torch.zeros_like(part) if parameter.grad is None else parameter.grad.reshape_as(part)
            for parameter, part in zip(self._parameters, spikes, strict=True)
        )
        return value, SpikeSet(*gradients)
