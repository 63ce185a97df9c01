"""The Lightning modules: a learned solver with the statement of its problem."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_data, check_number, check_shape
from torchsparse.core.derivatives.linearization import stages
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.loss import Loss
from torchsparse.core.numerics.batch import energy, per_item, total
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.notices import warn
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import solving, trial_points
from torchsparse.learned.checkpoints import KEY
from torchsparse.learned.data.operators import PREFIX, operator_of
from torchsparse.learned.eager import eager
from torchsparse.learned.factors import Factors
from torchsparse.learned.implicit import Implicit
from torchsparse.learned.layers import LISTA, Dictionary
from torchsparse.learned.refinement import UnrolledRefinement
from torchsparse.learned.training.estimator import Batch, Estimator, like_estimate
from torchsparse.learned.training.holdout import held_out_estimate
from torchsparse.learned.unrolled import Unrolled
from torchsparse.operators import FIR, Downsample, Saturation
from torchsparse.penalties.levelled import Levelled
from torchsparse.penalties.weighted import Weighted
from torchsparse.spikes import SpikeOperator, refine_step
from torchsparse.spikes.domain import shortest

# The largest factor on a weight: wide enough for a first guess in the wrong units.
_WEIGHT_LIMIT = 1e8


def _squared(estimate: Tensor, x: Tensor) -> Tensor:
    return total(energy(estimate - x))


def _up_to_phase(estimate: Tensor, x: Tensor) -> Tensor:
    """The squared error at the best sign or global phase, which adds nothing to the gradient."""
    overlap = total(x.conj() * estimate.detach())
    return _squared(estimate, x * per_item(overlap.sgn().where(overlap != 0, 1), x))


_ERRORS = {"squared": _squared, "up_to_phase": _up_to_phase}


class _Recovery(Estimator):
    """Scored against the truth ``x``, or without one against the observations ``held`` out."""

    operator: nn.Module

    def _error(self, estimate: Tensor, x: Tensor) -> Tensor:
        return _squared(estimate, x)

    def _model(self, batch: Batch, trained: bool = True) -> Any:
        return operator_of(self.operator, batch)

    def squared_error(self, estimate: Tensor, batch: Batch, trained: bool = True) -> Tensor:
        if "x" in batch:
            return self._error(estimate, like_estimate(batch["x"], estimate))
        with trial_points():
            return Problem(self._model(batch, trained), batch["held"]).misfit(estimate)

    def reference(self, batch: Batch) -> Tensor:
        if "x" in batch:
            return self._error(torch.zeros_like(batch["x"]), batch["x"])
        return total(energy(batch["held"].nan_to_num()))


class Inversion(_Recovery):
    """A learned solver and its problem: ``model(y, x0=None)`` gives ``(batch, *shape)``.

    Args:
        solver: An ``Unrolled`` or an ``Implicit`` solver.
        operator: The problem's forward model. On the command line it comes from the data module,
            as do the shape and the bounds.
        penalty: The problem's penalty.
        shape: One unknown's shape, if the operator does not tell it.
        bounds: The lowest and the highest value of the unknown.
        loss: Replaces least squares in the problem.
        error: What training lowers, and the scores report, where the truth is known:
            ``"squared"``; ``"up_to_phase"``, which is that at the best sign or global phase; or a
            module or function from ``(estimate, x)`` to a nonnegative ``(batch,)``.
        noise: The problem's ``noise``. Under a learned prior, an item's own replaces it.
        holdout: The share of the observations that was hidden in training. A network that never saw
            them all does not see them all later: it runs once for each part that it must predict.
            ``fit`` sets this from its data module.
        learn_weight: Learn a factor on the penalty's weight.
        learn_dictionary: Learn the atoms of the operator's first stage.
        learn_matrices: Give an ``Unrolled`` solver ``LISTA.of`` the operator.
        learning_rate: Adam's rate for factors, such as steps and thresholds.
        network_rate: Its rate for matrices, dictionaries and networks.

    Example:
        >>> import torch
        >>> from torchsparse import operators, penalties, solvers
        >>> network = Unrolled(solvers.FISTA(), depth=8)
        >>> model = Inversion(network, operators.Matrix(torch.eye(2)), penalties.L1(1.0))
        >>> model(torch.tensor([[3.0, 0.2]])).detach().round(decimals=2)
        tensor([[2.5000, 0.0000]])
    """

    # What a model that was pickled without these settings has.
    noise: float | None = None
    holdout = 0.0

    def __init__(
        self,
        solver: Unrolled | Implicit,
        operator: nn.Module,
        penalty: Penalty | None = None,
        *,
        shape: Sequence[int] | None = None,
        bounds: Sequence[float | None] | None = None,
        loss: Loss | None = None,
        error: str | nn.Module | Callable[[Tensor, Tensor], Tensor] = "squared",
        noise: float | None = None,
        holdout: float = 0.0,
        learn_weight: bool = False,
        learn_dictionary: bool = False,
        learn_matrices: bool = False,
        learning_rate: float = 0.02,
        network_rate: float = 1e-3,
    ) -> None:
        super().__init__(learning_rate, network_rate)
        if not isinstance(solver, Unrolled | Implicit):
            raise TypeError(f"solver must be Unrolled or Implicit, found {type(solver).__name__}")
        if operator is None:
            raise ValueError("the model needs an operator; give --data.matrix or --data.operator")
        if learn_weight and not isinstance(penalty, Weighted):
            raise ValueError(f"learn_weight needs a penalty with a weight, found {penalty!r}")
        if not (callable(error) or (isinstance(error, str) and error in _ERRORS)):
            names = ", ".join(map(repr, _ERRORS))
            raise ValueError(f"error must be {names}, a module or a function, found {error!r}")
        self.error = error
        self.solver, self.operator, self.penalty, self.loss = solver, operator, penalty, loss
        self.shape, self.bounds = None if shape is None else check_shape("shape", shape), bounds
        self.noise = None if noise is None else check_number("noise", noise)
        self.holdout = check_number("holdout", holdout, allow_zero=True)
        self.learn_weight, self.learn_dictionary = learn_weight, learn_dictionary
        self.learn_matrices = learn_matrices
        self.factor = Factors(1, _WEIGHT_LIMIT, tied=True) if learn_weight else None
        self.dictionary = Dictionary.of(operator, shape) if learn_dictionary else None
        if learn_matrices and not isinstance(solver, Unrolled):
            raise ValueError("learn_matrices needs an Unrolled solver")
        if learn_matrices and solver.matrices is None:
            solver.matrices = LISTA.of(operator, self.shape)

    def _model(self, batch: Batch, trained: bool = True) -> Any:
        operator = super()._model(batch)
        return self.dictionary.within(operator) if trained and self.dictionary else operator

    def _error(self, estimate: Tensor, x: Tensor) -> Tensor:
        error = getattr(self, "error", "squared")  # a class default would hide a module
        values = (_ERRORS[error] if isinstance(error, str) else error)(estimate, x)
        if values.shape != x.shape[:1]:
            raise ValueError(
                f"error must return one value for each of the {len(x)} items, found shape "
                f"{tuple(values.shape)}; leave out the mean over the batch"
            )
        return values

    def problem(self, y: Tensor) -> Problem:
        """The problem of the data ``y``, with the learned weight and dictionary."""
        return self._problem({"y": y})

    def _problem(self, batch: Batch, trained: bool = True) -> Problem:
        y, penalty, model = as_data("y", batch["y"]), self.penalty, self._model(batch, trained)
        if trained and self.factor is not None and isinstance(penalty, Weighted):
            penalty = penalty.with_weight(penalty.weight * self.factor()[0])
        noise: Any = self.noise
        # Any other penalty has a weight that was chosen for the plain sum of squares.
        if "noise" in batch and isinstance(penalty, Levelled) and self.loss is None:
            noise = per_item(batch["noise"], y)
        shape = _shape_behind(model, y) or self.shape
        return Problem(
            model, y, penalty, shape=shape, bounds=self.bounds, loss=self.loss, noise=noise
        )

    @eager
    def _solved(self, batch: Batch, x0: Tensor | None) -> Tensor:
        def solve(y: Tensor) -> Tensor:
            problem = self._problem(batch | {"y": y})
            x = self.solver(problem, x0).x
            if isinstance(self.solver, Unrolled):  # a solver within Implicit says so itself
                _warn_if_stuck(problem, x0, x.detach())
            return x

        if not self.holdout or "held" in batch:
            return solve(batch["y"])
        return held_out_estimate(solve, self._problem(batch), self.holdout)

    def forward(self, y: Tensor, x0: Tensor | None = None, **others: Tensor) -> Tensor:
        """``others`` are the further entries of a batch, such as ``noise``."""
        return self._solved({"y": y, **others}, x0)

    def untrained(self, y: Tensor, x0: Tensor | None = None, **others: Tensor) -> Tensor:
        return self.solver.classical(self._problem({"y": y, **others}, False), x0).x

    def _estimate(self, batch: Batch, trained: bool = True) -> Tensor:
        wanted = ("noise", PREFIX, *["held"] * bool(self.holdout))
        others = {key: value for key, value in batch.items() if key.startswith(wanted)}
        return (self if trained else self.untrained)(batch["y"], batch.get("x0"), **others)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        parts = (getattr(self.solver, "prox", None), getattr(self.penalty, "network", None))
        if stage == "fit" and any(isinstance(part, nn.Module) for part in parts):
            self.holdout = getattr(self.trainer.datamodule, "holdout", self.holdout)  # type: ignore[attr-defined]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get(KEY, {}).get("model", {}).get("arguments", {})
        self.holdout = saved.get("holdout") or self.holdout
        super().on_load_checkpoint(checkpoint)


def _shape_behind(operator: nn.Module, y: Tensor) -> tuple[int, ...] | None:
    """The unknown's shape, if the operator takes any size, so that ``y`` decides it."""
    for stage in reversed(stages(operator)):
        if is_plain(stage, Downsample):
            y = stage.adjoint(y[:1])
        elif not (getattr(stage, "keeps_shape", False) or is_plain(stage, nn.Identity)):
            return None
    return tuple(y.shape[1:])


