"""Forward differences, which ``operators.Gradient`` and ``penalties.TV`` share."""

from collections.abc import Sequence

from torch import Tensor

Axes = tuple[int, ...] | None


def check_axes(axes: int | Sequence[int] | None) -> Axes:
    """Axes of one item as a tuple; None stands for all."""
    if axes is None:
        return None
    found = tuple(axes) if isinstance(axes, Sequence) else (axes,)
    if not found or not all(type(axis) is int for axis in found):
        raise TypeError(f"axes must be one or more whole numbers, found {axes!r}")
    return found


def batch_dims(axes: Axes, ndim: int) -> list[int]:
    """Where the axes of one item lie in a batch with ``ndim`` axes."""
    if axes is None:
        return list(range(1, ndim))
    dims = [1 + axis % (ndim - 1) for axis in axes if 1 - ndim <= axis < ndim - 1]
    if len(set(dims)) < len(axes):
        raise ValueError(
            f"axes must name distinct axes of one item, which has {ndim - 1}, found {axes}"
        )
    return dims


def differences(x: Tensor, axes: Axes) -> Tensor:
    """``(batch, *shape)`` to ``(batch, *shape, axes)``, with zero at each axis's last sample."""
    dims = batch_dims(axes, x.ndim)
    # Each direction is contiguous in memory, which sums over the last axis need to be fast.
    out = x.new_zeros(len(x), len(dims), *x.shape[1:]).movedim(1, -1)
    return add_differences(out, x, axes)


def add_differences(out: Tensor, x: Tensor, axes: Axes) -> Tensor:
    """Add the differences of ``x`` to ``out``, in place."""
    for index, dim in enumerate(batch_dims(axes, x.ndim)):
        count = x.shape[dim] - 1
        inner = out.select(-1, index).narrow(dim, 0, count)
        inner.add_(x.narrow(dim, 1, count)).sub_(x.narrow(dim, 0, count))
    return out


def differences_adjoint(y: Tensor, axes: Axes) -> Tensor:
    """Minus the divergence of ``(batch, *shape, axes)``."""
    if y.ndim < 3 or y.shape[-1] != len(batch_dims(axes, y.ndim - 1)):
        raise ValueError(f"y must have shape (batch, *shape, axes), found {tuple(y.shape)}")
    return add_adjoint(y.new_zeros(y.shape[:-1]), y, axes)


def add_adjoint(out: Tensor, y: Tensor, axes: Axes, factor: float = 1.0) -> Tensor:
    """Add ``factor`` times minus the divergence of ``y`` to ``out``, in place."""
    for plane, dim in zip(y.unbind(-1), batch_dims(axes, out.ndim), strict=True):
        count = y.shape[dim] - 1
        out.narrow(dim, 1, count).add_(plane.narrow(dim, 0, count), alpha=factor)
        out.narrow(dim, 0, count).sub_(plane.narrow(dim, 0, count), alpha=factor)
    return out
