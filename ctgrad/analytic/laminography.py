"""FBP filters along the way that the source moves. A panel that does not turn is resampled so."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctgrad.geometry import VectorBeam
from ctgrad.geometry.rays import norm, orbit_on_panel
from ctgrad.operators.projector import Projector


def turned_panel(sinogram: Tensor, A: Projector) -> tuple[Tensor, Projector]:
    """The views on a square panel that turns in its own plane, and its projector."""
    vectors, (views, rows, bins) = A.beam.to_vectors().detach(), A.sinogram_shape
    steps, lengths = vectors[:, 2:], norm(vectors[:, 2:])[..., 0].median(0).values
    across = orbit_on_panel(vectors, A.beam.kind)
    up = torch.linalg.cross(torch.linalg.cross(steps[:, 0], steps[:, 1]), across)
    turned = torch.stack([across, up / norm(up)], 1) * lengths.min()
    side = math.ceil(math.hypot(bins * lengths[0], rows * lengths[1]) / lengths.min())
    side += (side - bins) % 2
    maps = (turned @ torch.linalg.pinv(steps) * vectors.new_tensor([2 / bins, 2 / rows])).to(
        sinogram
    )
    at = torch.arange(side).to(sinogram) - (side - 1) / 2
    places = at[:, None] * maps[:, None, None, 0] + at[:, None, None] * maps[:, None, None, 1]
    by_view = sinogram.reshape(-1, views, rows, bins).transpose(0, 1)
    # An object that passes the panel goes on as at its edge, as the filter would see a step there.
    found = grid_sample(by_view, places, "bicubic", "border", align_corners=False).transpose(0, 1)
    beam = VectorBeam(torch.cat([vectors[:, :2], turned], 1), side, side, A.beam.kind == "parallel")
    return found.reshape(*sinogram.shape[:-2], side, side), Projector(beam, A.grid, A.backend)
