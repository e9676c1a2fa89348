"""Where the metal lies in the image and in the sinogram, and the weights that follow."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.metal.finding.search import CERTAIN, search
from ctgrad.metal.finding.segmentation import EDGE, label, levels, segment, widened
from ctgrad.metal.finding.surroundings import Cropped, crop_to_grid
from ctgrad.metal.host import eagerly, has_values, on_host, per_item
from ctgrad.metal.regions import grown, sparse_views, trace_of
from ctgrad.operators.filters import interpolate
from ctgrad.operators.linear import check_tensor
from ctgrad.operators.projector import Projector, need_projector
from ctgrad.parameters import readable
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import level

MASKS = ("full", "overlap", "trace", "none")
METHODS = ("auto", "sinogram", "threshold")
_MARGIN = 3  # rays around O_m are discarded too, as a real detector blurs each piece's edge
_COARSE = 160  # views and bins for each ray of that margin: a coarse scan cannot spare them
_FLOOR = 0.2  # of a typical line integral: no ray is trusted more than one this short


class Metal(NamedTuple):
    """What `find_metal` found. Every field has the sinogram's batch axes first."""

    labels: Tensor  # image: 0 outside metal, and from 1 for each separate piece
    trace: Tensor  # Ω: the rays that meet metal
    overlap: Tensor  # O_m: those that meet two pieces or more
    starved: Tensor  # O_t: those of the trace that are the most attenuated of the scan
    threshold: Tensor  # in 1/mm, shaped to broadcast against an image
    bulk: Tensor  # the first name of `background`

    @property
    def background(self) -> Tensor:
        """The attenuation of most of the object, shaped like `threshold`."""
        return self.bulk


def find_metal(
    sinogram: Tensor,
    A: Projector,
    threshold: float | Tensor | None = None,
    starved: float | Tensor = 0.94,
    image: Tensor | None = None,
    *,
    method: str = "auto",
    outline: Tensor | None = None,
    margin: float | Tensor = 0.0,
) -> Metal:
    """Find the pieces of metal, and the rays that meet them. Nothing here has a gradient.

    Metal outside the grid has a trace but no label.

    Args:
        sinogram: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: the `Projector` of the scan.
        threshold: in 1/mm: what rises above it is metal. By default 4.5 times the background.
        starved: a ray through metal is starved at this part of the sinogram's largest value.
        image: a smooth FBP, if there is one already.
        method: `"sinogram"`, `"threshold"` or `"auto"`, as in `MetalMasks`.
        outline: your own: an image on the grid that is above 0 in metal.
        margin: mm by which the outline is widened.

    Returns:
        `labels`, an image that numbers the pieces from 1, and the sinogram masks `trace`, `overlap`
            and `starved`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> y = y + 0.5 * ctgrad.phantoms.Ellipse((4, 2), (2, 2)).chords(A.beam)
        >>> int(ctgrad.find_metal(y, A).labels.max())  # pieces
        1
    """
    A = need_projector(A, "find_metal")
    check_tensor("sinogram", sinogram, A.sinogram_shape)
    with torch.no_grad():
        image = rough_image(sinogram, A) if image is None else image
        cropped = crop_to_grid(sinogram, image, A, threshold)
        return locate(cropped, A, threshold, starved, method, outline, margin)


@torch.no_grad()
def locate(
    scan: Cropped, A: Projector, threshold: float | Tensor | None, starved: float | Tensor,
    method: str, outline: Tensor | None, margin: float | Tensor,
) -> Metal:  # fmt: skip
    """`find_metal` for a scan of the grid alone."""
    check_choice("method", method, METHODS)
    check_outline(outline, A.grid)
    method = chosen(method, threshold)
    labels, crossed, levels = eagerly(_pieces)(scan, A, method, threshold, outline, margin)
    peak = scan.sinogram.amax(tuple(range(-A.grid.ndim, 0)), keepdim=True)
    trace, overlap = (crossed > 0) | scan.blocked, (crossed > 1) | scan.blocked
    return Metal(labels, trace, overlap, trace & (scan.sinogram >= starved * peak), *levels)


def chosen(method: str, threshold: object) -> str:
    return method if method != "auto" else "sinogram" if threshold is None else "threshold"


