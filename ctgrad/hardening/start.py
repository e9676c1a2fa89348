"""Where blind beam-hardening correction starts, and what holds its curve in place.

The data of a round object fit any hardening curve, and scatter draws the fit towards one that
overcorrects. So an object that some curve makes flat starts from that curve, and is held near it.
"""

from typing import TypeVar

import torch
from torch import Tensor

from ctgrad.hardening.curve import Curve
from ctgrad.hardening.flattening import flattening
from ctgrad.hardware import precise
from ctgrad.parameters import Values
from ctgrad.prox.shrinkage import p_shrink
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.noise_model import noise_weights
from ctgrad.solvers.tuning.start import rough_image

_OPACITY = 3.0  # of a typical ray, in the automatic unit
_KNOTS, _LONGEST = 48, 1.5  # the curve is held at so many readings, up to so many typical rays
_FIRMNESS = 0.1  # the weight of those together, and of the scale's ray, beside the whole scan's
_SCATTER = 0.015  # of a typical ray: the flattening curve's smooth misfit beyond this is scatter
_FIT_STEPS = 5


class StartValues(Values):
    flatness: Tensor
    unit: Tensor
    # From `begin`:
    curve: Curve
    shares: Tensor  # the first spectrum
    known: Tensor  # lengths of extra rays: one fixes the scale, and the rest hold the curve
    measured: Tensor  # flat: the scan's own rays, and then those
    ray_weights: Tensor  # likewise


V = TypeVar("V", bound=StartValues)


def begin(problem: Problem[V], table: Tensor) -> Problem[V]:
    """Fill in the weights, the start and the first model."""
    A, y, weights, x0, values = problem
    edges = torch.minimum(statistics.item_sum(y[..., :1], A), statistics.item_sum(y[..., -1:], A))
    air = (edges / y[0, ..., 0].numel()).clamp_min(0)
    level = statistics.level(y - air, A)
    weights = noise_weights(y - air, A) if weights is None else weights
    z = (y - air) / level
    flatten = flattening(z, A)
    values = values.fill(flatness=flatten.trusted.to(y).view_as(level), unit=level / _OPACITY)
    image = level * rough_image(torch.where(values.flatness > 0, flatten(z), z), A)

    curve = Curve(table[None], values.unit.flatten(1).expand(len(y), 1))
    air, level, flatness = air.flatten(1), level.flatten(1), values.flatness.flatten(1)
    knots = torch.linspace(0, 1, _KNOTS, dtype=y.dtype, device=y.device)
    readings = knots * z.flatten(1).amax(1, keepdim=True).clamp(1, _LONGEST)
    lengths = level * torch.where(flatness > 0, flatten(readings), readings).clamp_min(0)
    single = (table == 1) * precise(-air / curve.unit).exp()
    fitted = curve.fit(lengths, air + level * readings, single, _FIT_STEPS)
    shares = torch.where(flatness > 0, fitted, single)

    misfit = y - curve(A(image).flatten(1).clamp_min(0), shares).view_as(y)
    scatter = flatness * p_shrink(_smoothed(misfit * (weights != 0)).flatten(1), _SCATTER * level)
    rays = _FIRMNESS * statistics.typical_weight(y, weights, A).flatten(1) * y[0].numel()
    firmness = torch.cat([rays, (flatness * rays / _KNOTS).expand_as(lengths)], 1)
    known = torch.cat([level, lengths], 1)
    values = values.replace(
        curve=curve,
        shares=shares,
        known=known,
        measured=torch.cat([y.flatten(1) - scatter, curve(known, shares)], 1),
        ray_weights=torch.cat(
            [weights.expand_as(y).flatten(1), firmness.clamp_min(1e-30) ** 0.5], 1
        ),
    )
    return Problem(A, y, weights, image.clamp_min(0) if x0 is None else x0, values)


def _smoothed(sinogram: Tensor) -> Tensor:
    """The mean over a thirtieth of the detector's width."""
    reach, rows = sinogram.shape[-1] // 60, sinogram.flatten(1, -2)
    return torch.nn.functional.avg_pool1d(rows, 2 * reach + 1, 1, reach).view_as(sinogram)