def _warn_if_stuck(problem: Problem, x0: Tensor | None, x: Tensor) -> None:
    """Warn if all the estimates are their starts, at which the misfit has no slope to follow."""
    with solving(x):
        if problem.linear or not torch.equal(x, problem.start(x0)):
            return
        misfit, gradient = problem.value_and_gradient(x)
    if misfit.any() and not gradient.nan_to_num().any():
        warn(
            "The network cannot leave its start, where the model has no slope, as at zero in phase "
            "retrieval; so it cannot learn either. Give other starts as x0, in a config as the "
            "data's x0.",
            ConvergenceWarning,
        )


class RelaxedInversion(_Recovery):
    """Learns the weight ``λ`` of saturated deconvolution through ``certified.MomentLayer``.

    Args:
        operator: ``nn.Sequential(FIR(taps), Saturation(chi))``. On the command line it comes from
            the data module, as do the shape and the bounds.
        shape: ``(length,)``.
        bounds: The lowest and the highest value of the signal.
        weight: The starting value of ``λ``.
        delta: The penalty's ``δ``.
        order: The order of the relaxation.
        learning_rate: Adam's rate for the logarithm of ``λ``.
    """

    def __init__(
        self,
        operator: nn.Module,
        shape: Sequence[int],
        bounds: Sequence[float],
        *,
        weight: float = 0.15,
        delta: float = 0.01,
        order: int = 2,
        learning_rate: float = 0.2,
    ) -> None:
        from torchsparse.certified import MomentLayer  # loads cvxpy

        super().__init__(learning_rate)
        parts: list[Any] = stages(operator)
        plain = len(parts) == 2 and all(map(is_plain, parts, (FIR, Saturation)))
        if not (plain and shape and bounds) or parts[0].origin:
            raise ValueError(
                "RelaxedInversion needs the operator nn.Sequential(FIR(taps), Saturation(chi)), "
                "with a causal filter, a shape and bounds"
            )
        self.operator, self.shape, self.bounds = operator, shape, bounds
        self.weight, self.delta, self.order = check_number("weight", weight), delta, order
        self.factor = Factors(1, _WEIGHT_LIMIT, tied=True)
        self.layer = MomentLayer(
            parts[0].taps, *shape, chi=parts[1].chi, delta=delta, bounds=bounds, order=order
        )

    @property
    def learned_weight(self) -> Tensor:
        """The present ``λ``."""
        return self.weight * self.factor()[0]

    @eager
    def forward(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        with full_precision(y):
            return self.layer(y, self.learned_weight)[0]

    def untrained(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        return self.layer(y, self.weight)[0]

    def on_validation_epoch_end(self) -> None:
        super().on_validation_epoch_end()
        self.log("weight", self.learned_weight, prog_bar=True, sync_dist=True)


class SpikeRefinement(Estimator):
    """Refines rough positions: ``model(y, x0)`` maps ``(batch, k, d)`` to better ones.

    The amplitudes start as the least-squares fit at ``x0``. The error of ``x0`` counts as 0 dB.

    Args:
        network: The learned steps.
        operator: The measurements. On the command line they come from the data module.
        complex_amplitudes: Whether the amplitudes are complex.
        learning_rate: Adam's rate.
    """

    def __init__(
        self,
        network: UnrolledRefinement,
        operator: SpikeOperator,
        *,
        complex_amplitudes: bool = False,
        learning_rate: float = 0.05,
    ) -> None:
        super().__init__(learning_rate)
        self.network, self.operator = network, operator
        self.complex_amplitudes = complex_amplitudes

    def _start(self, y: Tensor, x0: Tensor | None) -> tuple[SpikeOperator, Tensor, Tensor, Tensor]:
        if x0 is None:
            raise ValueError("SpikeRefinement needs rough positions x0, (batch, k, d)")
        dtype = x0.dtype.to_complex() if self.complex_amplitudes else x0.dtype
        # Spikes without amplitude cannot move, so this step fits the amplitudes alone.
        with full_precision(y):
            _, amplitudes = refine_step(
                self.operator, y, x0, x0.new_zeros(x0.shape[:2], dtype=dtype)
            )
        return self.operator, y, x0, amplitudes

    @eager
    def forward(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        return self.network(*self._start(y, x0))[0]

    def untrained(self, y: Tensor, x0: Tensor | None = None) -> Tensor:
        return self.network.classical(*self._start(y, x0))[0]

    def squared_error(self, estimate: Tensor, batch: Batch, trained: bool = True) -> Tensor:
        if "x" not in batch:
            raise ValueError("SpikeRefinement is scored against true positions; give x, no holdout")
        gaps = shortest(estimate - like_estimate(batch["x"], estimate), self.operator.period)
        return total(gaps.square())

    def reference(self, batch: Batch) -> Tensor:
        return self.squared_error(batch["x0"], batch)
