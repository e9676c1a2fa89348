"""Small scans that many tests share. In each, every size and spacing differs where it can."""

import math

import numpy as np
import torch

from ctgrad import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam

IRREGULAR = np.random.default_rng(0).uniform(-7, 7, 11)
SQUARE, OBLONG = Grid((12, 12), 1.3), Grid((11, 18), (1.3, 0.7))
VOLUME = Grid((6, 9, 11), (1.1, 1.3, 0.8))


def shaken(beam, **options):
    vectors = beam.to_vectors()
    noise = torch.randn(vectors.shape, generator=torch.Generator().manual_seed(0))
    scale = vectors.norm(dim=-1, keepdim=True).clamp(max=5)
    return VectorBeam(vectors + 0.1 * scale * noise, beam.bins, **options)


PLANAR = {
    "parallel": (ParallelBeam(IRREGULAR, 23, 0.9, center=9.7), OBLONG),
    "parallel, symmetric": (ParallelBeam(12, 21, 0.9), SQUARE),
    "parallel, full turn": (ParallelBeam(np.arange(17) * math.pi / 8, 20, 0.9), SQUARE),
    "fan": (FanBeam(IRREGULAR, 25, 1.4, 40, 70, center=13.2), OBLONG),
    "fan, symmetric": (FanBeam(32, 25, 1.4, 40, 70), SQUARE),
    "fan, mirrored only": (FanBeam(16, 24, 1.4, 40, 70), OBLONG),
    "curved": (FanBeam(16, 25, 1.4, 40, 70, center=10.75, curved=True), SQUARE),
    "vectors": (shaken(FanBeam(7, 25, 1.4, 40, 70)), OBLONG),
}
SPATIAL = {
    "cone": (ConeBeam(8, 9, 15, 1.7, 40, 70), VOLUME),
    "cone, helical and tilted": (
        ConeBeam(IRREGULAR[:6], 7, 14, 1.7, 40, 70, 6.1, 1.9, 2.6, 4, 0.1, -0.2, 0.15),
        VOLUME,
    ),
    "cone, curved": (ConeBeam(8, 9, 15, 1.7, 20, 35, 6.1, 1.9, 2.6, 4, curved=True), VOLUME),
    "cone, curved and tilted": (
        ConeBeam(IRREGULAR[:5], 7, 14, 1.7, 20, 35, 6.1, 1.9, 2.6, 4, 0.1, -0.2, curved=True),
        VOLUME,
    ),
    "parallel 3D": (ParallelBeam(6, 15, 0.9, center=6.3, rows=7, row_size=1.2), VOLUME),
    "vectors 3D, steep": (
        VectorBeam(ConeBeam(7, 9, 15, 1.7, 40, 70).to_vectors().roll(1, -1), 15, rows=9),
        VOLUME,
    ),
}
SCENES = PLANAR | SPATIAL


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def distance(result, expected):
    """The relative error in the Euclidean norm."""
    return ((result.double() - expected.double()).norm() / expected.double().norm()).item()


MAPS = ("project", "project_transpose", "backproject", "backproject_transpose")  # of any scan
