"""The time that two iterative methods take to reach the same objective."""

from collections.abc import Callable
from contextlib import contextmanager

import torch

import torchsparse as ts
from benchmarks import harness
from torchsparse.solvers.choice import best_solver


class Trace:
    """The objective against the time, which leaves out that of measuring the objective."""

    def __init__(self) -> None:
        self.points: list[tuple[float, float]] = []
        self._start = harness.clock()

    @property
    def elapsed(self) -> float:
        return harness.clock() - self._start

    @contextmanager
    def _paused(self):
        now = self.elapsed
        yield now
        self._start += self.elapsed - now

    def note(self, objective: Callable[[], torch.Tensor | float]) -> None:
        with self._paused() as now, torch.no_grad():
            self.points.append((now, float(objective())))

    @property
    def least(self) -> float:
        return min(value for _, value in self.points)

    def time_to(self, level: float) -> float:
        return min((time for time, value in self.points if value <= level), default=torch.inf)


def traced(problem: ts.Problem, x0=None, max_iter: int | None = None):
    """The trace of the solver that ``solve`` picks, its result, and its whole time."""
    trace = Trace()
    solver = best_solver(problem, x0)
    solver.max_iter = max_iter or solver.max_iter
    solver.callback = lambda _, x, objective: trace.note(objective.item)
    result = solver.run(problem, x0)
    return trace, result, trace.elapsed


def race(ours: Trace, theirs: Trace, share: float) -> tuple[float, float]:
    """Each side's time to come within ``share`` of the higher of their least objectives."""
    level = (1 + share) * max(ours.least, theirs.least)
    return ours.time_to(level), theirs.time_to(level)
