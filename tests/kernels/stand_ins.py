"""CPU stand-ins for the CUDA code of ASTRA and torch-radon.

They hold the conventions that were read in those libraries' sources, so they test the axes, units
and batches of our adapters. They show nothing about the libraries themselves.
"""

import math
from types import SimpleNamespace

import torch

from ctgrad import Grid, Projector, VectorBeam, from_astra


def astra_gpu(monkeypatch):
    """Replace the one function by which ASTRA and tomosipo project in 3D. Returns the configs."""
    import astra.experimental

    configs, create = {}, astra.projector3d.create

    def recorded(config):
        number = create(config)  # so ASTRA itself still checks the geometry
        configs[number] = config
        return number

    def project(number, volume, projections, mode, direction):
        config = configs[number]
        scan = from_astra(config["ProjectionGeometry"], config["VolumeGeometry"])
        A = Projector(*scan, "reference")
        volume, projections = torch.as_tensor(volume), torch.as_tensor(projections)
        assert volume.is_contiguous() and projections.is_contiguous()
        if direction == "FP":
            projections.copy_(A(volume).transpose(0, 1))
        else:
            volume.copy_(A.T(projections.transpose(0, 1)))

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra.projector3d, "create", recorded)
    monkeypatch.setattr(astra.experimental, "direct_FPBP3D", project)
    return configs


class Volume:
    def set_size(self, *shape):
        self.grid = Grid(shape)


class Radon:
    """Takes (x, y[, z]) vectors in pixels, where y grows with the row."""

    def __init__(self, vectors, volume, *detector, parallel=False):
        vectors = torch.stack([torch.stack(each, -1) for each in vectors], 1)
        vectors[..., 1] *= -1
        self.A = Projector(
            VectorBeam(vectors, *detector, parallel=parallel), volume.grid, "reference"
        )

    def forward(self, x):
        assert x.dtype == torch.float32
        return self.A(x)

    def backward(self, y):
        assert y.dtype == torch.float32
        return self.A.T(y)


def parallel_beam(det_count, angles, det_spacing, volume):
    sin, cos = angles.sin(), angles.cos()
    vectors = (-sin, -cos), (0 * sin, 0 * sin), (det_spacing * cos, -det_spacing * sin)
    return Radon(vectors, volume, det_count, parallel=True)


def fan_beam(det_count, angles, src_dist, det_dist, det_spacing, volume):
    sin, cos = angles.sin(), angles.cos()
    source, centre = (src_dist * sin, src_dist * cos), (-det_dist * sin, -det_dist * cos)
    return Radon([source, centre, (det_spacing * cos, -det_spacing * sin)], volume, det_count)


def cone_beam(
    det_count_u, angles, src_dist, det_dist, det_count_v, det_spacing_u, det_spacing_v, pitch,
    base_z, volume,
):  # fmt: skip
    """It turns the other way round in the array than the 2D beams do."""
    sin, cos, z = angles.sin(), angles.cos(), base_z + pitch * angles / (2 * math.pi)
    vectors = [
        (src_dist * sin, -src_dist * cos, z),
        (-det_dist * sin, det_dist * cos, z),
        (det_spacing_u * cos, det_spacing_u * sin, 0 * z),
        (0 * z, 0 * z, 0 * z + det_spacing_v),
    ]
    return Radon(vectors, volume, det_count_u, det_count_v)


TORCH_RADON = SimpleNamespace(
    Volume2D=Volume,
    Volume3D=Volume,
    ParallelBeam=parallel_beam,
    FanBeam=fan_beam,
    ConeBeam=cone_beam,
)
