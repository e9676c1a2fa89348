"""Separable quadratic surrogates for penalised weighted least squares."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count
from ctgrad.parameters import Value
from ctgrad.prox.projections import check_bounds, project_box
from ctgrad.regularizers.base import total
from ctgrad.regularizers.surrogate import Noise, SmoothTV, majorised
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.noise_model import noise_weights
from ctgrad.solvers.tuning.start import rough_image

_VIEWS, _MOST_SUBSETS = 30, 8  # an automatic subset has at least so many views


class State(NamedTuple):
    image: Tensor
    ahead: Tensor  # where the next surrogate touches: the image, moved on by the momentum
    run: Tensor  # the number of steps since the momentum was last dropped


class SQS(Solver):
    """Minimise `Σₛ ½ ‖Wₛ (A xₛ − yₛ)‖² + R(x)` over a box, for one energy bin s or several.

    Each step minimises a quadratic that touches the cost, lies above it, and treats every pixel on
    its own. So with `subsets=1, momentum=False` the cost never rises. W follows the noise in each
    bin unless it is given. See `Solver` for the first arguments.

    Args:
        regularizer: `SmoothTV` (the default, which `TV` stands for), `LowRank`, `NonLocal`, or a
            sum such as `TV() + LowRank()`. If it joins energy bins, the sinogram is
            `(..., energy bins, views, bins)`.
        subsets: interleaved sets of views that each make a step in one iteration. More are faster,
            and end a little off the minimum. By default up to 8, of at least 30 views.
        momentum: Nesterov's, which is dropped whenever a step turns against it.
    """

    def __init__(
        self,
        regularizer: nn.Module | Sequence[nn.Module] | None = None,
        iterations: int = 100,
        tol: float = 5e-4,
        differentiate: str = "unroll",
        *,
        subsets: int | None = None,
        momentum: bool = True,
        lower: Value | None = 0.0,
        upper: Value | None = None,
    ) -> None:
        super().__init__(iterations, tol, differentiate)
        self.regularizer = SmoothTV() if regularizer is None else majorised(regularizer)
        self.subsets = None if subsets is None else count("subsets", subsets)
        self.momentum = momentum
        check_bounds(lower, upper)
        self.declare("any number", lower=lower, upper=upper)

    @property
    def channels(self) -> int:
        return int(self.regularizer.joins_bins)

    def prepare(self, problem: Problem) -> Problem:
        A, y, weights, x0, values = problem
        views, rough = A.sinogram_shape[0], rough_image(y, A)
        subsets = self.subsets or max(1, min(_MOST_SUBSETS, views // _VIEWS))
        if subsets > views:
            raise InputError(f"subsets must be at most the {views} views; got {subsets}")
        if weights is None:
            weights = noise_weights(y, A)
            pull, spread = _noise(y, weights, problem)
            weights = weights / (pull * spread).sqrt()  # so that each bin's noise is about 1
        noise, squared = _noise(y, weights, problem), weights.square().expand_as(y)
        values = values.replace(
            noise=noise,
            regularizer=self.regularizer.prepare(values.regularizer, rough, A.grid, noise),
            curvature=A.T(squared * A(y.new_ones(A.grid.shape))),
            projectors=[A] if subsets == 1 else [A[first::subsets] for first in _order(subsets)],
        )
        return Problem(A, y, weights, rough if x0 is None else x0, values)

    def tune(self, problem: Problem) -> Problem:
        v = problem.values
        return problem.having(
            regularizer=self.regularizer.tune(v.regularizer, problem.grid, v.noise)
        )

    def init(self, problem: Problem) -> State:
        image = project_box(problem.x0, problem.values.lower, problem.values.upper)
        return State(image, image, image.new_zeros(len(image), *[1] * (image.ndim - 1)))

    def step(self, state: State, problem: Problem) -> State:
        v, image = problem.values, state.ahead
        prior = self.regularizer.surrogate(state.ahead, problem.grid, v.regularizer)
        length = statistics.ratio(image.new_ones(()), v.curvature + prior.curvature)
        subsets, weights = len(v.projectors), problem.weights.expand_as(problem.y)
        for first, A in zip(_order(subsets), v.projectors, strict=True):
            views: Any = (
                ...,
                slice(first, None, subsets),
                *[slice(None)] * (problem.grid.ndim - 1),
            )
            slope = A.T(weights[views].square() * (A(image) - problem.y[views]))
            gradient = torch.addcmul(prior.gradient, prior.curvature, image - state.ahead)
            gradient = gradient.add(slope, alpha=problem.A.sinogram_shape[0] / A.sinogram_shape[0])
            image = project_box(image - length * gradient, v.lower, v.upper)
        if not self.momentum:
            return State(image, image, state.run)
        onward = total((image - state.ahead) * (image - state.image)).view_as(state.run) > 0
        run = torch.where(onward, state.run + 1, 0.0).detach()
        return State(image, image + run / (run + 3) * (image - state.image), run)

    def objective(self, state: State, problem: Problem) -> Tensor:
        misfit = total((problem.weights * (problem.A(state.image) - problem.y)).square()) / 2
        return misfit + self.regularizer.cost(state.image, problem.grid, problem.values.regularizer)


def _noise(y: Tensor, weights: Tensor, problem: Problem) -> Noise:
    pull = statistics.measure(y, weights, problem.A).pull
    curvature = statistics.typical_weight(y, weights, problem.A) * statistics.curvature(problem.A)
    return Noise(pull, pull / curvature)


def _order(subsets: int) -> list[int]:
    """Each subset's first view, by reversed bits, so that those that follow each other differ."""
    return sorted(range(subsets), key=lambda first: f"{first:032b}"[::-1])
