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


@dataclass(frozen=True)
class SparseRows:
    """Vectors of length ``width``; row ``k`` has its nonzeros at ``starts[k]:starts[k + 1]``."""

    starts: np.ndarray
    owners: Tensor
    indices: Tensor
    values: Tensor
    width: int

    def __len__(self) -> int:
        return len(self.starts) - 1

    def row(self, k: int) -> Tensor:
        """One vector, dense."""
        k %= len(self)
        part = slice(self.starts[k], self.starts[k + 1])
        return self.values.new_zeros(self.width).index_add(0, self.indices[part], self.values[part])

    def first(self, count: int) -> "SparseRows":
        """The first ``count`` vectors."""
        parts = (part[: self.starts[count]] for part in (self.owners, self.indices, self.values))
        owners, indices, values = parts
        return SparseRows(self.starts[: count + 1], owners, indices, values, self.width)

    def norms(self) -> Tensor:
        """The ``ℓ1`` norm of each vector."""
        return self.values.new_zeros(len(self)).index_add(0, self.owners, self.values.abs())

    def dense(self, rows: np.ndarray, dtype: torch.dtype) -> Tensor:
        """Some vectors as a matrix."""
        device = self.values.device
        size = len(self) * self.width * 2 * dtype.itemsize
        check_memory("the whole path as a matrix", size, "call path(value) instead", device)
        full = self.values.new_zeros(len(self), self.width, dtype=dtype)
        full[self.owners, self.indices] = self.values.to(dtype)
        return full if len(rows) == len(self) else full[torch.as_tensor(rows, device=device)]


def _layout(parts: Sequence[np.ndarray], device: torch.device) -> tuple[np.ndarray, Tensor, Tensor]:
    sizes = [len(part) for part in parts]
    owners = torch.as_tensor(np.repeat(np.arange(len(sizes)), sizes), device=device)
    return np.cumsum([0, *sizes]), owners, torch.as_tensor(np.concatenate(parts), device=device)


def solutions(trace: Trace, scale: Tensor) -> SparseRows:
    """``x`` at the end of each segment, with the columns' scaling undone."""
    starts, owners, indices = _layout([s.support for s in trace.segments], scale.device)
    start, slope = torch.cat([s.line for s in trace.segments], 1)
    values = torch.addcmul(start, scale.new_tensor(trace.ends).index_select(0, owners), slope)
    # An unknown that reaches zero must be exactly zero, not what cancellation leaves of it.
    norms = scale.new_zeros(len(trace.ends)).index_add(0, owners, values.square()).sqrt()
    rounding = trace.tolerance * norms.index_select(0, owners) + 1e-15 * start.abs()
    values = values.masked_fill(values.abs() <= rounding, 0) * scale.index_select(0, indices)
    return SparseRows(starts, owners, indices, values, len(scale))


def duals(trace: Trace, scale: Tensor) -> SparseRows:
    """``d`` along each segment, with the rows' scaling undone."""
    starts, owners, rows = _layout(
        [s.rows for s in trace.segments if s.rows is not None], scale.device
    )
    sizes = torch.cat([s.dual for s in trace.segments if s.dual is not None]).clamp_min(0)
    indices = rows.abs() - 1
    values = sizes * rows.sign() * scale.index_select(0, indices)
    return SparseRows(starts, owners, indices, values, len(scale))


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
    ) -> None:
        self.parameter, self.status, self.steps = parameter, status, len(ends) - 1
        self._x, self._dual = x, dual
        values = np.array(ends)
        # Of the segments that end at one value only the first has any length.
        self._kept = np.flatnonzero(np.diff(values, prepend=np.inf) < 0)
        self._values = values[self._kept]
        self.breakpoints = torch.tensor(self._values, dtype=dtype, device=x.values.device)

    @cached_property
    def x(self) -> Tensor:
        """The solution at each breakpoint, ``(k, m)``."""
        return self._x.dense(self._kept, self.breakpoints.dtype)

    @cached_property
    def dual(self) -> Tensor | None:
        """For ``ℓ∞``-``ℓ1``, the dual from each breakpoint up to the one before, ``(k, n)``."""
        return None if self._dual is None else self._dual.dense(self._kept, self.breakpoints.dtype)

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
        x = self.breakpoints.new_empty(wanted.size, self._x.width)
        for position, inside in enumerate(wanted.clip(last, self._values[0]).flat):
            x[position] = self._at(inside)
        return x.reshape(*wanted.shape, self._x.width)

    def _at(self, value: float) -> Tensor:
        k = int(np.searchsorted(-self._values, -value))
        below = self._x.row(self._kept[k])
        if self._values[k] == value:
            return below
        share = (value - self._values[k]) / (self._values[k - 1] - self._values[k])
        return below.lerp(self._x.row(self._kept[k - 1]), float(share))

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        span = f"{self.parameter} from {self._values[0]:.6g} to {self._values[-1]:.6g}"
        return f"Path({span}, {len(self)} breakpoints, {self.status})"
