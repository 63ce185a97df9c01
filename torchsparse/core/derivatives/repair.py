"""Derivatives of a model whose backward pass gives NaN although its observed values are finite.

One sample spoils every entry of a gradient: a row that is not observed because its time is missing,
or ``t**p`` at ``t = 0``. Column by column the harm stays in that sample, where it can be mended.
"""

from contextlib import suppress

import torch
from torch import Tensor

from torchsparse.core.derivatives.linearization import Linearization, Operator
from torchsparse.core.numerics.batch import as_real, from_real
from torchsparse.core.penalty import Bounds, clip
from torchsparse.core.problem import Problem

# Each unknown costs three runs of the model for every linearisation.
_MOST_UNKNOWNS = 1024


class Repaired:
    """The operator with a Jacobian by forward mode, and by differences where that is not finite."""

    def __init__(self, operator: Operator, bounds: Bounds | None) -> None:
        self.operator, self.bounds = operator, bounds

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x)

    def linearize(self, x: Tensor) -> Linearization:
        """The value and the Jacobian at ``x``."""
        value, flat = self.operator(x), as_real(x)
        units = torch.eye(flat.shape[1], dtype=flat.dtype, device=flat.device)
        columns = [self._column(x, as_real(value), unit.expand(flat.shape)) for unit in units]
        # A row without a value is not observed, or the cost would not be finite.
        matrix = torch.stack(columns, 2).where(as_real(value).isfinite()[..., None], 0.0)
        return _Jacobian(x, value, matrix)

    def _column(self, x: Tensor, value: Tensor, unit: Tensor) -> Tensor:
        size, direction = (as_real(x) * unit).sum(1, keepdim=True).abs(), from_real(unit, x)
        step = torch.finfo(size.dtype).eps ** (1 / 3) * size.where(size > 0, 1.0)
        ends = [clip(x + from_real(s * step * unit, x), self.bounds) for s in (1, -1)]
        (ahead, up), (behind, down) = (
            (as_real(self(end)), (as_real(end - x) * unit).sum(1, keepdim=True)) for end in ends
        )
        column = (ahead - behind) / (up - down)
        for one_sided in ((ahead - value) / up, (behind - value) / down):
            column = column.where(column.isfinite(), one_sided)
        with suppress(RuntimeError):  # not every operation has forward mode
            exact = as_real(torch.func.jvp(self.operator, (x,), (direction.contiguous(),))[1])
            column = exact.where(exact.isfinite(), column)
        return column


class _Jacobian(Linearization):
    def __init__(self, x: Tensor, value: Tensor, matrix: Tensor) -> None:
        super().__init__(x, value)
        self._matrix = matrix

    def jvp(self, v: Tensor) -> Tensor:
        return from_real((self._matrix @ as_real(v)[..., None])[..., 0], self.value)

    def vjp(self, w: Tensor) -> Tensor:
        return from_real((as_real(w)[:, None] @ self._matrix)[:, 0], self.x)

    def matrix(self) -> Tensor:
        return self._matrix


def repaired(problem: Problem, x: Tensor) -> Problem | None:
    """The problem with mended derivatives, if some item has a value at ``x`` but no gradient."""
    if as_real(x).shape[1] > _MOST_UNKNOWNS:
        return None
    value, gradient = problem.value_and_gradient(x)
    broken = value.isfinite() & ~gradient.flatten(1).isfinite().all(1)
    return (
        problem.variant(operator=Repaired(problem.operator, problem.bounds))
        if broken.any()
        else None
    )
