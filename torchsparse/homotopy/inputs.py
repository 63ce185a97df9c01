"""Checks the arguments of the path functions, and scales their matrix."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Scaled(NamedTuple):
    """``matrix = rows[:, None] * original * columns``. A column's scale is its cost in ``ℓ1``."""

    original: Tensor
    matrix: Tensor
    rows: Tensor
    columns: Tensor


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
        A.device,
    )
    single = torch.float32 in (A.dtype, vectors.dtype)
    return torch.promote_types(A.dtype, vectors.dtype), SINGLE if single else DOUBLE


def broadcast(name: str, value: Any, b: Tensor, *, per_row: bool = False) -> Tensor:
    """A nonnegative setting in float64: ``(batch, n)`` if ``per_row``, or else ``(batch,)``."""
    if isinstance(value, Tensor) and value.is_floating_point():
        value = value.double()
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
    tensor = tensor.to(b.device, torch.float64).expand(batch, width)
    return tensor if per_row else tensor[:, 0]


def items(
    A: Tensor, b: Tensor, scale: Callable[[Tensor], Scaled]
) -> Iterator[tuple[Scaled, Tensor]]:
    """Each item's scaled matrix and data in float64, with zeros in the rows it did not observe."""
    A, b = A.detach().double(), b.detach().double()
    missing = b.isnan()
    shared = None
    for data, gaps, incomplete in zip(b, missing, missing.any(1).tolist(), strict=True):
        if incomplete:
            yield scale(A.masked_fill(gaps[:, None], 0)), data.masked_fill(gaps, 0)
        else:
            shared = shared or scale(A)
            yield shared, data


def equilibrate(A: Tensor) -> Scaled:
    """Scale the rows and then the columns to a largest entry of one."""
    matrix = A.abs().contiguous()
    rows = _reciprocal(matrix.amax(1))
    columns = _reciprocal(matrix.mul_(rows[:, None]).amax(0))
    return Scaled(A, torch.mul(A, rows[:, None], out=matrix).mul_(columns), rows, columns)


def normalise(A: Tensor) -> Scaled:
    """Scale the columns to unit length. Scaling rows would change a sum of squares."""
    columns = _reciprocal(A.square().sum(0).sqrt())
    return Scaled(A, (A * columns).contiguous(), A.new_ones(len(A)), columns)


def _reciprocal(sizes: Tensor) -> Tensor:
    largest = sizes.max()
    return sizes.where(sizes > _NEGLIGIBLE * largest, largest.where(largest > 0, 1)).reciprocal()
