"""Total-variation inpainting of the sinogram, followed by FBP."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.analytic.filters import FILTERS
from ctgrad.errors import check_choice
from ctgrad.metal.baselines.discarding import Discarding, DiscardingValues
from ctgrad.metal.weighted import MetalMasks
from ctgrad.operators.differences import Gradient
from ctgrad.operators.filters import interpolate
from ctgrad.parameters import Value, total
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import level

_WEIGHT, _STRIDE = 1e-3, 3e-3  # λ, and the most that a step moves a ray, over a typical ray


class State(NamedTuple):
    image: Tensor  # f: what is solved for is the sinogram
    dual: Tensor


class InpaintingValues(DiscardingValues):
    weight: Tensor
    strength: Tensor
    step_size: Tensor
    level: Tensor  # a typical line integral, from `prepare`


class TVInpainting(Discarding[InpaintingValues]):
    """Model (2.2) of Wang et al.: minimise `½ ‖B (f − y)‖² + λ ‖∇f‖₁`, and take the FBP of f.

    B is 0 on the metal's trace and 1 elsewhere. The solver is Chambolle-Pock, and `tol` applies to
    the sinogram f.

    Args:
        metal: how the metal is found. Every ray through it is discarded, whatever its `mask`.
        margin: bins by which the trace is widened on each side.
        weight: λ, as a line integral. By default a thousandth of a typical one.
        strength: multiplies the weight.
        step_size: the primal step. By default it follows λ.
        filter: of FBP.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.TVInpainting(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 2000,
        tol: float = 2e-5,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        margin: int = 1,
        weight: Value | None = None,
        strength: Value = 1.0,
        step_size: Value | None = None,
        filter: str = "cosine",
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile)
        check_choice("filter", filter, FILTERS)
        self.filter = filter
        self.configure(metal, margin)
        self.declare("above 0", weight=weight, strength=strength, step_size=step_size)

    def prepare(self, problem: Problem[InpaintingValues]) -> Problem[InpaintingValues]:
        problem = super().prepare(problem)
        return problem.having(level=level(problem.y, problem.A))

    def tune(self, problem: Problem[InpaintingValues]) -> Problem[InpaintingValues]:
        v = problem.values.fill(weight=_WEIGHT * problem.values.level)
        return problem._replace(
            values=v.fill(step_size=_STRIDE * v.level / (v.weight * v.strength))
        )

    def init(self, problem: Problem[InpaintingValues]) -> State:
        start = interpolate(problem.y, problem.values.missing)
        return State(start, torch.zeros_like(_gradient(problem)(start)))

    def step(self, state: State, problem: Problem[InpaintingValues]) -> State:
        v, gradient = problem.values, _gradient(problem)
        trust, bound = v.step_size * problem.weights.square(), (v.weight * v.strength)[:, None]
        new = (state.image - v.step_size * gradient.T(state.dual) + trust * problem.y) / (1 + trust)
        dual_step = 1 / (v.step_size[:, None] * gradient.norm() ** 2)
        dual = state.dual + dual_step * gradient(2 * new - state.image)
        return State(new, dual.clamp(-bound, bound))

    def objective(self, state: State, problem: Problem[InpaintingValues]) -> Tensor:
        v, variation = problem.values, _gradient(problem)(state.image).abs().sum(1)
        misfit = (problem.weights * (state.image - problem.y)).square() / 2
        return total(misfit + v.weight * v.strength * variation)

    def result(self, state: State, problem: Problem[InpaintingValues]) -> Tensor:
        image = rough_image(state.image, problem.A, self.filter)
        return super().result(state._replace(image=image), problem)


def _gradient(problem: Problem[InpaintingValues]) -> Gradient:
    return Gradient((1.0,) * problem.grid.ndim)
