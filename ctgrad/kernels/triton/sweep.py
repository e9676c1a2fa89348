"""Launch the kernels for one cover of the views and one number of lanes."""

import contextlib
import math
from typing import Any

import torch
import triton
from torch import Tensor

from ctgrad.kernels.layout import Layout
from ctgrad.kernels.triton import forward, packing, pixels, separable, transpose
from ctgrad.kernels.triton.common import TILE_WIDTH
from ctgrad.kernels.triton.tables import Tables

INTERPRETED = not isinstance(forward.project, triton.JITFunction)
# A tile's lines, for 128 threads. The interpreter pays for each program, whatever its size.
LINES = 128 if INTERPRETED else 4
OPTIONS = {
    # Without a stated limit, ptxas spills a few registers to reach the next step in occupancy.
    "cuda": {"num_warps": 4, "enable_fp_fusion": True, "maxnreg": 128},
    "hip": {"num_warps": 2, "enable_fp_fusion": True},
}
# Small images split their views into parts until they have about this many threads.
THREADS = 1 if INTERPRETED else 1 << 18


def options(kernel: Any, backend: str) -> dict[str, Any]:
    """The separable kernels keep a sum in a register for each of their voxels."""
    deep = backend == "cuda" and kernel in (separable.cone_transpose, separable.cone_backproject)
    return OPTIONS[backend] | ({"maxnreg": 168} if deep else {})


def launch(kernel: Any, programs: tuple[int, ...], *arguments: Any) -> None:
    """Queue a kernel on the current stream of its first argument's device."""
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[programs](*arguments, **options(kernel, "hip" if torch.version.hip else "cuda"))


