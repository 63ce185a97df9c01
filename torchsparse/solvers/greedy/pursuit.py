"""What the greedy solvers share: scoring atoms, refitting on a support, and ending cycles."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.numerics.batch import choose, energy, per_item, total
from torchsparse.core.penalty import NO_PENALTY, clip
from torchsparse.core.problem import Problem
from torchsparse.penalties import Sparsity
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.consistency import require_match
from torchsparse.solvers.gradient.proximal import feasible
from torchsparse.solvers.newton.explicit import local_model
from torchsparse.solvers.newton.marquardt import (
    LEAST_DAMPING,
    Advance,
    marquardt_step,
    positive_metric,
)
from torchsparse.solvers.newton.subproblem import Surrogate
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting

# Supports remembered for the detection of cycles, and iterations allowed without progress.
_MEMORY = 10
# The relative fall of the misfit that counts as progress.
_PROGRESS = 1e-3
# Iterations beyond two for each atom, for exchanges and the last refit.
_SPARE_ITERATIONS = 200
# A nonlinear refit starts close to its solution, so it needs little damping.
_NONLINEAR_DAMPING = 1e-4
# Projected Newton steps on one model, to find which bounds are active.
_BOUNDED_PASSES = 3


def refit(
    problem: Problem, x: Tensor, support: Tensor, width: int | None, damping: Tensor, steps: int
) -> Advance:
    """Gauss-Newton steps on the entries of ``support``, of which there are at most ``width``."""
    surrogate = Surrogate(NO_PENALTY, problem.bounds)
    x, passes = x * support, 1 if problem.bounds is None else _BOUNDED_PASSES
    for _ in range(1 if problem.quadratic else steps):
        model = local_model(problem, x, support, width)
        advance = marquardt_step(
            problem, model, surrogate, damping, model.diagonal(), passes=passes, within=support
        )
        x, damping = advance.x, advance.damping
    return advance


def first_damping(problem: Problem, like: Tensor) -> Tensor:
    """The damping of the first refit, and the most that a new support inherits."""
    return torch.full_like(like, LEAST_DAMPING if problem.quadratic else _NONLINEAR_DAMPING)


def require_zero_feasible(solver: object, problem: Problem) -> None:
    """Refuse bounds that rule out sparse points."""
    if problem.bounds is not None and ((problem.bounds[0] > 0) | (problem.bounds[1] < 0)).any():
        raise ValueError(f"{type(solver).__name__} needs bounds that contain zero; widen them")


@dataclass(frozen=True)
class AtomScores:
    """What adding or removing each entry does to the misfit, whatever its column's scale."""

    x: Tensor
    support: Tensor
    metric: Tensor
    gain: Tensor  # of a step on that entry alone

    def saliency(self, x: Tensor) -> Tensor:
        """The cost of setting each entry of a fitted ``x`` to zero."""
        return self.metric * energy(x) / 2


@dataclass(frozen=True, kw_only=True)
class PursuitState(State):
    """``x`` is the best iterate so far, and ``current`` the latest."""

    current: Tensor
    metric: Tensor
    damping: Tensor
    seen: Tensor  # fingerprints of the latest supports
    idle: Tensor
    finishing: Tensor  # whether the search is over and only the best support is being refitted


