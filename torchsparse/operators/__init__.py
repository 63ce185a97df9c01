"""Dictionaries, observation operators and pointwise nonlinearities. Compose with nn.Sequential."""

from torchsparse.operators.convolution import FIR, Blur
from torchsparse.operators.linear import LinearOperator
from torchsparse.operators.matrix import Matrix
from torchsparse.operators.pointwise import Saturation, SquaredModulus
from torchsparse.operators.sampling import Downsample, Mask, Subsample
from torchsparse.operators.trigonometric import DCT, SineCosine
from torchsparse.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "FIR",
    "Blur",
    "Downsample",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Saturation",
    "SineCosine",
    "SquaredModulus",
    "Subsample",
    "Wavelet",
]
