"""A further summand of the objective, with its own operator, data and cost."""

import copy
from functools import cached_property
from typing import Any, Self

from torch import Tensor

from torchsparse.core.checks import as_data, check_broadcast
from torchsparse.core.covariance import Covariance, DiagonalFactor, Factor, as_covariance
from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import Linearization, Operator, linearize
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import cast, energy, total
from torchsparse.core.penalty import Penalty, check_penalty, select_rows


class Term:
    """Adds ``||g(x) - y||²_C = (g(x) - y)ᴴ C⁻¹ (g(x) - y)`` to a problem's objective.

    A background, a model error and a smoothness prior are terms. With a penalty, the term is that
    penalty of the whitened residual, as in total variation.

    Args:
        operator: ``g``: any module or callable from ``(batch, *shape)`` to ``(batch, ...)``.
        y: Broadcasts against ``g(x)``. NaN means "not observed", and None is zero.
        covariance: ``C``: one of ``torchsparse.covariances``, or a variance. By default one.
        penalty: One of ``torchsparse.penalties``, in place of the sum of squares.

    Example:
        >>> import torch
        >>> prior = Term(torch.nn.Identity(), torch.tensor([[1.0, 1.0]]), covariance=4.0)
        >>> prior(torch.tensor([[3.0, 1.0]]))
        tensor([1.])
    """

    def __init__(
        self,
        operator: Operator,
        y: Tensor | None = None,
        *,
        covariance: Covariance | float | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        self.operator = structure.as_operator(operator, y)
        self.y = None if y is None else as_data("the term's y", y)
        self.covariance = as_covariance(covariance)
        self.penalty = check_penalty(penalty)
        self.observed: Tensor | None = None
        if self.y is not None and (missing := self.y.isnan()).any():
            self.observed = ~missing
        self._factors: dict[Any, Factor | None] | None = None

    @property
    def linear(self) -> bool:
        """Whether the residual is affine in ``x``."""
        return structure.is_linear(self.operator)

    def __call__(self, x: Tensor) -> Tensor:
        """The term's share of the objective, ``(batch,)``."""
        residual = self.residual(x)
        return total(energy(residual)) if self.penalty is None else self.penalty(residual)

    def residual(self, x: Tensor) -> Tensor:
        """The whitened residual ``L⁻¹ (g(x) - y)``, which is zero where ``y`` is missing."""
        value = self.operator(x)
        return self.whitened(value, self.factor(value))

    def linearize(self, x: Tensor) -> "ResidualLinearization":
        """The whitened residual and its derivatives."""
        return ResidualLinearization(self, linearize(self.operator, x))

    def whitened(self, value: Tensor, factor: Factor | None) -> Tensor:
        """The residual, from ``g(x)`` and the ``factor`` for it."""
        if self.y is not None:
            check_broadcast("the term's y", self.y, "its operator's output", value)
            if self.y.is_complex() and not value.is_complex():
                raise TypeError("the term's y is complex and its operator's output is real")
            y = cast(self.y, value)
            if self.observed is None:
                value = value - y
            else:
                value = (value - y.nan_to_num()).where(self.observed.to(value.device), 0.0)
        return value if factor is None else factor.whiten(value)

    def factor(self, like: Tensor) -> Factor | None:
        """The square root of the covariance of what is observed; None stands for the identity."""
        key = like.shape, like.dtype, like.device
        if self._factors is not None and key in self._factors:
            return self._factors[key]
        observed = None if self.observed is None else self.observed.to(like.device)
        factor: Factor | None = None
        if self.covariance is not None:
            factor = self.covariance.factor(like, observed)
        elif observed is not None:
            factor = DiagonalFactor(observed.to(like.real.dtype))
        if self._factors is not None:
            self._factors[key] = factor
        return factor

    def variant(self, **attributes: Any) -> Self:
        """A copy with attributes changed and nothing checked again."""
        other = copy.copy(self)
        other._factors = None if self._factors is None else {}
        vars(other).update(attributes)
        return other

    def frozen(self) -> Self:
        """A copy that factorises its covariance once, for use while its parameters stand still."""
        return self if self._factors is not None else self.variant(_factors={})

    def select(self, index: Tensor, x: Tensor) -> Self:
        """The term for the items ``index`` of ``x``; ``NotImplementedError`` if that is unknown."""
        operator = select_items(self.operator, index, len(x))
        ndim = self.operator(x).ndim
        return self.variant(
            operator=operator,
            y=None if self.y is None else select_rows(self.y, index, ndim),
            observed=None if self.observed is None else select_rows(self.observed, index, ndim),
            covariance=None if self.covariance is None else self.covariance.select(index, ndim),
            penalty=None if self.penalty is None else self.penalty.select(index, ndim),
        )


class ResidualLinearization(Linearization):
    """A term's whitened residual. ``inner`` is the linearisation of its operator."""

    def __init__(self, term: Term, inner: Linearization) -> None:
        self.x, self.inner = inner.x, inner
        self.factor = term.factor(inner.value)
        self._term = term
        if inner.diagonal is not None and self._scale is not None:
            self.diagonal = inner.diagonal * self._scale

    @cached_property
    def value(self) -> Tensor:  # type: ignore[override]
        return self._term.whitened(self.inner.value, self.factor)

    @property
    def _scale(self) -> Tensor | float | None:
        return 1.0 if self.factor is None else self.factor.scale

    def _whiten_many(self, images: Tensor) -> Tensor:
        # A factor broadcasts over leading axes, so the directions go in front of the batch.
        if self.factor is None:
            return images
        return self.factor.whiten(images.transpose(0, 1)).transpose(0, 1)

    def jvp(self, v: Tensor) -> Tensor:
        image = self.inner.jvp(v)
        return image if self.factor is None else self.factor.whiten(image)

    def vjp(self, w: Tensor) -> Tensor:
        return self.inner.vjp(w if self.factor is None else self.factor.whiten_adjoint(w))

    def jvp_many(self, v: Tensor) -> Tensor:
        return self._whiten_many(self.inner.jvp_many(v))

    def vjp_many(self, w: Tensor) -> Tensor:
        if self.factor is not None:
            w = self.factor.whiten_adjoint(w.transpose(0, 1)).transpose(0, 1)
        return self.inner.vjp_many(w)

    def columns(self, index: Tensor) -> Tensor:
        return self._whiten_many(self.inner.columns(index))

    def column_energy(self, weights: Tensor) -> Tensor | None:
        scale = self._scale
        return None if scale is None else self.inner.column_energy(weights * scale**2)
