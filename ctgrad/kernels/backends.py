"""Choose a back end for a device, and check it against the reference before trusting it."""

import functools
import importlib
import warnings

import torch

from ctgrad.errors import BackendError
from ctgrad.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ctgrad.geometry.rays import Kind
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.reference import Kernels

# Each is imported on first use. Its constructor raises `BackendError` for what it cannot do.
_CLASSES = {
    "reference": "ctgrad.kernels.reference.Kernels",
    "cpu": "ctgrad.kernels.cpu.CpuKernels",
}
BACKENDS = ("auto", *_CLASSES)


@functools.cache
def resolve(backend: str, device: torch.device, kind: Kind, ndim: int) -> str:
    """The back end that serves `backend` here, once it has passed its check."""
    if backend != "auto":
        _check(backend, device, kind, ndim)
        return backend
    if device.type != "cpu":
        return "reference"
    try:
        return resolve("cpu", device, kind, ndim)
    except BackendError as error:
        warnings.warn(f"{error} Falling back to the slower reference back end.", stacklevel=2)
        return "reference"


def load(backend: str) -> type[Kernels]:
    """The class of a back end."""
    module, _, name = _CLASSES[backend].rpartition(".")
    return getattr(importlib.import_module(module), name)


def _check(backend: str, device: torch.device, kind: Kind, ndim: int) -> None:
    """Project a tiny asymmetric object both ways, and compare with the reference."""
    if backend == "reference":
        return
    beam, grid = _probe(kind, ndim)
    arguments = beam.to_vectors(), Layout(kind, beam.shape, grid)
    tested, reference = load(backend)(*arguments, device), Kernels(*arguments, torch.device("cpu"))
    centre = (2.0, -3.0, 1.0)
    distance = sum((x - c) ** 2 for x, c in zip(grid.coordinates(), centre, strict=False))
    source = torch.exp(-torch.as_tensor(distance) / 12).float()[None]
    for name in ("project", "project_transpose"):
        expected = getattr(reference, name)(source)
        error = (getattr(tested, name)(source.to(device)).cpu() - expected).norm() / expected.norm()
        if not error <= tested.tolerance:
            raise BackendError(
                f"The {backend} back end is wrong on {device}: in its first-use check, {name} "
                f"differs from the reference by {error:.1%}."
            )
        source = expected


def _probe(kind: Kind, ndim: int) -> tuple[Beam, Grid]:
    grid, angles = Grid((10, 16, 16)[-ndim:], 1.25), 0.1 + torch.arange(16) * (torch.pi / 8)
    if kind == "parallel":
        return ParallelBeam(angles, 30, 1.0, rows=14 if ndim == 3 else None), grid
    if ndim == 3:
        return ConeBeam(angles, 14, 30, 1.5, 60.0, 90.0), grid
    return FanBeam(angles, 30, 1.5, 60.0, 90.0, curved=kind == "curved"), grid
