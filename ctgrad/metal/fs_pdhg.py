"""The fully splitting primal-dual method for metal."""

from typing import Any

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
from ctgrad.regularizers.tv import AITV
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.pdhg import PDHG, PDHGValues


class FSPDHGValues(WeightedValues, PDHGValues):
    """It has none of its own."""


class FSPDHG(MetalSolver[FSPDHGValues], PDHG[FSPDHGValues]):
    """Algorithm 2 of Wang et al., "Nonconvex weighted variational metal artifacts removal via
    convergent primal-dual algorithms": `PDHG` with `AITV`, and with weights from the metal.

    Args:
        regularizer: `AITV()` by default.
        metal: how the metal is found. It is not looked for if the caller gives `weights`.
        iterations, tol, differentiate: as for any `Solver`.
        options: `data_term`, `lower`, `upper`, `balance`, `precondition`, `inner_steps`,
            `extrapolate`, `multiplier_step`, `primal_step`, `sinogram_step`, `dual_step`, as for
            `PDHG`; `compile`, as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.FSPDHG(ctgrad.AITV(alpha=0.5), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    weighs_by_metal = True
    weigh = staticmethod(by_metal)

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 500,
        tol: float = 2e-4,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        **options: Any,
    ) -> None:
        regularizer = AITV() if regularizer is None else regularizer
        super().__init__(regularizer, iterations, tol, differentiate, **options)
        self.metal = MetalMasks() if metal is None else metal

    def prepare(self, problem: Problem[FSPDHGValues]) -> Problem[FSPDHGValues]:
        return weighted_by_metal(self, problem, super().prepare, self.weigh)

    def conditions(self, y: Tensor, A: Projector, weights: Tensor | None = None) -> dict[str, bool]:
        """Whether each inequality of the paper's Condition 2 holds for this scan."""
        return conditions.second(conditions.tuned(self, y, A, weights))
