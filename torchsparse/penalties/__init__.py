"""Measures of sparsity: the value, the proximal map and the majoriser of each.

A weight is a number, a tensor that broadcasts against the unknown, or a parameter.
"""

from torchsparse.core.penalty import Penalty
from torchsparse.penalties.convex import L1, L2
from torchsparse.penalties.denoiser import Denoiser
from torchsparse.penalties.group import GroupL1
from torchsparse.penalties.nonconvex import L0, GemanMcClure, LogSum
from torchsparse.penalties.simplex import Simplex
from torchsparse.penalties.sparsity import Sparsity
from torchsparse.penalties.total_variation import TV

__all__ = [
    "L0",
    "L1",
    "L2",
    "TV",
    "Denoiser",
    "GemanMcClure",
    "GroupL1",
    "LogSum",
    "Penalty",
    "Simplex",
    "Sparsity",
]
