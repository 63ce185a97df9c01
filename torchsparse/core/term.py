"""A further summand of the objective, with its own operator, data and cost."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchsparse.core.checks import as_data, check_broadcast
from torchsparse.core.cost import SQUARES, Cost, Fit, cost_of
from torchsparse.core.covariance import (
    Covariance,
    Diagonal,
    DiagonalFactor,
    Factor,
    as_covariance,
    check_noise,
)
from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import (
    AutogradLinearization,
    Linearization,
    Operator,
    linearize,
)
from torchsparse.core.loss import BARE, as_loss, gradient
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Penalty, check_penalty, is_smooth, select_rows
from torchsparse.core.runtime.tree import Record, shallow_copy

T = TypeVar("T")
_ZERO = torch.zeros((), device="cpu")


class Derived(Generic[T]):
    """An attribute that a frozen copy holds, and that the original works out at each reading."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> T:
        return self if instance is None else vars(instance._snapshot())[self._name]  # type: ignore[return-value]


class Term(Record):
    """Adds ``||g(x) - y||²_C = (g(x) - y)ᴴ C⁻¹ (g(x) - y)`` to a problem's objective.

    A background, a model error, a smoothness prior and a second instrument's data are terms. With
    a penalty, the term is that penalty of the whitened residual, as in total variation.

    Args:
        operator: ``g``: any module or callable from ``(batch, *shape)`` to ``(batch, ...)``.
        y: Broadcasts against ``g(x)``. NaN means "not observed", and None is zero.
        covariance: ``C``: one of ``torchsparse.covariances``, or a variance. By default one.
        penalty: One of ``torchsparse.penalties``, in place of the sum of squares.
        loss: In place of the sum of squares, as for :class:`Problem`.
        noise: A standard deviation, in place of ``covariance``.

    Example:
        >>> prior = Term(torch.nn.Identity(), torch.tensor([[1.0, 1.0]]), noise=2.0)
        >>> prior(torch.tensor([[3.0, 1.0]]))
        tensor([1.])
    """

    #: The mask of the entries of ``y`` that are not NaN, if any is.
    observed: Derived[Tensor | None] = Derived()
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    noise: Tensor | None = None
    _factors: dict[Any, Factor | None] | None = None  # kept by a frozen term alone

    def __init__(
        self,
        operator: Operator,
        y: Tensor | None = None,
        *,
        covariance: Covariance | float | None = None,
        penalty: Penalty | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        noise: Tensor | float | None = None,
    ) -> None:
        self.operator = structure.as_operator(operator, y)
        self.y = None if y is None else as_data("the term's y", y)
        self.covariance = as_covariance(covariance)
        self.penalty = check_penalty(penalty)
        self.loss = loss
        self.noise = check_noise(noise, covariance, as_loss(loss))
        if loss is not None and penalty is not None:
            raise ValueError("a term has one cost; give it a loss or a penalty, and not both")
        # Under a loss: an empty batch of the latest outputs, by which its rows are told apart.
        self._seen: list[Tensor] = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._factors is None:
            vars(self).pop("observed", None)  # release 0.2 stored it

    @property
    def linear(self) -> bool:
        """Whether the residual is affine in ``x``."""
        return structure.is_linear(self.operator)

    @property
    def cost(self) -> Cost:
        """What the term makes of its ``residual``."""
        if self.loss is None:
            return SQUARES if self.penalty is None else cost_of(self.penalty)
        loss, observed = as_loss(self.loss), self.observed
        y = _ZERO if self.y is None or loss.of_residual else self.y.nan_to_num()
        return Fit(loss, y, observed)

    def __call__(self, x: Tensor) -> Tensor:
        """The term's share of the objective, ``(batch,)``."""
        return self.cost.value(self.residual(x))

    def residual(self, x: Tensor) -> Tensor:
        """The whitened residual ``L⁻¹ (g(x) - y)``, which is zero where ``y`` is missing.

        Under a loss with its own model of the noise, it is ``g(x)``.
        """
        term, value = self._snapshot(), self.operator(x)
        return term.whitened(value, term.factor(value))

    def linearize(self, x: Tensor) -> Linearization:
        """The whitened residual and its derivatives."""
        if self.loss is BARE:
            self._seen[:] = [x.real.new_empty(0, 1)]
            return _CostLinearization(self.operator, x)
        return ResidualLinearization(self._snapshot(), linearize(self.operator, x))

    def whitened(self, value: Tensor, factor: Factor | None) -> Tensor:
        """The residual, from ``g(x)`` and the ``factor`` for it."""
        if self.y is not None:
            check_broadcast("the term's y", self.y, "its operator's output", value)
            if self.y.is_complex() and not value.is_complex():
                raise TypeError("the term's y is complex and its operator's output is real")
        if self.y is not None and getattr(self.loss, "of_residual", True):
            y, observed = cast(self.y, value), self.observed
            if observed is None:
                value = value - y
            else:
                value = (value - y.nan_to_num()).where(observed.to(value.device), 0.0)
        return value if factor is None else factor.whiten(value)

    def factor(self, like: Tensor) -> Factor | None:
        """The square root of the covariance of what is observed; None stands for the identity."""
        term, key = self._snapshot(), (like.shape, like.dtype, like.device)
        if self.loss is not None:
            self._seen[:] = [like.new_empty(0, *like.shape[1:])]
        # A factor with a graph serves one backward pass, and one without would lose a gradient.
        kept = {} if torch.is_grad_enabled() or term._factors is None else term._factors
        if key not in kept:
            observed = None if term.observed is None else term.observed.to(like.device)
            if term.covariance is not None:
                kept[key] = term.covariance.factor(like, observed)
            else:
                kept[key] = None if observed is None else DiagonalFactor(observed.to(like.real))
        return kept[key]

    def variant(self, **attributes: Any) -> Self:
        """A frozen copy with attributes changed and nothing checked again."""
        return shallow_copy(self._snapshot(), **{"_factors": {}, **attributes})

    def frozen(self) -> Self:
        """A copy that factorises its covariance once, for use while its parameters stand still."""
        return self._snapshot()

    def _snapshot(self) -> Self:
        if self._factors is not None:
            return self
        observed = None
        if self.y is not None and (missing := self.y.isnan()).any():
            observed = ~missing
        if self.y is not None and not getattr(self.loss, "of_residual", True):
            as_loss(self.loss).check(self.y)
        covariance = self.covariance if self.noise is None else Diagonal(self.noise.square())
        return shallow_copy(self, observed=observed, covariance=covariance, _factors={})

    def _folded(self) -> "Term":
        """The term, with a smooth penalty as an operator whose one output is the cost."""
        return Term(_Value(self), loss=BARE).frozen() if is_smooth(self.penalty) else self

    def select(self, index: Tensor, x: Tensor) -> Self:
        """The term for the items ``index`` of ``x``; ``NotImplementedError`` if that is unknown."""
        if self.loss is not None and not getattr(self.loss, "_selectable", False):
            raise NotImplementedError
        term, operator = self._snapshot(), select_items(self.operator, index, len(x))
        ndim = self.operator(x).ndim
        return term.variant(
            operator=operator,
            y=None if term.y is None else select_rows(term.y, index, ndim),
            observed=None if term.observed is None else select_rows(term.observed, index, ndim),
            covariance=None if term.covariance is None else term.covariance.select(index, ndim),
            penalty=None if term.penalty is None else term.penalty.select(index, ndim),
        )


