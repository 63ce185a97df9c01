"""Off-the-grid estimation of the positions and amplitudes of spikes."""

from torchsparse.spikes.descent import ProjectedDescent
from torchsparse.spikes.descent.spectral import back_project
from torchsparse.spikes.estimation import estimate
from torchsparse.spikes.fitting.step import refine_step
from torchsparse.spikes.metrics import Matching, cramer_rao, match
from torchsparse.spikes.microscopy import Astigmatism, Emitters, Spot, estimate_drift, localize
from torchsparse.spikes.operators.base import SpikeOperator
from torchsparse.spikes.operators.fourier import Fourier
from torchsparse.spikes.operators.kernel import Kernel
from torchsparse.spikes.operators.lines import Lines
from torchsparse.spikes.operators.psf import GaussianPSF
from torchsparse.spikes.operators.sinusoids import Sinusoids
from torchsparse.spikes.result import Spikes

__all__ = [
    "Astigmatism",
    "Emitters",
    "Fourier",
    "GaussianPSF",
    "Kernel",
    "Lines",
    "Matching",
    "ProjectedDescent",
    "Sinusoids",
    "SpikeOperator",
    "Spikes",
    "Spot",
    "back_project",
    "cramer_rao",
    "estimate",
    "estimate_drift",
    "localize",
    "match",
    "refine_step",
]
