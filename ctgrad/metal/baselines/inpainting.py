"""Methods that mend the sinogram and take its FBP."""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from ctgrad.analytic.filters import FILTERS
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.checks import is_number
from ctgrad.metal.baselines.discarding import Discarding, DiscardingValues, normalised
from ctgrad.metal.weighted import MetalMasks
from ctgrad.operators.filters import interpolate
from ctgrad.parameters import total
from ctgrad.solvers.engine.base import Report, Solver
from ctgrad.solvers.engine.problem import Problem, V
from ctgrad.solvers.tuning.start import rough_image


class State(NamedTuple):
    image: Tensor


class Passes(Solver[V]):
    """A method whose iterations are a few passes of FBP. It is complete after any number."""

    no_fixed_point = "it makes a few passes of FBP, and does not iterate to a solution"

    def __init__(
        self, iterations: int, tol: float, differentiate: str, filter: str, compile: bool
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile)
        check_choice("filter", filter, FILTERS)
        self.filter = filter

    def solve(self, *arguments: Any, **options: Any) -> Report:
        report = super().solve(*arguments, **options)
        return replace(report, converged=report.converged | True)

    def fbp(self, sinogram: Tensor, problem: Problem[V]) -> Tensor:
        return rough_image(sinogram, problem.A, self.filter)

    def objective(self, state: Any, problem: Problem[V]) -> Tensor:
        return total((problem.weights * (problem.A(state.image) - problem.y)).square()) / 2


class LIMAR(Discarding[DiscardingValues], Passes[DiscardingValues]):
    """Linear interpolation across the metal's trace, in each view. One pass is all there is.

    Args:
        metal: how the metal is found. Every ray through it is discarded, whatever its `mask`.
        margin: bins by which the trace is widened on each side.
        filter: of FBP.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.LIMAR()(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 1,
        tol: float = 1e-3,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        margin: int = 1,
        filter: str = "cosine",
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, filter, compile)
        self.configure(metal, margin)

    def init(self, problem: Problem[DiscardingValues]) -> State:
        return State(problem.x0)

    def step(self, state: State, problem: Problem[DiscardingValues]) -> State:
        return State(self.fbp(interpolate(problem.y, problem.values.missing), problem))


class NMAR(LIMAR):
    """Normalised metal artifact reduction (Meyer et al.): interpolate the sinogram's quotient by
    the projection of a prior image. Each pass makes the prior from the last one's image.

    Args:
        spread: the prior is flat where the image is within this part of soft tissue.
        iterations, tol, differentiate: as for any `Solver`.
        options: `metal`, `margin`, `filter`, as for `LIMAR`; `compile`, as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.NMAR()(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 3,
        tol: float = 1e-3,
        differentiate: str = "unroll",
        *,
        spread: float = 0.25,
        **options: Any,
    ) -> None:
        super().__init__(iterations, tol, differentiate, **options)
        if not (is_number(spread) and 0 <= spread < 1):
            raise InputError(f"spread must be at least 0 and less than 1; got {spread!r}")
        self.spread = float(spread)

    def step(self, state: State, problem: Problem[DiscardingValues]) -> State:
        A, y, _, _, values = problem
        mended, _ = normalised(y, values.missing, state.image, values.found, A, self.spread)
        return State(self.fbp(mended, problem))
