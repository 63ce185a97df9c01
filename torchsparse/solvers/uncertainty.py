"""Error bars: the Gaussian approximation of the posterior at a solution."""

import math
import warnings
from functools import cached_property

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.linearization import Operator, linearize
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import as_real, energy, total
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.trial import solving
from torchsparse.penalties import L2
from torchsparse.solvers.base import check_problem
from torchsparse.solvers.newton.explicit import ExplicitModel, SupportModel
from torchsparse.solvers.newton.linear_solvers import ConjugateGradient, LinearSolver, rows_of
from torchsparse.solvers.newton.marquardt import positive_metric
from torchsparse.solvers.newton.quadratic import Model

# The most unknowns and Jacobian entries of one item for which the exact covariance is formed.
_EXACT_UNKNOWNS, _EXACT_ENTRIES = 4096, 2**25
# The default conjugate gradients. Their error lowers the variance of the least determined modes.
_CG_STEPS, _CG_TOL = 2000, 1e-5
# Draws that are held at a time while a variance is estimated.
_CHUNK = 16
# An entry is undetermined if its variance depends this much on the ridge that guards the solve.
_SENSITIVE = 0.1


class Posterior:
    """A Gaussian around a solution, as :func:`torchsparse.posterior` gives it.

    Attributes:
        mean: The solution, ``(batch, *shape)``.
    """

    def __init__(
        self, problem: Problem, x: Tensor, linear_solver: LinearSolver | None, samples: int
    ) -> None:
        self.mean = x
        self._problem, self._solver, self._samples = problem.frozen(), linear_solver, samples
        penalty = problem.regularizer
        self._free = (penalty.magnitude(x) > 0) | penalty.unpenalized(x)
        for bound in problem.bounds or ():
            self._free = self._free & (x != bound)
        self._ridge = torch.zeros_like(x.real)
        if isinstance(penalty, L2):
            self._ridge = penalty.majorizer(torch.ones_like(x.real))
        # J is -2 log p for real noise, and -log p for circular complex noise of the same variance.
        self._temperature = 1.0 if problem.y.is_complex() else 2.0

    @cached_property
    def _model(self) -> Model:
        problem, x = self._problem, self.mean
        if self._solver is not None:
            model = self._solver.model(problem, x)
            self._solver.verify(model)
            return model
        width = max(1, int(total(self._free).max()))
        columns, size = width * (1 + x.is_complex()), as_real(x).shape[1]
        if columns > _EXACT_UNKNOWNS or columns * (rows_of(problem, x) + size) > _EXACT_ENTRIES:
            return ConjugateGradient(_CG_STEPS, tol=_CG_TOL).model(problem, x)
        if columns < size:
            return SupportModel(problem, x, self._free, width)
        return ExplicitModel(problem, x)

    def _shift(self, guards: float = 1.0) -> Tensor:
        """The prior's curvature, and for a direct solve a ridge at the level of rounding."""
        if not self._model.direct:
            return self._ridge
        guard = guards * self._model.least_damping * positive_metric(self._model.diagonal())
        return self._ridge + guard

    @property
    def _in_data_space(self) -> bool:
        return isinstance(self._solver, ConjugateGradient) and self._solver.space == "data"

    def _errors(self, count: int, generator: torch.Generator) -> Tensor:
        if self._in_data_space:
            solver = self._solver
            assert isinstance(solver, ConjugateGradient)
            system = solver.data_space(self._problem, self.mean)
            return system.draw(count, generator, solver.iterations, solver.tol or _CG_TOL)
        draws = self._model.draw(count, generator, self._shift(), self._free)
        return math.sqrt(self._temperature) * draws

    @cached_property
    def std(self) -> Tensor:
        """The standard error of each entry, shaped as ``mean``.

        It is zero off the support and at a bound, and infinite where the problem leaves the entry
        undetermined. For a complex entry it is the root of the mean squared modulus of the error.
        """
        with solving(self.mean):
            if self._in_data_space or not self._model.direct:
                return self._sampled_std(lambda errors: errors)
            first, second = (self._model.variance(self._shift(n), self._free) for n in (1, 2))
            assert first is not None
            assert second is not None
            # Extrapolating to no ridge removes its bias to first order.
            variance = (2 * first - second).masked_fill(
                first - second > _SENSITIVE * first, torch.inf
            )
            return _checked(self._temperature * variance, 0).sqrt()

    def std_of(self, operator: Operator) -> Tensor:
        """The standard errors of ``operator(x)``, such as a forecast, linearised at the mean."""
        with solving(self.mean):
            local = linearize(operator, self.mean)
            if self._in_data_space or not isinstance(self._model, ExplicitModel):
                return self._sampled_std(lambda errors: torch.stack([*map(local.jvp, errors)]))
            directions = self._model.root(self._shift(), self._free)
            return _checked(self._temperature * energy(local.jvp_many(directions)).sum(1), 0).sqrt()

    def _sampled_std(self, image: Operator) -> Tensor:
        generator, variance = torch.Generator().manual_seed(0), self._ridge.new_zeros(())
        for done in range(0, self._samples, _CHUNK):
            errors = self._errors(min(_CHUNK, self._samples - done), generator)
            variance = variance + energy(image(errors)).sum(0) / self._samples
        return _checked(variance, 0).sqrt()

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """``(count, batch, *shape)`` draws. They may lie outside the problem's bounds."""
        generator = torch.Generator().manual_seed(check_count("seed", seed, minimum=0))
        with solving(self.mean):
            return self.mean + _checked(self._errors(check_count("count", count), generator), 1)


