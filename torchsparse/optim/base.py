"""Runs a solver's ``step`` on the parameters of a training loop."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchsparse.core.checks import check_number
from torchsparse.core.penalty import Penalty
from torchsparse.core.problem import Problem
from torchsparse.core.trial import trial_points
from torchsparse.optim.closure import Closure, ClosureOperator, Identity, assign, flatten, gradients
from torchsparse.optim.groups import blocks_of, joined
from torchsparse.solvers.base import Solver
from torchsparse.solvers.state import State


class SolverOptimizer(torch.optim.Optimizer):
    """One ``step`` is one iteration of a solver, on all parameters as a single unknown.

    The closure returns the loss without the penalty. It may run several times in a step.
    Penalties are settings, like the model: ``state_dict`` leaves them out, and so holds only
    tensors and primitives.
    """

    _state_type: ClassVar[type[State]]

    def __init__(self, params: ParamsT, penalty: Penalty | None, **defaults: Any) -> None:
        super().__init__(params, {"penalty": penalty, **defaults})

    def _solver(self) -> Solver:
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        penalty = param_group.get("penalty", self.defaults["penalty"])
        if penalty is not None:
            if not isinstance(penalty, Penalty):
                raise TypeError(f"penalty must come from torchsparse.penalties, found {penalty!r}")
            empty = torch.zeros(1, 1, device="cpu")
            self._solver().check(Problem(torch.nn.Identity(), empty, penalty))
        rate = param_group.get("lr", self.defaults.get("lr"))
        if rate is not None:
            check_number("lr", rate, allow_zero=True)
        if (rate is None) != (self.defaults.get("lr") is None):
            raise ValueError("lr must be given to the optimiser too, or to no parameter group")
        super().add_param_group(param_group)
        self.state.clear()  # the unknown has grown

    def _active(self) -> list[tuple[dict[str, Any], list[Tensor]]]:
        """The groups that have parameters to train, with those parameters."""
        groups = [(g, [p for p in g["params"] if p.requires_grad]) for g in self.param_groups]
        return [(group, parameters) for group, parameters in groups if parameters]

    def _rates(self, x: Tensor) -> Tensor | None:
        """Each entry's fixed step, or None if steps are adaptive."""
        if self.defaults.get("lr") is None:
            return None
        sizes = [(g["lr"], sum(p.numel() for p in group)) for g, group in self._active()]
        return torch.cat([x.real.new_full((1, size), rate) for rate, size in sizes], 1)

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Make one iteration, and return the first loss that the closure gave."""
        parameters = [p for _, group in self._active() for p in group]
        if not parameters:
            return None
        x = flatten(parameters)
        penalty = joined([b for g, group in self._active() for b in blocks_of(g["penalty"], group)])
        operator = ClosureOperator(parameters, closure or _missing_closure(self))
        problem = _TEMPLATE.variant(
            operator=operator,
            penalty=penalty,
            y=(zero := x.real.new_zeros(1, 1)),
            target=zero,
        )
        try:
            with trial_points():
                x = self._advance(problem, x, None if closure else gradients(parameters))
        finally:
            assign(parameters, x)  # after an error too, which may have left a trial point there
        return operator.first_loss

    def _advance(self, problem: Problem, x: Tensor, gradient: Tensor | None) -> Tensor:
        """The next parameters. ``gradient`` is given if there is no closure."""
        solver, stored = self._solver(), self.state[self.param_groups[0]["params"][0]]
        if stored and stored["x"].shape == x.shape:
            state = self._refreshed(problem, self._state_type(**stored), x)
        else:
            state = solver.init(problem, x)
        state = self._iterate(solver, problem, state)
        if not (state.error + 0 * state.x.abs().sum()).isnan():
            stored.update(vars(state))
            return state.x
        raise FloatingPointError(
            "the loss or its gradient is not finite; the parameters are left as they were. "
            "Check the model and the data, or lower lr"
        )

    def _iterate(self, solver: Solver, problem: Problem, state: Any) -> State:
        return solver.step(problem, state)

    def _refreshed(self, problem: Problem, state: Any, x: Tensor) -> State:
        """The state for this step's closure, which may see other data than the last."""
        return replace(state, x=x)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        for group in saved["param_groups"]:
            del group["penalty"]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        penalties = [group["penalty"] for group in self.param_groups]
        super().load_state_dict({**state_dict, "state": {}})
        for group, penalty in zip(self.param_groups, penalties, strict=True):
            group["penalty"] = penalty
        # The base class would cast masks and counters to the parameter's floating type.
        first = self.param_groups[0]["params"][0]
        for saved in state_dict["state"].values():
            self.state[first] = {name: v.to(first.device, copy=True) for name, v in saved.items()}


_TEMPLATE = Problem(torch.sum, torch.zeros(1, 1, device="cpu"), loss=Identity())


def _missing_closure(optimizer: SolverOptimizer) -> Closure:
    def refuse() -> Tensor:
        raise ValueError(
            f"{type(optimizer).__name__}.step needs a closure that computes the loss, calls "
            "backward and returns the loss; only ISTA, ReweightedL1 and IHT with lr do without"
        )

    return refuse
