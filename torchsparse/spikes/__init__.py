"""Off-the-grid estimation of the positions and amplitudes of spikes."""

from torchsparse.spikes.base import SpikeOperator
from torchsparse.spikes.descent import ProjectedDescent
from torchsparse.spikes.estimation import estimate
from torchsparse.spikes.fourier import Fourier
from torchsparse.spikes.kernel import Kernel
from torchsparse.spikes.metrics import Matching, cramer_rao, match
from torchsparse.spikes.microscopy import Emitters, localize
from torchsparse.spikes.psf import GaussianPSF
from torchsparse.spikes.refinement import refine_step
from torchsparse.spikes.result import Spikes
from torchsparse.spikes.spectral import back_project

__all__ = [
    "Emitters",
    "Fourier",
    "GaussianPSF",
    "Kernel",
    "Matching",
    "ProjectedDescent",
    "SpikeOperator",
    "Spikes",
    "back_project",
    "cramer_rao",
    "estimate",
    "localize",
    "match",
    "refine_step",
]
