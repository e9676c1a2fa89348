"""From the solver's smooth tissue to an ordinary CT image."""

import torch
from torch import Tensor

from ctgrad.metal.finding.segmentation import MOST_PIECES
from ctgrad.metal.polychromatic.hardening import spread, sums
from ctgrad.operators.filters import interpolate, smoothed
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import ratio

_MOST_MISSING = 0.3  # of a pixel's rays: more are not made up for, as that would raise streaks
_FAINT = 0.2  # of the background: a lumen's level is that of the pixels within this of each other
_BLOCK = {2: 8, 3: 4}  # pixels: detail and noise are measured in such blocks
_UNSEEN = 0.03  # of the noise's power: so much detail may lie under it


def ordinary(
    tissue: Tensor,
    projection: Tensor,
    residual: Tensor,
    share: Tensor,
    texture: Tensor,
    A: ForwardModel,
) -> Tensor:
    """`tissue` as FBP would show it: with FBP's blur, and the texture that its `residual` holds.

    Rays count by a `share` of 0 to 1. The coarse part of the blur is left out, as it holds only
    what FBP gets wrong on a cone or a short arc.
    """
    inpainted = torch.lerp(interpolate(residual, share < 0.999), residual, share.square())
    seen = ratio(A.T(share), A.T(torch.ones_like(share[:1])), 1.0).clamp_min(1 - _MOST_MISSING)
    detail = sum(_wiener(*_fbp_and_noise(inpainted, A), texture)) / seen
    blurred, aliasing = _fbp_and_noise(projection, A)
    blur = _wiener(blurred - tissue, aliasing, texture)[0]
    return tissue + faded_in(texture) * (blur + detail)


def faded_in(texture: Tensor) -> Tensor:
    """From 0 for the regularizer's own image to 1 for an ordinary one."""
    return (2 * texture).clamp(max=1)


def _fbp_and_noise(y: Tensor, A: ForwardModel) -> tuple[Tensor, Tensor]:
    """The even views less the odd ones hold no image, and as much noise as all views do."""
    sign = 1 - 2 * (torch.arange(y.shape[1], device=y.device) % 2)
    alternating = (y.movedim(1, -1) * sign).movedim(-1, 1)
    return rough_image(y, A, "ramp"), rough_image(alternating, A, "ramp")


def _wiener(image: Tensor, noise: Tensor, texture: Tensor) -> tuple[Tensor, Tensor]:
    """The two finest octaves of `image` where they stand out from those of `noise`, and the rest.

    A `texture` of 0.5 gives the least error, and 1 keeps everything.
    """
    ndim, rest, kept = image.ndim - 1, torch.stack([image, noise]), torch.zeros_like(image)
    for passes in (1, 4):
        finer = rest
        for _ in range(passes):
            rest = smoothed(rest, ndim, 1 / 4)
        band = finer - rest
        total, noisy = _local_mean(band.square(), ndim)
        signal = texture * torch.maximum(total - noisy, _UNSEEN * noisy)
        kept = kept + band[0] * ratio(signal, signal + (1 - texture) * noisy)
    return kept, rest[0]


def _local_mean(images: Tensor, ndim: int) -> Tensor:
    shape, resize = images.shape[-ndim:], torch.nn.functional.interpolate
    blocks = resize(images, [-(-size // _BLOCK[ndim]) for size in shape], mode="area")
    return resize(
        smoothed(blocks, ndim, 1 / 3), shape, mode="bilinear" if ndim == 2 else "trilinear"
    )


def levelled(tissue: Tensor, lumen: Tensor, known: Tensor, background: Tensor) -> Tensor:
    """With the commonest value of the `known` pixels of each `lumen` moved to the background.

    All its rays cross the wall, so a change of its level looks like a change of the hardening.
    """
    index, values = lumen.flatten(1), (tissue - background).flatten(1)
    weights = counted = ((lumen > 0) & known).flatten(1).to(values.dtype)
    width = (_FAINT * background).clamp_min(1e-8).flatten(1)
    for _ in range(3):
        totals = sums(torch.stack([weights * values, weights], -1), index, MOST_PIECES + 1)
        offset = spread(ratio(totals[..., :1], totals[..., 1:]), index)[..., 0]
        weights = counted / (1 + ((values - offset) / width).square())
    return tissue - offset.view_as(tissue)


def continued(images: Tensor, unknown: Tensor, background: Tensor) -> Tensor:
    """With the `unknown` pixels at the mean of the known ones close by, or at the background."""
    totals, counts = images * ~unknown, (~unknown).to(images.dtype)
    for _ in range(3):
        totals, counts = (smoothed(each, images.ndim - 1, 1 / 3) for each in (totals, counts))
    return torch.where(unknown, (totals + 1e-3 * background) / (counts + 1e-3), images)
