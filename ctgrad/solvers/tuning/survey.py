"""A first look at a scan, through its data term."""

from typing import NamedTuple

from torch import Tensor

from ctgrad.data_terms.base import DataTerm, RayNoise, TermValues
from ctgrad.data_terms.least_squares import LeastSquares
from ctgrad.operators.projector import ForwardModel
from ctgrad.parameters import at_iteration
from ctgrad.solvers.tuning import statistics

_DARKEST = 12.0  # a line integral beyond which a ray tells nothing of the dose


class Survey(NamedTuple):
    """The weighted least squares that the data term is close to, around the fit."""

    values: TermValues  # the term's, with the automatic ones filled in
    y: Tensor  # without what would spoil a first image
    weights: Tensor


def survey(
    term: DataTerm, values: TermValues, y: Tensor, weights: Tensor, A: ForwardModel
) -> Survey:
    if type(term) is LeastSquares:
        return Survey(values, y, weights)
    used, capped = (weights != 0).to(y.dtype), y.clamp(-_DARKEST, _DARKEST)
    noisy = statistics.noisy_part(y, A)
    deviation, of_counts = (
        statistics.deviation(capped, noisy, each, A) for each in (used, used * (-capped / 2).exp())
    )
    values = term.tune(values, RayNoise(deviation, of_counts**-2))
    first = at_iteration(values, 0)
    curvature = term.curvature(y, first).clamp_min(1e-30)
    return Survey(values, term.cleaned(y, first), weights * curvature.sqrt())