def check_outline(outline: Tensor | None, grid: Grid) -> None:
    if outline is not None and not isinstance(outline, Tensor):
        raise InputError(f"outline must be a tensor, not {type(outline).__name__}")
    if outline is not None and tuple(outline.shape[-grid.ndim :]) != grid.shape:
        raise InputError(
            f"the outline has shape {tuple(outline.shape)}, and the grid {grid.shape}. Draw it on "
            "an image that was reconstructed on the same grid."
        )


@torch.no_grad()
def unexplained(sinogram: Tensor, A: Projector, found: Metal) -> Tensor:
    """For a flat batch: the pixels that still read as metal once the trace is inpainted."""
    left = torch.zeros_like(found.labels, dtype=torch.bool)
    for item in range(len(left) if readable(sinogram) else 0):
        y, sparse = sparse_views(interpolate(sinogram[item], grown(found.trace[item], 1)), A)
        left[item] = rough_image(y, sparse) > found.threshold[item] * (CERTAIN / EDGE)
    return left


def metal_weights(sinogram: Tensor, A: Projector, metal: Metal, mask: str = "full") -> Tensor:
    """W: `1 / √y`, scaled to at most 1, and zero on the rays that `mask` discards.

    Args:
        sinogram: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: the `Projector` of the scan.
        metal: what `find_metal` returned.
        mask: `"full"` discards O_m and O_t, `"overlap"` only O_m, and `"none"` nothing. `"trace"`
            gives the binary weight: 0 on the whole trace and 1 elsewhere.

    Returns:
        W, of the sinogram's shape.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.metal_weights(y, A, ctgrad.find_metal(y, A)).shape
        torch.Size([24, 32])
    """
    check_choice("mask", mask, MASKS)
    if mask == "trace":
        return (~metal.trace).to(sinogram.dtype)
    weights = (sinogram / (_FLOOR * level(sinogram, A))).clamp_min(1).rsqrt()
    if mask == "none":
        return weights
    margin = min(_MARGIN, A.sinogram_shape[0] // _COARSE, A.sinogram_shape[-1] // _COARSE)
    overlap = grown(metal.overlap, A.grid.ndim, margin) & grown(metal.trace, 1, margin)
    return weights * ~(overlap | metal.starved if mask == "full" else overlap)


def _pieces(
    scan: Cropped, A: Projector, method: str, threshold: float | Tensor | None,
    outline: Tensor | None, margin: float | Tensor,
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:  # fmt: skip
    """The labels, how many pieces each ray meets, and the threshold and the background level."""
    batch = scan.image.shape[: -A.grid.ndim]
    each = (*batch, *[1] * A.grid.ndim)
    images = scan.image.detach().reshape(-1, *A.grid.shape)
    sinograms = scan.sinogram.detach().reshape(-1, *A.sinogram_shape)
    labels = torch.zeros_like(images, dtype=torch.uint8)
    crossed, found = torch.zeros_like(sinograms, dtype=torch.uint8), images.new_ones(2, len(images))
    given = None if outline is None else outline.expand_as(scan.image).reshape(images.shape) > 0
    for item in range(len(images) if has_values(images) else 0):  # on the host, once
        y, image = sinograms[item], images[item]
        background, limit = levels(on_host(image.float()), per_item(threshold, each)[item])
        if given is not None:
            metal = on_host(given[item])
        elif method == "sinogram":
            views, sparse = sparse_views(y, A)
            metal = on_host(search(views, image, sparse, background, limit))
        else:
            metal = _above_threshold(y, image, A, background, limit)
        pieces = widened(label(metal), per_item(margin, each)[item], A.grid.spacing)
        labels[item], found[:, item] = torch.from_numpy(pieces), torch.tensor([limit, background])
        for number in range(1, pieces.max() + 1):
            crossed[item] += trace_of(labels[item] == number, A)
    shaped = labels.reshape(scan.image.shape), crossed.reshape(scan.sinogram.shape)
    return *shaped, (found[0].reshape(each), found[1].reshape(each))


def _above_threshold(
    y: Tensor, image: Tensor, A: Projector, background: float, threshold: float
) -> np.ndarray:
    """Segment. If very dense pieces were found, take them out of the scan and look again."""
    first = segment(on_host(image.float()), background, threshold)
    if not first.may_hide_more:
        return first.found
    dense = torch.from_numpy(first.found).to(image.device)
    rest = rough_image(interpolate(y, trace_of(grown(dense, A.grid.ndim), A)), A)
    rest = torch.where(grown(dense, A.grid.ndim, 2), background, rest)
    return first.found | segment(on_host(rest.float()), background, threshold).found
