"""A closed-form corrector for the hardening in metal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.metal.baselines.inpainting import Passes
from ctgrad.metal.regions import grown
from ctgrad.metal.weighted import MetalMasks, MetalSolver, MetalValues
from ctgrad.operators.differences import Gradient
from ctgrad.parameters import total
from ctgrad.solvers.engine.problem import Problem
from ctgrad.solvers.tuning.statistics import item_sum, ratio


class State(NamedTuple):
    image: Tensor
    hardening: Tensor  # λ, as a part of the metal's attenuation


class BCMARValues(MetalValues):
    # From `prepare`:
    depth: Tensor  # each ray's line integral through the metal alone
    typical: Tensor  # a typical one
    unit: Tensor  # of the line integrals
    emphasis: Tensor  # image: where hardening would cause streaks


class BCMAR(MetalSolver[BCMARValues], Passes[BCMARValues]):
    """The beam-hardening corrector of Park, Hwang and Seo: FBP of `y + ln(sinh(λ m) / (λ m))`,
    where m is each ray's length in metal.

    Each pass is a Gauss-Newton step for the λ that leaves the least gradient outside the metal,
    weighted by the streaks that hardening would cause.

    Args:
        metal: how the metal is found. No ray is discarded, whatever its `mask`.
        filter: of FBP.
        iterations, tol, differentiate, compile: as for any `Solver`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.BCMAR()(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        iterations: int = 5,
        tol: float = 1e-3,
        differentiate: str = "unroll",
        *,
        metal: MetalMasks | None = None,
        filter: str = "cosine",
        compile: bool = False,
    ) -> None:
        super().__init__(iterations, tol, differentiate, filter, compile)
        self.metal = MetalMasks("none") if metal is None else metal

    def prepare(self, problem: Problem[BCMARValues]) -> Problem[BCMARValues]:
        problem = super().prepare(self.find(problem))
        A, rough, metal = problem.A, problem.values.rough, problem.values.found.labels > 0
        inside = metal.to(rough.dtype)
        depth = A(inside) * ratio(item_sum(rough * inside, A), item_sum(inside, A))
        streaks = self._gradient(self.fbp(depth.square(), problem), problem).square().sum(1)
        typical = ratio(item_sum(depth.square(), A), item_sum(depth, A), 1.0)
        return problem.having(
            depth=depth,
            typical=typical,
            unit=typical / 3,  # of the line integrals, in which a typical one through metal is 3
            emphasis=streaks * ~grown(metal, A.grid.ndim, 3),
        )

    def init(self, problem: Problem[BCMARValues]) -> State:
        """λ m is a pure number, so λ starts from the size of the line integrals through metal."""
        return self._corrected(1 / problem.values.typical, problem)

    def step(self, state: State, problem: Problem[BCMARValues]) -> State:
        A, values = problem.A, problem.values
        z = (state.hardening * values.depth).clamp_min(1e-3)
        trend = self.fbp(values.unit * (z / z.tanh() - 1), problem)  # by log λ
        now, trend = self._gradient(state.image, problem), self._gradient(trend, problem)
        derivative, curvature = (
            item_sum(values.emphasis * (e * trend).sum(1), A) for e in (now, trend)
        )
        change = (-ratio(derivative, curvature)).clamp(-1, 1)
        return self._corrected(state.hardening * change.exp(), problem)

    def objective(self, state: State, problem: Problem[BCMARValues]) -> Tensor:
        return total(problem.values.emphasis * self._gradient(state.image, problem).square().sum(1))

    def _corrected(self, hardening: Tensor, problem: Problem[BCMARValues]) -> State:
        z = (hardening * problem.values.depth).clamp_min(1e-3)
        lost = z + (-torch.expm1(-2 * z)).log() - z.log() - math.log(2)  # ln(sinh z / z)
        lost = torch.where(problem.values.depth > 0, lost * problem.values.unit, 0)
        return State(self.fbp(problem.y + lost, problem), hardening)

    def _gradient(self, image: Tensor, problem: Problem[BCMARValues]) -> Tensor:
        return Gradient(problem.grid.spacing)(image)
