"""Local solvers. Each is a module, called as ``solver(problem, x0=None) -> Result``."""

from torchsparse.core.numerics.damping import Damping
from torchsparse.solvers.base import Solver
from torchsparse.solvers.convex.active_set import ActiveSet
from torchsparse.solvers.convex.basis_pursuit import basis_pursuit
from torchsparse.solvers.convex.coordinate.solver import CoordinateDescent
from torchsparse.solvers.convex.splitting.primal_dual import PrimalDual
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.iht import IHT
from torchsparse.solvers.gradient.ista import ISTA
from torchsparse.solvers.gradient.lbfgs import LBFGS
from torchsparse.solvers.gradient.reweighted import ReweightedL1
from torchsparse.solvers.greedy.cosamp import CoSaMP
from torchsparse.solvers.greedy.matching_pursuit import MatchingPursuit
from torchsparse.solvers.greedy.omp import OMP
from torchsparse.solvers.greedy.sparsest import sparsest
from torchsparse.solvers.newton.continuation import Continuation
from torchsparse.solvers.newton.gauss_newton import GaussNewton
from torchsparse.solvers.newton.interpolation import optimal_interpolation
from torchsparse.solvers.newton.linear_solvers import (
    BlockTridiagonal,
    ConjugateGradient,
    Direct,
    LinearSolver,
)
from torchsparse.solvers.plug_and_play import PlugAndPlay
from torchsparse.solvers.regularization.selection import Selection, discrepancy
from torchsparse.solvers.regularization.validation import held_out
from torchsparse.solvers.regularization.weights import WeightPath, weight_max, weight_path
from torchsparse.solvers.state import State, Tuning
from torchsparse.solvers.uncertainty import Posterior

__all__ = [
    "FISTA",
    "IHT",
    "ISTA",
    "LBFGS",
    "OMP",
    "ActiveSet",
    "BlockTridiagonal",
    "CoSaMP",
    "ConjugateGradient",
    "Continuation",
    "CoordinateDescent",
    "Damping",
    "Direct",
    "GaussNewton",
    "LinearSolver",
    "MatchingPursuit",
    "PlugAndPlay",
    "Posterior",
    "PrimalDual",
    "ReweightedL1",
    "Selection",
    "Solver",
    "State",
    "Tuning",
    "WeightPath",
    "basis_pursuit",
    "discrepancy",
    "held_out",
    "optimal_interpolation",
    "sparsest",
    "weight_max",
    "weight_path",
]
