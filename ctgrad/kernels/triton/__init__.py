"""The GPU back end: Triton kernels for CUDA and ROCm, and for the CPU under Triton's interpreter.

A thread works out one ray or pixel and applies it to up to four lanes, which hold batch items or
turned copies of one image. They fill at most the 16 bytes of its widest load.
"""

import math

import torch
from torch import Tensor

from ctgrad.errors import BackendError
from ctgrad.geometry.rays import arc_step, ray_frames
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.reference import Kernels
from ctgrad.kernels.symmetry import find_lanes
from ctgrad.kernels.triton.sweep import INTERPRETED, Sweep
from ctgrad.kernels.triton.tables import make_tables

SCRATCH = 1 << 28  # bytes of cells at a time, or half of the free memory if that is more
_MOST_TAPS = 8  # rows that a voxel takes from one column, in the separable transpose
_MOST_ITEMS = 1 << 15  # in one launch, whose second axis ends at 65,535
_SAMPLE_COST = {1: 1.0, 2: 1.2, 4: 1.6}  # estimated time of a sample in so many lanes


class TritonKernels(Kernels):
    """Sends the geometry to the device once. Half precision is summed in float32."""

    dtypes = (torch.float16, torch.bfloat16, torch.float32, torch.float64)

    def __init__(self, vectors: Tensor, layout: Layout, device: torch.device) -> None:
        super().__init__(vectors, layout, device)
        if device.type != "cuda" and not (INTERPRETED and device.type == "cpu"):
            raise BackendError(
                f"The triton back end needs tensors on a CUDA or ROCm GPU, and these are on "
                f"{device}. Move them there, or use backend=auto. To try its kernels slowly on "
                "the CPU, set TRITON_INTERPRET=1 before Python starts."
            )
        if layout.kind == "curved":
            arc = arc_step(ray_frames(vectors, "curved")).max() * (layout.detector[-1] - 1)
            if arc >= math.pi:
                raise BackendError(
                    "The triton back end takes curved detectors of less than 180°. Check the "
                    "step between bins, or use backend=reference."
                )
        self._sweeps: dict[torch.dtype, list[Sweep]] = {}
        self._plain: dict[torch.dtype, Sweep] = {}
        self._taps = separable_taps(vectors, layout)

    def project(self, image: Tensor) -> Tensor:
        return self._run("project", image, self.layout.sinogram)

    def project_transpose(self, sinogram: Tensor) -> Tensor:
        if self._taps is None:
            return self._run("project_transpose", sinogram, self.layout.grid.shape)
        return self._separably(sinogram, "cone_transpose", self._taps)

    def backproject(self, sinogram: Tensor) -> Tensor:
        if self._taps is None:
            return self._run("backproject", sinogram, self.layout.grid.shape)
        return self._separably(sinogram, "cone_backproject")

    def backproject_transpose(self, image: Tensor) -> Tensor:
        if torch.are_deterministic_algorithms_enabled():
            return super().backproject_transpose(image.to(_real(image))).to(image.dtype)
        return self._run("backproject_transpose", image, self.layout.sinogram)

    def _separably(self, sinogram: Tensor, name: str, *more: int) -> Tensor:
        real = _real(sinogram)
        if real not in self._plain:
            cover = find_lanes(self.vectors, self.layout, real)[0]
            tables = make_tables(self.vectors, self.layout, cover, real, self.device)
            self._plain[real] = Sweep(self.layout, tables, 1)
        volumes = sinogram.new_zeros(len(sinogram), *self.layout.grid.shape, dtype=real)
        for each, volume in zip(sinogram, volumes, strict=True):
            getattr(self._plain[real], name)(each, volume, *more, scratch(self.device))
        return volumes.to(sinogram.dtype)

    def _run(self, name: str, source: Tensor, shape: tuple[int, ...]) -> Tensor:
        real = _real(source)
        if real not in self._sweeps:
            self._sweeps[real] = self._plan(real)
        sweep = min(self._sweeps[real], key=lambda option: _cost(option, len(source)))
        groups = max(1, scratch(self.device) // sweep.scratch)
        items = min(groups * sweep.lanes // sweep.moves, _MOST_ITEMS)
        result = source.new_empty(len(source), *shape)
        for first in range(0, len(source), items):
            getattr(sweep, name)(source[first : first + items], result[first : first + items])
        return result

    def _plan(self, real: torch.dtype) -> list[Sweep]:
        """The best cover for one image, in each number of lanes that fits in the scratch memory.

        Every batch uses that cover, so an item is summed in the same order alone as among others.
        """
        widths = [lanes for lanes in _SAMPLE_COST if lanes * real.itemsize <= 16]
        plans, room = [], scratch(self.device)
        for cover in find_lanes(self.vectors, self.layout, real)[: len(widths)]:
            tables = make_tables(self.vectors, self.layout, cover, real, self.device)
            sweeps = [Sweep(self.layout, tables, n) for n in widths if n >= len(cover.moves)]
            plans.append([each for each in sweeps if each.lanes == 1 or each.scratch <= room])
        return min(filter(None, plans), key=lambda sweeps: _cost(sweeps[0], 1))


def scratch(device: torch.device) -> int:
    """The bytes that cells may take now. Asking does not wait for the device."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return SCRATCH
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return max(SCRATCH, (torch.cuda.mem_get_info(device)[0] + cached) // 2)


def separable_taps(vectors: Tensor, layout: Layout) -> int | None:
    """How many rows of a column can touch one voxel; None if the general kernel must serve."""
    if layout.grid.ndim == 2 or not layout.separable(vectors):
        return None
    taps = math.floor(2 * layout.rows_per_slice(vectors).max() + 1e-3) + 1
    return taps if taps <= _MOST_TAPS else None


def _cost(sweep: Sweep, batch: int) -> float:
    return sweep.groups(batch) * sweep.rays[0] * _SAMPLE_COST[sweep.lanes]


def _real(tensor: Tensor) -> torch.dtype:
    """The dtype of positions and sums."""
    return torch.promote_types(tensor.dtype, torch.float32)
