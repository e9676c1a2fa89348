"""FBP's backprojection in 2D, in the same lanes as the projector.

A turned view sees the turned pixel at the same place on its detector. So that place is found once
for all lanes, and each sample is two vector loads and two multiply-adds.
"""

import functools

import numpy as np
from torch import Tensor

from ctgrad.kernels.cpu.lanes import Pass, add_lanes, aligned, clear, flat
from ctgrad.kernels.cpu.pixels import PADDING, locate
from ctgrad.kernels.cpu.simd import kernel, line_add
from ctgrad.kernels.cpu.threads import portion, share
from ctgrad.kernels.layout import Layout

Array = np.ndarray

_ROWS = 16  # of the image at a time: they stay in the cache while every view passes


class Backprojector:
    """The sweeps over some views."""

    def __init__(self, vectors: Tensor, layout: Layout) -> None:
        self.shape, (self.bins,), self.views = layout.grid.shape, layout.detector, len(vectors)
        self.matrices = layout.with_arcs(vectors).numpy()

    def add(self, sinogram: Tensor, image: Tensor, sweep: Pass) -> None:
        """Add the backprojection of this pass's views to `image`."""
        (height, columns), width = self.shape, len(sweep.lanes)
        views = aligned(self.views * (self.bins + PADDING) * width, sinogram).reshape(
            self.views, -1
        )
        pack = functools.partial(_pack, views, flat(sinogram), sweep.starts, sweep.steps, self.bins)
        share(pack, self.views, portion(self.views, least=32))
        cells = aligned(height * columns * width, sinogram)
        arguments = cells.reshape(height, -1), views, self.matrices, self.bins, sweep.lanes
        share(functools.partial(_gather, *arguments), height, min(_ROWS, portion(height)))
        add_lanes(
            np.ascontiguousarray(cells.reshape(*self.shape, -1).transpose(2, 0, 1)), image, sweep
        )


@kernel
def _pack(
    views: Array, sinogram: Array, starts: Array, steps: Array, bins: int, first: int, last: int
) -> None:
    width = starts.shape[1]
    for view in range(first, last):
        line = views[view]
        clear(line)
        for lane in range(width):
            start, step = starts[view, lane], steps[view, lane]
            for bin_ in range(bins if step else 0):
                line[np.uint64((bin_ + 1) * width + lane)] = sinogram[
                    np.uint64(start + bin_ * step)
                ]


@kernel
def _gather(
    cells: Array, views: Array, matrices: Array, bins: int, lanes: tuple[int, ...],
    first: int, last: int,
) -> None:  # fmt: skip
    columns = cells.shape[1] // len(lanes)
    cell, shares = np.zeros(columns, np.uint32), np.zeros((3, columns), cells.dtype)
    for row in range(first, last):
        clear(cells[row])
    for view in range(len(views)):
        for row in range(first, last):
            locate(matrices[view], 0, row, (1, bins), 2, cell, shares)
            line_add(cells[row], views[view], cell, shares, lanes)
