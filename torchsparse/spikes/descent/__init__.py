"""The projected gradient descent of Traonmilin, Aujol and Leclaire."""

from torchsparse.spikes.descent.solver import ProjectedDescent

__all__ = ["ProjectedDescent"]
