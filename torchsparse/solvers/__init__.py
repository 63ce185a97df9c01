"""Local solvers. Each is a module, called as ``solver(problem, x0=None) -> Result``."""

from torchsparse.solvers.base import Solver
from torchsparse.solvers.convex.active_set import ActiveSet
from torchsparse.solvers.gradient.fista import FISTA
from torchsparse.solvers.gradient.iht import IHT
from torchsparse.solvers.gradient.ista import ISTA
from torchsparse.solvers.gradient.reweighted import ReweightedL1
from torchsparse.solvers.greedy.cosamp import CoSaMP
from torchsparse.solvers.greedy.matching_pursuit import MatchingPursuit
from torchsparse.solvers.greedy.omp import OMP
from torchsparse.solvers.greedy.sparsest import sparsest
from torchsparse.solvers.newton.gauss_newton import GaussNewton
from torchsparse.solvers.regularization.selection import Selection, discrepancy, held_out
from torchsparse.solvers.regularization.weights import WeightPath, weight_max, weight_path

__all__ = [
    "FISTA",
    "IHT",
    "ISTA",
    "OMP",
    "ActiveSet",
    "CoSaMP",
    "GaussNewton",
    "MatchingPursuit",
    "ReweightedL1",
    "Selection",
    "Solver",
    "WeightPath",
    "discrepancy",
    "held_out",
    "sparsest",
    "weight_max",
    "weight_path",
]
