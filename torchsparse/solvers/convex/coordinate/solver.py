"""The solver that compiled coordinate descent and Newton steps make together."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.numerics.batch import as_real
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.core.runtime.threads import serial_blas
from torchsparse.penalties import L1, L2
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.convex.coordinate.answers import Answers, dual_points, has_own_dual
from torchsparse.solvers.convex.coordinate.design import MOST_COLUMNS, Group, groups, has_matrix
from torchsparse.solvers.state import State
from torchsparse.solvers.verdict import DEFAULT_TOL

# The most entries of a matrix that is formed from an operator: for one item, and for all.
_FORMED_ENTRIES, _FORMED_BATCH_ENTRIES = 2**21, 2**25
# The whole Gram matrix pays if it has at most this many columns for each item, or in all.
_COLUMNS_PER_ITEM, _FEW_COLUMNS = 32, 64
# Otherwise this many items, or weights of a path, share a working set and a matrix product.
_CHUNK = 10
_SERIAL_ENTRIES = 2**20  # a product with such a matrix ends within a millisecond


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
        parts: Iterable[Group] = groups(problem, x)
        if len(limits) == 1 and callback is None and not self.progress:
            parts = list(parts)
            if result := _alone(problem, parts[0], x, self._inner(tol), limits[0]):
                return result
        from torchsparse.solvers.convex.coordinate.descent import Descent

        found = Answers(problem, x)
        if callback is not None:
            found.objective[:] = problem.objective(x).numpy()
        most, everyone = np.array(limits), np.arange(len(x))
        progress = progress_bar(type(self).__name__, True) if self.progress else nullcontext()
        with progress as bar, _threads(problem, x):
            for group in parts:
                for rows, part in _chunks(group, len(everyone[group.items])):
                    items = everyone[group.items][rows]
                    descent = Descent(part, found.x[items], self._inner(tol))
                    report = partial(found.report, descent, items, callback, bar)
                    descent.run(most[items], report=report if callback or self.progress else None)
                    found.store(descent, items)
        return found.results()[0]

    def follow(self, problem: Problem, x: Tensor, weights: Tensor) -> list[Result]:
        """The lasso at each of the ``(batch, count)`` factors of its weight, starting from ``x``.

        The solves share a Gram matrix and its factor. Their statuses are not yet held against
        the gap, which each result carries.
        """
        self._require(problem, x)
        from torchsparse.solvers.convex.coordinate.descent import Descent

        factors, count = weights.numpy(force=True), weights.shape[1]
        found, tol = Answers(problem, x, count), self._inner(self.tolerance(x.dtype))
        with _threads(problem, x):
            for group in groups(problem, x):
                for row, item in enumerate(range(len(x))[group.items]):
                    own, point, descent = group.part(slice(row, row + 1)), found.x[item], None
                    if not own.design.complete:
                        own.design.clear()
                    width = 1 if own.design.sparse else _CHUNK
                    for first in range(0, count, width):
                        steps = np.arange(first, min(first + width, count))
                        part = replace(own, half=own.half * factors[item, steps, None])
                        descent = Descent(part, np.tile(point, (len(steps), 1)), tol, descent)
                        descent.run(np.full(len(steps), self.max_iter), chained=True)
                        found.store(descent, steps * x.shape[0] + item)
                        point = descent.x[-1]
        return found.results()

    def _inner(self, tol: float) -> float:
        """The work is in double precision, so by default it has that precision's tolerance."""
        return tol if self.tol is not None else min(tol, DEFAULT_TOL[torch.float64])

    def _require(self, problem: Problem, x: Tensor) -> None:
        if not self.suits(problem, x):
            raise ValueError(
                "CoordinateDescent needs real unknowns on the CPU, least squares, L1, L2 or no "
                "penalty, and a Matrix or a small linear model; otherwise use torchsparse.solve"
            )


def _threads(problem: Problem, x: Tensor) -> AbstractContextManager[None]:
    """One BLAS thread, unless the matrix is so large that its products gain from more."""
    entries = problem.y[0].numel() * x[0].numel()
    return serial_blas() if entries <= _SERIAL_ENTRIES else nullcontext()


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


def _alone(problem: Problem, group: Group, x: Tensor, tol: float, limit: int) -> Result | None:
    """The result for a batch of one, if a single kernel call reaches it."""
    matrix, flags = group.design.matrix, None if group.design.sparse else group.design.matrix.flags
    if flags is None or not flags.forc or group.design.ridge is not None or group.underdetermined:
        return None
    from torchsparse.solvers.convex.coordinate.single import minimise_single

    start, data = x.numpy(), np.ascontiguousarray(group.data[0])
    point = start.reshape(1, -1).astype(np.float64)
    constants = group.half, group.low, group.high
    history, residual, found = minimise_single(matrix, data, point, *constants, tol, limit)
    objective, error, lower, shrink = found[:, 0].tolist()
    if not (len(history) and error <= tol and math.isfinite(objective)):
        return None
    point = point[0].astype(start.dtype)
    if start.dtype != np.float64:
        used = point.nonzero()[0]
        left = data - matrix[:, used] @ point[used]
        objective = history[-1] = float(left @ left + 2 * group.half[0] @ abs(point))
    lower = min(lower, objective)
    scalars = np.array([objective, lower, (objective - lower) / (objective or 1)], start.dtype)
    bound: list[np.ndarray] = []
    if has_own_dual(problem):
        dual = dual_points(group, residual[None], shrink, problem.y.numel())
        bound = [scalars[1:2], scalars[2:], dual.astype(start.dtype).reshape(problem.y.shape)]
    return Result(
        torch.from_numpy(point.reshape(start.shape)),
        torch.from_numpy(scalars[:1]),
        (Status.CONVERGED,),
        torch.from_numpy(np.array([len(history) - 1], np.int64)),
        torch.from_numpy(history[None].astype(start.dtype)),
        *map(torch.from_numpy, bound),
    )
