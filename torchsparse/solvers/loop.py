"""The one loop: stopping, history and progress for every iterative solver."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import TypeVar

import torch
from torch import Tensor

from torchsparse.core.numerics.batch import choose
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result, Status
from torchsparse.core.runtime.progress import progress_bar
from torchsparse.solvers.state import State

S = TypeVar("S", bound=State)

# Indexed by the verdict of `_read`, where zero means that the item goes on.
_STATUS = (Status.MAX_ITER, Status.STALLED, Status.CONVERGED, Status.DIVERGED)
_CONVERGED, _DIVERGED = 2, 3
# Dropping rows copies the state, which pays once only this share of them is still open.
_OPEN_SHARE = 0.9
# The figures of a progress bar cost a further synchronisation, so they are read this seldom.
_SECONDS_BETWEEN_FIGURES = 0.5


class _Outcomes:
    """The results so far, for the whole batch, while the loop works on a part of it."""

    def __init__(self, state: State, limits: Sequence[int]) -> None:
        self.limits = limits
        self.x = state.x
        self.history = [state.objective]
        self.verdicts = [0] * len(state.x)
        self.iterations = [0] * len(state.x)
        self.items = list(range(len(state.x)))  # the item in each row of the working state
        self.open = self.items  # the rows that have not finished
        self._indices: tuple[Tensor, Tensor] | None = None

    def _tensor(self, values: list[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device="cpu").to(
            self.x.device, non_blocking=True
        )

    def record(self, x: Tensor, objective: Tensor) -> None:
        """Note the new iterate of the open rows."""
        if len(self.open) < len(self.verdicts):
            if self._indices is None:
                items = [self.items[row] for row in self.open]
                self._indices = self._tensor(self.open), self._tensor(items)
            rows, targets = self._indices
            x = self.x.index_copy(0, targets, x[rows])
            objective = self.history[-1].index_copy(0, targets, objective[rows])
        self.x = x
        self.history.append(objective)

    def close(self, verdicts: list[int], iteration: int) -> None:
        """Finish the open rows that have a verdict or have used up their iterations."""
        still, items, limits = [], self.items, self.limits
        for row in self.open:
            if verdicts[row] or iteration >= limits[items[row]]:
                self.verdicts[items[row]], self.iterations[items[row]] = verdicts[row], iteration
            else:
                still.append(row)
        if len(still) < len(self.open):
            self.open, self._indices = still, None

    def drop_finished(self, problem: Problem, state: S) -> tuple[Problem, S]:
        """Shrink the work to the open rows, if enough have finished and the problem allows it."""
        if len(self.open) <= _OPEN_SHARE * len(self.items):
            with suppress(NotImplementedError):
                index = self._tensor(self.open)
                problem, state = problem.select(index, state.x), state.select(index)
                self.items = [self.items[row] for row in self.open]
                self.open, self._indices = list(range(len(self.items))), None
        return problem, state

    def result(self) -> Result:
        return Result(
            x=self.x,
            objective=self.history[-1],
            status=tuple(_STATUS[verdict] for verdict in self.verdicts),
            iterations=self._tensor(self.iterations),
            history=torch.stack(self.history, 1),
        )


def _read(state: S, tol: float) -> tuple[list[int], S]:
    """The verdict on each row: the only host synchronisation of an iteration."""
    verdicts = state.stalled.long().masked_fill_(state.error <= tol, _CONVERGED)
    verdicts.masked_fill_(state.error.add(state.objective - state.objective).isnan(), _DIVERGED)
    needed = state.size_needed()
    if needed is None:
        return verdicts.tolist(), state
    *found, size = torch.cat([verdicts, needed.amax(0, keepdim=True)]).tolist()
    return found, state.with_size(size)


def _figures(state: State, outcomes: _Outcomes, tol: float) -> str:
    """The open items' mean objective, and their largest error if that is known."""
    rows = torch.stack([state.objective, state.error]).tolist()
    objectives, errors = ([row[i] for i in outcomes.open] for row in rows)
    text = f"objective {sum(objectives) / len(objectives):.6g}"
    if max(errors) < torch.inf:
        text += f", error {max(errors):.0e} (stops at {tol:.0e})"
    return text + f", {len(errors)} unfinished" * (len(outcomes.verdicts) > 1)


def iterate(
    step: Callable[[Problem, S], S],
    problem: Problem,
    state: S,
    *,
    max_iter: int | Sequence[int],
    tol: float,
    label: str | None = None,
    callback: Callable[[int, Tensor, Tensor], object] | None = None,
) -> Result:
    """Step until each item has met ``tol``, stalled, diverged or used up ``max_iter``.

    ``max_iter`` is one limit, or one for each item.
    An item's result is fixed when it finishes, so a batch gives what a loop over its items gives.
    """
    limits = [max_iter] * len(state.x) if isinstance(max_iter, int) else max_iter
    outcomes, most = _Outcomes(state, limits), max(limits)
    verdicts, state = _read(state, tol)
    outcomes.close(verdicts, 0)
    shown = -torch.inf
    # Few solves come near their limit, so the bar has no total and promises no time.
    with nullcontext() if label is None else progress_bar(label, True) as bar:
        for iteration in range(1, most + 1):
            if not outcomes.open:
                break
            problem, previous = outcomes.drop_finished(problem, state)
            verdicts, state = _read(step(problem, previous), tol)
            x, objective = state.x, state.objective
            if _DIVERGED in verdicts:
                finite = objective.isfinite() & x.flatten(1).isfinite().all(1)
                x = choose(finite, x, previous.x)
                objective = choose(finite, objective, previous.objective)
            outcomes.record(x, objective)
            outcomes.close(verdicts, iteration)
            if callback is not None:
                callback(iteration, outcomes.x, outcomes.history[-1])
            if bar is not None:
                if outcomes.open and time.monotonic() - shown >= _SECONDS_BETWEEN_FIGURES:
                    bar.set_postfix_str(_figures(state, outcomes, tol))
                    shown = time.monotonic()
                bar.update()
    return outcomes.result()
