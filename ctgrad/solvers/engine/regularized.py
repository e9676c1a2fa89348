"""What the solvers of `½ ‖W (A x − y)‖² + λ R(x)` over a box have in common."""

from typing import Any

from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.parameters import Value
from ctgrad.prox.projections import check_bounds, project_box
from ctgrad.regularizers.base import Regularizer, total
from ctgrad.regularizers.plug_and_play import PlugAndPlay
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.start import rough_image


class Regularized(Solver):
    """A primal-dual solver. Its state has the regularizer's own variables as `dual`."""

    def __init__(
        self,
        regularizer: nn.Module,
        iterations: int,
        tol: float,
        differentiate: str,
        lower: Value | None,
        upper: Value | None,
    ) -> None:
        super().__init__(iterations, tol, differentiate)
        if hasattr(regularizer, "surrogate") and not isinstance(regularizer, Regularizer):
            raise InputError(
                f"{type(self).__name__} cannot use {type(regularizer).__name__}, which is for SQS. "
                "It takes TV, AITV, TFV, TGV, Wavelet, your own Regularizer, or a denoising module."
            )
        self.regularizer = (
            regularizer if isinstance(regularizer, Regularizer) else PlugAndPlay(regularizer)
        )
        check_bounds(lower, upper)
        self.declare("any number", lower=lower, upper=upper)

    def prepare(self, problem: Problem) -> Problem:
        A, y, weights, x0, _ = problem = super().prepare(problem)
        return problem._replace(x0=rough_image(y, A) if x0 is None else x0).having(
            statistics=statistics.measure(y, weights, A),
            typical_weight=statistics.typical_weight(y, weights, A),
        )

    def tune(self, problem: Problem) -> Problem:
        prior = self.regularizer.tune(problem.values.regularizer, problem.values.statistics)
        norm = self.regularizer.norm(problem.x0, problem.grid, prior)
        return problem.having(regularizer=prior, regularizer_norm=norm)

    def descend(
        self, image: Tensor, slope: Tensor, dual: Any, problem: Problem, inner_steps: int = 0
    ) -> tuple[Tensor, Any]:
        """Step the image against the data term's `slope`, and step the dual variables.

        Without `inner_steps` they take one step, from the extrapolated image. With them they take
        that many first, towards the regularizer's exact proximal point. The solution is the same.
        """
        grid, values, prior = problem.grid, problem.values, problem.values.regularizer
        steps, target = (values.primal_step, values.dual_step), image - values.primal_step * slope

        def moved(dual: Any) -> Tensor:
            pushed = target - values.primal_step * self.regularizer.force(dual, grid, prior)
            return project_box(self.regularizer.prox(pushed, prior), values.lower, values.upper)

        if not inner_steps or isinstance(self.regularizer, PlugAndPlay):
            new = moved(dual)
            return new, self.regularizer.advance(dual, 2 * new - image, *steps, grid, prior)
        for _ in range(inner_steps):
            dual = self.regularizer.advance(dual, moved(dual), *steps, grid, prior)
        return moved(dual), dual

    def cost(self, image: Tensor, residual: Tensor, dual: Any, problem: Problem) -> Tensor:
        prior = self.regularizer.cost(image, problem.grid, problem.values.regularizer, dual)
        return total((problem.weights * residual).square()) / 2 + prior
