"""Linear maps with exact transposes: modules that are called as `K(x)` and `K.T(y)`."""

from ctgrad.operators.differences import Gradient, SymmetrisedGradient
from ctgrad.operators.fractional import FractionalGradient
from ctgrad.operators.mass_attenuation import MassAttenuation
from ctgrad.operators.patches import Patches
from ctgrad.operators.wavelet import WaveletTransform

__all__ = [
    "FractionalGradient",
    "Gradient",
    "MassAttenuation",
    "Patches",
    "SymmetrisedGradient",
    "WaveletTransform",
]
