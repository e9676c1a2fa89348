"""Conjugate gradients for weighted least squares."""

from typing import NamedTuple

from torch import Tensor

from ctgrad.parameters import total
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.statistics import item_sum, ratio


class State(NamedTuple):
    image: Tensor
    residual: Tensor  # W (y − A x)
    direction: Tensor
    squared_gradient: Tensor  # ‖Aᵀ W² (y − A x)‖²


class CGLS(Solver):
    """Minimise `½ ‖W (A x − y)‖²`, from zero. Stopping early is its only regularisation.

    Args:
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.CGLS(iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    no_fixed_point = (
        "it regularises by stopping early, and its step lengths are 0 / 0 at the solution"
    )

    def __init__(
        self,
        iterations: int = 30,
        tol: float = 1e-4,
        differentiate: str = "unroll",
        *,
        compile: bool = False,
    ):
        super().__init__(iterations, tol, differentiate, compile=compile)

    def init(self, problem: Problem) -> State:
        A, y, weights, image, _ = problem
        residual = weights * (y if image is None else y - A(image))
        descent = A.T(weights * residual)
        image = descent.new_zeros(descent.shape) if image is None else image
        return State(image, residual, descent, item_sum(descent.square(), A))

    def step(self, state: State, problem: Problem) -> State:
        A, weights = problem.A, problem.weights
        seen = weights * A(state.direction)
        length = ratio(state.squared_gradient, item_sum(seen.square(), A))
        image = state.image + length * state.direction
        residual = state.residual - length * seen
        descent = A.T(weights * residual)
        squared = item_sum(descent.square(), A)
        conjugacy = ratio(squared, state.squared_gradient)
        return State(image, residual, descent + conjugacy * state.direction, squared)

    def objective(self, state: State, problem: Problem) -> Tensor:
        return total(state.residual.square()) / 2
