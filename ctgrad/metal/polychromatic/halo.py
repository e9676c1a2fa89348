"""The glow around a piece of metal.

Where the metal stops the beam it also sends no scatter to the bins beside its shadow. A correction
that is too weak there leaves those rays reading too much, and the image gets a bright halo. An
image explains such data, so only the tissue's own evenness can tell the halo's strength.
"""

import torch
from torch import Tensor

from ctgrad.metal.regions import grown
from ctgrad.operators.differences import Gradient
from ctgrad.operators.filters import box_blur, interpolate, smoothed
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import item_sum, ratio

_REACH = 0.009  # of the detector's width: the scatter's kernel is a triangle twice as wide each way
_MOST = 0.03  # of a ray's reading, beside a shadow that is wider than the kernel
_BLUR = 3  # passes over the image before its gradient is taken
_EVEN = 0.004  # of the background, for each pixel: a steeper slope is anatomy
_PRIOR = 3e4  # the misfit, in squares of that slope, that a strength of 1 has to make up for


def shape(y: Tensor, tissue: Tensor, trace: Tensor, A: ForwardModel) -> Tensor:
    """The image of a halo of strength 1. `tissue` is an estimate of `y` without the metal."""
    shadow, reach = -(tissue - y).clamp(max=0).expm1() * trace, max(1, round(_REACH * y.shape[-1]))
    return rough_image(interpolate(tissue * box_blur(box_blur(shadow, reach), reach), trace), A)


def strength(
    image: Tensor, halo: Tensor, unknown: Tensor, background: Tensor, A: ForwardModel
) -> Tensor:
    """How much of `halo` to take away for the most even `image`, by reweighted least squares."""
    ndim = A.grid.ndim
    for _ in range(_BLUR):
        image, halo = (smoothed(each, ndim, 1 / 3) for each in (image, halo))
    gradient = Gradient((1.0,) * ndim)
    slopes, own = (gradient(ratio(each, _EVEN * background)) for each in (image, halo))
    known, found = ~grown(unknown, ndim, _BLUR + 1), torch.zeros_like(background)
    along, length = (slopes * own).sum(1), own.square().sum(1)
    for _ in range(8):
        weights = known / (1 + (slopes - found[:, None] * own).square().sum(1))
        found = item_sum(weights * along, A) / (item_sum(weights * length, A) + _PRIOR)
    return found.clamp(0, _MOST)
