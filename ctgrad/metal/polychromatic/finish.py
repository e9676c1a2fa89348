"""From the solver's smooth tissue to an ordinary CT image."""

import torch
from torch import Tensor

from ctgrad.metal.finding.segmentation import MOST_PIECES
from ctgrad.metal.polychromatic.hardening import spread, sums
from ctgrad.operators.filters import interpolate, smoothed
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import item_sum, ratio

_NOISE = (
    0.006  # of the background: the size of the finest detail that is halved at a texture of 0.5
)
_MOST_MISSING = 0.15  # of a pixel's rays: more are not made up for, as that would raise streaks
_FAINT = 0.2  # of the background: a smaller departure from it may be a streak
_DOUBT = 0.8  # the part of such a departure that goes, along rays that have no weight


def lost_detail(
    residual: Tensor,
    share: Tensor,
    seen: Tensor,
    texture: Tensor,
    background: Tensor,
    A: ForwardModel,
) -> Tensor:
    """What TV has flattened: the FBP of `residual`, where rays count by a `share` of 0 to 1.

    `seen` is the mean share of each pixel's rays. Up to a `texture` of 0.5 the coarser half of the
    detail fades in. The finer half holds most of the noise, and follows under a Wiener filter that
    opens fully at 1, except where many rays are missing.
    """
    inpainted = torch.lerp(interpolate(residual, share < 0.999), residual, share.square())
    detail = rough_image(inpainted, A, "ramp") / seen.clamp_min(1 - _MOST_MISSING)
    coarse = smoothed(detail, A.grid.ndim, 1 / 4)
    power = item_sum((detail - coarse).square(), A) / A.grid.size
    allowed = (texture * _NOISE * background).square()
    fine = ratio(allowed, allowed + (1 - texture).square() * power)
    fine = fine * (seen / (1 - _MOST_MISSING)).clamp(max=1).square()
    return (2 * texture).clamp(max=1) * torch.lerp(coarse, detail, fine)


def faint_streaks(
    tissue: Tensor, trace: Tensor, share: Tensor, background: Tensor, A: ForwardModel
) -> Tensor:
    """The contrast in soft tissue that only the rays of the `trace` show, as far as they are
    distrusted. Bone, lung and what other rays confirm are no part of it."""
    departure = tissue - background
    width = (_FAINT * background).clamp_min(1e-8)
    faint = A(departure / (1 + (departure / width).clamp(-99, 99) ** 4))
    return _DOUBT * rough_image((faint - interpolate(faint, trace)) * (1 - share), A)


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
