"""torch-radon, in its carterbox fork: CUDA only, for plain circular and helical scans.

Its backprojectors hold only for pixels of size 1, so it is given the scan in pixels and the result
is scaled here.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import BackendError
from ctgrad.kernels.external.base import ExternalKernels, cannot_express, fenced
from ctgrad.kernels.external.orbit import Orbit, find_orbit
from ctgrad.kernels.layout import Layout

with warnings.catch_warnings():  # importing it resets the warning filters of the whole program
    import torch_radon

DEVICE = "cuda"
# Its backprojectors keep the angles in shared memory, and in 3D each view in a layer of a texture.
MOST_VIEWS = {2: 4096, 3: 2048}
_MOST_IMAGES = 256  # a batch is one layered texture, and its offsets are 32-bit
_MOST_NUMBERS = (1 << 31) - 1


class TorchRadonKernels(ExternalKernels):
    """One of its operators for each run of `MOST_VIEWS` views."""

    def __init__(self, vectors: Tensor, layout: Layout, device: torch.device) -> None:
        super().__init__(vectors, layout, device)
        if not hasattr(torch_radon, "Volume2D"):
            raise BackendError(
                "The torch_radon back end needs the carterbox fork of torch-radon. Install it with "
                "`conda install -c conda-forge carterbox-torch-radon`."
            )
        if device.type != DEVICE:
            raise BackendError(
                f"The torch_radon back end needs tensors on an NVIDIA GPU, and these are on "
                f"{device}. Move them there, or use backend=auto."
            )
        orbit, self._pixel = _checked_orbit(vectors, layout), layout.grid.spacing[0]
        self._views = MOST_VIEWS[layout.grid.ndim]
        self._operators = [
            _operator(orbit, angles, layout)
            for angles in orbit.angles.to(device, torch.float32).split(self._views)
        ]
        largest = max(layout.grid.size, torch.Size(layout.sinogram).numel())
        self._items = max(1, min(_MOST_IMAGES, _MOST_NUMBERS // largest))

    def project(self, image: Tensor) -> Tensor:
        image = self._rows(image)
        runs = [self._batched(operator.forward, image) for operator in self._operators]
        return torch.cat(runs, 1).mul_(self._pixel)

    def project_transpose(self, sinogram: Tensor) -> Tensor:
        total = sinogram.new_zeros(len(sinogram), *self.layout.grid.shape)
        for operator, run in zip(self._operators, sinogram.split(self._views, 1), strict=True):
            total += self._batched(operator.backward, run.contiguous())
        return self._rows(total.mul_(self._pixel))

    def _batched(self, apply: Any, batch: Tensor) -> Tensor:
        with fenced(self.device):
            results = [apply(part) for part in batch.split(self._items)]
        return torch.cat(results)

    def _rows(self, image: Tensor) -> Tensor:
        """Its 2D scans match ours as they are. In its 3D scans, row 0 is at our −y."""
        return image if self.layout.grid.ndim == 2 else image.flip(-2)


def _checked_orbit(vectors: Tensor, layout: Layout) -> Orbit:
    spacing = layout.grid.spacing
    if layout.kind == "curved":
        raise cannot_express("torch_radon", "a curved detector")
    if layout.kind == "parallel" and layout.grid.ndim == 3:
        raise cannot_express("torch_radon", "a 3D parallel beam")
    if max(spacing) > min(spacing) * (1 + 1e-6):
        raise cannot_express("torch_radon", f"a grid with unequal spacings {spacing}")
    orbit = find_orbit(vectors, layout)
    if orbit is None:
        raise cannot_express(
            "torch_radon",
            "an off-centre or tilted detector, or a path other than a circle or a helix with its "
            "views in order",
        )
    return orbit


def _operator(orbit: Orbit, angles: Tensor, layout: Layout) -> Any:
    pixel, bins = layout.grid.spacing[0], layout.detector[-1]
    volume = torch_radon.Volume2D() if layout.grid.ndim == 2 else torch_radon.Volume3D()
    volume.set_size(*layout.grid.shape)
    near, far, step = orbit.source_to_axis / pixel, orbit.axis_to_detector / pixel, orbit.bin_size
    if layout.kind == "parallel":
        return torch_radon.ParallelBeam(bins, angles, det_spacing=step / pixel, volume=volume)
    if layout.grid.ndim == 2:
        return torch_radon.FanBeam(
            bins, angles, src_dist=near, det_dist=far, det_spacing=step / pixel, volume=volume
        )
    return torch_radon.ConeBeam(
        bins,
        angles,
        src_dist=near,
        det_dist=far,
        det_count_v=layout.detector[0],
        det_spacing_u=step / pixel,
        det_spacing_v=orbit.row_size / pixel,
        pitch=orbit.pitch / pixel,
        base_z=orbit.height / pixel,
        volume=volume,
    )
