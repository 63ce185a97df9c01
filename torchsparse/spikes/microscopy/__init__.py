"""Localisation microscopy: emitters from camera frames."""

from torchsparse.spikes.microscopy.astigmatism import Astigmatism
from torchsparse.spikes.microscopy.drift import estimate_drift
from torchsparse.spikes.microscopy.emitters import Emitters
from torchsparse.spikes.microscopy.localization import localize
from torchsparse.spikes.microscopy.spot import SIGMA_RANGE, Spot

__all__ = ["SIGMA_RANGE", "Astigmatism", "Emitters", "Spot", "estimate_drift", "localize"]
