"""Seeded generators of the standard experiments."""

from torchsparse.datasets.clouds import CloudySea, cloudy_sea
from torchsparse.datasets.deconvolution import (
    CalciumTraces,
    SaturatedSpikes,
    calcium_traces,
    saturated_spikes,
)
from torchsparse.datasets.linear import SparseVectors, sparse_vectors
from torchsparse.datasets.microscopy import DiffractionMovie, diffraction_movie
from torchsparse.datasets.mri import UndersampledImages, undersampled_images
from torchsparse.datasets.spikes import EmitterFrames, FourierSpikes, emitter_frames, fourier_spikes
from torchsparse.datasets.sqg import SparseStates, sparse_sqg

__all__ = [
    "CalciumTraces",
    "CloudySea",
    "DiffractionMovie",
    "EmitterFrames",
    "FourierSpikes",
    "SaturatedSpikes",
    "SparseStates",
    "SparseVectors",
    "UndersampledImages",
    "calcium_traces",
    "cloudy_sea",
    "diffraction_movie",
    "emitter_frames",
    "fourier_spikes",
    "saturated_spikes",
    "sparse_sqg",
    "sparse_vectors",
    "undersampled_images",
]
