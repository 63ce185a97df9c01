"""Localisation microscopy: emitters from camera frames."""

from torchsparse.spikes.microscopy.localization import SIGMA_RANGE, Emitters, localize

__all__ = ["SIGMA_RANGE", "Emitters", "localize"]
