"""The simultaneous algebraic reconstruction technique."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count, is_number
from ctgrad.operators.projector import ForwardModel
from ctgrad.parameters import Value, Values, total
from ctgrad.prox.projections import check_bounds, project_box
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.statistics import ratio
from ctgrad.solvers.tuning.sums import column_sums, has_negative_entries, inverse_lengths

_GOLDEN = (5**0.5 - 1) / 2


class State(NamedTuple):
    image: Tensor
    cost: Tensor  # as the last pass found it, each subset's part before that subset's update


class SARTValues(Values):
    relaxation: Tensor
    lower: Tensor | None
    upper: Tensor | None
    # From `prepare`:
    parts: list[tuple[ForwardModel, Tensor, Tensor]]  # each subset's A, y and H W²
    columns: Tensor  # 1 / Aᵀ W²


class SART(Solver[SARTValues]):
    """`x ← clamp(x + λ Aᵀ H W² (y − A x) / Aᵀ W²)` from zero, where H is 1 / each ray's length.

    Stopping early and the bounds are its only regularisation.

    Args:
        subsets: ordered subsets of the views, which each update the image in turn. An iteration
            then does the work of about this many. With 1 the method is also known as SIRT.
        relaxation: λ, below 2.
        lower: the least attenuation in 1/mm, or None for no bound.
        upper: the greatest attenuation in 1/mm, or None for no bound.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.SART(iterations=5, subsets=4)(y, A).shape
        torch.Size([32, 32])
    """

    no_fixed_point = "it regularises by stopping early, so its result is not a fixed point"

    def __init__(
        self,
        iterations: int = 200,
        tol: float = 1e-4,
        differentiate: str = "unroll",
        *,
        subsets: int = 1,
        relaxation: Value = 1.0,
        lower: Value | None = 0.0,
        upper: Value | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, compile=compile)
        self.subsets = count("subsets", subsets)
        check_bounds(lower, upper)
        self.declare("above 0", relaxation=relaxation)
        self.declare("any number", lower=lower, upper=upper)
        check_relaxation(relaxation)

    def prepare(self, problem: Problem[SARTValues]) -> Problem[SARTValues]:
        A, y, weights, _, _ = problem = super().prepare(problem)
        if self.subsets > A.sinogram_shape[0]:
            raise InputError(
                f"subsets must be at most the {A.sinogram_shape[0]} views; got {self.subsets}"
            )
        squared = weights.square().expand(-1, *A.sinogram_shape)
        signed = has_negative_entries(A, y)
        rows = squared * inverse_lengths(A, y, signed)
        # Each subset is far in angle from the ones just before it.
        firsts = sorted(range(self.subsets), key=lambda first: first * _GOLDEN % 1)
        views = [slice(first, None, self.subsets) for first in firsts]
        parts = [(A[each] if self.subsets > 1 else A, y[:, each], rows[:, each]) for each in views]
        sums = (
            column_sums(A, squared, signed) if signed else part[0].T(squared[:, each])
            for part, each in zip(parts, views, strict=True)
        )
        columns = reduce(torch.maximum, sums)  # one image for all subsets, however many they are
        return problem.having(parts=parts, columns=ratio(torch.ones_like(columns), columns))

    def init(self, problem: Problem[SARTValues]) -> State:
        y, values = problem.y, problem.values
        image = y.new_zeros(len(y), *problem.grid.shape) if problem.x0 is None else problem.x0
        return State(project_box(image, values.lower, values.upper), y.new_zeros(len(y)))

    def step(self, state: State, problem: Problem[SARTValues]) -> State:
        image, cost, values = state.image, torch.zeros_like(state.cost), problem.values
        step = values.relaxation * values.columns
        for A, y, rows in values.parts:
            residual = y - A(image)
            weighted = rows * residual
            image = torch.addcmul(image, step, A.T(weighted))
            image = project_box(image, values.lower, values.upper)
            cost = cost + total(weighted * residual) / 2
        return State(image, cost)

    def objective(self, state: State, problem: Problem[SARTValues]) -> Tensor:
        return state.cost


def check_relaxation(relaxation: object) -> None:
    if is_number(relaxation) and relaxation >= 2:
        raise InputError(f"relaxation must be below 2, or the steps diverge; got {relaxation:g}")
