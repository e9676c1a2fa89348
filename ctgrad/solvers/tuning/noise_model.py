"""Weights for least squares, from the noise that a sinogram shows."""

import math

import torch
from torch import Tensor, nn

from ctgrad.operators.filters import smoothed
from ctgrad.operators.fitted import fitted
from ctgrad.operators.per_item import PerItem
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning.statistics import (
    column_sum,
    item_sum,
    level,
    noisy_part,
    ratio,
    roughness,
    thinned,
)

_FLOOR = 0.001  # of a typical line integral: noise below this is lost in the model's own error
_STEEPEST = 6.0  # the most that the log of the variance grows from air to a typical ray
_KNOTS, _APART = 11, 0.3  # of the variance's curve, in typical line integrals
_STIFFNESS = 100.0  # a bend in that curve must be paid for by about this many rays
_LOG_SQUARE = -1.27  # the mean of log n² for standard normal noise
# Of a typical ray's variance, added to each ray's. Bright rays graze the edges that pixels model
# worst, and without it they would outweigh all others.
_GRAZING = 0.25
_INTERPOLATION = 1 / 24  # of the second difference: what a mean over a row differs from its middle
_UNSEEN = 0.02  # of a typical pixel's weight, added so that one which no ray crosses has some


def noise_weights(y: Tensor, A: ForwardModel, rough: Tensor | None = None) -> Tensor:
    """W for a variance that grows as `exp(k y)`, and is 1 for a typical ray.

    Counting photons gives k = 1 and white noise k = 0. It is fitted to the data's roughness, for
    each item and energy bin, so the data may have any scale.
    """
    z = y / level(y, A)
    part, noisy = thinned(z, A), thinned(noisy_part(y, A, rough), A) / level(y, A)
    inner = slice(2, -2) if y.shape[-1] > 4 else slice(None)
    noise = (roughness(noisy, torch.ones_like(part)).square() + _FLOOR**2).log()[..., inner]
    part = part[..., inner]
    centred = part - item_sum(part, A) / item_sum(torch.ones_like(part), A)
    growth = ratio(item_sum(centred * noise, A), item_sum(centred.square(), A)).clamp(0, _STEEPEST)
    return (growth / 2 * (1 - z.clamp(0, 3))).exp()


def photon_weights(sinogram: Tensor, A: nn.Module) -> Tensor:
    """W for penalised weighted least squares (PWLS): about 1 over each ray's standard deviation.

    The noise is estimated from the scan, so neither the dose nor the data's scale need be known.

    Args:
        sinogram: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: the `Projector` of the scan, or any other `LinearOperator`.

    Returns:
        W, of the sinogram's shape, for a solver's `weights`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(iterations=5)(y, A, weights=ctgrad.photon_weights(y, A)).shape
        torch.Size([32, 32])
    """
    if isinstance(A, PerItem):
        return A.each(photon_weights, sinogram)
    model = fitted(A, sinogram, None)
    y = model.folded(sinogram.to(torch.promote_types(sinogram.dtype, torch.float32)))
    return ray_variance(y, model).rsqrt().reshape(sinogram.shape)


def ray_variance(y: Tensor, A: ForwardModel) -> Tensor:
    """Each ray's variance, as a rising function of its line integral that fits the roughness.

    The function is free, so that the data may have any scale, and noise of photons or any other.
    """
    unit, ndim = level(y, A), A.grid.ndim
    place = (smoothed(smoothed(y, 1, 1 / 4), ndim) / (unit * _APART)).clamp(0, _KNOTS - 1)
    rough = roughness(thinned(noisy_part(y, A), A) / unit, y.new_ones(()))
    inner = slice(2, -2) if y.shape[-1] > 4 else slice(None)
    logs = (rough.square() + (0.1 * _FLOOR) ** 2).log()[..., inner].flatten(-ndim) - _LOG_SQUARE
    seen, knots = thinned(place, A)[..., inner].flatten(-ndim), torch.arange(_KNOTS).to(y)
    hats = (1 - (seen[..., None, :] - knots[:, None]).abs()).clamp_min(0)
    counted = (seen / 0.5).clamp(max=1)  # air is rough where the object begins
    eye = torch.eye(_KNOTS).to(y)
    bends, slopes = eye.diff(2, 0), eye.diff(1, 0)
    penalty = _STIFFNESS * bends.T @ bends + 0.1 * slopes.T @ slopes + 1e-3 * eye
    weighted, start = hats * counted[..., None, :], 2 * math.log(_FLOOR)
    with torch.autocast("cpu" if y.is_meta else y.device.type, enabled=False):
        moments = weighted @ (logs - start)[..., None]
        curve = start + torch.linalg.solve_ex(weighted @ hats.mT + penalty, moments)[0][..., 0]
    rises = curve.diff().clamp(0, _STEEPEST * _APART)
    middle = round(1 / _APART)
    curve = torch.nn.functional.pad(rises.cumsum(-1), (1, 0)) + (
        curve[..., middle] - rises[..., :middle].sum(-1)
    ).unsqueeze(-1)
    flat = place.flatten(-ndim)
    below = flat.detach().long().clamp(0, _KNOTS - 2)
    own = torch.lerp(curve.gather(-1, below), curve.gather(-1, below + 1), flat - below).exp()
    floor = _GRAZING * curve[..., middle, None].exp() + _FLOOR**2
    noise = (own + floor).reshape(y.shape) * unit.square()
    return noise + _between_rows(y) if ndim == 3 else noise


def _between_rows(y: Tensor) -> Tensor:
    """Slices model an edge along the axis badly, and in the same way in every view. That error does
    not average out as noise does, so it counts once for each view."""
    still = y.mean(-3, keepdim=True).mT
    bend = 4 * (smoothed(still, 1, 1 / 4) - still).mT
    return y.shape[-3] * (_INTERPOLATION * bend).square()


def noise_map(weights: Tensor, typical_weight: Tensor, A: ForwardModel) -> Tensor:
    """Each pixel's noise over a typical one's: it is higher where few or dark rays cross."""
    plain = A.as_projector()
    if plain is None:
        return torch.ones_like(typical_weight)
    squared = weights.square().expand(-1, *A.sinogram_shape)
    crossing = smoothed(A.T(squared), 2, 1 / 4) / (column_sum(plain) * typical_weight)
    return (crossing + _UNSEEN).rsqrt()
