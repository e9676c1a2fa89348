"""How far a scan is from fitting any image: the size of its noise, summed over all rays."""

import math

import torch
from torch import Tensor

from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning import statistics

_RUN = 31  # bins over which the noise is taken to be even


def expected_misfit(
    y: Tensor, weights: Tensor, A: ForwardModel, image: Tensor | None = None
) -> Tensor:
    """An estimate of ‖W (A x − y)‖ for the true x, for each item.

    A few dark rays may hold most of the noise, so each short run of bins gets a variance of its
    own. It comes from the median of the fourth differences, which ignores the object's edges.
    """
    noisy = statistics.noisy_part(y, A, image)
    part, used = statistics.thinned(noisy, A), statistics.thinned(weights.expand_as(y), A)
    rough = statistics.roughness(part, used).abs()
    run = min(_RUN, y.shape[-1])
    rough, counted = (each.unfold(-1, run, run) for each in (rough, used != 0))
    counts = counted.sum(-1, keepdim=True)
    order = torch.where(counted, rough.detach(), torch.inf).argsort(-1)
    middle = rough.gather(-1, order.gather(-1, ((counts - 1) // 2).clamp_min(0)))
    variances = (counts * (middle / statistics.QUARTILE).square())[..., 0]
    noise = statistics.item_sum(variances, A) / math.prod(rough.shape[1:])
    weight = statistics.item_sum(used.square(), A) / math.prod(used.shape[1:])
    model = weight * (statistics.MODEL_ERROR * statistics.level(y, A)).square()
    variance = (noise + model).clamp_min(torch.finfo(y.dtype).tiny)
    return (variance * math.prod(A.sinogram_shape)).sqrt()
