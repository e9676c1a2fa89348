"""tomosipo, which drives ASTRA's 3D CUDA projectors. A 2D scan is one slice seen by one row."""

import weakref
from typing import Any

import astra
import tomosipo
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctgrad.kernels.external.astra import mirrored, require_gpu
from ctgrad.kernels.external.base import ExternalKernels, cannot_express, fenced
from ctgrad.kernels.layout import Layout


class TomosipoKernels(ExternalKernels):
    """tomosipo takes one volume at a time, and holds projections as (rows, views, bins)."""

    def __init__(self, vectors: Tensor, layout: Layout, device: torch.device) -> None:
        super().__init__(vectors, layout, device)
        if layout.kind == "curved":
            raise cannot_express("tomosipo", "a curved detector")
        require_gpu("tomosipo", device, "for every scan")
        volume, projections = geometries(vectors, layout)
        self._operator = tomosipo.operator(volume, projections)
        if layout.grid.ndim == 2 and layout.kind == "flat":
            # ASTRA's cone backprojector weights by the magnification squared, and a fan's
            # transpose by its first power. tomosipo has no setting for ASTRA's switch.
            astra.projector3d.delete(self._operator.astra_projector)
            self._operator.astra_projector = astra.projector3d.create(
                astra.astra_dict("cuda3d")
                | {
                    "ProjectionGeometry": projections.to_astra(),
                    "VolumeGeometry": volume.to_astra(),
                    "ProjectionKernel": "2d_weighting",
                }
            )
        weakref.finalize(self, astra.projector3d.delete, self._operator.astra_projector)

    def project(self, image: Tensor) -> Tensor:
        volumes = image.reshape(-1, *self._operator.domain_shape)
        result = self._each(self._operator, volumes, self._operator.range_shape)
        return result.transpose(1, 2).reshape(-1, *self.layout.sinogram).contiguous()

    def project_transpose(self, sinogram: Tensor) -> Tensor:
        rows, views, bins = self._operator.range_shape
        stacks = sinogram.reshape(-1, views, rows, bins).transpose(1, 2).contiguous()
        result = self._each(self._operator.T, stacks, self._operator.domain_shape)
        return result.reshape(-1, *self.layout.grid.shape)

    def _each(self, operator: Any, batch: Tensor, shape: tuple[int, ...]) -> Tensor:
        result = batch.new_zeros(len(batch), *shape)
        with fenced(self.device):
            for source, target in zip(batch, result, strict=True):
                operator(source, out=target)
        return result


def geometries(vectors: Tensor, layout: Layout) -> tuple[Any, Any]:
    """tomosipo's volume and projection geometries, whose vectors are (z, y, x)."""
    shape, size, detector = layout.grid.shape, layout.grid.extent, layout.detector
    if layout.grid.ndim == 2:
        thickness = max(layout.grid.spacing)
        shape, size, detector = (1, *shape), (thickness, *size), (1, *detector)
        vectors = pad(vectors, (0, 1, 0, 1))
        vectors[:, 3, 2] = thickness
    first, centre, across, up = mirrored(vectors).flip(-1).transpose(0, 1).numpy()
    panel = {"shape": detector, "det_pos": centre, "det_v": up, "det_u": across}
    if layout.kind == "parallel":
        projections = tomosipo.parallel_vec(ray_dir=first, **panel)
    else:
        projections = tomosipo.cone_vec(src_pos=first, **panel)
    return tomosipo.volume(shape=shape, size=size), projections
