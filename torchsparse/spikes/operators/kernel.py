"""A user's own atoms."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.linearization import AutogradLinearization
from torchsparse.spikes.domain import check_box
from torchsparse.spikes.operators.base import Box, SpikeOperator, Table

AnyOperator = Callable[[Tensor, Tensor], Tensor]


class Kernel(SpikeOperator):
    """Measurements ``y = Σ_i a_i φ(t_i)`` through any differentiable ``φ``.

    Args:
        function: ``φ``, a module or function from ``(n, d)`` positions to ``(n, *shape)`` real
            or complex atoms, each row from its own position. Autograd gives its slopes.
        domain: One ``(low, high)`` per axis.
        period: The period of ``φ`` along every axis, if it has one.

    Example:
        >>> samples = torch.linspace(0, 1, 50)
        >>> lorentzian = Kernel(lambda t: 1 / (1 + ((samples - t) / 0.05) ** 2), [(0, 1)])
        >>> lorentzian(torch.tensor([[[0.3], [0.7]]]), torch.ones(1, 2)).shape
        torch.Size([1, 50])
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], domain: Box, period: float | None = None
    ) -> None:
        box = check_box(domain)
        super().__init__(len(box), box, None if period is None else check_number("period", period))
        self.function = function
        self._centre = [(low + high) / 2 for low, high in box]

    def sample(self, like: Tensor) -> Tensor:
        points = torch.stack([like.new_full((2,), value) for value in self._centre], 1)
        atoms = self._atoms(points)
        if atoms.ndim < 2 or len(atoms) != 2:
            raise ValueError(
                "function must map (n, d) positions to (n, ...) atoms; "
                f"it mapped {tuple(points.shape)} to {tuple(atoms.shape)}"
            )
        return atoms[0]

    def _atoms(self, points: Tensor) -> Tensor:
        atoms = self.function(points)
        return atoms.to(points.dtype.to_complex() if atoms.is_complex() else points.dtype)

    def tabulate(self, positions: Tensor, order: int) -> Table:
        points = positions.flatten(0, 1)
        if len(points) == 0:
            atom = self.sample(positions)
            width = 1 + order * self.dimension
            return (atom.new_zeros(*positions.shape[:2], width, atom.numel()),)
        if order == 0:
            columns = [self._atoms(points)]
        else:
            differentiable = torch.is_grad_enabled() and (
                points.requires_grad or self.sample(points).requires_grad
            )
            with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
                linear = AutogradLinearization(self._atoms, points.clone())
                units = torch.eye(self.dimension, dtype=points.dtype, device=points.device)
                columns = [linear.value, *(linear.jvp(unit.expand_as(points)) for unit in units)]
        return (torch.stack(columns, 1).flatten(2).unflatten(0, positions.shape[:2]),)


def as_operator(operator: AnyOperator, domain: Box | None) -> SpikeOperator:
    """Accept any module that maps ``(positions, amplitudes)`` linearly in the amplitudes."""
    if isinstance(operator, SpikeOperator):
        return operator
    if not callable(operator):
        raise TypeError(
            "operator must map (positions, amplitudes) to measurements, found "
            f"{type(operator).__name__}; use Fourier, GaussianPSF or Kernel"
        )
    if domain is None:
        raise ValueError("domain is needed with your own operator; give one (low, high) per axis")
    return Kernel(lambda t: operator(t[:, None], t.new_ones(len(t), 1)), domain)
