"""Variational data assimilation for any model: 4D-Var with error bars and sparse jumps."""

from torchsparse.assimilation.analysis import Analysis
from torchsparse.assimilation.forecast import Forecast
from torchsparse.assimilation.fourdvar import FourDVar

__all__ = ["Analysis", "Forecast", "FourDVar"]
