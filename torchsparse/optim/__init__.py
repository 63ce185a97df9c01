"""The solvers' update rules, and a proximal Adam, as ``torch.optim.Optimizer`` classes."""

from torchsparse.optim.adam import Adam
from torchsparse.optim.greedy import OMP, CoSaMP, MatchingPursuit
from torchsparse.optim.projected_descent import ProjectedDescent
from torchsparse.optim.proximal import FISTA, IHT, ISTA, ReweightedL1

__all__ = [
    "FISTA",
    "IHT",
    "ISTA",
    "OMP",
    "Adam",
    "CoSaMP",
    "MatchingPursuit",
    "ProjectedDescent",
    "ReweightedL1",
]
