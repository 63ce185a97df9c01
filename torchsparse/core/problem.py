"""The statement of an inverse problem."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse.core import structure
from torchsparse.core.batch import cast, total
from torchsparse.core.checks import (
    as_constant,
    check_batched,
    check_broadcast,
    check_shape,
    check_tensor,
)
from torchsparse.core.linearization import Linearization, Operator, linearize
from torchsparse.core.loss import FunctionLoss, LeastSquares, Loss
from torchsparse.core.modules import select_items
from torchsparse.core.penalty import NO_PENALTY, Bounds, Penalty, clip, select_rows

_LEAST_SQUARES = LeastSquares()


class Problem:
    """Minimise ``J(x) = ||y - h(x)||² + penalty(x)`` for each item of a batch.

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
    ) -> None:
        if not callable(operator):
            raise TypeError(
                f"operator must be a module or callable, found {type(operator).__name__}; "
                "wrap a matrix as operators.Matrix(A)"
            )
        if penalty is not None and not isinstance(penalty, Penalty):
            raise TypeError(
                f"penalty must come from torchsparse.penalties, found {penalty!r}; "
                "use for example penalties.L1(weight)"
            )
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be callable, found {loss!r}; see torchsparse.losses")
        check_batched("y", check_tensor("y", y, allow_nan=True))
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
        self.linear = structure.is_linear(operator)

        self._enough: Tensor | None = None  # a misfit at which greedy solvers stop adding atoms
        self._loss: Loss = _LEAST_SQUARES
        if loss is not None:
            self._loss = loss if isinstance(loss, Loss) else FunctionLoss(loss)
        self._target, self._weights = y, self.weights
        missing = y.isnan()
        if missing.any():
            self._target = y.masked_fill(missing, 0)
            self._weights = ~missing * (
                y.real.new_ones(()) if self.weights is None else self.weights
            )
        if hasattr(self._loss, "check"):
            self._loss.check(self._target)  # type: ignore[operator]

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
        return self.misfit(x) + self._penalty(x)

    def misfit(self, x: Tensor) -> Tensor:
        """The data term alone, ``(batch,)``."""
        check_batched("x", x, self.shape)
        return self._cost(self.operator(x))

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some of the constructor's arguments changed."""
        names = ("operator", "y", "penalty", "shape", "bounds", "weights", "loss")
        arguments = {name: getattr(self, name) for name in names}
        if not {"operator", "y", "bounds"} & changes.keys():
            arguments["dtype"] = self.dtype
        return Problem(**(arguments | changes))

    # The rest serves the solvers, and is not part of the public interface.

    @property
    def _penalty(self) -> Penalty:
        return NO_PENALTY if self.penalty is None else self.penalty

    @property
    def _quadratic(self) -> bool:
        """Whether the gradient of the misfit is affine in ``x``."""
        return self.linear and type(self._loss) is LeastSquares

    def _start(self, x0: Tensor | None) -> Tensor:
        """The checked starting point: ``x0`` or zero, moved inside the bounds."""
        batch = len(self.y)
        if x0 is None:
            if self.shape is None:
                raise ValueError(
                    "the operator does not tell the unknown's shape; "
                    "give Problem(..., shape=...) or a starting point x0"
                )
            x0 = self.y.new_zeros((batch, *self.shape), dtype=self.dtype)
        else:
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
        for name, tensor in self._penalty.state_dict().items():
            if tensor.is_floating_point() and name in ("weight", "eps", "delta"):
                check_broadcast(f"the penalty's {name}", tensor, "the unknown", x0)
        return clip(x0, self.bounds)

    def _weighted(self, values: Tensor) -> Tensor:
        if self._weights is None:
            return values
        # Selecting, and not only multiplying, keeps an unobserved overflow out of the sum.
        return values.where(self._weights > 0, 0.0) * self._weights

    def _cost(self, prediction: Tensor) -> Tensor:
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
        return total(self._weighted(self._loss(prediction, self._target)))

    def _slope(self, prediction: Tensor) -> Tensor:
        return self._weighted(self._loss.slope(prediction, self._target))

    def _curvature(self, prediction: Tensor) -> Tensor:
        return self._weighted(self._loss.curvature(prediction, self._target))

    def _linearize(self, x: Tensor) -> Linearization:
        return linearize(self.operator, x)

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The misfit and its gradient."""
        local = self._linearize(x)
        return self._cost(local.value), local.vjp(self._slope(local.value))

    def _with(self, **attributes: Any) -> Self:
        """A copy with attributes changed and nothing checked again."""
        other = copy.copy(self)
        other.__dict__.update(attributes)
        return other

    def _select(self, index: Tensor, ndim: int) -> Self:
        """The problem of the items ``index``; ``NotImplementedError`` if that is not known."""
        if isinstance(self._loss, FunctionLoss):
            raise NotImplementedError
        weights = {
            name: select_rows(value, index, self.y.ndim)
            for name in ("weights", "_weights")
            if (value := getattr(self, name)) is not None
        }
        return self._with(
            operator=select_items(self.operator, index, len(self.y)),
            penalty=None if self.penalty is None else self.penalty.select(index, ndim),
            bounds=self.bounds and tuple(select_rows(b, index, ndim) for b in self.bounds),
            _enough=None if self._enough is None else self._enough[index],
            y=self.y[index],
            _target=self._target[index],
            **weights,
        )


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
