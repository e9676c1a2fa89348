"""Metal artifacts in slices that have no raw data.

A slice is projected along a virtual scanner. Its streaks then lie mostly in the metal's trace,
which a metal method mends. Only the change that this makes is added to the slice. In bone with weak
streaks only its coarse part is, which keeps the edges: the frequency split of Meyer et al.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Grid, ParallelBeam
from ctgrad.metal.baselines.inpainting import NMAR
from ctgrad.metal.host import on_host, per_item
from ctgrad.metal.regions import grown, trace_of
from ctgrad.metal.weighted import MetalSolver
from ctgrad.operators.differences import Gradient
from ctgrad.operators.filters import interpolate
from ctgrad.operators.projector import Projector
from ctgrad.solvers.engine.base import Report, Solver
from ctgrad.solvers.engine.loop import Progress
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import ratio

WATER = 0.02  # 1/mm: what 0 HU stands for
THRESHOLD = 4 * WATER  # 3000 HU, just below where most images are clipped
_WINDOW = 12  # pixels: the standard deviation of the window in which a correction must help
_GAIN = 2.0  # a change that cancels half of its own gradients there is taken in full
_THICKEST = 0.6  # of the greatest half thickness: such pieces are taken for metal first
_STAYS = 0.4  # of the threshold: what a pixel of metal still reads once its neighbours are gone
_ROUNDS = 5
_STRONG = 0.05 * WATER  # where streaks are stronger than 50 HU, the finest detail is theirs too
_SPLIT = 2.5  # pixels: the standard deviation that parts fine detail from coarse
_FAT = 0.9 * WATER  # no tissue is darker, except lung
_UNDERSHOOT = 0.06 * WATER  # where fine streaks fall so far below that, half the detail is kept
_BONE = 1.15 * WATER  # from here on, fine detail may be the edge of a bone
_RIM = 4  # pixels from the edge of the field of view
# A bright streak stays below this times the darkest one, plus this:
_SWING, _LEAST = 2.0, 0.3 * WATER
_BLOOM = 0.7  # of the threshold: such pixels beside the metal are its blurred edge


def virtual_scanner(grid: Grid) -> ParallelBeam:
    """It sees the whole grid, with enough views and bins to reproduce an image."""
    size = min(grid.spacing) / math.sqrt(2)
    views = 4 * math.ceil(0.35 * max(grid.extent) / min(grid.spacing))
    return ParallelBeam(views, 2 * math.ceil(math.hypot(*grid.extent) / size / 2) + 4, size)


def default_solver() -> Solver:
    """An image's metal is blurred, and its streaks are wide, so the margin and spread are too."""
    return NMAR(margin=2, spread=0.4)


def check_solver(solver: Solver) -> MetalSolver:
    if not isinstance(solver, MetalSolver):
        raise InputError(
            f"{type(solver).__name__} is no method for metal, so it cannot correct an image. Use "
            "NMAR (algo=nmar_image), or another metal method."
        )
    return solver


@torch.no_grad()
def correct(
    solver: Solver, images: Tensor, A: Projector,
    callback: Callable[[Progress], None] | None = None, resume: dict[str, Any] | None = None,
    sinograms: Tensor | None = None,
) -> Report:  # fmt: skip
    """Correct a batch of slices in 1/mm. One without metal comes back as it is.

    Args:
        sinograms: `A(images)`, if that is at hand.
    """
    solver = copy.deepcopy(check_solver(solver))
    solver.check(A)
    masks = solver.metal
    threshold = torch.as_tensor(THRESHOLD if masks.threshold is None else masks.threshold)
    if masks.outline is None and not (images >= threshold.min()).any():
        masks.outline = torch.zeros_like(images, dtype=torch.bool)
    needed = sinograms is None and (masks.outline is None or masks.outline.any())
    y: Any = A(images) if needed else sinograms
    if masks.outline is None:
        pairs = zip(images, y, per_item(threshold, (len(images),)), strict=True)
        masks.outline = torch.stack([_outline(*each, A) for each in pairs])
    metal = masks.outline.to(images.device).expand_as(images) > 0
    used = {"metal.threshold": threshold.expand(len(images))}
    if not metal.any():
        return replace(Report.direct(images, 2), parameters=used, details={"metal": metal.byte()})
    report = solver.solve(y, A, None, None, callback, resume)
    again = rough_image(y, A, getattr(solver, "filter", "ramp"))
    change, outside = report.image - again, ~grown(metal, 2) & metal.any((1, 2), keepdim=True)
    streaks = _local_mean((change - _local_mean(change, 2)).square() * outside, 4)
    change = change - (images - again) * (streaks / (streaks + _STRONG**2))
    result = images + helpful_share(images, change, outside) * change * ~metal
    edge = _blurred_edge(images, metal, threshold.to(images).reshape(-1, 1, 1))
    edge = edge | _fainter_parts(images - result, metal)
    result = torch.where(edge, images, with_fine_detail(result, images, ~(edge | grown(metal, 2))))
    return replace(report, image=result, parameters=report.parameters | used)


