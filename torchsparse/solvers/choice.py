"""Picks the local solver that suits a problem."""

from collections.abc import Callable
from functools import cache
from typing import Any

from torch import Tensor, nn

from torchsparse.core.derivatives.shortcuts import is_plain
from torchsparse.core.loss import BARE
from torchsparse.core.numerics.batch import real_size
from torchsparse.core.problem import Problem
from torchsparse.core.trial import solving
from torchsparse.penalties import L0, L1, Denoiser, Sparsity
from torchsparse.solvers.base import Solver, check_problem
from torchsparse.solvers.consistency import matches
from torchsparse.solvers.convex.active_set import ActiveSet
from torchsparse.solvers.convex.coordinate.design import has_matrix, is_stack
from torchsparse.solvers.convex.coordinate.solver import CoordinateDescent
from torchsparse.solvers.convex.splitting import tight
from torchsparse.solvers.convex.splitting.primal_dual import PrimalDual
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.iht import IHT
from torchsparse.solvers.gradient.lbfgs import LBFGS
from torchsparse.solvers.newton.background import background_term
from torchsparse.solvers.newton.gauss_newton import GaussNewton
from torchsparse.solvers.newton.linear_solvers import suits_direct
from torchsparse.solvers.newton.quadratic import is_small
from torchsparse.solvers.plug_and_play import PlugAndPlay

# A solution with no zeros and no bounds needs the whole Gram matrix, which pays up to this size.
_DENSE_UNKNOWNS = 512
# More items than this, with different matrices of fewer entries, are faster together in torch.
_MANY_ITEMS, _FEW_ENTRIES = 256, 2**12


def _prefers_coordinates(problem: Problem, x: Tensor) -> bool:
    batch = x.shape[0]
    rows, columns = problem.y.numel() // batch, x.numel() // batch
    if is_plain(problem.operator, nn.Identity) and problem.simple:
        return False
    if problem.bounds is None and not isinstance(problem.penalty, L1):
        # The shortest exact fit of a wide matrix takes one decomposition for each item.
        wide = columns > rows and problem.penalty is None and not problem.terms
        if (wide and batch > _MANY_ITEMS) or columns > _DENSE_UNKNOWNS:
            return False
    if batch > _MANY_ITEMS and rows * columns < _FEW_ENTRIES:
        one_matrix = has_matrix(problem) and not is_stack(problem.operator)
        if not one_matrix or problem.data_weights is not None:
            return False
    return CoordinateDescent.suits(problem, x)


def _prefers_gradients(problem: Problem, x: Tensor) -> bool:
    """Whether the problem is large, and a Gauss-Newton model holds over too short a step.

    Kinks, bounds and a loss of a nonlinear model all cut that step short, and the conjugate
    gradients that found it are then wasted. Terms with a structure of their own repay them.
    """
    if real_size(x) <= _DENSE_UNKNOWNS or not LBFGS.takes(problem, x.is_complex()):
        return False
    rough = not problem.linear and (problem.bounds is not None or not problem.squares)
    if problem.regularizer._is_ridge() and not rough:
        return False
    trajectory = any(getattr(term.operator, "time_blocks", None) for term in problem.terms)
    return not (trajectory or background_term(problem) or suits_direct(problem, x))


def best_solver(problem: Problem, x0: Any = None, *, progress: bool = False) -> Solver:
    """The solver that :func:`solve` uses."""
    check_problem(problem)
    return _best_kind(problem.posed(x0), x0)(progress=progress)


def shared_solver(problem: Problem, x0: Any, progress: bool) -> Solver:
    """``best_solver`` for a posed problem, as an instance that the caller must not change."""
    kind: Callable[..., Solver] = _best_kind(problem, x0)
    return _default(kind, progress)


@cache
def _default(kind: Callable[..., Solver], progress: bool) -> Solver:
    """Solvers hold no state, and building a module takes as long as a small solve."""
    return kind(progress=progress)


def _best_kind(problem: Problem, x0: Any) -> type[Solver]:
    if isinstance(problem.penalty, Denoiser):
        return PlugAndPlay
    if problem.penalized_terms:
        return PrimalDual
    penalty, x = problem.regularizer, problem.start(x0)
    kind: type[Solver] = GaussNewton
    if isinstance(penalty, L0 | Sparsity):
        kind = IHT
    elif _prefers_coordinates(problem, x):
        kind = CoordinateDescent
    elif ActiveSet.suits(problem, x):
        kind = ActiveSet
    elif not (penalty.has_majorizer and matches(problem, "majorizer")):
        kind = FISTA
    elif any(term.loss is BARE for term in problem.terms) and not suits_direct(problem, x):
        kind = LBFGS if LBFGS.takes(problem, x.is_complex()) else FISTA
    elif problem.penalty is not None and penalty.convex and problem.linear:
        if not is_small(real_size(problem.y), real_size(x)):
            with solving(problem.y):
                kind = FISTA if tight.projection(problem, x) is None else PrimalDual
    elif _prefers_gradients(problem, x):
        kind = LBFGS
    return kind
