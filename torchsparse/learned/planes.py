"""Grey, colour and complex images as the real planes that the learned priors act on."""

import torch
from torch import Tensor

# Brightness and two colour differences. The rows are orthonormal, so white noise stays white.
_OPPONENT = [
    [3**-0.5, 3**-0.5, 3**-0.5],
    [2**-0.5, 0.0, -(2**-0.5)],
    [6**-0.5, -2 * 6**-0.5, 6**-0.5],
]


def _colour_axis(x: Tensor) -> int | None:
    return next((axis for axis in (1, 3) if x.ndim == 4 and x.shape[axis] == 3), None)


def as_planes(x: Tensor) -> Tensor:
    """An orthogonal map from ``(batch, ..., rows, columns)`` to ``(batch, planes, rows, columns)``.

    Three channels, before or after the rows and columns, are taken for red, green and blue.
    Any other leading axis holds separate images.
    """
    if x.ndim < 3:
        raise ValueError(
            f"a learned prior needs images, (batch, ..., rows, columns), found {tuple(x.shape)}; "
            "give the unknown's shape, or use x[None]"
        )
    if (axis := _colour_axis(x)) is not None:
        x = (x.movedim(axis, -1) @ x.new_tensor(_OPPONENT).T).movedim(-1, 1)
    if x.is_complex():
        x = torch.stack([x.real, x.imag], 1)
    return x.reshape(len(x), -1, *x.shape[-2:])


def from_planes(planes: Tensor, like: Tensor) -> Tensor:
    """The inverse of :func:`as_planes`."""
    x = torch.complex(*planes.chunk(2, 1)) if like.is_complex() else planes
    if (axis := _colour_axis(like)) is not None:
        x = (x.movedim(1, -1) @ x.new_tensor(_OPPONENT)).movedim(-1, axis)
    return x.reshape(like.shape)
