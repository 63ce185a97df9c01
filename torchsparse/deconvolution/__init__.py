"""Spikes from a filtered trace, with its noise, weight, baseline and decay estimated."""

from torchsparse.deconvolution.result import Deconvolution
from torchsparse.deconvolution.traces import deconvolve

__all__ = ["Deconvolution", "deconvolve"]
