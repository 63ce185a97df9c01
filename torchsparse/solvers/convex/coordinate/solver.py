"""The solver that compiled coordinate descent and Newton steps make together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.batch import as_real
from torchsparse.core.problem import Problem
from torchsparse.core.progress import progress_bar
from torchsparse.core.result import Result, Status
from torchsparse.core.shortcuts import is_plain
from torchsparse.penalties import L1, L2
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.convex.coordinate.design import MOST_COLUMNS, Group, groups, has_matrix
from torchsparse.solvers.state import State
from torchsparse.solvers.verdict import DEFAULT_TOL

if TYPE_CHECKING:
    from torchsparse.solvers.convex.coordinate.descent import Descent

# The most entries of a matrix that is formed from an operator: for one item, and for all.
_FORMED_ENTRIES, _FORMED_BATCH_ENTRIES = 2**21, 2**25
# The whole Gram matrix pays if it has at most this many columns for each item, or in all.
_COLUMNS_PER_ITEM, _FEW_COLUMNS = 32, 64
# Otherwise this many items, or weights of a path, share a working set and a matrix product.
_CHUNK = 10


class CoordinateDescent(Solver[State]):
    """Exact linear least squares with ``L1``, ``L2`` or no penalty, with or without bounds.

    Coordinate descent chooses the entries that leave zero or a bound, and Newton steps on a
    working set's Gram matrix finish them, in double precision. Columns may be in any units,
    repeated or nearly dependent. A sparse matrix stays sparse. Any other linear model, with its
    smooth terms and covariance, is formed as a matrix if that has at most 2²¹ entries.

    Its loops are compiled and run on the CPU, so it has no ``step`` to unroll.

    Args:
        max_iter, tol, progress, callback: As for :class:`Solver`. Items that do not share a
            working set are solved in turn, and the callback follows each one's iterations.

    Example:
        >>> import torchsparse as ts
        >>> operator, y = ts.operators.Matrix(torch.eye(2)), torch.tensor([[3.0, -2.0]])
        >>> CoordinateDescent()(ts.Problem(operator, y, L1(1.0), bounds=(0, None))).x
        tensor([[2.5000, 0.0000]])
    """

    @staticmethod
    def suits(problem: Problem, x: Tensor) -> bool:
        """Whether it takes the problem, for unknowns such as ``x``."""
        penalty = problem.penalty
        if not (penalty is None or is_plain(penalty, L1) or is_plain(penalty, L2)):
            return False
        if not (problem.quadratic and x.is_cpu) or x.is_complex() or problem.penalized_terms:
            return False
        if has_matrix(problem):
            return True
        size = x[0].numel()
        if problem.y[0].numel() * size > _FORMED_ENTRIES:
            return False
        with torch.no_grad():
            size *= as_real(problem.predict(x) if problem.terms else problem.y).shape[1]
        return size <= _FORMED_ENTRIES and len(x) * size <= _FORMED_BATCH_ENTRIES

    def minimise(
        self,
        problem: Problem,
        x: Tensor,
        limits: Sequence[int],
        tol: float,
        callback: Callback | None = None,
    ) -> Result:
        self._require(problem, x)
        from torchsparse.solvers.convex.coordinate.descent import Descent

        found = _Answers(problem, x, len(x))
        if callback is not None:
            found.objective[:] = problem.objective(x).numpy()
        most, everyone = np.array(limits), np.arange(len(x))
        with progress_bar(type(self).__name__, True) if self.progress else nullcontext() as bar:
            for group in groups(problem, x):
                for rows, part in _chunks(group, len(everyone[group.items])):
                    items = everyone[group.items][rows]
                    descent = Descent(part, found.x[items], self._inner(tol))
                    report = partial(found.report, descent, items, callback, bar)
                    descent.run(most[items], report=report if callback or self.progress else None)
                    found.store(descent, items)
        return found.result(slice(None))

    def follow(self, problem: Problem, x: Tensor, weights: Tensor) -> list[Result]:
        """The lasso at each of the ``(batch, count)`` factors of its weight, starting from ``x``.

        The solves share a Gram matrix and its factor. Their statuses are not yet held against
        the gap, which each result carries.
        """
        self._require(problem, x)
        from torchsparse.solvers.convex.coordinate.descent import Descent

        factors, count = weights.numpy(force=True), weights.shape[1]
        found, tol = _Answers(problem, x, count * len(x)), self._inner(self.tolerance(x.dtype))
        for group in groups(problem, x):
            for row, item in enumerate(range(len(x))[group.items]):
                own, point = group.part(slice(row, row + 1)), found.x[item]
                if not own.design.complete:
                    own.design.clear()
                width = 1 if own.design.sparse else _CHUNK
                for first in range(0, count, width):
                    steps = np.arange(first, min(first + width, count))
                    part = replace(own, half=own.half * factors[item, steps, None])
                    descent = Descent(part, np.tile(point, (len(steps), 1)), tol)
                    descent.run(np.full(len(steps), self.max_iter), chained=True)
                    found.store(descent, steps * len(x) + item)
                    point = descent.x[-1]
        return [found.result(slice(k * len(x), (k + 1) * len(x))) for k in range(count)]

    def _inner(self, tol: float) -> float:
        """The work is in double precision, so by default it has that precision's tolerance."""
        return tol if self.tol is not None else min(tol, DEFAULT_TOL[torch.float64])

    def _require(self, problem: Problem, x: Tensor) -> None:
        if not self.suits(problem, x):
            raise ValueError(
                "CoordinateDescent needs real unknowns on the CPU, least squares, L1, L2 or no "
                "penalty, and a Matrix or a small linear model; otherwise use torchsparse.solve"
            )


