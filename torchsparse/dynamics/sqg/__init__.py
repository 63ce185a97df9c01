"""Surface quasi-geostrophic flow: its transforms, time steps, tangent and adjoint."""

from torchsparse.dynamics.sqg.model import SQG

__all__ = ["SQG"]
