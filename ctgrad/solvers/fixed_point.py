"""The preconditioned fixed-point proximity scheme."""

import torch
from torch import Tensor, nn

from ctgrad.errors import check_choice
from ctgrad.parameters import Value
from ctgrad.regularizers.tfv import TFV
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.engine.regularized import RegularizedValues
from ctgrad.solvers.forward_backward import ForwardBackward
from ctgrad.solvers.sart import check_relaxation
from ctgrad.solvers.tuning.statistics import item_sum, ratio
from ctgrad.solvers.tuning.sums import column_sums, has_negative_entries, inverse_lengths

_RELAXATION = {"fast": 1.8, "printed": 0.8, "proven": 0.5}
_PRIOR_SHARE = 0.05  # σ ‖K‖² over the mean column sum


class FixedPointValues(RegularizedValues):
    relaxation: Tensor
    columns: Tensor  # c, from `prepare`


class FixedPointProximity(ForwardBackward[FixedPointValues]):
    """Minimise `½ ‖W (A x − y)‖²_H + μ R(x)` over a box, where H is 1 / each ray's length.

    A SART step on the data, with a primal-dual step on the regularizer. From Chen, Guo and Lu, "A
    total fractional-order variation regularized reconstruction method for CT".

    Args:
        regularizer: `TFV()` by default. Its weight is μ.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        steps: with c the column sums of A and σ the dual step, 1 / the primal step is `c / λ + σ
            ‖K‖²` for `"fast"`, which converges for any λ < 2; `max(c) / λ + σ ‖K‖²` for `"proven"`,
            the paper's condition (40) at λ ≤ 0.5; and `c / λ` for `"printed"`, the paper's
            experiments, which no condition covers.
        relaxation: λ. By default 1.8, 0.5 and 0.8 for those three.
        primal_step: λ Q⁻¹, the step of the image. By default as `steps` says.
        dual_step: σ = P⁻¹ / λ. By default as `steps` says.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.FixedPointProximity(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 500,
        tol: float = 1e-4,
        differentiate: str = "unroll",
        *,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        steps: str = "fast",
        relaxation: Value | None = None,
        primal_step: Value | None = None,
        dual_step: Value | None = None,
        compile: bool = False,
    ) -> None:
        regularizer = TFV() if regularizer is None else regularizer
        super().__init__(regularizer, iterations, tol, differentiate, lower, upper, compile=compile)
        check_choice("steps", steps, _RELAXATION)
        check_relaxation(relaxation)
        self.steps = steps
        relaxation = _RELAXATION[steps] if relaxation is None else relaxation
        self.declare("above 0", relaxation=relaxation, primal_step=primal_step, dual_step=dual_step)

    def prepare(self, problem: Problem[FixedPointValues]) -> Problem[FixedPointValues]:
        A, y, weights, _, _ = problem
        weights = y.new_ones([1] * y.ndim) if weights is None else weights
        signed = has_negative_entries(A, y)
        columns = column_sums(A, weights.square().expand(-1, *A.sinogram_shape), signed)
        rows = inverse_lengths(A, y, signed)
        roots = rows * rows.clamp_min(torch.finfo(y.dtype).tiny ** 0.5).rsqrt()
        return super().prepare(problem._replace(weights=weights * roots)).having(columns=columns)

    def tune(self, problem: Problem[FixedPointValues]) -> Problem[FixedPointValues]:
        problem = super().tune(problem)
        v, grid = problem.values, problem.grid
        if self.steps == "printed":  # the paper's lengths are in pixels
            v = v.fill(dual_step=min(grid.spacing) / v.relaxation)
            return problem._replace(values=v.fill(primal_step=ratio(v.relaxation, v.columns)))
        mean = item_sum(v.columns, problem.A) / grid.size
        v = v.fill(dual_step=_PRIOR_SHARE * mean / v.regularizer_norm**2)
        axes = tuple(range(-grid.ndim, 0))
        columns = v.columns.amax(axes, keepdim=True) if self.steps == "proven" else v.columns
        stiffness = columns / v.relaxation + 1.01 * v.dual_step * v.regularizer_norm**2
        return problem._replace(
            values=v.fill(primal_step=ratio(torch.ones_like(stiffness), stiffness))
        )
