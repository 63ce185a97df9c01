"""The statement of an inverse problem."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import (
    as_constant,
    as_data,
    check_batched,
    check_broadcast,
    check_shape,
    check_tensor,
    has_finite_sum,
)
from torchsparse.core.covariance import Covariance, Diagonal, as_covariance
from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import Linearization, Operator, linearize
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import FunctionLoss, LeastSquares, as_loss
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import as_real, cast, from_real, total
from torchsparse.core.penalty import NO_PENALTY, Bounds, Penalty, check_penalty, clip, select_rows
from torchsparse.core.runtime.devices import moved
from torchsparse.core.stack import Residual, Stack, join
from torchsparse.core.term import Term

_IDENTITY = nn.Identity()


class Problem:
    """Minimise ``J(x) = ||y - h(x)||²_R + Σ term(x) + penalty(x)`` for each item of a batch.

    A solver sees the data and the terms without a penalty as one smooth part,
    ``cost(predict(x))``; the methods from ``start`` on are its interface.

    Args:
        operator: The model ``h``: any module or callable from ``(batch, *shape)`` to the shape
            of ``y`` that treats each item alone.
        y: The data, ``(batch, ...)``. NaN means "not observed".
        penalty: One of ``torchsparse.penalties``, or None.
        shape: One unknown's shape. Inferred if the operator knows it, or from a solver's ``x0``.
        bounds: ``(low, high)``: numbers, tensors that broadcast against the unknown, or None.
        weights: Nonnegative factors of the squared residuals; they broadcast against ``y``.
        loss: Replaces the squared residual: one of ``torchsparse.losses``, or a function of
            ``(prediction, y)`` that gives a cost for each entry.
        dtype: The unknown's type. By default it is that of ``y``, made complex if the operator
            holds complex constants and real if there are bounds.
        covariance: ``R``, that of the noise in ``y``: one of ``torchsparse.covariances``, or a
            variance. A ``loss`` then applies to the whitened residual.
        terms: Further summands, each a :class:`Term`.

    Example:
        >>> from torchsparse import penalties
        >>> y = torch.tensor([[1.0, torch.nan]])
        >>> Problem(torch.sin, y, penalties.L1(0.5), shape=(2,)).objective(torch.zeros(1, 2))
        tensor([1.])
    """

    def __init__(
        self,
        operator: Operator,
        y: Tensor,
        penalty: Penalty | None = None,
        *,
        shape: int | Sequence[int] | None = None,
        bounds: Sequence[Tensor | float | None] | None = None,
        weights: Tensor | float | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        dtype: torch.dtype | None = None,
        covariance: Covariance | float | None = None,
        terms: Sequence[Term] = (),
    ) -> None:
        operator, penalty = structure.as_operator(operator, y), check_penalty(penalty)
        self.data_loss = as_loss(loss)
        y = as_data("y", y)
        check_batched("y", y)
        if y.numel() == 0:
            raise ValueError(f"y is empty, with shape {tuple(y.shape)}; give at least one value")
        self.operator = operator
        self.y = y
        self.penalty = penalty
        self.loss = loss
        self.shape = structure.input_shape(operator, y)
        if shape is not None:
            self.shape = check_shape("shape", shape)
        self.bounds = _check_bounds(bounds, y)
        self.weights = _check_weights(weights, y)
        self.dtype = self._unknown_dtype(dtype)
        self.covariance = as_covariance(covariance)
        self.terms = _check_terms(terms)
        #: Whether ``predict`` is affine in ``x``.
        self.linear = structure.is_linear(operator) and all(t.linear for t in self.smooth_terms)
        #: A misfit at which greedy solvers stop adding atoms.
        self.target_misfit: Tensor | None = None

        # The data cost is Σ data_weights · data_loss(prediction, target), with no NaN in either.
        self.target, self.data_weights = y, self.weights
        if not has_finite_sum(y) and (missing := y.isnan()).any():
            self.target = y.masked_fill(missing, 0)
            self.data_weights = ~missing * (
                y.real.new_ones(()) if self.weights is None else self.weights
            )
        self.data_loss.check(self.target)
        #: The data as a term, where their covariance cannot be written as weights.
        self.whitened_data: Term | None = None
        if self.covariance is not None:
            self._apply_covariance(self.covariance)

    def _apply_covariance(self, covariance: Covariance) -> None:
        fixed = is_plain(covariance, Diagonal) and not covariance.variance.requires_grad
        if fixed and self.loss is None:
            precision = covariance.whiten(torch.ones_like(self.y.real)).square()
            self.data_weights = self.weighted(precision)
            return
        if not self.data_loss.of_residual:
            raise ValueError(
                f"{type(self.data_loss).__name__} has its own model of the noise; drop covariance"
            )
        if self.weights is not None and not isinstance(covariance, Diagonal):
            raise ValueError(
                "weights have no meaning for correlated noise; mark missing values with NaN"
            )
        self.whitened_data = Term(self.operator, self.y, covariance=covariance)
        self.target = torch.zeros_like(self.y)

    def _unknown_dtype(self, dtype: torch.dtype | None) -> torch.dtype:
        real = self.y.dtype.to_real()
        if dtype is None:
            wanted = self.y.is_complex() or structure.has_complex_constants(self.operator)
            return real.to_complex() if wanted and self.bounds is None else real
        if dtype not in (real, real.to_complex()):
            raise TypeError(f"dtype must have the precision of y, {real}, found {dtype}")
        return dtype

    def objective(self, x: Tensor) -> Tensor:
        """``J(x)``, ``(batch,)``. Bounds are not part of it."""
        terms = self.smooth_terms + self.penalized_terms
        return sum((term(x) for term in terms), self.misfit(x) + self.regularizer(x))

    def misfit(self, x: Tensor) -> Tensor:
        """The data term alone, ``(batch,)``."""
        check_batched("x", x, self.shape)
        return self.data_cost(self._data_model(x))

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some of the constructor's arguments changed."""
        names = "operator y penalty shape bounds weights loss covariance terms"
        arguments = {name: getattr(self, name) for name in names.split()}
        if not {"operator", "y", "bounds"} & changes.keys():
            arguments["dtype"] = self.dtype
        return Problem(**(arguments | changes))

    @property
    def regularizer(self) -> Penalty:
        """The penalty, with one that is zero everywhere in place of None or of ``TV``."""
        return NO_PENALTY if self.penalty is None or self.penalty.of_transform else self.penalty

    @property
    def smooth_terms(self) -> list[Term]:
        """The terms that are sums of squares. They are part of ``predict`` and ``cost``."""
        return [term for term in self.terms if term.penalty is None]

    @property
    def penalized_terms(self) -> list[Term]:
        """The terms with a penalty, which a solver must treat itself or refuse.

        The problem's own penalty comes first among them if it is one of a transform, as ``TV`` is.
        """
        terms = [term for term in self.terms if term.penalty is not None]
        if self.penalty is not None and self.penalty.of_transform:
            terms.insert(0, Term(_IDENTITY, penalty=self.penalty))
        return terms

    @property
    def simple(self) -> bool:
        """Whether ``operator``, ``target``, ``data_weights`` and the penalty say it all."""
        return not (self.terms or self.penalized_terms) and self.whitened_data is None

    def require_simple(self, method: str) -> None:
        """Refuse terms and correlated noise, in the name of a method that would ignore them."""
        if not self.simple:
            found = "terms" if self.terms else "this covariance"
            if self.penalty is not None and self.penalty.of_transform:
                found = type(self.penalty).__name__
            raise ValueError(f"{method} does not take {found}; use torchsparse.solve")

    @property
    def _data_model(self) -> Operator:
        return self.operator if self.whitened_data is None else Residual(self.whitened_data)

    @property
    def model(self) -> Operator:
        """The operator of the smooth part.

        With smooth terms it gives ``(batch, rows)`` reals: the data's rows, then each term's
        whitened residual.
        """
        if not (terms := self.smooth_terms):
            return self._data_model
        return Stack([self._data_model, *map(Residual, terms)], self._checked)

    @property
    def quadratic(self) -> bool:
        """Whether the gradient of the smooth part is affine in ``x``."""
        return self.linear and type(self.data_loss) is LeastSquares

    def start(self, x0: Tensor | None) -> Tensor:
        """The checked starting point: ``x0`` or zero, moved inside the bounds."""
        batch = self.y.shape[0]
        if x0 is None:
            if self.shape is None:
                raise ValueError(
                    "the operator does not tell the unknown's shape; "
                    "give Problem(..., shape=...) or a starting point x0"
                )
            x0 = self.y.new_zeros((batch, *self.shape), dtype=self.dtype)
        else:
            if isinstance(x0, np.ndarray):
                x0 = cast(as_data("x0", x0), self.y)
            check_batched("x0", check_tensor("x0", x0), self.shape)
            if len(x0) != batch:
                raise ValueError(f"x0 has {len(x0)} items and y has {batch}; give one for each")
            if x0.dtype.to_real() != self.y.dtype.to_real() or x0.device != self.y.device:
                raise ValueError(
                    f"x0 is {x0.dtype} on {x0.device} and y is {self.y.dtype} on "
                    f"{self.y.device}; give them the same precision and device"
                )
        if self.bounds is not None:
            if x0.is_complex():
                raise ValueError("bounds need a real unknown, found a complex one; drop them")
            for bound in self.bounds:
                check_broadcast("bounds", bound, "the unknown", x0)
        for name in ("weight", "eps", "delta"):
            tensor = getattr(self.penalty, name, None)
            if isinstance(tensor, Tensor) and tensor.ndim and tensor.is_floating_point():
                check_broadcast(f"the penalty's {name}", tensor, "the unknown", x0)
        return clip(x0, self.bounds)

    def weighted(self, values: Tensor) -> Tensor:
        """Values shaped as ``y``, times the data's weights; zero where nothing is observed."""
        if self.data_weights is None:
            return values
        # Selecting, and not only multiplying, keeps an unobserved overflow out of the sum.
        return values.where(self.data_weights > 0, 0.0) * self.data_weights

    def _checked(self, prediction: Tensor) -> Tensor:
        if prediction.shape != self.y.shape:
            hint = "; add the batch axis with y[None]" * (prediction.shape[1:] == self.y.shape)
            raise ValueError(
                f"operator returns shape {tuple(prediction.shape)} and y has shape "
                f"{tuple(self.y.shape)}; they must match{hint}"
            )
        if prediction.dtype != self.y.dtype:
            raise TypeError(
                f"operator returns {prediction.dtype} and y is {self.y.dtype}; convert one of them"
            )
        return prediction

    def predict(self, x: Tensor) -> Tensor:
        """``model(x)``: what ``cost``, ``slope`` and ``curvature`` take."""
        return self.model(x)

    def linearize(self, x: Tensor) -> Linearization:
        """The prediction, and products with its Jacobian."""
        return linearize(self.model, x)

    def split(self, prediction: Tensor) -> tuple[Tensor, Tensor | None]:
        """The data's part of a prediction, shaped as ``y``, and the terms' rows, if any."""
        if not self.smooth_terms:
            return prediction, None
        rows = as_real(self.y[:1]).shape[1]
        return from_real(prediction[:, :rows], self.y), prediction[:, rows:]

    def data_cost(self, data: Tensor) -> Tensor:
        """The data term, from the data's part of a prediction."""
        return total(self.weighted(self.data_loss(self._checked(data), self.target)))

    def cost(self, prediction: Tensor) -> Tensor:
        """The smooth part of the objective, ``(batch,)``."""
        data, rest = self.split(prediction)
        cost = self.data_cost(data)
        return cost if rest is None else cost + rest.square().sum(1)

    def slope(self, prediction: Tensor) -> Tensor:
        """The derivative of ``cost`` in the prediction."""
        data, rest = self.split(prediction)
        slope = self.weighted(self.data_loss.slope(data, self.target))
        return slope if rest is None else join([slope, 2 * rest])

    def curvature(self, prediction: Tensor) -> Tensor:
        """A real, nonnegative second derivative of ``cost`` in each entry of the prediction."""
        data, rest = self.split(prediction)
        curvature = self.weighted(self.data_loss.curvature(data, self.target))
        if rest is None:
            return curvature
        if data.is_complex():
            curvature = torch.complex(curvature, curvature)
        return join([curvature, torch.full_like(rest, 2.0)])

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth part of the objective, and its gradient."""
        local = self.linearize(x)
        return self.cost(local.value), local.vjp(self.slope(local.value))

    def variant(self, **attributes: Any) -> Self:
        """A copy with attributes changed and nothing checked again."""
        other = copy.copy(self)
        if "operator" in attributes and self.whitened_data is not None:
            other.whitened_data = self.whitened_data.variant(operator=attributes["operator"])
        vars(other).update(attributes)
        return other

    def frozen(self) -> Self:
        """The problem for one solve, in which parameters stand still and factors are kept."""
        problem = self.placed()
        if problem.simple:
            return problem
        return problem.variant(
            terms=tuple(term.frozen() for term in problem.terms),
            whitened_data=problem.whitened_data and problem.whitened_data.frozen(),
        )

    def placed(self) -> Self:
        """The problem with its constants on the device of ``y``, so that no step copies them."""
        return self if self.y.is_cpu else self.moved(self.y.device)

    def moved(self, device: torch.device) -> Self:
        """The problem on ``device``. Tensors that a function has captured stay where they are."""
        return moved(self, device, records=(Problem, Term))

    def select(self, index: Tensor, x: Tensor) -> Self:
        """The problem of the items ``index`` of ``x``; ``NotImplementedError`` if it is unknown."""
        if isinstance(self.data_loss, FunctionLoss):
            raise NotImplementedError
        weights = {
            name: select_rows(value, index, self.y.ndim)
            for name in ("weights", "data_weights")
            if (value := getattr(self, name)) is not None
        }
        return self.variant(
            operator=select_items(self.operator, index, len(self.y)),
            penalty=None if self.penalty is None else self.penalty.select(index, x.ndim),
            bounds=self.bounds and tuple(select_rows(b, index, x.ndim) for b in self.bounds),
            target_misfit=None if self.target_misfit is None else self.target_misfit[index],
            y=self.y[index],
            target=self.target[index],
            terms=tuple(term.select(index, x) for term in self.terms),
            whitened_data=self.whitened_data and self.whitened_data.select(index, x),
            **weights,
        )


def _check_terms(terms: Sequence[Term]) -> tuple[Term, ...]:
    if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
        raise TypeError(f"terms must be a list of torchsparse.Term, found {terms!r}")
    return tuple(terms)


def _check_bounds(bounds: Sequence[Tensor | float | None] | None, y: Tensor) -> Bounds | None:
    if bounds is None:
        return None
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), found {bounds!r}")
    low, high = (
        torch.as_tensor(side if bound is None else bound, dtype=y.real.dtype, device=y.device)
        for bound, side in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError(f"bounds must satisfy low <= high without NaN, found {bounds!r}")
    return low, high


def _check_weights(weights: Tensor | float | None, y: Tensor) -> Tensor | None:
    if weights is None:
        return None
    weights = cast(as_constant("weights", weights), y)
    check_broadcast("weights", weights, "y", y)
    if weights.is_complex() or (weights < 0).any():
        raise ValueError("weights must be real and nonnegative; use 0 to leave an entry out")
    return weights
