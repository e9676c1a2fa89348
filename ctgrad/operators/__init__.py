"""Linear maps with exact transposes: modules that are called as `K(x)` and `K.T(y)`."""

from ctgrad.operators.mass_attenuation import MassAttenuation

__all__ = [
    "MassAttenuation",
]
