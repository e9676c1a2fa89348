"""Weighted FBP for a helix: rebin to parallel rays, filter along the rows, and backproject.

From Stierstorfer et al., "Weighted FBP: a simple approximate 3D FBP algorithm for multislice spiral
CT with good dose usage for arbitrary pitch". A slice needs half a turn of views that see it.
"""

import itertools
import math
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctgrad.analytic.filters import delayed, windowed_ramp
from ctgrad.errors import InputError
from ctgrad.geometry import Beam, ConeBeam, Grid
from ctgrad.geometry.rays import cross
from ctgrad.kernels import helical
from ctgrad.kernels.gridding import fast_length
from ctgrad.operators.projector import Projector
from ctgrad.parameters import readable

AT_ONCE = 1 << 24  # readings that are rebinned and filtered
_FLAT = 0.6  # Q: the part of the rows that count in full. The window falls to 0 beyond it.
_SPOTS = 1, 2, 4  # places that a flying focal spot takes in turns
_FITS = 0.05  # of a pixel: how far a view may lie from the even helix
_MOST_OFFSET = 0.1  # of the bins: a detector further off the axis would need redundancy weights


class Spot(NamedTuple):
    """The views from one place of the focal spot, as an even helix of their own."""

    views: slice
    beam: ConeBeam
    height: float  # of the source at angle 0
    flips: list[int]  # the axes of the sinogram that run the other way in `beam`


def helices(beam: Beam) -> list[Spot]:
    """Empty unless the scan is an even helix with a centred detector that faces the axis."""
    vectors = beam.to_vectors()
    if beam.ndim == 2 or beam.kind == "parallel" or vectors.requires_grad:
        return []
    for count in (n for n in _SPOTS if beam.views >= 4 * n):
        spots = [_fitted(beam, vectors, slice(first, None, count)) for first in range(count)]
        if all(spots):
            return cast(list[Spot], spots)
    return []


def weighted_fbp(
    sinogram: Tensor, A: Projector, spots: list[Spot], filter: str, cutoff: float
) -> Tensor:
    """The mean of the images from each place of a flying focal spot."""
    beam = cast(Any, spots[0].beam)
    if abs(beam.pitch) > 2 * (covered := beam.rows * beam.resolution()[1]):
        raise InputError(
            f"the helix rises {abs(beam.pitch):.4g} mm in a turn, and its rows cover {covered:.4g} "
            "mm at the axis. Beyond twice that, no slice is seen from all sides. Check pitch and "
            "row_size, or use an iterative solver, such as pdhg."
        )
    data, total = sinogram.reshape(-1, *A.sinogram_shape), sinogram.new_zeros(())
    # Every so many parallel views are a helix of their own, so a long scan is held only once.
    shares = math.ceil(data[:, spots[0].views].numel() / AT_ONCE)
    for spot, share in itertools.product(spots, range(shares)):
        center = A.grid.center[0] - spot.height, *A.grid.center[1:]
        grid = Grid(A.grid.shape, A.grid.spacing, center)
        views, helix = _rebinned(data[:, spot.views], spot, A.sampling.bin_size, share, shares)
        total = _of_parallel_views(views, helix, grid, A, filter, cutoff).add_(total)
    return total.div_(len(spots) * shares).reshape(*sinogram.shape[:-3], *A.grid.shape)


