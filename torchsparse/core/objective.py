"""What a solver asks of a problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_data, check_batched, check_constant, check_tensor
from torchsparse.core.cost import SQUARES, Cost, Fit
from torchsparse.core.covariance import Covariance
from torchsparse.core.derivatives.linearization import Linearization, Operator, linearize
from torchsparse.core.loss import LeastSquares, Loss
from torchsparse.core.modules import select_items
from torchsparse.core.numerics.batch import both_parts, cast, from_real, real_size
from torchsparse.core.penalty import NO_PENALTY, Bounds, Penalty, clip, select_rows
from torchsparse.core.result import Result
from torchsparse.core.runtime.devices import moved
from torchsparse.core.runtime.tree import Record, shallow_copy
from torchsparse.core.space import Space
from torchsparse.core.stack import Residual, Stack, join
from torchsparse.core.term import Derived, Term

IDENTITY = nn.Identity()


class Objective(Record):
    """The data and the terms without a penalty, as one smooth part ``cost(predict(x))``.

    What is derived from the statement is held by a frozen copy alone, which a solve makes when it
    starts. The original works it out at each use, and so follows every edit.
    """

    operator: Operator
    y: Tensor
    penalty: Penalty | None
    shape: tuple[int, ...] | None
    weights: Tensor | None
    covariance: Covariance | None
    dtype: torch.dtype
    terms: tuple[Term, ...]
    unknowns: dict[str, Any] | None = None
    #: The layout of named unknowns, once they are packed into one tensor for a solver.
    space: Space | None = None
    #: A misfit at which greedy solvers stop adding atoms.
    target_misfit: Tensor | None = None
    _dtype: torch.dtype | None = None  # as it was stated
    _start: Tensor | None = None

    bounds: Derived[Bounds | None] = Derived()
    #: Whether ``predict`` is affine in ``x``.
    linear: Derived[bool] = Derived()
    #: The data cost is ``Σ data_weights · data_loss(prediction, target)``, with no NaN in either.
    data_loss: Derived[Loss] = Derived()
    target: Derived[Tensor] = Derived()
    data_weights: Derived[Tensor | None] = Derived()
    #: The data as a term, where their covariance cannot be written as weights.
    whitened_data: Derived[Term | None] = Derived()

    def _snapshot(self) -> Self:
        raise NotImplementedError

    @property
    def regularizer(self) -> Penalty:
        """The penalty, with one that is zero everywhere in place of None or of ``TV``."""
        return NO_PENALTY if self.penalty is None or self.penalty.of_transform else self.penalty

    @property
    def smooth_terms(self) -> list[Term]:
        """The terms in ``predict`` and ``cost``: those with a loss, then the sums of squares."""
        return sorted((t for t in self.terms if t.penalty is None), key=lambda t: t.loss is None)

    @property
    def penalized_terms(self) -> list[Term]:
        """The terms with a penalty, which a solver must treat itself or refuse.

        The problem's own penalty comes first among them if it is one of a transform, as ``TV`` is.
        """
        terms = [term for term in self.terms if term.penalty is not None]
        if self.penalty is not None and self.penalty.of_transform:
            terms.insert(0, Term(IDENTITY, penalty=self.penalty))
        return terms

    @property
    def simple(self) -> bool:
        """Whether ``operator``, ``target``, ``data_weights`` and the penalty say it all."""
        return not (self.terms or self.penalized_terms) and self.whitened_data is None

    def require_simple(self, method: str) -> None:
        """Refuse terms and correlated noise, in the name of a method that would ignore them."""
        if self.unknowns or self.space or not self.simple:
            found = "terms" if self.terms else "this covariance"
            if self.penalty is not None and self.penalty.of_transform:
                found = type(self.penalty).__name__
            found = "named unknowns" if self.unknowns or self.space else found
            raise ValueError(f"{method} does not take {found}; use torchsparse.solve")

    @property
    def data_model(self) -> Operator:
        """The operator whose output the data's cost takes."""
        data = self.whitened_data
        return self.operator if data is None else Residual(data)

    @property
    def model(self) -> Operator:
        """The operator of the smooth part.

        With smooth terms it gives ``(batch, rows)`` reals: the data's rows, then each term's
        whitened residual.
        """
        if not (terms := self.smooth_terms):
            return self.data_model
        return Stack([self.data_model, *map(Residual, terms)], self._checked)

    @property
    def squares(self) -> bool:
        """Whether ``cost`` is a sum of squares."""
        return type(self.data_loss) is LeastSquares and all(t.loss is None for t in self.terms)

    @property
    def quadratic(self) -> bool:
        """Whether the gradient of the smooth part is affine in ``x``."""
        return self.linear and self.squares

    def start(self, x0: Any) -> Tensor:
        """The checked starting point: ``x0`` or zero, moved inside the bounds."""
        if self._start is not None and not isinstance(x0, Tensor):
            return self._start
        if self.unknowns or isinstance(x0, Mapping):
            raise ValueError("this method does not take named unknowns; use torchsparse.solve")
        dtype = self.dtype if x0 is None else self._dtype
        return checked_start(x0, self.y, self.shape, dtype, self.bounds, self.penalty)

    def named(self, result: Result, x0: Any) -> Result:
        """The result with the unknowns' names, unless the solve began from their flat tensor."""
        flat = self.space is None or isinstance(x0, Tensor)
        return result if flat else replace(result, x=self.space.unpack(result.x))  # type: ignore[union-attr]

    @property
    def fit(self) -> Fit:
        """The data's cost."""
        problem = self._snapshot()
        return Fit(problem.data_loss, problem.target, problem.data_weights)

    def weighted(self, values: Tensor) -> Tensor:
        """Values shaped as ``y``, times the data's weights; zero where nothing is observed."""
        return self.fit.weighted(values)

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
        return linearize(self.model, x, self.bounds)

    def split(self, prediction: Tensor) -> tuple[Tensor, Tensor | None]:
        """The data's part of a prediction, shaped as ``y``, and the terms' rows, if any."""
        if not (self.terms and self.smooth_terms):
            return self._checked(prediction), None
        rows = real_size(self.y)
        return from_real(prediction[:, :rows], self.y), prediction[:, rows:]

    def _summands(self, prediction: Tensor) -> list[tuple[Cost, Tensor]]:
        """Each cost with its part of a prediction. The sums of squares count as one."""
        data, rest = self.split(prediction)
        shares: list[tuple[Cost, Tensor]] = [(self.fit, data)]
        if rest is None:
            return shares
        for term in (term for term in self.terms if term.loss is not None):
            rows = real_size(like := term._seen[0])
            shares.append((term.cost, from_real(rest[:, :rows], like)))
            rest = rest[:, rows:]
        return [*shares, (SQUARES, rest)]

    def rows(self, prediction: Tensor, function: Callable[[Cost, Tensor], Tensor]) -> Tensor:
        """A real ``function(cost, its part)`` for each entry of the prediction."""
        if len(shares := self._summands(prediction)) == 1:
            return function(*shares[0]).expand(prediction.shape)
        return join([both_parts(function(cost, r), r) for cost, r in shares])

    def data_cost(self, data: Tensor) -> Tensor:
        """The data term, from the data's part of a prediction."""
        return self.fit.value(self._checked(data))

    def cost(self, prediction: Tensor) -> Tensor:
        """The smooth part of the objective, ``(batch,)``."""
        first, *rest = (cost.value(r) for cost, r in self._summands(prediction))
        return sum(rest, first)

    def slope(self, prediction: Tensor) -> Tensor:
        """The derivative of ``cost`` in the prediction."""
        slopes = [cost.slope(r) for cost, r in self._summands(prediction)]
        return slopes[0] if len(slopes) == 1 else join(slopes)

    def curvature(self, prediction: Tensor) -> Tensor:
        """A real, nonnegative second derivative of ``cost`` in each entry of the prediction."""
        return self.rows(prediction, lambda cost, r: cost.curvature(r))

    def stiffness(self, prediction: Tensor) -> Tensor:
        """A typical ``curvature``, which is positive wherever something is observed."""
        return self.rows(prediction, lambda cost, r: cost.stiffness(r))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth part of the objective, and its gradient."""
        problem = self._snapshot()
        local = problem.linearize(x)
        return problem.cost(local.value), local.vjp(problem.slope(local.value))

    def variant(self, **attributes: Any) -> Self:
        """A frozen copy with attributes changed and nothing checked again."""
        problem = self._snapshot()
        if "operator" in attributes and (data := problem.whitened_data) is not None:
            attributes.setdefault("whitened_data", data.variant(operator=attributes["operator"]))
        return shallow_copy(problem, **attributes)

    def frozen(self) -> Self:
        """The problem for one solve, in which parameters stand still and factors are kept."""
        return self._snapshot().placed()

    def placed(self) -> Self:
        """The problem with its constants on the device of ``y``, so that no step copies them."""
        return self if self.y.is_cpu else self.moved(self.y.device)

    def moved(self, device: torch.device) -> Self:
        """The problem on ``device``. Tensors that a function has captured stay where they are."""
        return moved(self, device)

    def select(self, index: Tensor, x: Tensor) -> Self:
        """The problem of the items ``index`` of ``x``; ``NotImplementedError`` if it is unknown."""
        problem = self._snapshot()
        if not problem.data_loss._selectable:
            raise NotImplementedError
        weights = {
            name: select_rows(value, index, self.y.ndim)
            for name in ("weights", "data_weights")
            if (value := getattr(problem, name)) is not None
        }
        return problem.variant(
            operator=select_items(self.operator, index, len(self.y)),
            penalty=None if self.penalty is None else self.penalty.select(index, x.ndim),
            bounds=problem.bounds and tuple(select_rows(b, index, x.ndim) for b in problem.bounds),
            target_misfit=None if self.target_misfit is None else self.target_misfit[index],
            y=self.y[index],
            target=problem.target[index],
            terms=tuple(term.select(index, x) for term in problem.terms),
            whitened_data=problem.whitened_data and problem.whitened_data.select(index, x),
            **weights,
        )


def checked_start(
    x0: Any,
    y: Tensor,
    shape: Sequence[int] | None,
    dtype: torch.dtype | None,
    bounds: Bounds | None,
    penalty: Penalty | None,
    name: str | None = None,
) -> Tensor:
    """``x0`` or zero, within the bounds, for the unknown ``name`` or the only one."""
    label, unknown = ("x0", "the unknown") if name is None else (f"x0[{name!r}]", repr(name))
    if dtype is not None and dtype.to_real() != y.dtype.to_real():
        raise TypeError(f"dtype must have the precision of y, {y.dtype.to_real()}, found {dtype}")
    if x0 is None:
        if shape is None:
            raise ValueError(
                f"the operator does not tell the shape of {unknown}; give "
                f"{'Unknown(' if name else 'Problem(..., '}shape=...) or a starting point x0"
            )
        x0 = y.new_zeros((len(y), *shape), dtype=dtype)
    else:
        x0 = cast(as_data(label, x0), y) if isinstance(x0, np.ndarray) else x0
        if name is None or check_tensor(label, x0).ndim != 1 or shape:
            check_batched(label, check_tensor(label, x0), shape)
        if len(x0) != len(y):
            raise ValueError(f"{label} has {len(x0)} items and y has {len(y)}; give one for each")
        if x0.dtype.to_real() != y.dtype.to_real() or x0.device != y.device:
            raise ValueError(
                f"{label} is {x0.dtype} on {x0.device} and y is {y.dtype} on {y.device}; "
                "give them the same precision and device"
            )
        if dtype is not None and x0.is_complex() and not dtype.is_complex:
            raise TypeError(f"{label} is complex and dtype is {dtype}; give its real part")
        x0 = x0 if dtype is None else x0.to(dtype)
    if bounds is not None and x0.is_complex():
        raise ValueError(f"bounds need a real unknown, and {unknown} is complex; drop them")
    for bound in bounds or ():
        check_constant("bounds", bound, unknown, x0)
    for constant in ("weight", "eps", "delta") if penalty is not None else ():
        tensor = getattr(penalty, constant, None)
        if isinstance(tensor, Tensor) and tensor.ndim and tensor.is_floating_point():
            check_constant(f"the penalty's {constant}", tensor, unknown, x0)
    return clip(x0, bounds)
