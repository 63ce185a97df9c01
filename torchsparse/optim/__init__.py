"""The solvers' update rules as ``torch.optim.Optimizer`` classes."""

from torchsparse.optim.greedy import OMP, CoSaMP, MatchingPursuit
from torchsparse.optim.projected_descent import ProjectedDescent
from torchsparse.optim.proximal import FISTA, IHT, ISTA, ReweightedL1

__all__ = [
    "FISTA",
    "IHT",
    "ISTA",
    "OMP",
    "CoSaMP",
    "MatchingPursuit",
    "ProjectedDescent",
    "ReweightedL1",
]
