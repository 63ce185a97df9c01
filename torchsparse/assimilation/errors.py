"""The covariances of a window's errors: as given, over time, as matrices, and with a floor."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_constant, check_broadcast
from torchsparse.core.covariance import Covariance, Diagonal, Factor
from torchsparse.core.modules import variant
from torchsparse.core.numerics.batch import cast
from torchsparse.covariances import Dense

Error = Covariance | Tensor | nn.ModuleList
# A correlation matrix with a smaller eigenvalue is singular.
_SINGULAR = 1e-10


def as_error(name: str, value: Any) -> Error | None:
    """A covariance, a list of them, or standard deviations that may be zero."""
    if value is None or isinstance(value, Covariance):
        return value
    if isinstance(value, list | tuple | nn.ModuleList) and any(
        isinstance(v, Covariance) for v in value
    ):
        if name != "model_error" or not all(isinstance(v, Covariance) for v in value):
            raise ValueError("only model_error may list covariances, and then nothing else")
        return nn.ModuleList(value)
    std = as_constant(name, value)
    if std.is_complex() or (std < 0).any():
        raise ValueError(f"{name} must be a covariance or positive standard deviations, or zeros")
    return std


def diagonal(variance: Tensor) -> Diagonal:
    """Independent errors, of which some may be zero."""
    return variant(_UNIT, variance=variance, shape=tuple(variance.shape))


_UNIT = Diagonal(1.0)


class Stacked(Covariance):
    """One covariance for all times or one for each, scaled by ``(batch, times)`` factors."""

    def __init__(self, parts: Sequence[Covariance], scale: Tensor) -> None:
        super().__init__()
        self.parts, self.scale = nn.ModuleList(parts), scale

    def factor(self, like: Tensor, observed: Tensor | None = None) -> Factor:
        width = like.shape[1] if len(self.parts) == 1 else 1
        masks = (
            [None] * len(self.parts)
            if observed is None
            else observed.expand(like.shape).split(width, 1)
        )
        parts: Any = self.parts
        triples = zip(parts, like.split(width, 1), masks, strict=True)
        scale = cast(self.scale, like).reshape(*self.scale.shape, *[1] * (like.ndim - 2))
        return _StackedFactor([c.factor(v, mask) for c, v, mask in triples], scale, width)


class _StackedFactor(Factor):
    def __init__(self, factors: list[Factor], scale: Tensor, width: int) -> None:
        self._factors, self._scale, self._width = factors, scale, width

    def _each(self, name: str, v: Tensor) -> Tensor:
        axis = 1 - self._scale.ndim
        pairs = zip(self._factors, v.split(self._width, axis), strict=True)
        return torch.cat([getattr(factor, name)(part) for factor, part in pairs], axis)

    def whiten(self, v: Tensor) -> Tensor:
        return self._each("whiten", v) / self._scale

    def whiten_adjoint(self, w: Tensor) -> Tensor:
        return self._each("whiten_adjoint", w) / self._scale

    def color(self, w: Tensor) -> Tensor:
        return self._each("color", w) * self._scale

    def color_adjoint(self, v: Tensor) -> Tensor:
        return self._each("color_adjoint", v) * self._scale


def as_covariance(name: str, error: Error | None, like: Tensor, axes: int) -> Any:
    """The covariance of tensors such as ``like``, whose last ``axes`` belong to one time."""
    if isinstance(error, Tensor):
        check_broadcast(name, error, "what it describes", like)
        return diagonal(cast(error, like).square())
    if isinstance(error, nn.ModuleList):
        if len(error) != like.shape[1]:
            raise ValueError(
                f"{name} lists {len(error)} covariances, and y has {like.shape[1]} intervals"
            )
        parts: Any = error
        return Stacked([as_covariance(name, c, like, axes) for c in parts], like.new_ones(1, 1))
    if error is not None and not isinstance(error, Diagonal):
        size = like.shape[-axes:].numel()
        if torch.Size(error.shape).numel() > size:
            raise ValueError(
                f"{name} is a covariance of shape {error.shape}, and one time has {size} values; "
                "errors at different times are independent"
            )
    return error


def scaled(covariance: Covariance, scale: Tensor) -> Covariance:
    """With its standard deviations times ``scale``, which has an axis for each of theirs."""
    if isinstance(covariance, Diagonal):
        return diagonal(cast(covariance.variance, scale) * scale.square())
    scale = scale.flatten(2)[..., 0]
    if isinstance(covariance, Stacked):
        return Stacked(list(covariance.parts), covariance.scale * scale)  # type: ignore[arg-type]
    return Stacked([covariance], scale)


def narrowed(tensor: Any, axis: int, start: int, stop: int) -> Any:
    """A stretch of an axis, unless the tensor is None or broadcasts along it."""
    if tensor is None or axis < 0 or tensor.shape[axis] == 1:
        return tensor
    return tensor.narrow(axis, start, stop - start)


def times_of(covariance: Covariance | None, ndim: int, start: int, stop: int) -> Covariance | None:
    """The covariance for some times of ``(batch, times, ...)`` tensors with ``ndim`` axes."""
    if isinstance(covariance, Stacked):
        parts = covariance.parts if len(covariance.parts) == 1 else covariance.parts[start:stop]
        return Stacked(list(parts), narrowed(covariance.scale, 1, start, stop))  # type: ignore[arg-type]
    if not isinstance(covariance, Diagonal):
        return covariance
    variance = covariance.variance
    return diagonal(narrowed(variance, variance.ndim - ndim + 1, start, stop))


def as_matrices(covariance: Any, like: Tensor, axes: int) -> Tensor:
    """``(..., n, n)`` for states such as ``like``; its leading axes may have length one."""
    leading, shape = like.ndim - axes, like.shape[-axes:]
    if covariance is None:
        return like.new_zeros(*[1] * leading, shape.numel(), shape.numel())
    if isinstance(covariance, Diagonal):
        variance = cast(covariance.variance, like)
        variance = variance.reshape(*[1] * (like.ndim - variance.ndim), *variance.shape)
        return variance.expand(*variance.shape[:leading], *shape).flatten(leading).diag_embed()
    if isinstance(covariance, Stacked):
        parts = torch.broadcast_tensors(
            *(as_matrices(c, like[:, :1], axes) for c in covariance.parts)
        )
        return torch.cat(parts, 1) * cast(covariance.scale, like)[..., None, None] ** 2
    if isinstance(covariance, Dense) and covariance.shape == (shape.numel(),):
        matrix = cast(covariance.matrix, like)
        return ((matrix + matrix.mT) / 2).reshape(-1, *[1] * (leading - 1), *matrix.shape[-2:])
    like = like.new_zeros(len(like), *[1] * (leading - 1), *shape)
    basis = torch.eye(shape.numel()).to(like).view(-1, *[1] * leading, *shape)
    return (
        covariance.factor(like)
        .multiply(basis.expand(-1, *like.shape))
        .flatten(-axes)
        .movedim(0, -1)
    )


def floored(covariance: Any, floor: Callable[[], Tensor], everywhere: bool = False) -> Any:
    """With the variances ``floor()`` in place of zeros, or ``everywhere`` of smaller ones."""
    if isinstance(covariance, Stacked):
        return Stacked([floored(part, floor) for part in covariance.parts], covariance.scale)
    if isinstance(covariance, Diagonal) and (everywhere or not covariance.variance.all()):
        least = floor()
        variance = cast(covariance.variance, least)
        return diagonal(
            variance.maximum(least) if everywhere else variance.where(variance > 0, least)
        )
    if isinstance(covariance, Dense):
        matrix = covariance.matrix.detach().cpu().double()
        scale = matrix.diagonal(dim1=-2, dim2=-1).sqrt()
        if torch.linalg.cholesky_ex(matrix - _SINGULAR * scale.square().diag_embed()).info.any():
            least = floor().reshape(-1, matrix.shape[-1]).amin(0)
            return Dense(cast(covariance.matrix, least) + least.diag())
    return covariance