def _outline(image: Tensor, y: Tensor, threshold: float, A: Projector) -> Tensor:
    """Streaks reach the threshold too. So the thickest pieces are taken out of the scan first, and
    of the other bright pixels only those that stay bright are metal."""
    from scipy import ndimage

    bright = (image >= threshold) & ~_cut_off(image, threshold)
    metal = torch.zeros_like(bright)
    if not bright.any():
        return metal
    left = bright
    for _ in range(_ROUNDS):
        depth = ndimage.distance_transform_edt(on_host(left))
        least = _THICKEST * depth.max()
        thickest = ndimage.distance_transform_edt(depth <= least) <= least + 0.5
        metal = metal | left & torch.from_numpy(thickest).to(left)
        rest = rough_image(interpolate(y, grown(trace_of(metal, A), 1)), A, "ramp")
        left = bright & ~metal & (rest > _STAYS * threshold)
        if not left.any():
            break
    return metal | left


def _cut_off(image: Tensor, threshold: float) -> Tensor:
    """The bright rim that a scanner leaves where its round field of view cuts the body."""
    from scipy import ndimage

    values = on_host(image)
    regions, count = ndimage.label(values > threshold / 2)
    offsets = np.indices(values.shape) - (np.array(values.shape)[:, None, None] - 1) / 2
    inward = max(values.shape) / 2 - np.hypot(*offsets)
    whole, along, beyond, peaks = (
        np.bincount(regions[each], minlength=count + 1)
        for each in (regions > 0, inward < _RIM, inward < -_RIM, values >= threshold)
    )
    rims = (along > _RIM**2) & (beyond == 0) & (4 * peaks < whole)
    return torch.from_numpy(rims[regions]).to(image.device)


def helpful_share(images: Tensor, change: Tensor, outside: Tensor) -> Tensor:
    """How much of the change to take: all where it cancels the image's gradients, and none where
    it only adds streaks of its own."""
    gradient, step = (Gradient()(_local_mean(each, 1)) for each in (images, change))
    cancelled, added = (
        _local_mean(outside * (each * step).sum(1), _WINDOW) for each in (gradient, step)
    )
    return ratio(-_GAIN * cancelled, added).clamp(0, 1)


def with_fine_detail(corrected: Tensor, images: Tensor, tissue: Tensor) -> Tensor:
    """Put the fine detail of `images` back in the bone of the `tissue`, unless streaks are strong.

    Streaks swing both ways, and below any tissue. The thin bone that NMAR erases is only bright.
    """

    def mean(values: Tensor, sigma: float) -> Tensor:
        return _local_mean(values * tissue, sigma) / (_local_mean(tissue.to(values), sigma) + 0.02)

    removed, dark = images - corrected, (images - corrected.clamp(max=_FAT)).clamp(max=0)
    streaks = mean((dark - mean(dark, _SPLIT)).square(), 4) / _UNDERSHOOT**2
    bone = ((images - _BONE) / (WATER - _FAT)).clamp(0, 1)
    bone = torch.nn.functional.max_pool2d(bone, 3, 1, 1)
    return corrected + tissue * bone * (removed - mean(removed, _SPLIT)) / (1 + streaks.square())


def _blurred_edge(images: Tensor, metal: Tensor, threshold: Tensor) -> Tensor:
    """Bright pixels within two of the metal, which are part of something thicker than a streak."""
    from scipy import ndimage

    thick = grown(~grown(images < _BLOOM * threshold, 2), 2)
    near = ndimage.binary_dilation(on_host(metal), ndimage.generate_binary_structure(2, 1)[None], 2)
    return thick & torch.from_numpy(near).to(thick)


def _fainter_parts(removed: Tensor, metal: Tensor) -> Tensor:
    """Of a wire or a clip that reaches the threshold only in places.

    Streaks swing both ways. So what has lost far more than the darkest streak has gained is none.
    """
    darkest = _local_mean(-removed, 1).amax((1, 2), keepdim=True).clamp_min(0)
    parts = metal | (removed > _SWING * darkest + _LEAST)
    return parts | grown(parts, 2) & (removed > _SWING / 2 * darkest)


def _local_mean(images: Tensor, sigma: float) -> Tensor:
    from scipy import ndimage

    return torch.from_numpy(ndimage.gaussian_filter(on_host(images), (0, sigma, sigma))).to(images)
