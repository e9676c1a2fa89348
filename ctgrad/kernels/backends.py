"""Choose a back end for a device, and check it against the reference before trusting it."""

import functools
import importlib
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ctgrad.errors import BackendError
from ctgrad.geometry import Beam, ConeBeam, FanBeam, Grid, ParallelBeam
from ctgrad.geometry.rays import Kind
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.reference import Kernels

Maker = Callable[[Tensor, Layout, torch.device], Kernels]

# Each is imported on first use. Its constructor raises `BackendError` for what it cannot do.
_CLASSES = {
    "reference": "ctgrad.kernels.reference.Kernels",
    "cpu": "ctgrad.kernels.cpu.CpuKernels",
    "triton": "ctgrad.kernels.triton.TritonKernels",
    "astra": "ctgrad.kernels.external.astra.AstraKernels",
    "tomosipo": "ctgrad.kernels.external.tomosipo.TomosipoKernels",
    "torch_radon": "ctgrad.kernels.external.torch_radon.TorchRadonKernels",
}
BACKENDS = ("auto", *_CLASSES)

_INSTALL = {
    "cpu": "pip install numba",
    "triton": "pip install triton",
    "astra": "pip install 'astra-toolbox>=2.5'",
    "tomosipo": "pip install 'astra-toolbox>=2.5' git+https://github.com/cicwi/tomosipo.git",
    "torch_radon": "conda install -c conda-forge carterbox-torch-radon",
}
_NEEDS = {"triton": " Triton needs a C compiler and Python's headers: install gcc, or set CC."}
_NATIVE = {"cpu": "cpu", "cuda": "triton", "meta": "reference"}  # ROCm's devices are "cuda" too


@functools.cache
def resolve(backend: str, device: torch.device, kind: Kind, ndim: int) -> str:
    """The back end that serves `backend` here, once it has passed its check.

    One that is named raises `BackendError` if it cannot serve. `auto` warns and falls back.
    """
    if "@" in backend:  # sharded among ranks
        backend, _, ranks = backend.partition("@")
        return f"{resolve(backend, device, kind, ndim)}@{ranks}"
    if backend != "auto":
        _check(backend, device, kind, ndim)
        return backend
    reason = f"No back end is tuned for {device.type} devices."
    if device.type in _NATIVE:
        try:
            return resolve(_NATIVE[device.type], device, kind, ndim)
        except BackendError as error:
            reason = str(error)
    warnings.warn(f"{reason} Falling back to the slower reference back end.", stacklevel=2)
    return "reference"


def load(backend: str) -> Maker:
    """What makes a back end's kernels for a geometry."""
    if "@" in backend:
        from ctgrad.kernels.sharded import ShardedKernels

        local, _, group = backend.partition("@")
        return functools.partial(ShardedKernels, local=load(local), group=int(group))
    module, _, name = _CLASSES[backend].rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, OSError) as error:
        raise BackendError(
            f"The {backend} back end cannot be loaded ({error}). "
            f"Install it with `{_INSTALL[backend]}`."
        ) from error


@functools.cache
def check_dtype(
    backend: str, device: torch.device, kind: Kind, ndim: int, dtype: torch.dtype
) -> None:
    """Triton compiles each dtype anew, so each gets the check that float32 has passed."""
    name = resolve(backend, device, kind, ndim).partition("@")[0]
    if name == "triton" and dtype != torch.float32:
        _check(name, device, kind, ndim, dtype)


def _check(
    backend: str, device: torch.device, kind: Kind, ndim: int, dtype: torch.dtype = torch.float32
) -> None:
    """Project a tiny asymmetric object, take it back both ways, and compare with the reference."""
    if backend == "reference":
        return
    try:
        with torch.device("cpu"), torch.no_grad(), torch.autocast("cpu", enabled=False):
            # A detector that is turned takes other kernels. On a CPU it would slow the start.
            tilts = (0.0, 0.2) if ndim == 3 and backend == "triton" else (0.0,)
            found = (_mismatch(load(backend), device, *_probe(kind, ndim, t), dtype) for t in tilts)
            mismatch = next(filter(None, found), None)
    except BackendError:
        raise
    except Exception as error:
        summary = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        raise BackendError(
            f"The {backend} back end crashed on {device} in its first-use check ({summary})."
            + _NEEDS.get(backend, "")
        ) from error
    if mismatch:
        raise BackendError(
            f"The {backend} back end is wrong on {device}: in its first-use check, {mismatch}."
        )


def _mismatch(
    kernels: Maker, device: torch.device, beam: Beam, grid: Grid, dtype: torch.dtype
) -> str | None:
    arguments = beam.to_vectors(), Layout(beam.kind, beam.shape, grid)
    tested, reference = kernels(*arguments, device), Kernels(*arguments, torch.device("cpu"))
    image = _blob(grid)
    sinogram = reference.project(image)
    sources = {"project": image, "project_transpose": sinogram, "backproject": sinogram}
    if device.type != "cpu":  # on the CPU this would only add to the start-up of every program
        sources["backproject_transpose"] = image
    for name, source in sources.items():
        expected = sinogram if name == "project" else getattr(reference, name)(source)
        result = getattr(tested, name)(source.to(device, dtype, copy=True)).cpu()
        error = (result - expected).norm() / expected.norm()
        if not error <= max(tested.tolerance, 2 * torch.finfo(dtype).eps):
            return f"{name} differs from the reference by {100 * error:.3g}%"
    return None


def _probe(kind: Kind, ndim: int, tilt: float = 0.0) -> tuple[Beam, Grid]:
    """A plain scan, with bins fine enough that no ray model leaves moiré in its transpose."""
    grid, angles = Grid((10, 16, 16)[-ndim:], 1.25), 0.1 + torch.arange(16) * (torch.pi / 8)
    if kind == "parallel":
        return ParallelBeam(angles, 44, 0.6, rows=20 if ndim == 3 else None, tilt=tilt), grid
    if ndim == 3:
        return ConeBeam(angles, 20, 44, 0.9, 60.0, 90.0, tilt=tilt, curved=kind == "curved"), grid
    return FanBeam(angles, 44, 0.9, 60.0, 90.0, curved=kind == "curved"), grid


def _blob(grid: Grid) -> Tensor:
    """Off every axis and diagonal, and smooth enough for other ray models to agree on it."""
    offsets = zip(grid.coordinates(), (2.0, -3.0, 1.0), strict=False)
    distance = sum((x - centre) ** 2 for x, centre in offsets)
    return torch.exp(-torch.as_tensor(distance) / 12).float()[None]