def _fitted(beam: Beam, vectors: Tensor, views: slice) -> Spot | None:
    vectors, (rows, bins) = vectors[views].clone(), beam.detector
    source, middle, across, up = vectors.unbind(1)
    angles = np.unwrap(np.arctan2(source[:, 0].numpy(), -source[:, 1].numpy()))
    steps = np.arange(len(angles))
    (step, start), (rise, lowest) = (
        np.polyfit(steps, each, 1) for each in (angles, source[:, 2].numpy())
    )
    flips = [axis for axis, way in ((-1, cross(source[0], across[0])), (-2, up[0, 2])) if way < 0]
    for axis in flips:
        vectors[:, 1 - axis] *= -1
    radius, ray = source[:, :2].norm(dim=1), middle - source
    ahead, aside = -(ray * source)[:, :2].sum(1) / radius, cross(source, ray) / radius
    curved, size = beam.kind == "curved", across.norm(dim=1).mean()
    far = (torch.hypot(ahead, aside) if curved else ahead).mean()
    off = (far * torch.atan2(aside, ahead) if curved else aside).mean() / size
    fan, row_size = bins * size / far, up.norm(dim=1).mean()
    long = abs(step) * len(steps) > math.pi + 1.2 * (fan if curved else 2 * math.atan(fan / 2))
    if not (long and abs(off) <= _MOST_OFFSET * bins and far >= radius.mean() and fan < math.pi):
        return None
    near, level = radius.mean().item(), (rows - 1) / 2 - (ray[:, 2].mean() / row_size).item()
    even = ConeBeam(
        1, rows, bins, size.item(), near, far.item(), (bins - 1) / 2 - off.item(),
        row_size.item(), level, 2 * math.pi * rise / step, curved=curved,
    ).replaced(angles=torch.from_numpy(start + step * steps))  # fmt: skip
    height = lowest - rise * start / step
    apart = even.to_vectors() - vectors
    apart[:, :2, 2] += height
    apart[:, 2:] *= apart.new_tensor([bins, rows])[:, None] / 10  # a turn matters less than a shift
    fits = apart.norm(dim=2).max() < _FITS * torch.minimum(size, row_size) + 0.01 * abs(step) * far
    return Spot(views, even, float(height), flips) if fits else None


def _of_parallel_views(
    views: Tensor, helix: helical.Helix, grid: Grid, A: Projector, filter: str, cutoff: float
) -> Tensor:
    rows, bins = views.shape[-2:]
    reach = max(each.abs().max() for each in grid.coordinates()[:2])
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
    filtered, backproject = torch.cat(parts, 1), helical.backproject
    del parts
    if readable(filtered) and not filtered.requires_grad:
        if (backend := A.backend_on(filtered.device)) == "cpu":
            from ctgrad.kernels.cpu.helical import backproject
        elif backend == "triton":
            from ctgrad.kernels.triton.helical import backproject
    return backproject(filtered, window, helix._replace(middle=helix.middle + extra), grid)


def _rebinned(
    y: Tensor, spot: Spot, step: float, share: int, shares: int
) -> tuple[Tensor, helical.Helix]:
    """The ray at the fan angle γ of the view β is the parallel one at β − γ and R sin γ."""
    beam = cast(Any, spot.beam)
    radius, far = beam.source_to_axis, beam.source_to_detector
    first, last = beam.angles[[0, -1]].tolist()
    widest = max(beam.center, beam.bins - 1 - beam.center) * beam.bin_size / far
    widest, flat = widest if beam.curved else math.atan(widest), float(not beam.curved)
    middle = math.ceil(radius * math.sin(widest) / step)
    half_turn = max(1, math.ceil(round(math.pi * (beam.views - 1) / abs(last - first)) / shares))
    start, apart = min(first, last) + widest, math.pi / half_turn
    start += apart * share / shares
    count = int((max(first, last) - widest - start) / apart) + 1
    angles = start + apart * torch.arange(count).double()
    fan = (torch.arange(-middle, middle + 1).double() * (step / radius)).clamp(-0.99, 0.99).asin()
    view = (angles[:, None] + fan - first) * ((beam.views - 1) / (last - first))
    bin_ = (fan if beam.curved else fan.tan()) * (far / beam.bin_size) + beam.center
    bin_ = (beam.bins - 1 - bin_ if -1 in spot.flips else bin_).expand_as(view)
    places = torch.stack([(2 * bin_ + 1) / beam.bins, (2 * view + 1) / beam.views], -1) - 1
    places = places.to(y).expand(len(y), -1, -1, -1)
    views = grid_sample(y.transpose(1, 2), places, align_corners=False).transpose(1, 2)
    heights = (torch.arange(beam.rows) - beam.center_row)[:, None] * beam.row_size
    cosine = (1 + (heights * fan.cos() ** flat / far).square()).rsqrt().to(y)
    rise, per_slope = beam.pitch / (2 * math.pi), far / beam.row_size
    helix = helical.Helix(
        start, half_turn, middle, step, radius, rise, beam.center_row, per_slope, flat
    )
    return (views.flip(-2) if -2 in spot.flips else views) * cosine, helix
