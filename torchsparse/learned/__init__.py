"""Trainable solvers, their checkpoints, and the Lightning modules that train them.

Names load on first use, so that ``Unrolled`` and ``Implicit`` never import Lightning.
"""

from typing import Any

from torchsparse.core.runtime.lazy import exported as _exported

_HOMES = {
    "Unrolled": "unrolled",
    "Implicit": "implicit",
    "UnrolledRefinement": "refinement",
    "LISTA": "layers",
    "ConvProx": "layers",
    "Dictionary": "layers",
    "UNet": "denoiser",
    "Ridge": "ridge",
    "pretrained": "priors",
    "save": "checkpoints",
    "load": "checkpoints",
    "Inversion": "training.models",
    "RelaxedInversion": "training.models",
    "SpikeRefinement": "training.models",
    "Denoising": "training.denoising",
    "Assimilation": "training.assimilation",
    "InverseData": "data.base",
    "ArrayData": "data.arrays",
    "ImageData": "data.images",
    "LinearData": "data.experiments",
    "MagnitudeData": "data.magnitudes",
    "SQGData": "data.experiments",
    "DeconvolutionData": "data.experiments",
    "SpikeData": "data.experiments",
    "MRIData": "data.mri",
    "TrajectoryData": "data.trajectories",
    "Lorenz96Data": "data.trajectories",
    "PredictionWriter": "training.writer",
    "ImageWriter": "training.writer",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    return _exported(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
