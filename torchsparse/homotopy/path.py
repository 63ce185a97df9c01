"""A piecewise linear solution path, stored by the nonzeros at its breakpoints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import check_memory
from torchsparse.core.result import Status
from torchsparse.homotopy.follow import Trace

# The active block magnifies the rounding of the data by a small factor on its way into x, and the
# sum of a line's two terms is good to a few eps of them.
_AMPLIFICATION, _CANCELLATION = 4, 1e-15


@dataclass(frozen=True)
class SparseRows:
    """Vectors of length ``width``; row ``k`` has its nonzeros at ``starts[k]:starts[k + 1]``."""

    starts: np.ndarray
    owners: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    width: int

    def __len__(self) -> int:
        return len(self.starts) - 1

    def row(self, k: int) -> np.ndarray:
        """One vector, dense."""
        k %= len(self)
        part, full = slice(self.starts[k], self.starts[k + 1]), np.zeros(self.width)
        full[self.indices[part]] = self.values[part]
        return full

    def first(self, count: int) -> "SparseRows":
        """The first ``count`` vectors."""
        parts = (part[: self.starts[count]] for part in (self.owners, self.indices, self.values))
        owners, indices, values = parts
        return SparseRows(self.starts[: count + 1], owners, indices, values, self.width)

    def norms(self) -> np.ndarray:
        """The ``ℓ1`` norm of each vector."""
        return np.bincount(self.owners, abs(self.values), len(self)).astype(float)

    def dense(self, rows: np.ndarray, like: Tensor) -> Tensor:
        """Some vectors as a matrix, with the precision and device of ``like``."""
        size = len(self) * self.width * 2 * like.element_size()
        check_memory("the whole path as a matrix", size, "call path(value) instead", like.device)
        full = np.zeros((len(self), self.width), f"f{like.element_size()}")
        full[self.owners, self.indices] = self.values
        return torch.from_numpy(full if len(rows) == len(self) else full[rows]).to(like.device)


def _layout(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sizes = [len(part) for part in parts]
    return np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes), np.concatenate(parts)


def solutions(trace: Trace, scale: np.ndarray) -> SparseRows:
    """``x`` at the end of each segment, with the columns' scaling undone."""
    starts, owners, indices = _layout([s.support for s in trace.segments])
    start, slope = np.concatenate([s.line for s in trace.segments], 1)
    values = start + np.array(trace.ends)[owners] * slope
    # An unknown that reaches zero must be exactly zero, not what cancellation leaves of it.
    norms = np.sqrt(np.bincount(owners, values**2, len(trace.ends)))
    rounding = _AMPLIFICATION * trace.tolerance * norms[owners] + _CANCELLATION * abs(start)
    values[abs(values) <= rounding] = 0
    return SparseRows(starts, owners, indices, values * scale[indices], len(scale))


def duals(trace: Trace, scale: np.ndarray) -> SparseRows:
    """``d`` along each segment, with the rows' scaling undone."""
    starts, owners, rows = _layout([s.rows for s in trace.segments if s.rows is not None])
    sizes = np.concatenate([s.dual for s in trace.segments if s.dual is not None]).clip(0)
    indices = abs(rows) - 1
    return SparseRows(starts, owners, indices, sizes * np.sign(rows) * scale[indices], len(scale))


class Path:
    """The solutions of one problem for every value of its parameter, from ``x = 0`` downwards.

    ``path(value)`` gives the solution anywhere along it. A path carries no gradient: for that,
    call :func:`linf_l1` or :func:`lasso`.

    Attributes:
        parameter: ``"rho"`` or ``"weight"``.
        breakpoints: The values at which the path bends, decreasing, ``(k,)``. At the first and
            above it, ``x = 0``. The last is where the path ends.
        status: ``converged`` if it ends where it was asked to, ``infeasible`` if no solution exists
            that far.
        steps: The pivots taken. Ties make them more than the breakpoints.
    """

    def __init__(
        self,
        parameter: str,
        ends: Sequence[float],
        x: SparseRows,
        dual: SparseRows | None,
        status: Status,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
    ) -> None:
        self.parameter, self.status, self.steps = parameter, status, len(ends) - 1
        self._x, self._dual = x, dual
        values = np.array(ends)
        # Of the segments that end at one value only the first has any length.
        self._kept = np.flatnonzero(np.diff(values, prepend=np.inf) < 0)
        self._values = values[self._kept]
        self.breakpoints = torch.tensor(self._values, dtype=dtype, device=device)

    @cached_property
    def x(self) -> Tensor:
        """The solution at each breakpoint, ``(k, m)``."""
        return self._x.dense(self._kept, self.breakpoints)

    @cached_property
    def dual(self) -> Tensor | None:
        """For ``ℓ∞``-``ℓ1``, the dual from each breakpoint up to the one before, ``(k, n)``."""
        return None if self._dual is None else self._dual.dense(self._kept, self.breakpoints)

    def __call__(self, value: float | Sequence[float] | Tensor) -> Tensor:
        """The solution at a value, ``(m,)``, or at values of any shape, ``(*shape, m)``."""
        wanted = np.array(value.tolist() if isinstance(value, Tensor) else value, dtype=float)
        last, dtype = self._values[-1], self.breakpoints.dtype
        # A breakpoint that went through single precision is still on the path.
        outside = ~(wanted >= last * (1 - torch.finfo(dtype).eps))
        if outside.any():
            feasible = self.status is Status.INFEASIBLE
            reason = f"the smallest feasible {self.parameter}" if feasible else "where it stops"
            raise ValueError(
                f"{self.parameter} = {wanted[outside].min():.10g} is not on the path; "
                f"give at least {last:.10g}, {reason}"
            )
        x = np.empty((wanted.size, self._x.width))
        for position, inside in enumerate(wanted.clip(last, self._values[0]).flat):
            x[position] = self._at(inside)
        found = torch.from_numpy(x).view(*wanted.shape, self._x.width)
        return found.to(dtype).to(self.breakpoints.device)

    def _at(self, value: float) -> np.ndarray:
        k = int(np.searchsorted(-self._values, -value))
        below = self._x.row(self._kept[k])
        if self._values[k] == value:
            return below
        share = (value - self._values[k]) / (self._values[k - 1] - self._values[k])
        return below + share * (self._x.row(self._kept[k - 1]) - below)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        span = f"{self.parameter} from {self._values[0]:.6g} to {self._values[-1]:.6g}"
        return f"Path({span}, {len(self)} breakpoints, {self.status})"
