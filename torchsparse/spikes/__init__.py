"""Off-the-grid estimation of the positions and amplitudes of spikes."""

from torchsparse.spikes.base import SpikeOperator
from torchsparse.spikes.estimation import estimate
from torchsparse.spikes.fourier import Fourier
from torchsparse.spikes.kernel import Kernel
from torchsparse.spikes.metrics import Matching, cramer_rao, match
from torchsparse.spikes.psf import GaussianPSF
from torchsparse.spikes.refinement import refine_step
from torchsparse.spikes.result import Spikes

__all__ = [
    "Fourier",
    "GaussianPSF",
    "Kernel",
    "Matching",
    "SpikeOperator",
    "Spikes",
    "cramer_rao",
    "estimate",
    "match",
    "refine_step",
]
