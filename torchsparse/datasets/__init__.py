"""Seeded generators of the standard experiments."""

from torchsparse.datasets.clouds import CloudySea, cloudy_sea
from torchsparse.datasets.deconvolution import SaturatedSpikes, saturated_spikes
from torchsparse.datasets.linear import SparseVectors, sparse_vectors
from torchsparse.datasets.spikes import EmitterFrames, FourierSpikes, emitter_frames, fourier_spikes
from torchsparse.datasets.sqg import SparseStates, sparse_sqg

__all__ = [
    "CloudySea",
    "EmitterFrames",
    "FourierSpikes",
    "SaturatedSpikes",
    "SparseStates",
    "SparseVectors",
    "cloudy_sea",
    "emitter_frames",
    "fourier_spikes",
    "saturated_spikes",
    "sparse_sqg",
    "sparse_vectors",
]