class Pursuit(Solver[PursuitState]):
    """A search over supports: propose one, refit on it, and keep the best."""

    def __init__(
        self,
        *,
        refit_iter: int = 2,
        max_iter: int | None = None,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter or 0, tol=tol, progress=progress, callback=callback)
        self.max_iter = max_iter  # type: ignore[assignment]
        self.refit_iter = check_count("refit_iter", refit_iter)

    def iteration_limit(self, problem: Problem) -> int:
        if self.max_iter is not None:
            return self.max_iter
        return 2 * sparsity_of(problem).k + _SPARE_ITERATIONS

    def check(self, problem: Problem) -> None:
        if not isinstance(problem.penalty, Sparsity):
            raise ValueError(
                f"{type(self).__name__} needs penalties.Sparsity(k), found {problem.penalty!r}; "
                "for other penalties use torchsparse.solve"
            )
        require_match(self, problem, "prox")
        require_zero_feasible(self, problem)

    def _propose(
        self, problem: Problem, scores: AtomScores, damping: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next support, and the point from which to refit on it."""
        raise NotImplementedError

    def init(self, problem: Problem, x: Tensor) -> PursuitState:
        x = feasible(problem, x)
        model = local_model(problem, x)
        return PursuitState(
            **starting(x, model.misfit),
            current=x,
            metric=positive_metric(model.diagonal()),
            damping=first_damping(problem, model.misfit),
            seen=_fingerprint(x != 0)[:, None].repeat(1, _MEMORY),
            idle=torch.zeros_like(model.misfit),
            finishing=satisfied(problem, model.misfit),
        )

    def step(
        self, problem: Problem, state: PursuitState, tuning: Tuning = CLASSICAL
    ) -> PursuitState:
        x, penalty, eps = state.current, sparsity_of(problem), torch.finfo(state.x.dtype).eps
        model = local_model(problem, x)
        metric = state.metric if problem.quadratic else positive_metric(model.diagonal())
        move = clip(x - model.gradient / metric, problem.bounds) - x
        gain = -(model.gradient.conj() * move).real - metric * energy(move) / 2
        rounding = (8 * eps) ** 2 * (total(metric * energy(x)) + model.misfit.abs())
        gain = gain.where(gain > per_item(rounding, x), 0.0)
        always = penalty.largest(gain, 0)
        damping = state.damping.minimum(first_damping(problem, state.damping))
        support, start = self._propose(
            problem, AtomScores(x, (x != 0) | always, metric, gain), damping
        )

        support = choose(state.finishing, (state.x != 0) | always, support)
        start = choose(state.finishing, state.x, start)
        damping = choose(state.finishing, state.damping, damping)
        fit = refit(problem, start, support, penalty.k, damping, self.refit_iter)

        better = fit.misfit <= state.objective
        progress = fit.misfit < state.objective - _PROGRESS * state.objective.abs()
        grew = total(fit.x != 0) > total(state.x != 0)
        idle = (state.idle + 1) * ~(progress | (grew & better))
        mark = _fingerprint(support)
        cycle = (state.seen == mark[:, None]).any(1) & ~progress
        best = choose(better | (state.finishing & fit.accepted), fit.x, state.x)
        objective = choose(better | (state.finishing & fit.accepted), fit.misfit, state.objective)
        lost = ~total(model.gradient).isfinite()
        return replace(
            state,
            x=best,
            objective=objective,
            error=fit.error.where(state.finishing, torch.inf).masked_fill(lost, torch.nan),
            stalled=state.finishing & fit.stuck,
            current=choose(fit.misfit.isfinite(), fit.x, best),
            metric=metric,
            damping=fit.damping,
            seen=torch.cat([state.seen[:, 1:], mark[:, None]], 1),
            idle=idle,
            finishing=state.finishing | cycle | (idle >= _MEMORY) | satisfied(problem, objective),
        )


def satisfied(problem: Problem, misfit: Tensor) -> Tensor:
    """Whether the misfit is as low as a noise constraint asks."""
    return misfit <= (-torch.inf if problem.target_misfit is None else problem.target_misfit)


def sparsity_of(problem: Problem) -> Sparsity:
    """The problem's constraint, whose type ``check`` has confirmed."""
    assert isinstance(problem.penalty, Sparsity)
    return problem.penalty


def with_best_atom(problem: Problem, support: Tensor, gain: Tensor) -> Tensor:
    """The support and the one entry that gains most, if the constraint leaves room for it."""
    room = sparsity_of(problem).largest(gain.masked_fill(support, torch.inf)) & ~support
    best, index = (gain * room).flatten(1).max(1, keepdim=True)
    added = torch.zeros_like(support).flatten(1).scatter_(1, index, best > 0)
    return support | added.view(support.shape)


def _fingerprint(support: Tensor) -> Tensor:
    """An integer that differs between supports, but for a chance of about 2⁻³¹."""
    codes = torch.arange(1, support[0].numel() + 1, device=support.device)
    for _ in range(3):
        codes = (codes * codes + 48_271 * codes + 12_345) % 2_147_483_647
    return total(codes * support.flatten(1))
