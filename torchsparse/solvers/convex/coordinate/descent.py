"""The working-set iteration for the items of one group."""

from collections.abc import Callable

import numpy as np

from torchsparse.core.result import Status
from torchsparse.solvers.convex.coordinate import kernels
from torchsparse.solvers.convex.coordinate.design import MOST_COLUMNS, Group, column_energy
from torchsparse.solvers.convex.coordinate.pivoting import minimise_by_pivoting
from torchsparse.solvers.convex.coordinate.sweeps import minimise_by_sweeps

_EPS = float(np.finfo(np.float64).eps)
_EXACT_FIT = 1e-13  # a residual of this share of the data is rounding
# An item brings this many columns into the working set, or as many as it has nonzeros. Sparse
# columns cost less to sweep than to choose, so more are taken.
_LEAST_ENTERING, _LEAST_SPARSE_ENTERING = 64, 4096
# Sweeps solve a working set to a share of the present error: if it leaves violators out, if it has
# them all, and if it also has every column whose correlation is `_NEAR` its limit.
_ROUGH_SHARE, _SWEEP_SHARE, _FINAL_SHARE, _NEAR = 1e-1, 1e-3, 1e-8, 0.8
# Solves on one working set that may miss the tolerance before a sturdier method takes over.
_RETRIES = 2
# Limits of the sturdier methods: nonzeros for a Gram matrix, and entries for pivoting.
_GRAM_NONZEROS, _PIVOT_ENTRIES = MOST_COLUMNS // 2, 2**24
# Python hears Ctrl-C only between kernel calls, so each takes at most this many items × columns².
_CALL_ENTRIES = 2**22
_RISE = 1e-9  # a relative rise of the objective that rounding does not explain
_STATUS = (Status.MAX_ITER, Status.STALLED, Status.CONVERGED, Status.DIVERGED)


