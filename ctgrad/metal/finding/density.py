"""The density of the metal, fitted to what it adds to the sinogram.

Behind thick metal a reading may be far too low (hardening, scatter, the floor of the counts) or far
too high (a precorrection beyond its range). Only small excesses are close to linear. So the fit
compares the logarithms of the measured and the projected excess, as multiplicative ART does. A ray
without excess then empties all its pixels, and a ray with a large one says only "at least this".
"""

import math

import torch
from torch import Tensor

from ctgrad.operators.projector import Projector

# Excesses, as parts of a typical line integral through the tissue:
_FLOOR = 0.04  # about the error of the inpainted tissue, below which ratios mean nothing
_TRUSTED = 0.1  # a ray's weight is 1 / (its excess + this)
_SATURATED = 0.6  # from here on, a reading below the projection hardly lowers the density
_INFLATED = 1.5  # from here on, a reading above it hardly raises the density

_LARGEST_RATIO = 0.3  # of the logarithm: no ray asks for more than this at once
_SMOOTHING = 0.24  # the step of the diffusion, times the number of axes. It is stable below 0.5.
_NOISE, _EDGE = 0.3, 0.7  # steps in log density that are smoothed in full, and that are kept
_DENSEST = (
    28.0  # times the background, as steel is. Without a limit, wild readings make a thin spike.
)
_ITERATIONS = 30
_MOMENTUM = 0.8
_RENEWAL = 5  # iterations between updates of the preconditioner


def fit_density(
    excess: Tensor, support: Tensor, start: Tensor, A: Projector, level: float, background: float,
) -> Tensor:  # fmt: skip
    """The attenuation above the tissue's, in 1/mm, which is zero outside `support`.

    Args:
        excess: one sinogram less its inpainted tissue.
        start: a density above 0.
        level, background: the tissue's typical line integral, and its attenuation.
    """
    inside = support.to(excess.dtype)
    rays = (A(inside) > 1e-3 * min(A.grid.spacing)).flatten().nonzero()[:, 0]
    measured, blank = excess.flatten()[rays].clamp_min(0) / level, excess.new_zeros(excess.numel())
    lowering, raising = (1 / (1 + (measured / at).square()) for at in (_SATURATED, _INFLATED))

    def backprojected(values: Tensor) -> Tensor:
        return A.T(blank.index_copy_(0, rays, values).view(excess.shape))

    ahead = log_density = (start / background).log()
    for iteration in range(_ITERATIONS):
        projected = A(ahead.exp() * inside).flatten()[rays] * (background / level)
        ratio = ((measured + _FLOOR) / (projected + _FLOOR)).log()
        ratio = torch.where(ratio < 0, ratio * lowering, ratio.clamp(max=_LARGEST_RATIO) * raising)
        weights = 1 / (projected.minimum(measured) + _TRUSTED)
        if iteration % _RENEWAL == 0:
            slope = (projected + 0.3 * _FLOOR) / (projected + _FLOOR)
            curvature = backprojected(weights * slope * (lowering + raising) / 2).clamp_min(1e-30)
        new = ahead + inside * (backprojected(weights * ratio) / curvature).clamp(-1, 1)
        new = (new + inside * _diffusion((new.exp() * inside).log1p())).clamp(
            -10, math.log(_DENSEST)
        )
        ahead = new + min(_MOMENTUM, iteration / (iteration + 3)) * (new - log_density)
        log_density = new
    return log_density.exp() * inside * background


def _diffusion(image: Tensor) -> Tensor:
    """One step of Perona-Malik diffusion, which flattens each piece and keeps its edges."""
    change = torch.zeros_like(image)
    for axis in range(image.ndim):
        steps, wall = image.diff(dim=axis), torch.zeros_like(image.narrow(axis, 0, 1))
        flux = steps.clamp(-_NOISE, _NOISE) / (1 + (steps / _EDGE).square())
        change += flux.diff(dim=axis, prepend=wall, append=wall)
    return change * (_SMOOTHING / image.ndim)
