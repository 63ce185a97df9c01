"""Operators that are known only through calls: a user's module, a subclass, one with a hook."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import offers
from torchsparse.core.runtime.devices import moved
from torchsparse.spikes.operators.base import Box, SpikeOperator
from torchsparse.spikes.operators.kernel import Kernel

AnyOperator = Callable[[Tensor, Tensor], Tensor]

_BEHIND_FORWARD = ("tabulate", "columns", "synthesize")
# Two spikes that test linearity: where they lie in the domain, and their amplitudes.
_PROBE_SHARES, _PROBE_AMPLITUDES = (0.41, 0.57), (0.6, 2.3)
# Relative differences above the rounding of single precision, in a sum and in a large phase.
_NONLINEAR, _APERIODIC = 1e-4, 1e-3


def as_operator(operator: AnyOperator, domain: Box | None, like: Tensor) -> SpikeOperator:
    """Accept any module that maps ``(positions, amplitudes)`` linearly in the amplitudes."""
    if isinstance(operator, SpikeOperator):
        if _has_true_shortcuts(operator):
            return operator if like.is_cpu else moved(operator, like.device)
        domain = operator.domain if domain is None else domain
    elif not callable(operator):
        raise TypeError(
            "operator must map (positions, amplitudes) to measurements, found "
            f"{type(operator).__name__}; use Fourier, GaussianPSF or Kernel"
        )
    if domain is None:
        raise ValueError("domain is needed with your own operator; give one (low, high) per axis")
    if isinstance(operator, SpikeOperator):
        wrapped: Kernel = _Altered(operator, domain, like)
    else:
        wrapped = Kernel(lambda t: _unit_spikes(operator, t), domain)
    _check_linear(operator, wrapped, like)
    return wrapped


def _has_true_shortcuts(operator: SpikeOperator) -> bool:
    """Whether the operator's slopes and scans describe what a call computes."""
    kind = type(operator)
    parent = next(base for base in kind.__mro__ if base.__module__.startswith("torchsparse."))
    # The general methods follow a new table; the special ones of a ready-made operator do not.
    inherited = all(getattr(kind, name) is getattr(parent, name) for name in _BEHIND_FORWARD)
    if parent is not SpikeOperator and not inherited:
        return False
    return offers(operator, "tabulate") and kind.forward is SpikeOperator.forward


def _unit_spikes(operator: AnyOperator, points: Tensor, amplitude: complex = 1) -> Tensor:
    return operator(points[:, None], amplitude * points.new_ones(len(points), 1))


class _Altered(Kernel):
    """A spike operator whose calls have been changed. It keeps its domain and background."""

    def __init__(self, operator: SpikeOperator, domain: Box, like: Tensor) -> None:
        def atoms(points: Tensor) -> Tensor:
            atom = _unit_spikes(operator, points)
            if operator.real_part:
                return torch.complex(atom, _unit_spikes(operator, points, -1j))
            return atom

        super().__init__(atoms, domain, shapes=operator.shapes, background=operator.baseline)
        self.original = operator
        self.real_part, self.has_phases = operator.real_part, operator.has_phases
        self.is_sampled = operator.is_sampled
        if operator.period is not None and self._repeats(operator.period, like):
            self.period = operator.period

    @torch.no_grad()
    def _repeats(self, period: float, like: Tensor) -> bool:
        point = _probes(self, like)[0, :1]
        shifts = period * torch.eye(point.shape[1], dtype=like.dtype, device=like.device)
        atom, moved = self.function(point), self.function(point + shifts[: self.dimension])
        return bool((moved - atom).abs().max() <= _APERIODIC * atom.abs().max())

    def _same_measurements(self, like: Tensor) -> bool:
        return self.sample(like).numel() == self.original.sample(like).numel()

    def coordinates(self, like: Tensor) -> Tensor:
        same = self._same_measurements(like)
        return self.original.coordinates(like) if same else super().coordinates(like)

    def background(self, like: Tensor) -> Tensor | None:
        same = self._same_measurements(like)
        return self.original.background(like) if same else super().background(like)

    def first_shapes(self, diagonal: Tensor) -> Tensor:
        return self.original.first_shapes(diagonal)

    def redundancy(self, y: Tensor) -> Tensor:
        same = self._same_measurements(y.real)
        return self.original.redundancy(y) if same else super().redundancy(y)


def _probes(kernel: Kernel, like: Tensor) -> Tensor:
    low, high = like.new_tensor([*(kernel.domain or ()), *kernel.shapes]).unbind(1)
    return low + like.new_tensor(_PROBE_SHARES)[None, :, None] * (high - low)


@torch.no_grad()
def _check_linear(operator: AnyOperator, wrapped: Kernel, like: Tensor) -> None:
    points, amplitudes = _probes(wrapped, like), like.new_tensor([_PROBE_AMPLITUDES])
    summed = wrapped.forward(points, amplitudes)
    if (operator(points, amplitudes) - summed).abs().max() > _NONLINEAR * summed.abs().max():
        raise ValueError(
            "operator must be linear in the amplitudes, but two spikes do not give the sum of "
            "their atoms; undo a nonlinearity in the data, and give an offset as a background"
        )
