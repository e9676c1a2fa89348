"""The scheme (36) of Chen, Guo and Lu, with the parameters of their experiments."""

from typing import Any

from torch import Tensor, nn

from ctgrad.parameters import Value
from ctgrad.published.units import peak
from ctgrad.regularizers.tfv import TFV
from ctgrad.solvers import fixed_point
from ctgrad.solvers.engine.problem import Problem

_WHITE = 255.0  # the paper gives no scale for its image, so it is taken to have 8 bits


class PrintedValues(fixed_point.FixedPointValues):
    mu: Tensor
    unit: Tensor


class FixedPointProximity(fixed_point.FixedPointProximity):
    """Fractional TV as printed: λ = 0.8, β = 1, P = I, a border of zeros and a start from zero.

    Args:
        regularizer: `TFV(border="zero")` by default. Order 1 is the paper's TV.
        mu: μ, for an image from 0 to 255 and lengths in pixels. The paper has 0.05 without noise.
        unit: the attenuation in 1/mm that 255 stands for. By default the peak of a smooth FBP.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.published.FixedPointProximity(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        regularizer: nn.Module | None = None,
        iterations: int = 5000,
        tol: float = 1e-4,
        differentiate: str = "unroll",
        *,
        mu: Value = 0.2,
        unit: Value | None = None,
        compile: bool = False,
    ) -> None:
        regularizer = TFV(border="zero") if regularizer is None else regularizer
        super().__init__(
            regularizer, iterations, tol, differentiate, steps="printed", compile=compile
        )
        self.declare("at least 0", mu=mu)
        self.declare("above 0", unit=unit)

    def prepare(self, problem: Problem[Any]) -> Problem[Any]:
        A, y, _, x0, values = problem
        x0 = y.new_zeros(len(y), *A.grid.shape) if x0 is None else x0
        problem = problem._replace(x0=x0, values=values.fill(unit=peak(y, A)))
        return super().prepare(problem)

    def tune(self, problem: Problem[Any]) -> Problem[Any]:
        v: PrintedValues = problem.values
        prior = v.regularizer.fill(weight=v.mu * v.unit / _WHITE * min(problem.grid.spacing))
        return super().tune(problem.having(regularizer=prior))
