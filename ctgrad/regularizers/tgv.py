"""Total generalised variation of the second order."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.operators.differences import Gradient, SymmetrisedGradient
from ctgrad.parameters import Value, Values
from ctgrad.prox.projections import magnitude, project_l2
from ctgrad.regularizers.base import Regularizer, total

# ω's step over the image's, and q's over p's. Slopes are small beside the image's values.
_SLOPE_RATE, _BEND_RATE = 0.125, 5.0


class Variables(NamedTuple):
    slope: Tensor  # ω
    edges: Tensor  # p, the dual of ∇x − ω
    bends: Tensor  # q, the dual of ℰω


class TGV(Regularizer):
    """The least of `‖∇x − ω‖₂,₁ + ratio · ‖ℰω‖₂,₁` over a field ω: edges stay, and so do ramps.

    See `Regularizer` for the weight.

    Args:
        ratio: the cost of a bend over that of an edge. The larger it is, the nearer this is to TV.
    """

    gain = 1.3

    def __init__(
        self, weight: Value | None = None, strength: Value = 1.0, ratio: Value = 2.0
    ) -> None:
        super().__init__(weight, strength)
        self.declare("above 0", ratio=ratio)

    def analyse(self, image: Tensor, grid: Grid, values: Values) -> Tensor:
        return Gradient(grid.spacing)(image)

    def norm(self, like: Tensor, grid: Grid, values: Values) -> float:
        """That of the map from (x, ω) to (∇x − ω, ℰω), with each block scaled by its rate."""
        first = Gradient(grid.spacing).norm() ** 2
        second = _SLOPE_RATE * (1 + _BEND_RATE * first)
        spread = math.sqrt((first - second) ** 2 + 4 * _SLOPE_RATE * first)
        return math.sqrt((first + second + spread) / 2)

    def cost(self, image: Tensor, grid: Grid, values: Values, dual: Any = None) -> Tensor:
        """The penalty at the solver's ω. Without one ω is zero, which gives an upper bound."""
        gradient = self.analyse(image, grid, values)
        slope = torch.zeros_like(gradient) if dual is None else dual.slope
        bends = magnitude(SymmetrisedGradient(grid.spacing)(slope), 1)[:, 0]
        edges = magnitude(gradient - slope, 1)[:, 0]
        return total(values.scaled_weight * (edges + values.ratio * bends))

    def start(self, image: Tensor, grid: Grid, values: Values) -> Variables:
        zero = super().start(image, grid, values)
        return Variables(zero, zero, SymmetrisedGradient(grid.spacing)(zero))

    def force(self, dual: Variables, grid: Grid, values: Values) -> Tensor:
        return Gradient(grid.spacing).T(dual.edges)

    def advance(
        self, dual: Variables, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: Values,
    ) -> Variables:  # fmt: skip
        bend, weight = SymmetrisedGradient(grid.spacing), values.scaled_weight[:, None]
        step, dual_step = _SLOPE_RATE * primal_step[:, None], dual_step[:, None]
        slope = torch.addcmul(dual.slope, step, dual.edges - bend.T(dual.bends))
        ahead = torch.lerp(dual.slope, slope, 2.0)
        edges = torch.addcmul(dual.edges, dual_step, self.analyse(image, grid, values) - ahead)
        bends = torch.addcmul(dual.bends, _BEND_RATE * dual_step, bend(ahead))
        radius = weight * values.ratio[:, None]
        return Variables(slope, project_l2(edges, weight, 1), project_l2(bends, radius, 1))
