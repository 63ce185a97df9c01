"""The statement of an inverse problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsparse.core.checks import (
    as_constant,
    as_data,
    check_batched,
    check_bounds,
    check_constant,
    check_shape,
    has_finite_sum,
)
from torchsparse.core.covariance import Covariance, Diagonal, as_covariance, check_noise
from torchsparse.core.derivatives import structure
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import as_loss
from torchsparse.core.numerics.batch import cast
from torchsparse.core.objective import IDENTITY, Objective
from torchsparse.core.penalty import Penalty, check_penalty, is_smooth
from torchsparse.core.runtime.notices import warn
from torchsparse.core.runtime.tree import shallow_copy, substituted
from torchsparse.core.term import Term
from torchsparse.core.unknown import ParameterModel, Unknown, check_unknowns, flattened


class Problem(Objective):
    """Minimise ``J(x) = ||y - h(x)||²_R + Σ term(x) + penalty(x)`` for each item of a batch.

    A solve reads the problem, with its tensors and modules, as they are when it starts. A solver
    sees the data and the terms without a penalty as one smooth part, ``cost(predict(x))``.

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
        dtype: The unknown's type. By default it is that of ``x0``, or else that of ``y``, made
            complex if the operator holds complex constants and real if there are bounds.
        covariance: ``R``, that of the noise in ``y``: one of ``torchsparse.covariances``, or a
            variance. A ``loss`` then applies to the whitened residual.
        terms: Further summands, each a :class:`Term`.
        noise: The standard deviation of the noise, in place of ``covariance``. It broadcasts
            against ``y``.
        unknowns: Several unknowns by name, each an :class:`Unknown`. The operator and the terms
            then take a dict of batches, and ``x0`` and the estimate are dicts. A dict as ``x0``
            is enough to name them. ``penalty`` and ``bounds`` hold for those without their own.

    Example:
        >>> from torchsparse import penalties
        >>> y = torch.tensor([[1.0, torch.nan]])
        >>> Problem(torch.sin, y, penalties.L1(0.5), shape=(2,)).objective(torch.zeros(1, 2))
        tensor([1.])
    """

    noise: Tensor | None = None
    _frozen = _posed = False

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
        noise: Tensor | float | None = None,
        unknowns: Mapping[str, Unknown] | None = None,
    ) -> None:
        self.operator, self.penalty = structure.as_operator(operator, y), check_penalty(penalty)
        self.y = y = as_data("y", y)
        check_batched("y", y)
        if y.numel() == 0:
            raise ValueError(f"y is empty, with shape {tuple(y.shape)}; give at least one value")
        self.unknowns = check_unknowns(unknowns)
        if unknowns is not None and shape is not None:
            raise ValueError("each named unknown has its own shape; give it to its Unknown")
        self.shape = structure.input_shape(self.operator, y)
        if shape is not None:
            self.shape = check_shape("shape", shape)
        self._bounds = check_bounds(bounds)
        self.weights = None if weights is None else as_constant("weights", weights)
        if self.weights is not None and (self.weights.is_complex() or (self.weights < 0).any()):
            raise ValueError("weights must be real and nonnegative; use 0 to leave an entry out")
        real = y.dtype.to_real()
        if dtype not in (None, real, real.to_complex()):
            raise TypeError(f"dtype must have the precision of y, {real}, found {dtype}")
        wanted = y.is_complex() or structure.has_complex_constants(self.operator)
        self._dtype = dtype
        self.dtype = dtype or (real.to_complex() if wanted and bounds is None else real)
        self.loss, self.covariance = loss, as_covariance(covariance)
        self.noise = check_noise(noise, covariance, as_loss(loss))
        if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
            raise TypeError(f"terms must be a list of torchsparse.Term, found {terms!r}")
        self.terms = tuple(terms)
        if any(given is not None for given in (loss, weights, covariance, noise)):
            with torch.no_grad():
                self._snapshot()  # which checks them against the data

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_bounds" not in state:  # release 0.2 stored what it had derived
            state = {k: v for k, v in state.items() if k not in _DERIVED} | {
                "_bounds": state["bounds"]
            }
        vars(self).update(state)

    @classmethod
    def of_module(
        cls,
        module: nn.Module,
        inputs: Any,
        y: Tensor,
        *,
        unknowns: Mapping[str, Unknown] | None = None,
        **options: Any,
    ) -> "Problem":
        """The fit of a module's trainable parameters, by name, from their present values.

        ``module(inputs)`` predicts one item of ``y``. Each item gets its own estimate, and the
        module is left as it is. ``unknowns`` gives bounds or a penalty to some of the parameters,
        and ``options`` are those of the constructor.

        Example:
            >>> import torchsparse as ts
            >>> t, y = torch.tensor([[0.0], [1.0]]), torch.tensor([[[1.0], [3.0]]])
            >>> found = ts.solve(Problem.of_module(nn.Linear(1, 1), t, y)).x
            >>> round(found["weight"].item(), 3), round(found["bias"].item(), 3)
            (2.0, 1.0)
        """
        if not isinstance(module, nn.Module):
            raise TypeError(f"module must be an nn.Module, found {type(module).__name__}")
        named = {name: Unknown() for name, p in module.named_parameters() if p.requires_grad}
        if not (named := named | (check_unknowns(unknowns) or {})):
            raise ValueError("the module has no trainable parameter to estimate")
        model = ParameterModel(module, inputs, list(named))
        model.values()  # refuses a name that the module lacks
        return Problem(model, y, unknowns=named, **options)

    def objective(self, x: Any) -> Tensor:
        """``J(x)``, ``(batch,)``. Bounds are not part of it."""
        problem, x = self._at(x)
        terms = problem.smooth_terms + problem.penalized_terms
        return sum((term(x) for term in terms), problem.misfit(x) + problem.regularizer(x))

    def misfit(self, x: Any) -> Tensor:
        """The data term alone, ``(batch,)``."""
        problem, x = self._at(x)
        return problem.data_cost(problem.data_model(x))

    def _at(self, x: Any) -> tuple["Problem", Tensor]:
        if isinstance(x, Mapping) or self.unknowns:
            problem = self.posed(x)
            assert problem.space is not None
            return problem, problem.space.pack(problem.space.unpack(problem.start(None)) | x)
        check_batched("x", x, self.shape)
        return self._adapted(x), x

    def replace(self, **changes: Any) -> "Problem":
        """The same problem with some of the constructor's arguments changed."""
        names = "operator y penalty shape weights loss covariance terms noise unknowns"
        arguments = {name: getattr(self, name) for name in names.split()}
        arguments["bounds"] = vars(self).get("bounds", self._bounds)
        if not {"operator", "y", "bounds"} & changes.keys():
            arguments["dtype"] = self._dtype
        if changes.get("unknowns", self.unknowns):
            arguments["shape"] = None
        return Problem(**(arguments | changes))

    def posed(self, x0: Any = None) -> Self:
        """The frozen problem as an iterative solver takes it, for a solve from ``x0``.

        Named unknowns are one flat tensor, and a smooth penalty is part of ``cost(predict(x))``.
        """
        if self._posed:
            return self
        problem = _with_own_statistics(self._snapshot())
        if self.unknowns or isinstance(x0, Mapping):
            problem = flattened(problem, x0)
        else:
            problem = problem._adapted(x0)
        terms, penalty = problem.terms, problem.penalty
        if is_smooth(penalty):
            terms, penalty = (*terms, Term(IDENTITY, penalty=penalty)), None
        terms = tuple(term._folded() for term in terms)
        linear = problem.linear and all(term.linear for term in terms if term.penalty is None)
        return problem.variant(terms=terms, penalty=penalty, linear=linear, _posed=True).placed()

    def _adapted(self, x0: Any) -> Self:
        """The frozen problem, whose penalty has taken what it needs from it."""
        problem, penalty = self._snapshot(), self.penalty
        if self._posed or penalty is None or type(penalty)._at_start is Penalty._at_start:
            return problem
        penalty = penalty._at_start(problem, problem.start(x0))
        guess = getattr(penalty, "_guess", None) if x0 is None else None
        return problem.variant(penalty=penalty, _start=guess)

    def _snapshot(self) -> Self:
        if self._frozen:
            return self
        y = target = self.y if isinstance(self.y, Tensor) else as_data("y", self.y)
        weights = self._against_data("weights", self.weights, y)
        noise, covariance = self._against_data("noise", self.noise, y), self.covariance
        covariance = as_covariance(covariance) if noise is None else Diagonal(noise.square())
        loss, data_weights, whitened = as_loss(self.loss), weights, None
        if not has_finite_sum(y) and (missing := as_data("y", y).isnan()).any():
            target = y.masked_fill(missing, 0)
            data_weights = ~missing * (y.real.new_ones(()) if weights is None else weights)
        loss.check(y if loss._skips_nan else target)
        if is_plain(covariance, Diagonal) and self.loss is None:
            precision = covariance.whiten(torch.ones_like(y.real)).square()
            data_weights = precision if data_weights is None else precision * data_weights
        elif covariance is not None:
            if weights is not None and not isinstance(covariance, Diagonal):
                raise ValueError(
                    "weights have no meaning for correlated noise; mark missing values with NaN"
                )
            whitened = Term(self.operator, y, covariance=covariance).frozen()
            target = torch.zeros_like(y)
        terms = tuple(term.frozen() for term in self.terms)
        smooth = (term.linear for term in terms if term.penalty is None)
        return shallow_copy(
            self,
            y=y,
            weights=weights,
            noise=None,
            covariance=covariance,
            terms=terms,
            bounds=check_bounds(vars(self).get("bounds", self._bounds), y),
            linear=structure.is_linear(self.operator) and all(smooth),
            data_loss=loss,
            target=target,
            data_weights=data_weights,
            whitened_data=whitened,
            _frozen=True,
        )

    @staticmethod
    def _against_data(name: str, value: Any, y: Tensor) -> Tensor | None:
        if value is None:
            return None
        value = cast(value if isinstance(value, Tensor) else as_constant(name, value), y)
        check_constant(name, value, "y", y)
        return value


_DERIVED = ("bounds", "linear", "data_loss", "target", "data_weights", "whitened_data")


def _with_own_statistics(problem: Any) -> Any:
    """The problem with copies of the running statistics that its evaluations would change."""
    parts = [v for owner in (problem, *problem.terms) for v in (owner.operator, owner.penalty)]
    parts += [unknown.penalty for unknown in (problem.unknowns or {}).values()]
    layers = [layer for part in parts if isinstance(part, nn.Module) for layer in part.modules()]
    live = [m for m in layers if m.training and vars(m).get("track_running_stats")]
    if not live:
        return problem
    warn(
        f"The problem holds a {type(live[0]).__name__} in training mode, which mixes the items of "
        "a batch; call eval() on the module.",
        stacklevel=2,
    )
    buffers = [buffer for layer in live for buffer in layer.buffers()]
    return substituted(problem, buffers, [buffer.clone() for buffer in buffers])
