"""Checks the arguments of the path functions, and scales their matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse.core.checks import as_constant, check_batched, check_memory, check_tensor

# A row or column this far below the largest entry is rounding, such as sin(π): never magnify it.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class Precision:
    """Relative thresholds. The work is in float64, but cannot resolve more than the data hold.

    Attributes:
        slack: A constraint broken by less than this is met.
        pivot: A pivot below this is zero.
        reach: A path that ends this close to its goal has reached it.
        accept: The optimality conditions must hold to this at the end.
    """

    slack: float
    pivot: float
    reach: float
    accept: float


DOUBLE = Precision(slack=2e-13, pivot=1e-11, reach=1e-11, accept=1e-7)
SINGLE = Precision(slack=5e-8, pivot=2e-7, reach=2e-6, accept=1e-3)


@dataclass(frozen=True, eq=False)
class Scaled:
    """The matrix ``rows[:, None] * original * columns``. A column's scale is its cost in ``ℓ1``."""

    original: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @cached_property
    def atoms(self) -> np.ndarray:
        """The scaled columns, as the rows of a contiguous array. The rows must not be scaled."""
        from torchsparse.homotopy.kernels.common import scaled_transpose

        atoms = np.empty(self.original.shape[::-1])
        scaled_transpose(self.original, self.columns, atoms)
        return atoms


def check_system(A: Any, vectors: Any, name: str = "b") -> tuple[torch.dtype, Precision]:
    """Check a real matrix with a batch of data (``b``) or unknowns; give the results' precision."""
    check_tensor("A", A)
    check_tensor(name, vectors, allow_nan=name == "b")
    if A.ndim != 2 or A.numel() == 0:
        raise ValueError(
            f"A must be one matrix of shape (n, m), shared by the batch, found {tuple(A.shape)}"
        )
    if A.is_complex() or vectors.is_complex():
        raise TypeError(
            f"A and {name} must be real, since a complex path is not piecewise linear; "
            "use solvers.FISTA, or stack the real and imaginary parts"
        )
    check_batched(name, vectors, A.shape[:1] if name == "b" else A.shape[1:])
    if len(vectors) == 0:
        raise ValueError(f"{name} must hold at least one item, found an empty batch")
    if A.device != vectors.device:
        raise ValueError(f"A is on {A.device} and {name} on {vectors.device}; move one with .to()")
    check_memory(
        f"a path of a {A.shape[0]:,} × {A.shape[1]:,} matrix",
        8 * (4 * A.numel() + 5 * min(A.shape) ** 2),
        "use solvers.FISTA, which needs no factorisation",
    )
    single = torch.float32 in (A.dtype, vectors.dtype)
    return torch.promote_types(A.dtype, vectors.dtype), SINGLE if single else DOUBLE


def broadcast(name: str, value: Any, b: Tensor, *, per_row: bool = False) -> Tensor:
    """A nonnegative float64 setting on the CPU: ``(batch, n)`` if ``per_row``, or ``(batch,)``."""
    if isinstance(value, Tensor) and value.is_floating_point():
        value = value.cpu().double()
    tensor = as_constant(name, value)
    if tensor.is_complex() or (tensor < 0).any():
        raise ValueError(f"{name} must be real, and zero or positive; found {value}")
    batch, n = b.shape
    found = tuple(tensor.shape)
    if found == (batch,) and batch > 1:
        if per_row and batch == n:
            raise ValueError(
                f"{name} of shape {found} could be per item or per row; "
                f"use {name}[:, None] or {name}[None]"
            )
        tensor = tensor[:, None]
    width = n if per_row else 1
    sizes = zip(tensor.shape[::-1], (width, batch), strict=False)
    if tensor.ndim > 2 or any(size not in (1, wanted) for size, wanted in sizes):
        shapes = f"({batch},), ({n},) or ({batch}, {n})" if per_row else f"({batch},)"
        raise ValueError(f"{name} must be a number or have shape {shapes}, found {found}")
    tensor = tensor.to("cpu", torch.float64).expand(batch, width)
    return tensor if per_row else tensor[:, 0]


def items(
    A: Tensor, b: Tensor, scale: Callable[[np.ndarray], Scaled]
) -> Iterator[tuple[Scaled, np.ndarray]]:
    """Each item's scaled matrix and data in float64, with zeros in the rows it did not observe."""
    matrix, batch = (np.ascontiguousarray(v.numpy(force=True), np.float64) for v in (A, b))
    shared = None
    for data in batch:
        if (gaps := np.isnan(data)).any():
            yield scale(matrix * ~gaps[:, None]), np.where(gaps, 0, data)
        else:
            shared = shared or scale(matrix)
            yield shared, data


def equilibrate(A: np.ndarray) -> Scaled:
    """Scale the rows and then the columns to a largest entry of one."""
    from torchsparse.homotopy.kernels.common import largest_in_columns, largest_in_rows

    rows = _reciprocal(largest_in_rows(A))
    return Scaled(A, rows, _reciprocal(largest_in_columns(A, rows)))


def normalise(A: np.ndarray) -> Scaled:
    """Scale the columns to unit length. Scaling rows would change a sum of squares."""
    return Scaled(A, np.ones(len(A)), _reciprocal(np.sqrt(np.einsum("ij,ij->j", A, A))))


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    largest = sizes.max()
    return 1 / np.where(sizes > _NEGLIGIBLE * largest, sizes, largest or 1)
