"""The preconditioned primal-dual method for metal."""

import torch
from torch import Tensor, nn

from ctgrad.metal import conditions
from ctgrad.metal.weighted import MetalMasks, MetalWeighted
from ctgrad.operators.projector import Projector
from ctgrad.parameters import Value
from ctgrad.regularizers.tv import AITV
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.forward_backward import ForwardBackward
from ctgrad.solvers.tuning.statistics import ratio

# The method converges if γ > L / 2 + β ‖∇‖². The paper's preconditioner needs γ > L as well.
_GAMMA, _PRIOR_SHARE = 1.05, 0.45


class PrePDHG(MetalWeighted, ForwardBackward):
    """Algorithm 1 of Wang et al., for the model of `FSPDHG`. See `Solver` for the first arguments.

    Args:
        metal: how the metal is found. It is not looked for if the caller gives `weights`.
        gamma: λ γ, the inverse of the image's step. By default just above L = ‖Aᵀ W² A‖.
        dual_step: λ β.
    """

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 1000,
        tol: float = 2e-5,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        gamma: Value | None = None,
        dual_step: Value | None = None,
    ) -> None:
        regularizer = AITV() if regularizer is None else regularizer
        super().__init__(regularizer, iterations, tol, differentiate, lower, upper)
        self.metal = MetalMasks() if metal is None else metal
        self.declare("above 0", gamma=gamma, dual_step=dual_step)

    def prepare(self, problem: Problem) -> Problem:
        """Aᵀ W² A has no negative entry, so the largest ratio (Aᵀ W² A x) / x bounds L."""
        A, _, weights, x0, _ = problem = super().prepare(problem)
        image, axes = torch.ones_like(x0), tuple(range(1, x0.ndim))
        for _ in range(4):
            previous = ratio(image, image.amax(axes, keepdim=True))
            image = A.T(weights.square() * A(previous))
        bound = (image / previous.clamp_min(1e-6)).amax(axes, keepdim=True)
        return problem.having(lipschitz=torch.where(bound > 0, bound, 1.0))

    def tune(self, problem: Problem) -> Problem:
        problem = super().tune(problem)
        v = problem.values.fill(gamma=_GAMMA * problem.values.lipschitz)
        v = v.fill(dual_step=_PRIOR_SHARE * v.gamma / v.regularizer_norm**2)
        return problem._replace(values=v.replace(primal_step=1 / v.gamma))

    def conditions(self, y: Tensor, A: Projector, weights: Tensor | None = None) -> dict[str, bool]:
        """Whether each inequality of the paper's Condition 1 holds for this scan."""
        return conditions.first(conditions.tuned(self, y, A, weights))