@dataclass(frozen=True, eq=False)
class _Value:
    term: Term

    def __call__(self, x: Tensor) -> Tensor:
        return self.term(x)[:, None]


class _CostLinearization(AutogradLinearization):
    """A ``(batch, 1)`` cost, whose one gradient gives every product."""

    def __init__(self, operator: Operator, x: Tensor) -> None:
        super().__init__(operator, x)
        self._gradient = super().vjp(torch.ones_like(self.value))

    @cached_property
    def hessian(self) -> Linearization:  # type: ignore[override]
        return AutogradLinearization(lambda x: gradient(self._operator, x) + 0 * x, self.x)

    def jvp(self, v: Tensor) -> Tensor:
        return self.jvp_many(v[:, None])[:, 0]

    def vjp(self, w: Tensor) -> Tensor:
        return self.vjp_many(w[:, None])[:, 0]

    def jvp_many(self, v: Tensor) -> Tensor:
        return (v.flatten(2) @ self._gradient.flatten(1).conj()[..., None]).real

    def vjp_many(self, w: Tensor) -> Tensor:
        return (w * self._gradient.flatten(1)[:, None]).unflatten(2, self.x.shape[1:])

    def column_energy(self, weights: Tensor) -> Tensor:
        return torch.zeros_like(self.x.real)  # its row has no curvature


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
