"""Compositions of observed steps, and their adjoint recursion."""

from torchsparse.dynamics.nested.model import Nested

__all__ = ["Nested"]
