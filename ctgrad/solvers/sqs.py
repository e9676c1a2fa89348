"""Separable quadratic surrogates for penalised weighted least squares."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.data_terms.base import DataTerm, TermValues
from ctgrad.data_terms.least_squares import LeastSquares, checked
from ctgrad.errors import InputError
from ctgrad.geometry.checks import count
from ctgrad.operators.projector import ForwardModel
from ctgrad.operators.sharded import agreed
from ctgrad.parameters import Value, Values, map_tensors, total
from ctgrad.prox.projections import check_bounds, project_box
from ctgrad.regularizers.surrogate import Majorised, Noise, SmoothTV, majorised
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.noise_model import noise_weights
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.sums import column_sums, has_negative_entries, row_sums
from ctgrad.solvers.tuning.survey import survey

_VIEWS, _MOST_SUBSETS = 30, 8  # an automatic subset has at least so many views


class State(NamedTuple):
    image: Tensor
    ahead: Tensor  # where the next surrogate touches: the image, moved on by the momentum
    run: Tensor  # the number of steps since the momentum was last dropped


class SQSValues(Values):
    lower: Tensor | None
    upper: Tensor | None
    regularizer: Values
    data_term: TermValues
    # From `prepare`:
    noise: Noise
    squared_weights: Tensor
    curvature: Tensor  # of the data term's surrogate, for each pixel
    projectors: list[ForwardModel]  # of the subsets


class SQS(Solver[SQSValues]):
    """Minimise `Σₛ ½ ‖Wₛ (A xₛ − yₛ)‖² + R(x)` over a box, for one energy bin s or several.

    Each step minimises a quadratic that touches the cost, lies above it, and treats every pixel on
    its own. So with `subsets=1, momentum=False` the cost never rises. W follows the noise in each
    bin unless it is given.

    Args:
        regularizer: `SmoothTV` (the default, which `TV` stands for), `LowRank`, `NonLocal`, or a
            sum such as `TV() + LowRank()`. If it joins energy bins, the sinogram is `(..., energy
            bins, views, bins)`.
        data_term: in place of least squares: `Poisson`, `Huber` or your own smooth `DataTerm`. Its
            curvature at the fit then stands in for a bound, so the cost may rise a little.
        subsets: interleaved sets of views that each make a step in one iteration. More are faster,
            and end a little off the minimum. By default up to 8, of at least 30 views.
        momentum: Nesterov's, which is dropped whenever a step turns against it.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.SQS(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        regularizer: nn.Module | Sequence[nn.Module] | None = None,
        iterations: int = 100,
        tol: float = 5e-4,
        differentiate: str = "unroll",
        *,
        data_term: DataTerm[Any] | None = None,
        subsets: int | None = None,
        momentum: bool = True,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile=compile)
        self.regularizer: Majorised = SmoothTV() if regularizer is None else majorised(regularizer)
        self.subsets = None if subsets is None else count("subsets", subsets)
        self.momentum, self.data_term = momentum, checked(data_term)
        check_bounds(lower, upper)
        self.declare("any number", lower=lower, upper=upper)

    @property
    def channels(self) -> int:
        return int(self.regularizer.joins_bins)

    def prepare(self, problem: Problem[SQSValues]) -> Problem[SQSValues]:
        A, y, weights, x0, values = problem
        views, cheap = A.sinogram_shape[0], A.as_projector() is not None
        subsets = self.subsets or max(1, min(_MOST_SUBSETS, cheap * views // _VIEWS))
        if subsets > views:
            raise InputError(f"subsets must be at most the {views} views; got {subsets}")
        automatic = weights is None and type(self.data_term) is LeastSquares
        weights = y.new_ones([1] * y.ndim) if weights is None else weights
        term, clean, effective = survey(self.data_term, values.data_term, y, weights, A)
        rough, signed = rough_image(clean, A), has_negative_entries(A, y)
        if automatic:
            weights = noise_weights(y, A, rough)
            in_gradient, in_image = _noise(y, weights, A, rough)
            effective = weights = weights / (in_gradient * in_image).sqrt()  # noise of about 1
        noise, squared = _noise(clean, effective, A, rough), effective.square().expand_as(y)
        values = values.replace(
            noise=noise,
            squared_weights=weights.square(),
            data_term=term,
            regularizer=self.regularizer.prepare(values.regularizer, rough, A.grid, noise),
            curvature=column_sums(A, squared * row_sums(A, y, signed), signed),
            projectors=[A] if subsets == 1 else [A[first::subsets] for first in _order(subsets)],
        )
        return Problem(A, y, weights, rough if x0 is None else x0, values)

    def tune(self, problem: Problem[SQSValues]) -> Problem[SQSValues]:
        v = problem.values
        return problem.having(
            regularizer=self.regularizer.tune(v.regularizer, problem.grid, v.noise)
        )

    def init(self, problem: Problem[SQSValues]) -> State:
        image = project_box(problem.x0, problem.values.lower, problem.values.upper)
        return State(image, image, image.new_zeros(len(image), *[1] * (image.ndim - 1)))

    def step(self, state: State, problem: Problem[SQSValues]) -> State:
        v, image = problem.values, state.ahead
        prior = self.regularizer.surrogate(state.ahead, problem.grid, v.regularizer)
        length = statistics.ratio(image.new_ones(()), v.curvature + prior.curvature)
        # The prior's quadratic serves all subsets. Its step takes an image x to `kept · x + added`.
        kept = length * v.curvature
        added = torch.addcmul(state.ahead, kept, state.ahead, value=-1)
        added, subsets = torch.addcmul(added, length, prior.gradient, value=-1), len(v.projectors)
        for first, A in zip(_order(subsets), v.projectors, strict=True):
            own = partial(_subset, views=slice(first, None, subsets), ndim=problem.grid.ndim)
            misfit = self.data_term.gradient(
                A(image), own(problem.y), map_tensors(own, v.data_term)
            )
            of_data = A.T(own(v.squared_weights) * misfit)
            share = A.sinogram_shape[0] / problem.A.sinogram_shape[0]
            image = torch.addcmul(added, kept, image).addcmul(length, of_data, value=-1 / share)
            image = project_box(image, v.lower, v.upper)
        if not self.momentum:
            return State(image, image, state.run)
        moved = image - state.image
        onward = agreed(total((image - state.ahead) * moved), problem.A).view_as(state.run) > 0
        run = torch.where(onward, state.run + 1, 0.0).detach()
        return State(image, torch.addcmul(image, run / (run + 3), moved), run)

    def objective(self, state: State, problem: Problem[SQSValues]) -> Tensor:
        A, y, weights, _, values = problem
        misfit = self.data_term.total(A(state.image), y, weights, values.data_term)
        return misfit + self.regularizer.cost(state.image, A.grid, values.regularizer)


def _noise(y: Tensor, weights: Tensor, A: ForwardModel, rough: Tensor) -> Noise:
    found = statistics.measure(y, weights, A, rough)
    return Noise(found.gradient_noise, found.image_noise)


def _subset(rays: Tensor, views: slice, ndim: int) -> Tensor:
    """Some views of what broadcasts against a sinogram."""
    index: Any = (..., views, *[slice(None)] * (ndim - 1))
    return rays if rays.shape[-ndim] == 1 else rays[index]


def _order(subsets: int) -> list[int]:
    """Each subset's first view, by reversed bits, so that those that follow each other differ."""
    return sorted(range(subsets), key=lambda first: f"{first:032b}"[::-1])
