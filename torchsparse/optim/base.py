"""Runs a solver's ``step`` on the parameters of a training loop."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsparse.core.checks import check_number, has_finite_sum
from torchsparse.core.numerics.batch import cast
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.runtime.precision import full_precision
from torchsparse.core.trial import trial_points
from torchsparse.optim.closure import (
    ClosureOperator,
    Identity,
    OtherParametersError,
    assign,
    flatten,
    gradients,
)
from torchsparse.optim.groups import blocks_of, joined
from torchsparse.optim.runs import Closure, ClosureRuns, mark_spent
from torchsparse.optim.scheduling import Group, warn_ignored
from torchsparse.solvers.base import Solver
from torchsparse.solvers.gradient.ista import ISTA
from torchsparse.solvers.state import State

# Steps are divided by, so a scheduler's rate of zero becomes one that moves nothing.
_SMALLEST_RATE = 1e-30


class PenalizedOptimizer(torch.optim.Optimizer):
    """An optimiser whose parameter groups each have a ``penalty`` and a ``weight_decay``.

    Penalties are settings, like the model: ``state_dict`` leaves them out, and so holds only
    tensors and primitives.
    """

    def __init__(self, params: ParamsT, penalty: Penalty | None, **defaults: Any) -> None:
        super().__init__(params, {"penalty": penalty, "weight_decay": 0.0, **defaults})

    def _solver(self) -> Solver:
        """The solver that takes the same penalties."""
        return ISTA()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        options = {"lr": None} | self.defaults | param_group
        if (penalty := options["penalty"]) is not None:
            if not isinstance(penalty, Penalty):
                raise TypeError(f"penalty must come from torchsparse.penalties, found {penalty!r}")
            empty = torch.zeros(1, 1, device="cpu")
            self._solver().check(Problem(torch.nn.Identity(), empty, penalty))
        check_number("weight_decay", options["weight_decay"], allow_zero=True)
        if (rate := options["lr"]) is not None:
            check_number("lr", rate, allow_zero=True)
        if (rate is None) != (self.defaults.get("lr") is None):
            raise ValueError("lr must be given to the optimiser too, or to no parameter group")
        warn_ignored(self, param_group)
        # A scheduler reads lr before it notes it, so the greedy optimisers have the key too.
        super().add_param_group(Group({"lr": rate} | param_group))

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        for group in saved["param_groups"]:
            del group["penalty"]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        built = self.param_groups
        super().load_state_dict({**state_dict, "state": {}})
        self.param_groups = [
            Group({"lr": None, "weight_decay": 0.0} | loaded, penalty=group["penalty"])
            for loaded, group in zip(self.param_groups, built, strict=True)
        ]
        # The base class would cast masks, counters and moments to the parameter's floating type.
        indices = [index for group in state_dict["param_groups"] for index in group["params"]]
        owners = dict(zip(indices, self._parameters(), strict=True))
        for index, saved in state_dict["state"].items():
            self.state[owners[index]] = {
                name: v.to(owners[index].device, copy=True) if isinstance(v, Tensor) else v
                for name, v in saved.items()
            }

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]


class SolverOptimizer(PenalizedOptimizer):
    """One ``step`` is one iteration of a solver, on all parameters as a single unknown.

    The closure returns the loss without the penalty. It may run several times in a step. A group's
    ``weight_decay`` adds ``weight_decay · ||w||² / 2`` to the loss. A parameter without a gradient
    is left as it is, and so are all if the closure returns None and leaves no gradient.
    """

    _state_type: ClassVar[type[State]]
    #: Whether a step has no use for the gradient at the parameters, once there is a state.
    _extrapolates = False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        self.state.clear()  # the unknown has grown

    @property
    def _fixed_steps(self) -> bool:
        fixed = self.defaults.get("lr") is not None
        if any((group.get("lr") is not None) != fixed for group in self.param_groups):
            raise ValueError(
                f"{type(self).__name__} was built {'with' if fixed else 'without'} lr, and a "
                "group or a loaded state says otherwise; build it as it is meant to run"
            )
        return fixed

    @property
    def _stored(self) -> dict[str, Any]:
        return self.state[self._parameters()[0]]

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Make one iteration, and return the first loss that the closure gave."""
        parameters = [p for p in self._parameters() if p.requires_grad]
        if not parameters:
            return None
        if not self._fixed_steps and closure is None:
            raise ValueError(
                f"{type(self).__name__}.step needs a closure that computes the loss, calls "
                "backward and returns the loss. To do without, as a GradScaler and 16-mixed "
                "precision must, use ISTA, FISTA, ReweightedL1 or IHT with lr"
            )
        runs = None if closure is None else ClosureRuns(parameters, closure)
        try:
            with trial_points(), full_precision(parameters[0]):
                self._step(parameters, runs)
        finally:
            mark_spent(parameters)
        return None if runs is None else runs.losses[0]

    def _step(self, parameters: list[Tensor], runs: ClosureRuns | None) -> None:
        unused = self._stored.get("unused", [])
        if runs is not None and self._extrapolates and self._stored and not runs.pending:
            # Save the run at the parameters, by assuming that the same ones get gradients again.
            try:
                return self._update(_without(parameters, unused), runs, evaluated=False)
            except OtherParametersError:
                if runs.losses[0] is None and not runs.has_gradients():
                    return None
        if runs is not None:
            runs.run()
            if not self._fixed_steps:
                remedy = "use ISTA, FISTA, ReweightedL1 or IHT with lr"
                runs.refuse_accumulation(f"{type(self).__name__} without lr", remedy)
        found = [index for index, parameter in enumerate(parameters) if parameter.grad is None]
        if len(found) < len(parameters):
            if found != unused:
                self._stored.clear()
            self._update(_without(parameters, found), runs, evaluated=True)
            if found and self._stored:
                self._stored["unused"] = found
        return None

    def _groups_of(self, parameters: list[Tensor]) -> list[tuple[dict[str, Any], list[Tensor]]]:
        """Each group that holds some of ``parameters``, with those."""
        chosen = set(parameters)
        groups = [(g, [p for p in g["params"] if p in chosen]) for g in self.param_groups]
        return [(group, own) for group, own in groups if own]

    def _update(self, parameters: list[Tensor], runs: ClosureRuns | None, evaluated: bool) -> None:
        """One iteration on ``parameters``, whose ``grad`` is current if they are ``evaluated``."""
        x, groups = flatten(parameters), self._groups_of(parameters)
        penalty = joined([block for g, own in groups for block in blocks_of(g["penalty"], own)])
        zero, rates, gradient = x.real.new_zeros(1, 1), None, None
        problem = _TEMPLATE.variant(penalty=penalty, y=zero, target=zero)

        def by_entry(key: str) -> Tensor:
            parts = [zero.expand(1, sum(map(torch.numel, own))) + g[key] for g, own in groups]
            return torch.cat(parts, 1)

        decay = by_entry("weight_decay") if any(g.get("weight_decay") for g, _ in groups) else None
        if self._fixed_steps:
            rates = by_entry("lr").clamp(min=_SMALLEST_RATE)
        if rates is not None and (runs is None or runs.accumulated or not self._extrapolates):
            gradient = gradients(parameters, x, decay)
            require_finite(gradient)
        elif runs is not None:
            latest = x if evaluated else None
            operator = ClosureOperator(parameters, runs, latest, rates is None, decay)
            problem = problem.variant(operator=operator)
        try:
            x = self._advance(problem, x, rates, gradient)
        finally:
            assign(parameters, x)  # after an error too, which may have left a trial point there

    def _advance(
        self, problem: Problem, x: Tensor, rates: Tensor | None, gradient: Tensor | None
    ) -> Tensor:
        """The next parameters.

        ``rates`` are each entry's fixed step. Given a ``gradient``, the step must do with that one.
        """
        solver = self._solver()
        state = self._restored(x)
        state = solver.init(problem, x) if state is None else self._refreshed(problem, state, x)
        return self._keep(solver.step(problem, state))

    def _restored(self, x: Tensor) -> Any:
        """The last step's state, at the precision and on the device of ``x``, if it still fits."""
        stored, names = self._stored, [field.name for field in fields(self._state_type)]
        if not stored or stored["x"].shape != x.shape:
            return None
        return self._state_type(**{n: _like(stored[n], x) for n in names if n in stored})

    def _refreshed(self, problem: Problem, state: Any, x: Tensor) -> State:
        """The state for this step's closure, which may see other data than the last."""
        return replace(state, x=x)

    def _keep(self, state: State) -> Tensor:
        require_finite(state.x.abs().sum().where(~state.error.isnan(), torch.nan))
        self._stored.update(vars(state))
        return state.x


_TEMPLATE = Problem(torch.sum, torch.zeros(1, 1, device="cpu"), loss=Identity())


def _without(parameters: Sequence[Tensor], indices: Sequence[int]) -> list[Tensor]:
    left_out = set(indices)
    return [parameter for index, parameter in enumerate(parameters) if index not in left_out]


def _like(value: Any, x: Tensor) -> Any:
    if not isinstance(value, Tensor):
        return value
    return cast(value, x) if value.is_floating_point() or value.is_complex() else value.to(x.device)


def require_finite(values: Tensor) -> None:
    """Refuse to take a step from a loss or a gradient that has overflowed."""
    if not (has_finite_sum(values) or values.isfinite().all()):
        raise FloatingPointError(
            "the loss or its gradient is not finite; the parameters are left as they were. "
            "Check the model and the data, or lower lr"
        )
