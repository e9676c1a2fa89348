"""Linear maps with exact transposes: modules that are called as `K(x)` and `K.T(y)`."""

from ctgrad.operators.detector import Binning, DetectorBlur
from ctgrad.operators.differences import Gradient, SymmetrisedGradient
from ctgrad.operators.fractional import FractionalGradient
from ctgrad.operators.linear import Diagonal, LinearOperator, Views
from ctgrad.operators.mass_attenuation import MassAttenuation
from ctgrad.operators.matrix import Matrix
from ctgrad.operators.patches import Patches
from ctgrad.operators.wavelet import WaveletTransform

__all__ = [
    "Binning",
    "DetectorBlur",
    "Diagonal",
    "FractionalGradient",
    "Gradient",
    "LinearOperator",
    "MassAttenuation",
    "Matrix",
    "Patches",
    "SymmetrisedGradient",
    "Views",
    "WaveletTransform",
]
