"""What the solvers of a data term plus `λ R(x)` over a box have in common."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import TypeVar

from ctgrad.data_terms.base import DataTerm, TermValues
from ctgrad.data_terms.least_squares import LeastSquares, checked
from ctgrad.errors import InputError
from ctgrad.parameters import Value, Values
from ctgrad.prox.projections import check_bounds, project_box
from ctgrad.regularizers.base import PenaltyValues, Regularizer, Statistics
from ctgrad.regularizers.fused import fused_descent
from ctgrad.regularizers.plug_and_play import PlugAndPlay
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.blocks import computed, summed
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.start import first_images
from ctgrad.solvers.tuning.survey import survey


class RegularizedValues(Values):
    lower: Tensor | None
    upper: Tensor | None
    regularizer: PenaltyValues
    data_term: TermValues
    in_place: bool  # whether a step may write over its old state; the loop decides
    # From `prepare`:
    statistics: Statistics
    typical_weight: Tensor  # the mean of W² f″ over the rays through the object
    # From `tune`, the last two by each solver:
    regularizer_norm: Tensor | float  # ‖K‖
    primal_step: Tensor
    dual_step: Tensor


V = TypeVar("V", bound=RegularizedValues, default=RegularizedValues)


class Regularized(Solver[V]):
    """A primal-dual solver. Its state has the regularizer's own variables as `dual`."""

    takes_data_terms = False  # other than least squares
    inner_momentum = 0.0  # of the inner steps, where they are projected gradient steps

    def __init__(
        self,
        regularizer: nn.Module,
        iterations: int,
        tol: float,
        differentiate: str,
        lower: Value | None,
        upper: Value | None,
        data_term: DataTerm | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile)
        if hasattr(regularizer, "surrogate") and not isinstance(regularizer, Regularizer):
            raise InputError(
                f"{type(self).__name__} cannot use {type(regularizer).__name__}, which is for SQS. "
                "It takes TV, AITV, TFV, TGV, Wavelet, your own Regularizer, or a denoising module."
            )
        self.regularizer: Regularizer[Any] = (
            regularizer if isinstance(regularizer, Regularizer) else PlugAndPlay(regularizer)
        )
        self.data_term = checked(data_term)
        if not (self.takes_data_terms or type(self.data_term) is LeastSquares):
            raise InputError(
                f"{type(self).__name__} is for least squares alone. PDHG, FSPDHG, TVMAR and SQS "
                f"take {type(data_term).__name__}."
            )
        check_bounds(lower, upper)
        self.declare("any number", lower=lower, upper=upper)

    def prepare(self, problem: Problem[V]) -> Problem[V]:
        A, y, weights, x0, values = problem = super().prepare(problem)
        term, y, weights = survey(self.data_term, values.data_term, y, weights, A)
        start, rough = first_images(y, A, x0)
        return problem._replace(x0=start).having(
            in_place=False,
            data_term=term,
            statistics=statistics.measure(y, weights, A, rough),
            typical_weight=statistics.typical_weight(y, weights, A),
        )

    def tune(self, problem: Problem[V]) -> Problem[V]:
        prior = self.regularizer.tune(problem.values.regularizer, problem.values.statistics)
        norm = self.regularizer.norm(problem.x0, problem.grid, prior)
        return problem.having(regularizer=prior, regularizer_norm=norm)

    def descend(
        self, image: Tensor, target: Tensor, dual: Any, problem: Problem[V], inner_steps: int = 0
    ) -> tuple[Tensor, Any]:
        """From `target`, the image's gradient step on the data, step it and the dual variables.

        Without `inner_steps` they take one step, from the extrapolated image. With them they take
        that many first, towards the regularizer's exact proximal point. The solution is the same.
        """
        R, grid, values = self.regularizer, problem.grid, problem.values
        prior, steps = values.regularizer, (values.primal_step, values.dual_step)
        in_place = values.in_place and R.is_local()
        fusable = inner_steps and not self.inner_momentum
        if fusable and (
            done := fused_descent(R, target, dual, grid, values, inner_steps, in_place)
        ):
            return done
        apply = partial(computed, ndim=grid.ndim, halo=1)
        spare, own = (torch.empty_like(image), dual) if in_place else (None, None)

        def primal(target: Tensor, dual: Any, step: Tensor, bounds: Any, prior: Any) -> Tensor:
            gradient = R.adjoint(dual, grid, prior)
            if isinstance(gradient, Tensor):
                target = torch.addcmul(target, step, gradient, value=-1)
            return project_box(R.prox(target, prior), *bounds)

        def moved(dual: Any) -> Tensor:
            return apply(
                primal, target, dual, steps[0], (values.lower, values.upper), prior, into=spare
            )

        def extrapolated(dual: Any, old: Tensor, new: Tensor, *rest: Any) -> Any:
            return R.advance(dual, torch.lerp(old, new, 2.0), *rest)

        if not inner_steps or isinstance(R, PlugAndPlay):
            new = moved(dual)
            return new, apply(extrapolated, dual, image, new, *steps, grid, prior, into=own)
        plain = type(R).advance is Regularizer.advance and not in_place
        ahead, momentum = dual, self.inner_momentum * plain
        for left in reversed(range(inner_steps)):
            last, dual = dual, apply(R.advance, ahead, moved(ahead), *steps, grid, prior, into=own)
            ahead = torch.lerp(last, dual, 1 + momentum) if momentum and left else dual
        return moved(dual), dual

    def cost(self, image: Tensor, projection: Tensor, dual: Any, problem: Problem[V]) -> Tensor:
        _, y, weights, _, values = problem
        return self.data_term.total(projection, y, weights, values.data_term) + self.penalty(
            image, dual, problem
        )

    def penalty(self, image: Tensor, dual: Any, problem: Problem[V]) -> Tensor:
        arguments = image, problem.grid, problem.values.regularizer, dual
        if problem.values.in_place and self.regularizer.is_local():
            return summed(self.regularizer.cost, *arguments, ndim=problem.grid.ndim, halo=1)
        return self.regularizer.cost(*arguments)