class Sweep:
    """The four maps, each from a contiguous batch into `result`. Nothing is read back."""

    def __init__(self, layout: Layout, tables: Tables, lanes: int) -> None:
        self.tables, self.lanes = tables, lanes
        views, self.moves = tables.targets.shape
        self.all_views = layout.sinogram[0]
        self.rays = (views, *(1, *layout.detector)[-2:])
        self.pixels = (1, *layout.grid.shape)[-3:]
        self.parts = max(1, min(THREADS // layout.grid.size, views // 8, 16))
        self.variant = (layout.grid.ndim == 3, layout.kind == "curved", lanes, LINES)

    @property
    def scratch(self) -> int:
        """At most how many bytes of cells one group of lanes takes."""
        cells = max(2, self.parts) * math.prod(self.pixels) + math.prod(self.rays)
        return cells * self.lanes * self.tables.views.itemsize

    def groups(self, batch: int) -> int:
        """How many times a batch fills the lanes."""
        return math.ceil(batch * self.moves / self.lanes)

    def project(self, images: Tensor, result: Tensor) -> None:
        cells, tables = self._pack_images(images, copies=2), self.tables
        launch(
            forward.project, (tiles(self.rays), len(cells)),
            cells, result, tables.views, tables.tangents, tables.targets,
            len(images), self.moves, self.all_views, *self.rays, *self.pixels, *self.variant,
        )  # fmt: skip

    def project_transpose(self, sinograms: Tensor, result: Tensor) -> None:
        rays = self._pack_sinograms(sinograms, weighted=True)
        self._gather(transpose.project_transpose, rays, result, self.tables.tangents)

    def cone_transpose(self, sinogram: Tensor, volume: Tensor, taps: int, scratch: int) -> None:
        """Add the transpose of one separable scan. It needs one lane, and a cover without moves."""
        (views, rows, bins), (depth, height, width) = self.rays, self.pixels
        pitch, plane = triton.next_power_of_2(bins), tiles((1, height, width))
        curved = self.variant[1]
        step = max(1, scratch // (2 * (rows + 2 * taps) * pitch * volume.element_size()))
        for first in range(0, views, step):
            part, table = sinogram[first : first + step], self.tables.views[first : first + step]
            tangents = self.tables.tangents[first * curved :]
            shape, rays = (len(part), rows, bins), table.new_empty(part.shape)
            launch(
                packing.pack_sinograms, (tiles(shape), 1),
                part, rays, table, tangents, self.tables.targets,
                1, 1, 1, len(part), *shape, *self.variant,
            )  # fmt: skip
            rays = torch.nn.functional.pad(rays, (0, pitch - bins, taps, taps))
            launch(
                separable.cone_transpose, (plane, -(-depth // separable.DEPTH.value)),
                rays, volume, table, tangents, *shape, *self.pixels, taps, pitch, curved, LINES,
            )  # fmt: skip

    def cone_backproject(self, sinogram: Tensor, volume: Tensor, scratch: int) -> None:
        """Add FDK's backprojection of one separable scan, with the cover of `cone_transpose`."""
        (views, rows, bins), (depth, height, width) = self.rays, self.pixels
        pitch, plane = triton.next_power_of_2(bins + 3), tiles((1, height, width))
        step = max(1, scratch // (2 * (rows + 3) * pitch * volume.element_size()))
        for first in range(0, views, step):
            part, table = sinogram[first : first + step], self.tables.views[first : first + step]
            rays = torch.nn.functional.pad(part.to(table.dtype), (1, pitch - bins - 1, 1, 2))
            launch(
                separable.cone_backproject, (plane, -(-depth // separable.DEPTH.value)),
                rays, volume, table, len(part), rows, bins, *self.pixels, pitch, self.variant[1],
                LINES,
            )  # fmt: skip

    def backproject(self, sinograms: Tensor, result: Tensor) -> None:
        self._gather(pixels.backproject, self._pack_sinograms(sinograms, weighted=False), result)

    def backproject_transpose(self, images: Tensor, result: Tensor) -> None:
        cells, tables = self._pack_images(images, copies=1), self.tables
        sums = result.to(tables.views.dtype).zero_()
        launch(
            pixels.backproject_transpose, (tiles(self.pixels), len(cells), self.parts),
            cells, sums, tables.views, tables.targets,
            len(images), self.moves, self.all_views, *self.rays, *self.pixels, *self.variant,
        )  # fmt: skip
        result.copy_(sums)

    def _pack_images(self, images: Tensor, copies: int) -> Tensor:
        cells = images.new_empty(self.groups(len(images)), copies, *self.pixels, self.lanes)
        launch(
            packing.pack_images, (tiles(self.pixels), len(cells)),
            images, cells, self.tables.walks,
            len(images), self.moves, copies, *self.pixels, *self.variant[2:],
        )  # fmt: skip
        return cells

    def _pack_sinograms(self, sinograms: Tensor, weighted: bool) -> Tensor:
        tables = self.tables
        cells = tables.views.new_empty(self.groups(len(sinograms)), *self.rays, self.lanes)
        launch(
            packing.pack_sinograms, (tiles(self.rays), len(cells)),
            sinograms, cells, tables.views, tables.tangents, tables.targets,
            len(sinograms), self.moves, int(weighted), self.all_views, *self.rays, *self.variant,
        )  # fmt: skip
        return cells

    def _gather(self, kernel: Any, rays: Tensor, result: Tensor, *extra: Tensor) -> None:
        count, groups, parts = tiles(self.pixels), len(rays), self.parts
        cells = rays.new_empty(groups, parts, *self.pixels, self.lanes)
        launch(
            kernel, (count, groups, parts),
            rays, cells, self.tables.views, *extra, *self.rays, *self.pixels, *self.variant,
        )  # fmt: skip
        launch(
            packing.fold_images, (count, len(result)),
            cells, result, self.tables.returns, self.moves, parts, *self.pixels, *self.variant[2:],
        )  # fmt: skip


def tiles(shape: tuple[int, ...]) -> int:
    return math.ceil(shape[0] * shape[1] / LINES) * math.ceil(shape[2] / TILE_WIDTH.value)
