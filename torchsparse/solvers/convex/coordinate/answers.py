"""Results from the arrays of compiled solves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status
from torchsparse.solvers.convex.coordinate.design import Group

if TYPE_CHECKING:
    from torchsparse.solvers.convex.coordinate.descent import Descent


def has_own_dual(problem: Problem) -> bool:
    """Whether the rows of the matrix are those of ``y``, so that the residual is the dual point."""
    return problem.simple and not problem.y.is_complex()


def dual_points(group: Group, residual: np.ndarray, factor: Any, size: int) -> np.ndarray:
    """``-2 factor`` times the weighted residual, with zero in the rows that were left out."""
    if isinstance(group.observed, slice):
        return -2 * factor * residual
    dual = np.zeros((len(residual), size))
    dual[:, group.observed] = -2 * factor * residual * group.roots
    return dual


class Answers:
    """The fields of ``count`` results, filled in as items finish.

    Row ``k * batch + i`` is item ``i`` of result ``k``.
    """

    def __init__(self, problem: Problem, x: Tensor, count: int = 1) -> None:
        start, rows = x.numpy(), count * x.shape[0]
        self._count, self._shapes, self._dtype = count, (x.shape, problem.y.shape), start.dtype
        self.x = np.empty((rows, start[0].size))
        self.x.reshape(-1, *x.shape)[:] = start
        self.objective, self._lower = np.empty(rows), np.empty(rows)
        self._iterations, self._status = np.empty(rows, np.int64), [Status.MAX_ITER] * rows
        self._histories: list[tuple[np.ndarray, np.ndarray]] = []
        size = problem.y.numel() // x.shape[0]
        self._dual = np.empty((rows, size)) if has_own_dual(problem) else None

    def report(
        self, descent: "Descent", rows: np.ndarray, callback: Callable | None, bar: Any
    ) -> None:
        """Show an iteration."""
        self.x[rows], self.objective[rows] = descent.x, descent.objective
        if callback is not None:
            x = torch.from_numpy(self.x.reshape(self._shapes[0]).astype(self._dtype))
            objective = torch.from_numpy(self.objective.astype(self._dtype))
            callback(len(descent.history) - 1, x, objective)
        if bar is not None:
            bar.update()

    def store(self, descent: "Descent", rows: np.ndarray) -> None:
        """Keep the outcome of these rows."""
        self.x[rows], self._lower[rows] = descent.x, descent.lower_bound
        self.objective[rows], self._iterations[rows] = descent.objective, descent.iterations
        if self._dtype != np.float64:
            self.objective[rows] = descent.objective_at(descent.x.astype(self._dtype))
        if self._dual is not None:
            factor, size = descent.shrink[:, None], self._dual.shape[1]
            self._dual[rows] = dual_points(descent.group, descent.residual, factor, size)
        self._histories.append((rows, np.array(descent.history).T))
        for row, status in zip(rows.tolist(), descent.status(), strict=True):
            self._status[row] = status

    def _tensors(self, values: np.ndarray, shape: Any = (-1,)) -> tuple[Tensor, ...]:
        narrow = values if values.dtype == np.int64 else values.astype(self._dtype, copy=False)
        return torch.from_numpy(narrow.reshape(self._count, *shape)).unbind()

    def results(self) -> list[Result]:
        """The results, once every row is stored."""
        objective, batch = self.objective, self._shapes[0][0]
        width = max(values.shape[1] for _, values in self._histories)
        history = np.empty((len(objective), width))
        for rows, values in self._histories:
            history[rows, : values.shape[1]] = values
        ended = np.arange(width) >= self._iterations[:, None]
        history = np.where(ended, objective[:, None], history).astype(self._dtype)
        lengths = self._iterations.reshape(self._count, batch).max(1) + 1
        parts = history.reshape(self._count, batch, width)
        fields: list[Any] = [
            self._tensors(self.x, self._shapes[0]),
            self._tensors(objective),
            [tuple(self._status[k * batch : (k + 1) * batch]) for k in range(self._count)],
            self._tensors(self._iterations),
            [torch.from_numpy(part[:, :n]) for part, n in zip(parts, lengths, strict=True)],
        ]
        if self._dual is not None:
            lower = np.minimum(self._lower, objective)
            gap = (objective - lower) / np.where(objective > 0, objective, 1.0)
            fields += [self._tensors(lower), self._tensors(gap)]
            fields.append(self._tensors(self._dual, self._shapes[1]))
        return [Result(*values) for values in zip(*fields, strict=True)]
