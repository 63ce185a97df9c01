"""Models that evolve a state, and the nesting that observes it level by level."""

from torchsparse.dynamics.lorenz96 import Lorenz96
from torchsparse.dynamics.nested import Nested
from torchsparse.dynamics.ode import ODEFlow
from torchsparse.dynamics.sqg import SQG

__all__ = ["SQG", "Lorenz96", "Nested", "ODEFlow"]
