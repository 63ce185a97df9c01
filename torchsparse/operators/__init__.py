"""Dictionaries, observation operators and pointwise nonlinearities. Compose with nn.Sequential."""

from torchsparse.core.external import ExternalOperator
from torchsparse.operators.autoregressive import AR
from torchsparse.operators.coils import Coils
from torchsparse.operators.convolution import FIR, Blur
from torchsparse.operators.fourier import FFT
from torchsparse.operators.gradient import Gradient
from torchsparse.operators.linear import LinearOperator
from torchsparse.operators.matrix import Matrix
from torchsparse.operators.pointwise import Modulus, Saturation, SquaredModulus
from torchsparse.operators.radon import Radon
from torchsparse.operators.sampling import Downsample, Mask, Subsample
from torchsparse.operators.sparse import SparseMatrix
from torchsparse.operators.trigonometric import DCT, SineCosine
from torchsparse.operators.wavelet import Wavelet

__all__ = [
    "AR",
    "DCT",
    "FFT",
    "FIR",
    "Blur",
    "Coils",
    "Downsample",
    "ExternalOperator",
    "Gradient",
    "LinearOperator",
    "Mask",
    "Matrix",
    "Modulus",
    "Radon",
    "Saturation",
    "SineCosine",
    "SparseMatrix",
    "SquaredModulus",
    "Subsample",
    "Wavelet",
]
