"""Total generalised variation of the second order."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.operators.differences import Gradient, SymmetrisedGradient
from ctgrad.parameters import Value, total
from ctgrad.prox.projections import magnitude, project_l2
from ctgrad.regularizers.base import PenaltyValues, Regularizer, Statistics

# ω's step over the image's, and q's over p's. ω is small beside the image's values.
_FIELD_RATE, _BEND_RATE = 0.125, 5.0
_LOSS_STEPS = 300  # they bring the value within about 1% of the least


class Variables(NamedTuple):
    field: Tensor  # ω
    edges: Tensor  # p, the dual of ∇x − ω
    bends: Tensor  # q, the dual of ℰω


class TGVValues(PenaltyValues):
    ratio: Tensor


class TGV(Regularizer[TGVValues]):
    """The least of `‖∇x − ω‖₂,₁ + ratio · ‖ℰω‖₂,₁` over a field ω: edges stay, and so do ramps.

    Args:
        ratio: the cost of a bend over that of an edge. The larger it is, the nearer this is to TV.
        weight, strength: as for any `Regularizer`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.TGV(ratio=2), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    gain = 1.3

    def __init__(
        self, weight: Value | None = None, strength: Value = 1.0, ratio: Value = 2.0
    ) -> None:
        super().__init__(weight, strength)
        self.declare("above 0", ratio=ratio)

    def analyse(self, image: Tensor, grid: Grid, values: TGVValues) -> Tensor:
        return Gradient(grid.spacing)(image)

    def norm(self, like: Tensor, grid: Grid, values: TGVValues) -> float:
        """That of the map from (x, ω) to (∇x − ω, ℰω), with each block scaled by its rate."""
        first = Gradient(grid.spacing).norm() ** 2
        second = _FIELD_RATE * (1 + _BEND_RATE * first)
        spread = math.sqrt((first - second) ** 2 + 4 * _FIELD_RATE * first)
        return math.sqrt((first + second + spread) / 2)

    def cost(self, image: Tensor, grid: Grid, values: TGVValues, dual: Any = None) -> Tensor:
        """The penalty at the solver's ω. Without one ω is zero, which gives an upper bound."""
        gradient = self.analyse(image, grid, values)
        field = torch.zeros_like(gradient) if dual is None else dual.field
        bends = magnitude(SymmetrisedGradient(grid.spacing)(field), 1)[:, 0]
        edges = magnitude(gradient - field, 1)[:, 0]
        return total(values.scaled_weight * (edges + values.ratio * bends))

    def loss(self, image: Tensor, grid: Grid, values: TGVValues) -> Tensor:
        """ω is found by primal-dual steps. By Danskin's theorem the gradient is then ∇ᵀp."""
        one = image.new_ones([1] * image.ndim)
        values = self.tune(values.fill(weight=one), Statistics(one, one, one))
        with torch.no_grad():
            size = magnitude(self.analyse(image, grid, values), 1).flatten(1).mean(1)
            weight = values.scaled_weight.flatten(1).mean(1).clamp_min(1e-12)
            step = (size.clamp_min(1e-12) / weight).reshape(-1, *[1] * grid.ndim)
            dual, dual_step = (
                self.start(image, grid, values),
                1 / (step * self.norm(image, grid, values) ** 2),
            )
            for _ in range(_LOSS_STEPS):
                dual = self.advance(dual, image, step, dual_step, grid, values)
        tangent = total(dual.edges * self.analyse(image - image.detach(), grid, values))
        return self.cost(image.detach(), grid, values, dual) + tangent

    def start(self, image: Tensor, grid: Grid, values: TGVValues) -> Variables:
        zero = super().start(image, grid, values)
        return Variables(zero, zero, SymmetrisedGradient(grid.spacing)(zero))

    def adjoint(self, dual: Variables, grid: Grid, values: TGVValues) -> Tensor:
        return Gradient(grid.spacing).T(dual.edges)

    def advance(
        self, dual: Variables, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: TGVValues,
    ) -> Variables:  # fmt: skip
        bend, weight = SymmetrisedGradient(grid.spacing), values.scaled_weight[:, None]
        step, dual_step = _FIELD_RATE * primal_step[:, None], dual_step[:, None]
        field = torch.addcmul(dual.field, step, dual.edges - bend.T(dual.bends))
        ahead = torch.lerp(dual.field, field, 2.0)
        edges = torch.addcmul(dual.edges, dual_step, self.analyse(image, grid, values) - ahead)
        bends = torch.addcmul(dual.bends, _BEND_RATE * dual_step, bend(ahead))
        radius = weight * values.ratio[:, None]
        return Variables(field, project_l2(edges, weight, 1), project_l2(bends, radius, 1))
