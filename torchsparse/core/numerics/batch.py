"""Reductions and selections that treat each item of a batch alone."""

import math

import torch
from torch import Tensor


def total(x: Tensor) -> Tensor:
    """Sum over everything but the batch axis."""
    return (x if x.ndim == 2 else x.flatten(1)).sum(1)


def as_real(x: Tensor) -> Tensor:
    """``(batch, n)`` real coordinates; a complex entry takes two."""
    if x.is_complex():
        return torch.view_as_real(x.resolve_conj()).flatten(1)
    return x if x.ndim == 2 else x.flatten(1)


def real_size(x: Tensor) -> int:
    """The number of real coordinates of one item."""
    return math.prod(x.shape[1:]) * (1 + x.is_complex())


def from_real(flat: Tensor, like: Tensor) -> Tensor:
    """Undo :func:`as_real` on the last axis, giving items shaped and typed as those of ``like``."""
    if like.is_complex():
        return torch.view_as_complex(flat.unflatten(-1, (*like.shape[1:], 2)).contiguous())
    return flat if like.ndim == 2 else flat.unflatten(-1, like.shape[1:])


def both_parts(values: Tensor, like: Tensor) -> Tensor:
    """One real value per entry of ``like``, repeated for its real and its imaginary part."""
    values = values if values.shape == like.shape else values.expand(like.shape)
    return torch.complex(values, values) if like.is_complex() else values


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product ``Re <a, b>`` of each item."""
    if a.is_complex() and b.is_complex():  # torch's complex reductions are several times slower
        a, b = as_real(a), as_real(b)
    a, b = a if a.ndim == 2 else a.flatten(1), b if b.ndim == 2 else b.flatten(1)
    product = torch.linalg.vecdot(a, b)
    return product.real if product.is_complex() else product


def energy(x: Tensor) -> Tensor:
    """``|x|²``, entry by entry, with a gradient at zero."""
    return (x.conj() * x).real if x.is_complex() else x * x


def norm(x: Tensor) -> Tensor:
    """The Euclidean norm of each item."""
    return torch.linalg.vector_norm(as_real(x), dim=1)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """View ``(batch,)`` values so that they broadcast against ``like``."""
    if values.ndim == 1 and like.ndim == 2:
        return values.unsqueeze(1)
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def choose(mask: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """Whole items from ``yes`` where the ``(batch,)`` mask holds, and from ``no`` elsewhere."""
    return yes if yes is no else torch.where(per_item(mask, yes), yes, no)


def ratio(numerator: Tensor, denominator: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """Divide where the denominator is positive, with no NaN in the value or its gradient."""
    positive = denominator > 0
    return torch.where(positive, numerator / torch.where(positive, denominator, 1.0), otherwise)


def running_sum(x: Tensor, dim: int) -> Tensor:
    """``x.cumsum(dim)``, which CUDA refuses for floats under torch's deterministic flag."""
    if x.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return x.cumsum(dim)
    x, reach = x.movedim(dim, 0), 1
    while reach < len(x):  # each entry holds the sum of the `reach` entries that end at it
        x, reach = torch.cat([x[:reach], x[reach:] + x[:-reach]]), 2 * reach
    return x.movedim(0, dim)


def median(x: Tensor, mask: Tensor, dim: int) -> Tensor:
    """The lower median of the entries in ``mask``, or NaN; ``dim`` is kept, with size one.

    CUDA refuses ``nanmedian`` along an axis under torch's deterministic flag.
    """
    ordered = x.where(mask, torch.nan).sort(dim).values  # with NaN last
    count = (~ordered.isnan()).sum(dim, keepdim=True)
    return ordered.gather(dim, (count - 1).clamp(min=0) // 2)


def cast(constant: Tensor, like: Tensor) -> Tensor:
    """A constant at the precision and on the device of ``like``; it stays real or complex."""
    dtype = like.dtype.to_complex() if constant.is_complex() else like.dtype.to_real()
    if constant.is_cpu != like.is_cpu:  # the host converts, since a device may lack either dtype
        constant = constant.cpu().to(dtype)
    return constant.to(like.device, dtype)


def standard_normal(like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws shaped as ``like`` from a CPU generator, so that every device gets the same."""
    draws = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
    return draws.to(like.device)
