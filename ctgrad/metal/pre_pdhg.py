"""The preconditioned primal-dual method for metal."""

import torch
from torch import Tensor, nn

from ctgrad.metal import conditions
from ctgrad.metal.weighted import (
    MetalMasks,
    MetalSolver,
    WeightedValues,
    by_metal,
    weighted_by_metal,
)
from ctgrad.operators.projector import Projector
from ctgrad.parameters import Value
from ctgrad.regularizers.tv import AITV
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.forward_backward import ForwardBackward
from ctgrad.solvers.tuning.statistics import ratio
from ctgrad.solvers.tuning.sums import has_negative_entries

# The method converges if γ > L / 2 + β ‖∇‖². The paper's preconditioner needs γ > L as well.
_GAMMA, _PRIOR_SHARE = 1.05, 0.45


class PreValues(WeightedValues):
    gamma: Tensor
    lipschitz: Tensor  # L, from `prepare`


class PrePDHG(MetalSolver[PreValues], ForwardBackward[PreValues]):
    """Algorithm 1 of Wang et al., for the model of `FSPDHG`.

    Args:
        regularizer: `AITV()` by default.
        metal: how the metal is found. It is not looked for if the caller gives `weights`.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        gamma: λ γ, the inverse of the image's step. By default just above L = ‖Aᵀ W² A‖.
        dual_step: λ β.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PrePDHG(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    weighs_by_metal = True
    weigh = staticmethod(by_metal)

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
        compile: bool = False,
    ) -> None:
        regularizer = AITV() if regularizer is None else regularizer
        super().__init__(regularizer, iterations, tol, differentiate, lower, upper, compile=compile)
        self.metal = MetalMasks() if metal is None else metal
        self.declare("above 0", gamma=gamma, dual_step=dual_step)

    def prepare(self, problem: Problem[PreValues]) -> Problem[PreValues]:
        """If Aᵀ W² A has no negative entry, the largest ratio (Aᵀ W² A x) / x bounds L."""
        A, _, weights, x0, _ = problem = weighted_by_metal(
            self, problem, super().prepare, self.weigh
        )
        image, axes = torch.ones_like(x0), tuple(range(1, x0.ndim))
        if has_negative_entries(A, x0):
            return problem.having(lipschitz=(A.norm(x0) * weights.abs().amax(axes, True)).square())
        for _ in range(4):
            previous = ratio(image, image.amax(axes, keepdim=True))
            image = A.T(weights.square() * A(previous))
        bound = (image / previous.clamp_min(1e-6)).amax(axes, keepdim=True)
        return problem.having(lipschitz=torch.where(bound > 0, bound, 1.0))

    def tune(self, problem: Problem[PreValues]) -> Problem[PreValues]:
        problem = super().tune(problem)
        v = problem.values.fill(gamma=_GAMMA * problem.values.lipschitz)
        v = v.fill(dual_step=_PRIOR_SHARE * v.gamma / v.regularizer_norm**2)
        return problem._replace(values=v.replace(primal_step=1 / v.gamma))

    def conditions(self, y: Tensor, A: Projector, weights: Tensor | None = None) -> dict[str, bool]:
        """Whether each inequality of the paper's Condition 1 holds for this scan."""
        return conditions.first(conditions.tuned(self, y, A, weights))
