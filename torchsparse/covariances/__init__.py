"""Covariances of noise, backgrounds and model errors: modules that multiply, whiten and sample."""

from torchsparse.core.covariance import Covariance, Diagonal, Factor
from torchsparse.covariances.dense import Dense
from torchsparse.covariances.stationary import Matern, Spectral

__all__ = ["Covariance", "Dense", "Diagonal", "Factor", "Matern", "Spectral"]
