"""Whether an object fits the detector and the grid."""

import math
from typing import Any

import torch
from torch import Tensor

from ctgrad.analytic.truncation import reaches
from ctgrad.geometry import Beam, Grid
from ctgrad.kernels.layout import Layout


def rows_for_fdk(beam: Any, grid: Grid) -> int:
    """The rows to add at each end, for the corners of the slices that the panel spans at the
    axis."""
    if beam.kind == "parallel" or beam.pitch:
        return 0
    radius = min(max(grid.extent[1:]) / 2, beam.source_to_axis / 3)
    furthest = max(beam.center_row, beam.rows - 1 - beam.center_row) + 1
    return math.ceil(furthest * radius / (beam.source_to_axis - radius)) + 1


def spills(y: Tensor, beam: Beam, grid: Grid) -> bool:
    """Whether rays that miss the grid cross matter. `y` is some rows of the beam's views."""
    shadow = Layout(beam.kind, beam.shape, grid).shadow(beam.to_vectors())[..., 0]
    bins = torch.arange(y.shape[-1]) - (y.shape[-1] - 1) / 2
    return reaches(y.amax(1) * ((bins < shadow[:, :1]) | (bins > shadow[:, 1:])), y)
