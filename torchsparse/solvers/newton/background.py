"""Linear solves that exploit a background term ``||x - x_b||²_B``."""

from functools import cached_property

import torch
from torch import Tensor, nn

from torchsparse.core.covariance import Diagonal
from torchsparse.core.derivatives.linearization import Operator
from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import BARE
from torchsparse.core.numerics.batch import cast, choose, dot, per_item, ratio, standard_normal
from torchsparse.core.numerics.linalg import conjugate_gradient
from torchsparse.core.problem import Problem
from torchsparse.core.term import Term
from torchsparse.solvers.newton.quadratic import Model


def background_term(problem: Problem) -> Term | None:
    """The first smooth term on the whole unknown itself, if there is one."""
    for term in problem.smooth_terms:
        if is_plain(term.operator, nn.Identity) and term.observed is None and term.loss is None:
            return term
    return None


class BackgroundModel(Model):
    """Conjugate gradients preconditioned by ``B``: the control-variable transform of 4D-Var.

    The damping is a multiple of ``B⁻¹``, so the count of steps does not grow with the grid.
    """

    def __init__(self, problem: Problem, x: Tensor, cg_iter: int, background: Term) -> None:
        super().__init__(problem, x, cg_iter)
        factor = background.factor(x)
        assert factor is not None
        self._factor = factor
        self.preconditioner = factor.multiply

    def newton_step(self, damping: Tensor, metric: Tensor, free: Tensor | None = None) -> Tensor:
        factor, share = self._factor, 2 * per_item(damping, self.x)

        def system(d: Tensor) -> Tensor:
            return self.apply(d) + share * factor.whiten_adjoint(factor.whiten(d))

        return self._iterate(system, -self.gradient, self.inverse(share, None, metric))


class DataSpace:
    """The system ``(R + G B Gᵀ) μ = d`` for the multipliers ``μ`` of the observations.

    ``G`` is the Jacobian at ``x`` of everything but the background, and ``R`` is two over the
    curvature of the cost. ``B`` is only multiplied, so it may be singular or have no factor.
    """

    def __init__(
        self, problem: Problem, x: Tensor, preconditioner: Operator | None, method: str
    ) -> None:
        term = background_term(problem)
        smooth = any(other.loss is BARE for other in problem.terms)
        if term is None or smooth or problem.penalty is not None or problem.bounds is not None:
            raise ValueError(
                f"{method} needs a background, Term(nn.Identity(), mean, covariance=B), and takes "
                "no penalty or bounds; use torchsparse.solve"
            )
        self.covariance = term.covariance or Diagonal(1.0)
        self.multiply: Operator = self.covariance
        self.mean = torch.zeros_like(x) if term.y is None else cast(term.y, x).expand(x.shape)
        self.rest = problem.variant(terms=tuple(t for t in problem.terms if t is not term))
        self.local = self.rest.linearize(x)
        self._precision = self.rest.curvature(self.local.value) / 2
        self._observed = self._precision > 0
        self._noise = ratio(torch.ones_like(self._precision), self._precision)
        self._preconditioner = preconditioner or self._precision.mul

    @cached_property
    def innovation(self) -> Tensor:
        """``y - h(x)``, or for another loss the Newton step of each prediction."""
        return -self.rest.slope(self.local.value) * self._noise / 2

    def precondition(self, v: Tensor) -> Tensor:
        """An approximation of the inverse."""
        return self._preconditioner(v) * self._observed

    def observe(self, d: Tensor) -> Tensor:
        """``G d``, with zero where nothing is observed."""
        return self.local.jvp(d).where(self._observed, 0.0)

    def increment(self, multipliers: Tensor) -> Tensor:
        """``B Gᵀ μ``."""
        return self.multiply(self.local.vjp(multipliers))

    def apply(self, multipliers: Tensor, share: Tensor | float = 1.0) -> Tensor:
        """``(R + share · G B Gᵀ) μ``."""
        image = share * self.observe(self.increment(multipliers))
        return image.addcmul(self._noise, multipliers)

    def solve(
        self,
        b: Tensor,
        start: Tensor | None,
        iterations: int,
        tol: float | None,
        share: Tensor | float = 1.0,
    ) -> Tensor:
        """``μ``, to a residual of ``tol`` times that of zero; ``start`` is used if it is closer."""
        first, relative = torch.zeros_like(b), b.real.new_ones(len(b))
        if start is not None:
            start = start * self._observed
            left = b - self.apply(start, share)
            remaining = self.relative_size(left, b)
            closer = remaining < 1
            first, b = choose(closer, start, first), choose(closer, left, b)
            relative = remaining.where(closer, 1.0).clamp(min=torch.finfo(b.dtype).eps)
        return first + conjugate_gradient(
            lambda v: self.apply(v, share),
            b,
            iterations=iterations,
            precondition=self.precondition,
            tol=(tol or 0.0) / relative,
            early_exit=tol is not None,
        )

    def residual(self, b: Tensor, multipliers: Tensor, increment: Tensor) -> Tensor:
        """``b - (R + G B Gᵀ) μ``, given the increment of ``μ``."""
        return b - self.observe(increment) - self._noise * multipliers

    def relative_size(self, residual: Tensor, b: Tensor) -> Tensor:
        """The norm of a residual over that of ``b``, both in the preconditioner's metric."""
        return ratio(
            dot(residual, self.precondition(residual)), dot(b, self.precondition(b))
        ).sqrt()

    def draw(self, count: int, generator: torch.Generator, iterations: int, tol: float) -> Tensor:
        """Errors of the analysis: a draw of the background's error, less its analysis from noise.

        An item whose residual stays above ten times ``tol`` gets NaN.
        """
        x, draws = self.mean, []
        for _ in range(count):
            prior = self.covariance.sample_like(x, generator)
            noise = self._noise.sqrt() * standard_normal(self.local.value, generator)
            b = self.observe(prior) + noise
            multipliers = self.solve(b, None, iterations, tol)
            increment = self.increment(multipliers)
            short = self.relative_size(self.residual(b, multipliers, increment), b) > 10 * tol
            draws.append((prior - increment).masked_fill(per_item(short, x), torch.nan))
        return torch.stack(draws)


class DataSpaceModel(Model):
    """The Gauss-Newton step from the multipliers, with a multiple of ``B⁻¹`` as the damping."""

    def __init__(self, problem: Problem, x: Tensor, cg_iter: int, system: DataSpace) -> None:
        super().__init__(problem, x, cg_iter)
        self._system = system

    def newton_step(self, damping: Tensor, metric: Tensor, free: Tensor | None = None) -> Tensor:
        system, share = self._system, 1 / (1 + damping)
        back = per_item(share, self.x) * (system.mean - self.x)
        b = system.innovation - system.observe(back)
        # At the solution the multipliers are these, so successive solves refine each other.
        guess = -system.rest.slope(system.local.value) / 2
        # A tolerance relative to b would end that refinement, so an early exit waits for rounding.
        tol = None if self.cg_tol is None else torch.finfo(b.dtype).eps
        multipliers = system.solve(b, guess, self._cg_iter, tol, per_item(share, b))
        return back + per_item(share, self.x) * system.increment(multipliers)