class Descent:
    """Each iteration forms all correlations, admits the worst violators, and minimises over them.

    Of three methods for that, the cheapest that makes progress is used: sweeps for sparse or very
    many columns, Newton steps on the Gram matrix, and pivoting with orthogonal factors.

    Attributes:
        x: ``(items, n)``, changed in place.
        objective, error, lower_bound: ``(items,)``, at ``x``.
        history: The objective at the start and after each iteration.
    """

    objective: np.ndarray
    error: np.ndarray
    residual: np.ndarray
    _correlation: np.ndarray
    _misfit: np.ndarray

    def __init__(
        self, group: Group, x: np.ndarray, tol: float, before: "Descent | None" = None
    ) -> None:
        """With ``before``, every row of ``x`` is its last item's answer, for the same data."""
        self.group, self.design, self.x, self.tol = group, group.design, x, tol
        self.iterations, self._misses = np.zeros(len(x), np.int64), np.zeros(len(x), np.int64)
        self._stalled = np.zeros(len(x), bool)
        if group.underdetermined and group.design.held.size * group.data.shape[1] <= _PIVOT_ENTRIES:
            self._misses[:] = _RETRIES * (not self.design.sparse)  # pivoting finds the shortest fit
        self._data_norm = np.sqrt(np.einsum("ij,ij->i", group.data, group.data))
        unpenalised = group.half == 0
        # The norms cost a pass over the matrix, and a positive weight is a unit of its own.
        self._norms = self.design.norms if unpenalised.any() else np.zeros(x.shape[1])
        movable = (x != 0) | (unpenalised & (group.low < 0) & (group.high > 0))
        self._needed = movable.any(0) & ~self.design.held
        too_many = len(self.design.index) + np.count_nonzero(self._needed) > MOST_COLUMNS
        self._sweeping = too_many or (self.design.sparse and not len(self.design.index))
        choosing = self._sweeping or not self.design.complete
        self._violations = np.empty((len(x) if choosing else 1, x.shape[1]))
        self._within = not self._needed.any()
        if before is None:
            self._assess(self._within)
        else:
            self.residual = before.residual[-1:].repeat(len(x), 0)
            self._correlation = before._correlation[-1:].repeat(len(x), 0)
            self._misfit = before._misfit[-1:].repeat(len(x))
            self._measure()
        self.history = [self.objective]

    def _assess(self, within: bool, residual: np.ndarray | None = None) -> None:
        group, design, x = self.group, self.design, self.x
        if residual is None:
            residual = design.residual(group.data, x, within)
        self._within, self.residual = within, residual
        self._correlation = design.correlation(residual)
        self._misfit = np.einsum("ij,ij->i", residual, residual)
        if design.ridge is not None:
            self._correlation -= design.ridge * x
            self._misfit += x**2 @ design.ridge
        self._measure()

    def _measure(self) -> None:
        group, found = self.group, np.empty((4, len(self.x)))
        constants = group.half, group.low, group.high, self._norms
        kernels.assess(self.x, self._correlation, self._misfit, *constants, self._violations, found)
        self.objective, self.error, self.lower_bound, self.shrink = found
        self.error[self.objective <= (_EXACT_FIT * self._data_norm) ** 2] = 0

    def run(
        self, limits: np.ndarray, chained: bool = False, report: Callable[[], None] | None = None
    ) -> None:
        """Iterate. ``chained`` items have the same data and ever smaller weights."""
        while True:
            going = (self.error > self.tol) & (self.iterations < limits) & ~self._stalled
            items = np.flatnonzero(going)
            if not len(items):
                return
            if self._sweeping:
                self._sweep(items)
            else:
                self._solve_working_set(items, chained and len(self.history) == 1)
            self.iterations += going
            self.history.append(self.objective)
            if report is not None:
                report()

    def objective_at(self, x: np.ndarray) -> np.ndarray:
        """The objective at a point with no nonzeros beyond those of the iterate."""
        x, ridge = x.astype(np.float64), self.design.ridge
        residual = self.design.residual(self.group.data, x, self._within)
        value = np.einsum("ij,ij->i", residual, residual) + 2 * (self.group.half * abs(x)).sum(1)
        return value if ridge is None else value + x**2 @ ridge

    def status(self) -> list[Status]:
        """Why each item ended."""
        found = np.where(self.error <= self.tol, 2, self._stalled)
        found[~np.isfinite(self.objective + self.error)] = 3
        return [_STATUS[code] for code in found.tolist()]

    def _entering(self, items: np.ndarray, held: np.ndarray, least: int) -> np.ndarray:
        """For each item, the mask of the worst violators among the columns not ``held``."""
        violations = self._violations[items]
        count = max(least, int(np.count_nonzero(self.x[items[-1]])))
        entering = (violations > self.tol) & ~held
        for mask, values in zip(entering, violations, strict=True):
            candidates = mask.nonzero()[0]
            if len(candidates) > count:
                mask[candidates[values[candidates].argpartition(-count)[:-count]]] = False
        return entering

    def _solve_working_set(self, items: np.ndarray, chained: bool) -> None:
        group, design, x = self.group, self.design, self.x
        settled = np.ones(len(items), bool)  # whether an item asks for no new column
        if not design.complete:
            entering = self._entering(items, design.held | self._needed, _LEAST_ENTERING)
            new = np.flatnonzero(entering.any(0) | self._needed)
            settled[:] = ~entering.any(1)
            if len(design.index) + len(new) > MOST_COLUMNS:
                self._sweeping = True
                return self._sweep(items)
            if len(new):
                design.extend(new)
                self._needed[:] = False
        before, reached = x.copy(), self.objective
        hard = self._misses[items] >= _RETRIES
        arrays = x, self._correlation, group.half, group.low, group.high, reached, self._data_norm
        tol = kernels.INNER_SHARE * self.tol
        easy = items[~hard]
        step = len(items) if chained else 1 + _CALL_ENTRIES // (1 + len(design.index) ** 2)
        for first in range(0, len(easy), step):
            part = easy[first : first + step]
            kernels.minimise_on_gram(design.gram, design.index, part, *arrays, tol, chained)
        for i in items[hard]:
            self._pivot(i)
        self._assess(within=True)
        self._misses[items] += settled
        self._stalled[items] = hard & settled
        if self._stalled.any() and not design.complete:
            self._stalled &= ~((self._violations > self.tol) & ~design.held).any(1)
        worse = ~(self.objective <= reached * (1 + _RISE))
        if worse.any():
            x[worse], self._misses[worse] = before[worse], _RETRIES
            self._stalled[items] |= hard & worse[items]
            self._assess(within=True)
        return None

    def _pivot(self, i: int) -> None:
        design, own = self.design, self.group.part(slice(i, i + 1))
        index = design.index
        if design.matrix.shape[0] * len(index) > _PIVOT_ENTRIES:
            return  # it stays as it is, and so ends as stalled
        A, b = design.matrix[:, index], own.data[0]
        A = A.toarray() if design.sparse else A
        if design.ridge is not None:
            A = np.vstack([A, np.diag(np.sqrt(design.ridge[index]))])
            b = np.concatenate([b, np.zeros(len(index))])
        constants = (a[0, index] for a in (own.half, own.low, own.high))
        start = self.x[i, index]
        found = minimise_by_pivoting(A, b, start, *constants)
        # The exact minimiser may be so large that it fits worse once it is rounded for the caller.
        rounded: np.ndarray = np.stack([found, start]).astype(self.group.dtype)
        values = ((b - rounded @ A.T) ** 2).sum(1) + 2 * abs(rounded) @ own.half[0, index]
        if self.group.dtype == np.float64 or values[0] <= values[1] * (1 + _RISE):
            self.x[i, index] = found

    def _swept_columns(self, i: int, half: np.ndarray) -> tuple[np.ndarray, float]:
        """An item's working set, and the share of its error that the sweeps may leave."""
        support, violations = self.x[i] != 0, self._violations[i]
        size = int(np.count_nonzero(support))
        room = max(_LEAST_SPARSE_ENTERING, size)
        outside = np.flatnonzero((violations > self.tol) & ~support)
        if len(outside) > room:
            support[outside[violations[outside].argpartition(-room)[-room:]]] = True
            return np.flatnonzero(support), _ROUGH_SHARE
        support[outside] = True
        # With the columns that may violate next, this set is likely to be the last.
        near = np.flatnonzero(support | (abs(self._correlation[i]) > _NEAR * half))
        if len(near) <= size + room:
            return near, _FINAL_SHARE
        return np.flatnonzero(support), _SWEEP_SHARE

    def _sweep(self, items: np.ndarray) -> None:
        from scipy.sparse import csc_array

        design, x, reached, errors = self.design, self.x, self.objective, self.error
        ridge = np.zeros(x.shape[1]) if design.ridge is None else design.ridge
        residual = self.residual.copy()
        for i in items:
            own = self.group.part(slice(i, i + 1))
            index, share = self._swept_columns(i, own.half[0])
            A = design.matrix[:, index]
            A = A if design.sparse else csc_array(A)
            half, low, high = (a[0].take(index) for a in (own.half, own.low, own.high))
            unit = half + kernels.SHARE_OF_RESIDUAL * self._norms[index] * self._misfit[i] ** 0.5
            energy = column_energy(A) + ridge[index]
            constants = np.stack([half, low, high, ridge[index], energy, unit])
            tol = max(share * min(float(errors[i]), 1.0), kernels.INNER_SHARE * self.tol)
            x[i, index], met = minimise_by_sweeps(A, own.data[0], x[i, index], constants, tol)
            residual[i] = own.data[0] - A @ x[i, index]
            self._misses[i] += not met
        self._assess(within=False, residual=residual)
        used = x.any(0)
        if self._misses.max() >= _RETRIES and np.count_nonzero(used) <= _GRAM_NONZEROS:
            design.clear()
            self._sweeping, self._needed, self._misses[:] = False, used, 0
        else:
            idle = (self.objective >= reached * (1 - _EPS)) & (self.error >= errors)
            self._stalled[items] = idle[items]
