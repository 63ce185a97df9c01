"""ADMM with a denoiser in the place of the proximal map."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.numerics.batch import dot, norm, per_item, real_size
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.penalties.denoiser import Denoiser
from torchsparse.penalties.levelled import UNSEEN, damped_step, local_model, shortened
from torchsparse.solvers.base import Callback, Solver
from torchsparse.solvers.state import CLASSICAL, State, Tuning, starting

# At the first step, what the data leave unmeasured counts as noise of this many times the contrast.
_FIRST = 4.0
# The denoiser has its full weight once the data measure this share of the directions. Both were
# chosen on blurs, masks and spectra of photographs other than those that are scored.
_FULL_SHARE = 0.75
_TOL = 0.02


@dataclass(frozen=True, kw_only=True)
class PlugAndPlayState(State):
    """The denoiser's output ``x``, what it ``removed`` from its input, and the steps so far."""

    removed: Tensor
    count: Tensor


def schedule(prior: Denoiser, like: Tensor, ahead: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Each item's ``σ`` and ``ρ``, while this share of the annealing is still ``ahead``."""
    noise, share, contrast, unit = prior._found(like)
    first, last = (
        (share * noise.square() + (1 - share) * (factor * contrast) ** 2).sqrt()
        for factor in (_FIRST, UNSEEN)
    )
    last = last if prior.level is None else torch.full_like(last, prior.level)
    sigma = last * (first / last).clamp(min=1) ** ahead
    strength = prior.weight * (share / _FULL_SHARE).clamp(max=1).sqrt()
    return sigma, 2 * strength * unit / sigma.square()


class PlugAndPlay(Solver[PlugAndPlayState]):
    """Plug-and-play ADMM, for ``penalties.Denoiser`` with any model, loss, smooth terms and bounds.

    With ``f`` the smooth part of the objective and ``D`` the denoiser, an iteration is
    ``z ← argmin f(z) + ρ ||z - x + u||² / 2``, by one Gauss-Newton step from ``x``, and then
    ``x ← clip D(z + u, σ)`` and ``u ← u + z - x``. Its fixed points have ``x = D(x - ∇f(x) / ρ)``.

    ``σ`` falls geometrically to ``√(κ s² + (1 - κ) (c / 4)²)``, and ``ρ`` is
    ``2 weight √min(1, 4κ / 3) / σ²``. Here ``s`` is the noise over the operator's gain, ``κ`` the
    share of the directions that the data measure, and ``c`` the image's contrast. For denoising,
    the fixed point is thus ``D(y, noise)``. An item is ``converged`` once, at that last level,
    neither step moves it by more than ``tol · σ`` in RMS. Nothing is minimised: ``objective`` is
    the misfit, and may rise.

    Args:
        steps: The iterations over which ``σ`` falls. To unroll the solver, keep it below the depth.
        cg_iter: Conjugate-gradient steps in each Gauss-Newton step.
        tol: 0.02 by default.
        max_iter, progress, callback: As for :class:`Solver`.

    Example:
        >>> import torchsparse as ts
        >>> wiener = Denoiser(lambda x, sigma: x / (1 + sigma**2))
        >>> y = torch.tensor([[4.0, -2.0]])
        >>> problem = ts.Problem(torch.nn.Identity(), y, wiener, noise=1.0)
        >>> PlugAndPlay(tol=1e-4)(problem).x.round(decimals=2)
        tensor([[ 2., -1.]])
    """

    _descends = False

    def __init__(
        self,
        *,
        steps: int = 16,
        cg_iter: int = 8,
        max_iter: int = 100,
        tol: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> None:
        super().__init__(max_iter=max_iter, tol=tol, progress=progress, callback=callback)
        self.steps, self.cg_iter = check_count("steps", steps), check_count("cg_iter", cg_iter)

    def admit(self, problem: Problem) -> None:
        if not isinstance(problem.penalty, Denoiser) or problem.penalized_terms:
            raise ValueError(
                "PlugAndPlay takes one unknown with penalties.Denoiser, and no term with a kink; "
                "for named unknowns or such terms, use learned.pretrained('ridge')"
            )

    def tolerance(self, dtype: torch.dtype) -> float:
        return _TOL if self.tol is None else self.tol

    def is_exact(self, problem: Problem, x0: Tensor, result: Result) -> bool:
        return True

    def init(self, problem: Problem, x: Tensor) -> PlugAndPlayState:
        cost = problem.cost(problem.predict(x))
        return PlugAndPlayState(
            **starting(x, cost), removed=torch.zeros_like(x), count=torch.zeros_like(cost)
        )

    def step(
        self, problem: Problem, state: PlugAndPlayState, tuning: Tuning = CLASSICAL
    ) -> PlugAndPlayState:
        prior, x, removed = problem.penalty, state.x, state.removed
        assert isinstance(prior, Denoiser)
        sigma, rho = schedule(prior, x, (1 - state.count / self.steps).relu())
        rho = per_item(rho, x) / tuning.step

        def pull(z: Tensor) -> Tensor:
            return dot(z - x + removed, rho * (z - x + removed)) / 2

        cost, gradient, hessian = local_model(problem, x)
        if tuning.gradient is not None:
            gradient = tuning.gradient(problem, x, gradient)
        move = damped_step(hessian, rho, -gradient - rho * removed, self.cg_iter)
        noisy = x + shortened(problem, x, move, cost, pull) + removed
        step = per_item(sigma.square(), x) / (2 * prior.weight) * tuning.threshold
        denoised = prior.prox(noisy, step, problem.bounds)
        denoised = denoised if tuning.prox is None else tuning.prox(noisy, denoised)
        with torch.no_grad():
            # The whole move counts, so that a line search that fails is not taken for convergence.
            error = norm(move).maximum(norm(denoised - x)) / (real_size(x) ** 0.5 * sigma)
            annealing = sigma > (1 + _TOL) * schedule(prior, x)[0]
        return replace(
            state,
            x=denoised,
            objective=problem.cost(problem.predict(denoised)),
            error=error.masked_fill(annealing & ~error.isnan(), torch.inf),
            removed=noisy - denoised,
            count=state.count + 1,
        )
