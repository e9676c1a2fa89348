"""Spectra, materials, the polychromatic model and noise."""

from ctgrad.physics.decomposition import decompose, material_basis
from ctgrad.physics.imperfections import Imperfections
from ctgrad.physics.materials import attenuation
from ctgrad.physics.noise import GaussianNoise, PoissonNoise
from ctgrad.physics.phase import paganin
from ctgrad.physics.scatter import Scatter
from ctgrad.physics.spectrum import Spectrum

__all__ = [
    "GaussianNoise",
    "Imperfections",
    "PoissonNoise",
    "Scatter",
    "Spectrum",
    "attenuation",
    "decompose",
    "material_basis",
    "paganin",
]
