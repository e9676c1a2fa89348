"""Where the metal lies in the image and in the sinogram, and the weights that follow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.errors import check_choice
from ctgrad.metal.finding.segmentation import Pieces, label, segment
from ctgrad.metal.interpolation import interpolate
from ctgrad.operators.projector import Projector, check_tensor
from ctgrad.parameters import readable
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import level

MASKS = ("full", "overlap", "trace", "none")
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
    bulk: Tensor  # the attenuation of most of the object, likewise


def find_metal(
    sinogram: Tensor,
    A: Projector,
    threshold: float | Tensor | None = None,
    starved: float | Tensor = 0.94,
    image: Tensor | None = None,
) -> Metal:
    """Segment the metal in a rough image, and project each piece. Nothing here has a gradient.

    Args:
        threshold: in 1/mm. By default it follows the scan, in whatever units that has.
        starved: t. O_t is the trace where the sinogram is at least t times its largest value.
        image: the rough image, if there is one already.
    """
    check_tensor("sinogram", sinogram, A.sinogram_shape)
    with torch.no_grad():
        image = rough_image(sinogram, A) if image is None else image
        find = torch.compiler.disable(_pieces) if torch.compiler.is_compiling() else _pieces
        labels, crossed, levels = find(sinogram, image, A, threshold)
        peak = sinogram.amax(tuple(range(-A.grid.ndim, 0)), keepdim=True)
        trace = crossed > 0
        return Metal(labels, trace, crossed > 1, trace & (sinogram >= starved * peak), *levels)


def metal_weights(sinogram: Tensor, A: Projector, metal: Metal, mask: str = "full") -> Tensor:
    """W: `1 / √y`, scaled to at most 1, and zero on the rays that `mask` discards.

    Args:
        mask: `"full"` discards O_m and O_t, `"overlap"` only O_m, and `"none"` nothing. `"trace"`
            gives the binary weight: 0 on the whole trace and 1 elsewhere.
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


def grown(mask: Tensor, ndim: int, pixels: int = 1) -> Tensor:
    """A batch of masks, widened by so many pixels in every direction."""
    for axis in range(-ndim, 0):
        for _ in range(pixels):
            size = mask.shape[axis]
            inner = mask.narrow(axis, 0, size - 1) | mask.narrow(axis, 1, size - 1)
            first, last = mask.narrow(axis, 0, 1), mask.narrow(axis, size - 1, 1)
            mask = torch.cat([first, inner], axis) | torch.cat([inner, last], axis)
    return mask


def _pieces(
    sinogram: Tensor, image: Tensor, A: Projector, threshold: float | Tensor | None
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """The labels, how many pieces each ray meets, and the threshold and the bulk level."""
    batch = image.shape[: -A.grid.ndim]
    each = (*batch, *[1] * A.grid.ndim)
    images = image.detach().reshape(-1, *A.grid.shape)
    labels = torch.zeros_like(images, dtype=torch.uint8)
    crossed = labels.new_zeros(len(images), *A.sinogram_shape)
    levels = images.new_ones(2, len(images))
    limits = [None] * math.prod(batch)
    if readable(image):  # segmentation runs on the host, once
        if threshold is not None:
            limits = torch.as_tensor(threshold).expand(each).flatten().tolist()
        for item, limit in enumerate(limits):
            found = _search(sinogram.reshape(crossed.shape)[item], images[item], A, limit)
            labels[item] = torch.from_numpy(label(found.found))
            levels[:, item] = torch.tensor([found.threshold, found.bulk])
            for number in range(1, int(labels[item].max()) + 1):
                crossed[item] += _meets(labels[item] == number, A)
    elif not (image.is_meta or isinstance(image, torch._subclasses.FakeTensor)):
        raise NotImplementedError("metal cannot be segmented inside torch.func; pass weights")
    shaped = labels.reshape(image.shape), crossed.reshape(*batch, *A.sinogram_shape)
    return *shaped, (levels[0].reshape(each), levels[1].reshape(each))


def _search(sinogram: Tensor, image: Tensor, A: Projector, threshold: float | None) -> Pieces:
    """Segment. If very dense pieces were found, take them out of the scan and look again."""
    first = segment(image.float().cpu().numpy(), A.grid, threshold)
    if not first.dazzled:
        return first
    dense = torch.from_numpy(first.found).to(image.device)
    rest = rough_image(interpolate(sinogram, _meets(grown(dense, A.grid.ndim), A)), A)
    rest = torch.where(grown(dense, A.grid.ndim, 2), first.bulk, rest)
    second = segment(rest.float().cpu().numpy(), A.grid, first.threshold)
    return first._replace(found=first.found | second.found)


def _meets(mask: Tensor, A: Projector) -> Tensor:
    return A(mask.float()) > 1e-3 * min(A.grid.spacing)
