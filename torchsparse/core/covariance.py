"""What a problem asks of a covariance."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_constant, check_broadcast, check_count, check_shape
from torchsparse.core.modules import store, variant
from torchsparse.core.numerics.batch import cast, standard_normal
from torchsparse.core.penalty import select_rows
from torchsparse.core.runtime.devices import Portable


class Factor:
    """A square root ``C = L Lᴴ``, ready for tensors of one shape, precision and device."""

    #: The entries of ``L⁻¹``, if it is diagonal.
    scale: Tensor | None = None

    def whiten(self, v: Tensor) -> Tensor:
        """``L⁻¹ v``."""
        raise NotImplementedError

    def whiten_adjoint(self, w: Tensor) -> Tensor:
        """``L⁻ᴴ w``."""
        raise NotImplementedError

    def color(self, w: Tensor) -> Tensor:
        """``L w``."""
        raise NotImplementedError

    def color_adjoint(self, v: Tensor) -> Tensor:
        """``Lᴴ v``."""
        raise NotImplementedError

    def multiply(self, v: Tensor) -> Tensor:
        """``C v``."""
        return self.color(self.color_adjoint(v))


class Covariance(Portable):
    """A positive definite matrix ``C``. Calling it on ``(batch, ...)`` tensors multiplies by it.

    It acts on the last axes, those of ``shape``; entries that differ in an earlier axis, such as
    time, are independent. A subclass defines ``factor``; for ``optimal_interpolation`` and its
    posterior, ``forward`` and ``sample_like`` are enough.
    """

    shape: tuple[int, ...] = ()

    def factor(self, like: Tensor, observed: Tensor | None = None) -> Factor:
        """The square root for tensors such as ``like``.

        With a mask, it is that of the ``observed`` entries alone, and whitens the others to zero.
        """
        raise NotImplementedError

    def forward(self, v: Tensor) -> Tensor:
        return self.factor(v).multiply(v)

    def whiten(self, v: Tensor) -> Tensor:
        """``L⁻¹ v``, whose squared norm is ``vᴴ C⁻¹ v``."""
        return self.factor(v).whiten(v)

    def solve(self, v: Tensor) -> Tensor:
        """``C⁻¹ v``."""
        factor = self.factor(v)
        return factor.whiten_adjoint(factor.whiten(v))

    def sample(self, count: int, seed: int = 0, shape: Sequence[int] | None = None) -> Tensor:
        """``(count, *shape)`` Gaussian draws with mean zero; by default of its own shape."""
        constant = next(iter([*self.parameters(), *self.buffers()]), torch.empty(0))
        size = self.shape if shape is None else check_shape("shape", shape)
        like = constant.new_empty(check_count("count", count), *size)
        return self.sample_like(like, torch.Generator().manual_seed(seed))

    def sample_like(self, like: Tensor, generator: torch.Generator) -> Tensor:
        """One draw for each item of ``like``, with its shape, precision and device."""
        return self.factor(like).color(standard_normal(like, generator))

    def select(self, index: Tensor, ndim: int) -> Self:
        """The covariance for the items ``index`` of a batch of tensors with ``ndim`` axes."""
        raise NotImplementedError

    def _trailing_axes(self, like: Tensor) -> int:
        """How many of the last axes of ``like`` hold one vector."""
        size = math.prod(self.shape)
        for count in range(1, like.ndim):
            if math.prod(like.shape[-count:]) == size:
                return count
        raise ValueError(
            f"the covariance is for {size} values, shape {self.shape}, which does not match the "
            f"last axes of {tuple(like.shape)}; the first axis is the batch"
        )


class DiagonalFactor(Factor):
    """Independent entries, from their inverse standard deviations; zero marks a missing one."""

    scale: Tensor

    def __init__(self, scale: Tensor) -> None:
        self.scale = scale

    def whiten(self, v: Tensor) -> Tensor:
        return v * self.scale

    def color(self, w: Tensor) -> Tensor:
        return w / self.scale.where(self.scale > 0, torch.inf)

    def whiten_adjoint(self, w: Tensor) -> Tensor:
        return self.whiten(w)

    def color_adjoint(self, v: Tensor) -> Tensor:
        return self.color(v)


class Diagonal(Covariance):
    """Independent entries: ``C = diag(variance)``.

    Args:
        variance: A positive number, or a tensor that broadcasts against the data.

    Example:
        >>> Diagonal([4.0, 9.0]).whiten(torch.tensor([[2.0, 6.0]]))
        tensor([[1., 2.]])
    """

    variance: Tensor

    def __init__(self, variance: Tensor | float) -> None:
        super().__init__()
        tensor = as_constant("variance", variance)
        if tensor.is_complex() or (tensor <= 0).any():
            raise ValueError(f"variance must be real and positive, found {variance}")
        store(self, "variance", tensor)
        self.shape = tuple(tensor.shape)

    def factor(self, like: Tensor, observed: Tensor | None = None) -> Factor:
        check_broadcast("the variance", self.variance, "the data", like)
        scale = cast(self.variance.rsqrt(), like)
        return DiagonalFactor(scale if observed is None else scale * observed)

    def select(self, index: Tensor, ndim: int) -> Self:
        return variant(self, variance=select_rows(self.variance, index, ndim))


def as_covariance(value: Any) -> Covariance | None:
    """A covariance as it is, and a number as a variance."""
    if value is None or isinstance(value, Covariance):
        return value
    if isinstance(value, nn.Module) or torch.as_tensor(value).ndim > 1:
        raise TypeError(
            f"covariance must come from torchsparse.covariances, found {type(value).__name__}; "
            "use Dense(matrix) for a matrix, or Diagonal(variance) for an array of variances"
        )
    return Diagonal(value)


def check_noise(noise: Any, covariance: Any, loss: Any) -> Tensor | None:
    """A standard deviation as a tensor, unless something else already states the noise."""
    if (noise is not None or covariance is not None) and not loss.of_residual:
        given = "covariance" if noise is None else "noise"
        raise ValueError(f"{type(loss).__name__} has its own model of the noise; drop {given}")
    if noise is None:
        return None
    if covariance is not None:
        raise ValueError("noise and covariance both state the noise; give only one of the two")
    tensor = as_constant("noise", noise)
    if tensor.is_complex() or (tensor <= 0).any():
        raise ValueError(f"noise is a standard deviation and must be positive, found {noise}")
    return tensor
