"""A user's own atoms."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse.core.checks import check_number
from torchsparse.core.derivatives.linearization import AutogradLinearization
from torchsparse.spikes.domain import check_box
from torchsparse.spikes.operators.base import Background, Box, SpikeOperator
from torchsparse.spikes.operators.expansion import Table


class Kernel(SpikeOperator):
    """Measurements ``y = Σ_i a_i φ(t_i, s_i)`` through any differentiable ``φ``.

    Args:
        function: ``φ``, a module or function from ``(n, d + s)`` rows, each a position and then its
            shape parameters, to ``(n, *shape)`` real or complex atoms. Each atom depends on its
            own row alone. Autograd gives the slopes.
        domain: One ``(low, high)`` per axis.
        period: The period of ``φ`` along every axis, if it has one.
        shapes: One ``(low, high)`` for each of the ``s`` shape parameters, such as a width. They
            do not enter the separation, and add no axis to the search grid.
        background: What the data hold besides the spikes: the degree of a polynomial in the
            measurements' indices, a basis ``(count, *shape)``, or another operator, of which one
            atom at an unknown position is fitted.

    Example:
        >>> samples = torch.linspace(0, 1, 50)
        >>> lorentzian = Kernel(lambda t: 1 / (1 + ((samples - t) / 0.05) ** 2), [(0, 1)])
        >>> lorentzian(torch.tensor([[[0.3], [0.7]]]), torch.ones(1, 2)).shape
        torch.Size([1, 50])
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        domain: Box,
        period: float | None = None,
        *,
        shapes: Box | None = None,
        background: Background = None,
    ) -> None:
        box = check_box(domain)
        period = None if period is None else check_number("period", period)
        super().__init__(len(box), box, period, shapes=shapes, background=background)
        self.function = function
        self._centre = [(low + high) / 2 for low, high in (*box, *self.shapes)]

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
            width = 1 + order * positions.shape[2]
            return (atom.new_zeros(*positions.shape[:2], width, atom.numel()),)
        if order == 0:
            columns = [self._atoms(points)]
        else:
            differentiable = torch.is_grad_enabled() and (
                points.requires_grad or self.sample(points).requires_grad
            )
            with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
                linear = AutogradLinearization(self._atoms, points.clone())
                units = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
                columns = [linear.value, *(linear.jvp(unit.expand_as(points)) for unit in units)]
        return (torch.stack(columns, 1).flatten(2).unflatten(0, positions.shape[:2]),)
