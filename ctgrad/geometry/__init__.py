"""Grids and beams: immutable values that all reduce to per-view vectors."""

from ctgrad.geometry.beams import Beam, ConeBeam, FanBeam, ParallelBeam, VectorBeam
from ctgrad.geometry.grid import Grid

__all__ = ["Beam", "ConeBeam", "FanBeam", "Grid", "ParallelBeam", "VectorBeam"]
