"""Covariances of noise, backgrounds and model errors: modules that multiply, whiten and sample."""

from torchsparse.core.covariance import Covariance, Diagonal, Factor
from torchsparse.covariances.dense import Dense
from torchsparse.covariances.space_time import SpaceTime
from torchsparse.covariances.stationary import Matern, Spectral
from torchsparse.covariances.vecchia import Vecchia

__all__ = [
    "Covariance",
    "Dense",
    "Diagonal",
    "Factor",
    "Matern",
    "SpaceTime",
    "Spectral",
    "Vecchia",
]
