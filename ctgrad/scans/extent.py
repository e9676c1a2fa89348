"""Whether an object fits the detector and the grid."""

import math

import torch
from torch import Tensor

from ctgrad.analytic.truncation import climbs, reaches
from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.rays import norm
from ctgrad.kernels.layout import Layout


def is_slanted(beam: Beam) -> bool:
    """Whether the rays run through the slices, as in laminography, and not along them."""
    vectors = beam.to_vectors().detach()
    ahead = vectors[:, 0] if beam.kind == "parallel" else vectors[:, 1] - vectors[:, 0]
    return "center" not in vars(beam) and bool((ahead[:, 2:].abs() > 0.3 * norm(ahead)).any())


def rows_for_fdk(beam: Beam, grid: Grid) -> int:
    """The rows to add at each end, for the corners of the slices that the panel spans at the
    axis."""
    if beam.kind == "parallel" or climbs(beam):
        return 0
    source, middle, _, up = beam.to_vectors().detach().unbind(1)
    near = source[:, :2].norm(dim=1).min().item()
    radius = min(max(grid.extent[1:]) / 2, near / 3)
    lift = ((middle - source)[:, 2] / up.norm(dim=1)).abs().max().item()
    return math.ceil(((beam.shape[1] + 1) / 2 + lift) * radius / (near - radius)) + 1


def spills(y: Tensor, beam: Beam, grid: Grid) -> bool:
    """Whether rays that miss the grid cross matter. `y` is some rows of the beam's views."""
    shadow = Layout(beam.kind, beam.shape, grid).shadow(beam.to_vectors())[..., 0]
    bins = torch.arange(y.shape[-1]) - (y.shape[-1] - 1) / 2
    return reaches(y.amax(1) * ((bins < shadow[:, :1]) | (bins > shadow[:, 1:])), y)
