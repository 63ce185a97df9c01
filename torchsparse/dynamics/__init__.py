"""Models that evolve a state, and the nesting that observes it level by level."""

from torchsparse.dynamics.lorenz96 import Lorenz96
from torchsparse.dynamics.nested import Nested
from torchsparse.dynamics.ode import ODEFlow
from torchsparse.dynamics.pointwise import Pointwise
from torchsparse.dynamics.sqg import SQG
from torchsparse.dynamics.two_scale import TwoScaleLorenz96

__all__ = ["SQG", "Lorenz96", "Nested", "ODEFlow", "Pointwise", "TwoScaleLorenz96"]