def _checked(values: Tensor, batch_axis: int) -> Tensor:
    failed = values.transpose(0, batch_axis).flatten(1).isnan().any(1)
    if count := int(failed.sum()):
        warnings.warn(
            f"The posterior's linear solve failed for {count} of {len(failed)} items, which get "
            "NaN. Add a background term if the data leave the unknown undetermined; otherwise use "
            "float64, or a linear_solver with more iterations or a preconditioner.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return values


def posterior(
    problem: Problem,
    result: Result | Tensor,
    *,
    linear_solver: LinearSolver | None = None,
    samples: int = 128,
) -> Posterior:
    """The Gaussian with mean ``result.x`` and covariance ``(Σ Dgᵀ C⁻¹ Dg)⁻¹``, over data and terms.

    It is exact for a linear Gaussian problem, and Laplace's approximation otherwise. The problem
    must state its noise, by ``covariance`` or by ``weights`` that are inverse variances. ``L2``
    counts as a Gaussian prior. Under a sparse penalty or bounds it is conditional on the support
    and on the entries at a bound, and so leaves out the doubt about those.

    Up to 4,096 free entries the covariance is formed. Beyond that each draw is a matrix-free solve
    with perturbed data, and ``std`` has a relative error of ``1 / sqrt(2 samples)``.

    Args:
        problem: What was solved. It may have no term with a penalty.
        result: Its solution, as a ``Result`` or a tensor.
        linear_solver: As for ``GaussNewton``; ``BlockTridiagonal`` is exact at any length.
        samples: The draws behind a matrix-free ``std``.

    Example:
        >>> import torchsparse as ts
        >>> prior = ts.Term(torch.nn.Identity(), covariance=9.0)
        >>> y = torch.tensor([[5.0]])
        >>> problem = ts.Problem(torch.nn.Identity(), y, covariance=16.0, terms=[prior])
        >>> posterior(problem, ts.solve(problem)).std
        tensor([[2.4000]])
    """
    check_problem(problem)
    if problem.penalized_terms:
        raise ValueError(
            "posterior does not take terms with a penalty, such as TV, since no Gaussian "
            "describes their kinks; use a sum of squares in their place"
        )
    x = problem.start(result.x if isinstance(result, Result) else result).detach()
    return Posterior(problem, x, linear_solver, check_count("samples", samples))
