"""Local solvers. Each is a module, called as ``solver(problem, x0=None) -> Result``."""

from torchsparse.solvers.active_set import ActiveSet
from torchsparse.solvers.base import Solver
from torchsparse.solvers.cosamp import CoSaMP
from torchsparse.solvers.fista import FISTA
from torchsparse.solvers.gauss_newton import GaussNewton
from torchsparse.solvers.iht import IHT
from torchsparse.solvers.ista import ISTA
from torchsparse.solvers.matching_pursuit import MatchingPursuit
from torchsparse.solvers.omp import OMP
from torchsparse.solvers.reweighted import ReweightedL1
from torchsparse.solvers.selection import Selection, discrepancy, held_out
from torchsparse.solvers.sparsest import sparsest
from torchsparse.solvers.weights import WeightPath, weight_max, weight_path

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
