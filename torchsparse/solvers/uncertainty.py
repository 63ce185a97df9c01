"""Error bars: the Gaussian approximation of the posterior at a solution."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse.core.checks import check_count
from torchsparse.core.derivatives.linearization import Operator, linearize
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.core.numerics.batch import as_real, energy, norm, standard_normal, total
from torchsparse.core.penalty import Penalty, free_entries
from torchsparse.core.problem import Problem
from torchsparse.core.result import Result
from torchsparse.core.runtime.notices import warn
from torchsparse.core.trial import solving
from torchsparse.core.unknown import Unpacking
from torchsparse.solvers.base import check_problem, check_valued
from torchsparse.solvers.newton.background import background_term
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
# Without a matrix, it is so if this share of a random vector survives the inverse of H times H.
_UNSEEN, _GUARD = 1e-3, 10
# Each pass squares what is left of an undetermined direction in a draw.
_FILTER_PASSES = 3
# The model counts as the same if a product with H is, to this share.
_UNCHANGED = 1e-4


class Posterior:
    """A Gaussian around a solution, as :func:`torchsparse.posterior` gives it.

    Attributes:
        mean: The solution, ``(batch, *shape)``. With named unknowns it is a dict, as ``std`` and
            the draws are.
    """

    def __init__(
        self, problem: Problem, x: Tensor, linear_solver: LinearSolver | None, samples: int
    ) -> None:
        self._problem, self._solver, self._samples = problem, linear_solver, samples
        self._x, penalty = x, problem.regularizer
        self.mean = self._named(x.clone())
        self._free = free_entries(penalty, x, problem.bounds)
        self._ridge = torch.zeros_like(x.real)
        if penalty.has_majorizer:  # the part of its slope that grows with x, as that of L2 does
            self._ridge = (
                penalty.majorizer(self._ridge + 1) - penalty.majorizer(self._ridge)
            ).relu()
        # J is -2 log p for real noise, and -log p for circular complex noise of the same variance.
        self._temperature = 1.0 if problem.y.is_complex() else 2.0
        if self._direct:
            self._model.diagonal()  # forms the matrix, which no later edit of the model reaches
        self._fingerprint = self._probe()

    def _named(self, values: Tensor, spread: bool = False) -> Any:
        """By name, if the unknowns have names. A ``spread`` joins the two of a complex entry."""
        if self._problem.space is None:
            return values
        parts = self._problem.space.unpack(values)
        return {n: v.abs() if spread and v.is_complex() else v for n, v in parts.items()}

    def _probe(self) -> Any:
        """One product with ``H``, if the posterior has to use the model again."""
        if self._direct:
            return None
        v = standard_normal(self._x, torch.Generator().manual_seed(0))
        if self._in_data_space:  # the background may have no inverse
            assert isinstance(self._solver, ConjugateGradient)
            system = self._solver.data_space(self._problem, self._x)
            return system.apply(system.observe(v))
        return Model(self._problem, self._x).apply(v) + self._model.apply(v)

    def _require_same_model(self) -> None:
        then, now = self._fingerprint, self._probe()
        if then is not None and (norm(now - then) > _UNCHANGED * norm(then)).any():
            raise RuntimeError(
                "the model or its noise has changed since this posterior was made, and it is too "
                "large to have been kept; read std or draw samples before the change"
            )

    @cached_property
    def _model(self) -> Model:
        problem, x = self._problem, self._x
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

    @property
    def _direct(self) -> bool:
        return not self._in_data_space and self._model.direct

    def _errors(self, count: int, generator: torch.Generator) -> Tensor:
        self._require_same_model()
        if self._in_data_space:
            solver = self._solver
            assert isinstance(solver, ConjugateGradient)
            system = solver.data_space(self._problem, self._x)
            return system.draw(count, generator, solver.iterations, solver.tol or _CG_TOL)
        draws = self._model.draw(count, generator, self._shift(), self._free)
        return math.sqrt(self._temperature) * (self._determined(draws) if self._direct else draws)

    def _determined(self, draws: Tensor) -> Tensor:
        """The draws without the directions that only the guard holds, such as a global phase.

        The guard's share ``s`` of the precision is near one along those, and near zero along the
        others. Each pass multiplies a draw by ``1 - 3 s² + 2 s³``.
        """
        shift = self._shift()
        guard = shift - self._ridge
        if not ((guard * energy(draws)).flatten(2).sum(2) > _UNSEEN).any():
            return draws
        inverse = self._model.inverse(shift, self._free, self._model.diagonal())

        def without(d: Tensor) -> Tensor:
            for _ in range(_FILTER_PASSES):
                twice = inverse(guard * inverse(guard * d))
                d = d - 3 * twice + 2 * inverse(guard * twice)
            return d

        return torch.stack([*map(without, draws)])

    @cached_property
    def std(self) -> Any:
        """The standard error of each entry, shaped as ``mean``.

        It is zero off the support and at a bound, and infinite where the problem leaves the entry
        undetermined. For a complex entry it is the root of the mean squared modulus of the error.
        """
        with solving(self._x):
            if not self._direct:
                std = self._sampled_std(lambda errors: errors)
                return self._named(std.masked_fill(self._unseen() != 0, torch.inf), spread=True)
            first, second = (self._model.variance(self._shift(n), self._free) for n in (1, 2))
            assert first is not None
            assert second is not None
            # Extrapolating to no ridge removes its bias to first order.
            variance = (2 * first - second).masked_fill(
                first - second > _SENSITIVE * first, torch.inf
            )
            return self._named(_checked(self._temperature * variance, 0).sqrt(), spread=True)

    def _unseen(self) -> Tensor:
        """A random direction along which ``H`` vanishes, which matrix-free draws leave out."""
        if self._in_data_space or background_term(self._problem) is not None:
            return torch.zeros_like(self._x)
        model, generator = self._model, torch.Generator().manual_seed(0)
        diagonal = positive_metric(model.diagonal() + self._ridge)
        v = standard_normal(self._x, generator) * self._free * diagonal.rsqrt()
        # The shift keeps rounding errors from growing along those directions.
        shift = self._ridge + _GUARD * torch.finfo(v.dtype).eps * diagonal
        for _ in range(2):  # the second pass takes what conjugate gradients left of the others
            v = v - model.solve(model.apply(v) + self._ridge * v, shift, self._free, diagonal, None)
        return v * (v.abs() * diagonal.sqrt() > _UNSEEN)

    def std_of(self, operator: Operator) -> Tensor:
        """The standard errors of ``operator(x)``, such as a forecast, linearised at the mean."""
        with solving(self._x):
            space = self._problem.space
            local = linearize(
                Unpacking(operator, space) if space else operator, self._x, self._problem.bounds
            )
            if self._in_data_space or not isinstance(self._model, ExplicitModel):
                std = self._sampled_std(lambda errors: torch.stack([*map(local.jvp, errors)]))
                unseen = local.jvp(self._unseen()).abs() if not self._direct else 0 * std
                return std.masked_fill(unseen > _UNSEEN * std, torch.inf)
            directions = self._model.root(self._shift(), self._free)
            return _checked(self._temperature * energy(local.jvp_many(directions)).sum(1), 0).sqrt()

    def _sampled_std(self, image: Operator) -> Tensor:
        generator, variance = torch.Generator().manual_seed(0), self._ridge.new_zeros(())
        for done in range(0, self._samples, _CHUNK):
            errors = self._errors(min(_CHUNK, self._samples - done), generator)
            variance = variance + energy(image(errors)).sum(0) / self._samples
        return _checked(variance, 0).sqrt()

    def sample(self, count: int, seed: int = 0) -> Any:
        """``(count, batch, *shape)`` draws. They may lie outside the problem's bounds.

        They do not move along a direction that the problem leaves free, such as a global phase.
        ``std`` is infinite for the entries that it touches.
        """
        generator = torch.Generator().manual_seed(check_count("seed", seed, minimum=0))
        with solving(self._x):
            errors = self._errors(check_count("count", count), generator)
            return self._named(self._x + _checked(errors, 1))


def _checked(values: Tensor, batch_axis: int) -> Tensor:
    failed = values.transpose(0, batch_axis).flatten(1).isnan().any(1)
    if count := int(failed.sum()):
        warn(
            f"The posterior's linear solve failed for {count} of {len(failed)} items, which get "
            "NaN. Add a background term if the data leave the unknown undetermined; otherwise use "
            "float64, or a linear_solver with more iterations or a preconditioner.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return values


def posterior(
    problem: Problem,
    result: Any,
    *,
    linear_solver: LinearSolver | None = None,
    samples: int = 128,
) -> Posterior:
    """The Gaussian with mean ``result.x`` and covariance ``(Σ Dgᵀ C⁻¹ Dg)⁻¹``, over data and terms.

    It is exact for a linear Gaussian problem, and Laplace's approximation otherwise. The problem
    must state its noise, by ``noise``, ``covariance`` or a ``Likelihood``. ``L2`` counts as a
    Gaussian prior, and a smooth penalty adds its Hessian. Under a sparse penalty or bounds it is
    conditional on the support and on the entries at a bound, and leaves out the doubt about those.

    Up to 4,096 free entries the covariance is formed. Beyond that each draw is a matrix-free solve
    with perturbed data, and ``std`` has a relative error of ``1 / sqrt(2 samples)``.

    Args:
        problem: What was solved. It may have no term with a penalty.
        result: Its solution, as a ``Result``, a tensor, or a dict of named unknowns.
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
    x0 = result.x if isinstance(result, Result) else result
    with solving(problem.y):
        problem = problem.posed(x0)
        check_valued("posterior", problem)
        sums = any(
            part.convex and part.constraint
            for part in problem.regularizer.modules()
            if isinstance(part, Penalty)
        )
        if problem.penalized_terms or sums:
            raise ValueError(
                "posterior does not take terms with a penalty, such as TV, or a Simplex, since no "
                "Gaussian describes them; use a sum of squares or a smooth penalty in their place"
            )
        x = problem.start(x0).detach().clone()
        return Posterior(problem, x, linear_solver, check_count("samples", samples))
