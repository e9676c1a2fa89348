"""Weighted FBP for a helix: rebin to parallel rays, filter along the rows, and backproject.

From Stierstorfer et al., "Weighted FBP: a simple approximate 3D FBP algorithm for multislice spiral
CT with good dose usage for arbitrary pitch". A slice needs half a turn of views that see it.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctgrad.analytic.filters import delayed, windowed_ramp
from ctgrad.geometry import ConeBeam
from ctgrad.kernels import helical
from ctgrad.kernels.gridding import fast_length
from ctgrad.operators.projector import Projector
from ctgrad.parameters import readable

_FLAT = 0.6  # Q: the part of the rows that count in full. The window falls to 0 beyond it.
_MOST_OFFSET = 0.1  # of the bins: a detector further off the axis would need redundancy weights


def is_plain_helix(A: Projector) -> bool:
    """Whether it is a `ConeBeam` with a pitch, even steps, and a detector that faces the axis."""
    beam = A.beam
    if not (isinstance(beam, ConeBeam) and A.sampling.upright and beam.pitch and not beam.yaw):
        return False
    steps, span = beam.angles.diff(), beam.angles.max() - beam.angles.min()
    fan = 2 * math.atan(beam.bins * beam.bin_size / beam.source_to_detector / 2)
    centred = abs(float(beam.center or 0) - (beam.bins - 1) / 2) <= _MOST_OFFSET * beam.bins
    return centred and span > math.pi + 1.2 * fan and bool(steps.std() < 0.01 * steps.mean().abs())


def weighted_fbp(sinogram: Tensor, A: Projector, filter: str, cutoff: float) -> Tensor:
    views, helix = _rebinned(sinogram.reshape(-1, *A.sinogram_shape), A)
    (rows, bins), reach = (
        views.shape[-2:],
        max(each.abs().max() for each in A.grid.coordinates()[:2]),
    )
    extra = max(0, math.ceil(math.sqrt(2) * reach / helix.step - helix.middle)) + 1
    size = fast_length(2 * (bins + extra))
    response = delayed(windowed_ramp(size, filter, cutoff, views), 2 * extra)
    height = ((torch.arange(rows).to(views) + 0.5) * (2 / rows) - 1).abs()
    window = torch.cos((height - _FLAT).clamp_min(0) * (math.pi / 2 / (1 - _FLAT))).square()
    scale = window[:, None] * (math.pi / helix.half_turn / helix.step)
    parts = [
        torch.fft.irfft(torch.fft.rfft(part, size) * response, size)[..., : bins + 2 * extra]
        * scale
        for part in views.split(32, 1)
    ]
    del views
    filtered, backproject = torch.cat(parts, 1), helical.backproject
    del parts
    if readable(filtered) and not filtered.requires_grad:
        if (backend := A.backend_on(filtered.device)) == "cpu":
            from ctgrad.kernels.cpu.helical import backproject
        elif backend == "triton":
            from ctgrad.kernels.triton.helical import backproject
    image = backproject(filtered, window, helix._replace(middle=helix.middle + extra), A.grid)
    return image.reshape(*sinogram.shape[:-3], *A.grid.shape)


def _rebinned(y: Tensor, A: Projector) -> tuple[Tensor, helical.Helix]:
    """The ray at the fan angle γ of the view β is the parallel one at β − γ and R sin γ."""
    beam, step = cast(Any, A.beam), A.sampling.bin_size
    radius, far, (first, last) = (
        beam.source_to_axis,
        beam.source_to_detector,
        beam.angles[[0, -1]].tolist(),
    )
    widest = math.atan(max(beam.center, beam.bins - 1 - beam.center) * beam.bin_size / far)
    middle = math.ceil(radius * math.sin(widest) / step)
    half_turn = max(1, round(math.pi * (beam.views - 1) / abs(last - first)))
    start, span = min(first, last) + widest, abs(last - first) - 2 * widest
    angles = start + torch.arange(int(span * half_turn / math.pi) + 1).double() * (
        math.pi / half_turn
    )
    fan = (torch.arange(-middle, middle + 1).double() * (step / radius)).clamp(-0.99, 0.99).asin()
    view = (angles[:, None] + fan - first) * ((beam.views - 1) / (last - first))
    bin_ = (fan.tan() * (far / beam.bin_size) + beam.center).expand_as(view)
    places = torch.stack([(2 * bin_ + 1) / beam.bins, (2 * view + 1) / beam.views], -1) - 1
    views = grid_sample(
        y.transpose(1, 2), places.to(y).expand(len(y), -1, -1, -1), align_corners=False
    )
    slope = (torch.arange(beam.rows) - beam.center_row)[:, None] * fan.cos() * (beam.row_size / far)
    rise, per_slope = beam.pitch / (2 * math.pi), far / beam.row_size
    helix = helical.Helix(start, half_turn, middle, step, radius, rise, beam.center_row, per_slope)
    return views.transpose(1, 2) * (1 + slope.square()).rsqrt().to(y), helix