def _chunks(group: Group, count: int) -> Iterator[tuple[slice, Group]]:
    """The group in parts that share a working set."""
    design = group.design
    columns = design.matrix.shape[1]
    worthwhile = max(_FEW_COLUMNS, min(MOST_COLUMNS, _COLUMNS_PER_ITEM * count))
    if columns <= worthwhile and not design.sparse:
        design.extend(np.arange(columns))
    for first in range(0, count, _CHUNK):
        if design.complete or count == 1:
            yield slice(first, None), group.part(slice(first, None)) if first else group
            return
        design.clear()
        yield slice(first, first + _CHUNK), group.part(slice(first, first + _CHUNK))


class _Answers:
    """The fields of results, filled in as items finish. Row ``r`` belongs to item ``r % batch``."""

    def __init__(self, problem: Problem, x: Tensor, rows: int) -> None:
        self._shapes, self._dtype = (x.shape, problem.y.shape), x.numpy().dtype
        self.x = np.empty((rows, x[0].numel()))
        self.x.reshape(-1, *x.shape)[:] = x.numpy()
        self.objective, self._lower = np.empty(rows), np.empty(rows)
        self._iterations, self._status = np.empty(rows, np.int64), [Status.MAX_ITER] * rows
        self._history: list[Any] = [None] * rows
        # The residual is the dual point only where the rows of the matrix are those of y.
        own_rows = problem.simple and not problem.y.is_complex()
        self._dual = np.zeros((rows, problem.y[0].numel())) if own_rows else None

    def report(
        self, descent: "Descent", items: np.ndarray, callback: Callable | None, bar: Any
    ) -> None:
        self.x[items], self.objective[items] = descent.x, descent.objective
        if callback is not None:
            x = self._tensor(self.x.copy()).view(self._shapes[0])
            callback(len(descent.history) - 1, x, self._tensor(self.objective.copy()))
        if bar is not None:
            bar.update()

    def store(self, descent: "Descent", items: np.ndarray) -> None:
        group, history = descent.group, np.array(descent.history)
        self.x[items], self._lower[items] = descent.x, descent.lower_bound
        self.objective[items], self._iterations[items] = descent.objective, descent.iterations
        if self._dtype != np.float64:
            self.objective[items] = descent.objective_at(descent.x.astype(self._dtype))
        if self._dual is not None:
            dual = np.zeros((len(items), self._dual.shape[1]))
            dual[:, group.observed] = (
                (-2 * descent.shrink)[:, None] * descent.residual * group.roots
            )
            self._dual[items] = dual
        for k, (item, status) in enumerate(zip(items, descent.status(), strict=True)):
            self._status[item], self._history[item] = status, history[: descent.iterations[k], k]

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype(self._dtype, copy=False))

    def result(self, rows: slice) -> Result:
        objective, iterations = self.objective[rows], self._iterations[rows]
        history = np.repeat(objective[:, None], iterations.max() + 1, 1)
        for line, values in zip(history, self._history[rows], strict=True):
            line[: len(values)] = values
        bound = {}
        if self._dual is not None:
            lower = np.minimum(self._lower[rows], objective)
            gap = (objective - lower) / np.where(objective > 0, objective, 1.0)
            dual = self._dual[rows].reshape(self._shapes[1])
            bound = {"lower_bound": lower, "gap": gap, "dual": dual}
        return Result(
            self._tensor(self.x[rows].reshape(self._shapes[0])),
            self._tensor(objective),
            tuple(self._status[rows]),
            torch.from_numpy(iterations),
            self._tensor(history),
            **{name: self._tensor(values) for name, values in bound.items()},
        )
