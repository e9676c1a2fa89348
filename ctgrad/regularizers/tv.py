"""Total variation, and its non-convex anisotropic-minus-isotropic form."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.operators.differences import Gradient
from ctgrad.parameters import Value, total
from ctgrad.prox.projections import magnitude_or_zero, project_l2
from ctgrad.regularizers.base import PenaltyValues, Regularizer, V


class _OfGradient(Regularizer[V]):
    def analyse(self, image: Tensor, grid: Grid, values: V) -> Tensor:
        return Gradient(grid.spacing)(image)

    def synthesise(self, field: Tensor, grid: Grid, values: V) -> Tensor:
        return Gradient(grid.spacing).T(field)

    def norm(self, like: Tensor, grid: Grid, values: V) -> Tensor | float:
        return Gradient(grid.spacing).norm()

    def is_local(self) -> bool:
        return type(self) in (TV, AITV)  # a subclass may reach further


class TV(_OfGradient):
    """Total variation: ‖∇x‖₂,₁, or ‖∇x‖₁ if not `isotropic`.

    Args:
        isotropic: penalise the Euclidean norm of the gradient at each pixel, and not each
            component.
        weight, strength: as for any `Regularizer`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.TV(strength=2), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self, weight: Value | None = None, strength: Value = 1.0, isotropic: bool = True
    ) -> None:
        super().__init__(weight, strength)
        self.grouped = isotropic


class Duals(NamedTuple):
    anisotropic: Tensor  # λ p
    isotropic: Tensor  # q


class AITVValues(PenaltyValues):
    alpha: Tensor
    smoothing: Tensor
    edge_rate: Tensor
    folded: "Folded"  # from `with_step`


class Folded(NamedTuple):
    """The constants of a step, each with an axis for the components."""

    lower: Tensor  # −λ
    share: Tensor  # λ α
    rate: Tensor  # the step of q
    damping: Tensor | None  # of p, by the smoothing


class AITV(_OfGradient[AITVValues]):
    """‖∇x‖₁ − α ‖∇x‖₂,₁, which keeps the contrast of edges better than TV does.

    From Wang et al., "Nonconvex weighted variational metal artifacts removal via convergent
    primal-dual algorithms".

    Args:
        alpha: α. At 0 this is anisotropic TV, and convex.
        smoothing: η, in 1/mm: below this, a difference is penalised by its square.
        edge_rate: τ / β: the step of q, which follows the direction of edges, over that of p.
        weight, strength: as for any `Regularizer`.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.AITV(alpha=0.5), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    gain = 3.0

    def __init__(
        self,
        alpha: Value = 0.75,
        weight: Value | None = None,
        strength: Value = 1.0,
        smoothing: Value = 0.0,
        edge_rate: Value = 0.05,
    ) -> None:
        super().__init__(weight, strength)
        self.declare("from 0 to 1", alpha=alpha)
        self.declare("at least 0", smoothing=smoothing, edge_rate=edge_rate)

    def cost(self, image: Tensor, grid: Grid, values: AITVValues, dual: Any = None) -> Tensor:
        gradient = self.analyse(image, grid, values)
        sizes, knee = gradient.abs(), values.smoothing[:, None]
        if self._smoothed(values):
            inner = sizes.clamp(max=knee)
            sizes = sizes - inner + inner.square() / (2 * knee).clamp_min(1e-30)
        lengths = magnitude_or_zero(gradient, 1)[:, 0]
        each = torch.addcmul(sizes.sum(1), values.alpha, lengths, value=-1)
        return total(values.scaled_weight * each)

    def with_step(self, values: AITVValues, dual_step: Tensor) -> AITVValues:
        weight, damping = values.scaled_weight[:, None], None
        alpha, step = values.alpha[:, None], dual_step[:, None]
        if self._smoothed(values):
            damping = weight / (weight + values.smoothing[:, None] * step).clamp_min(1e-30)
        rate = values.edge_rate[:, None] * alpha * step / weight.clamp_min(1e-12 * step)
        return values.replace(folded=Folded(-weight, weight * alpha, rate, damping))

    def start(self, image: Tensor, grid: Grid, values: AITVValues) -> Duals:
        zero = super().start(image, grid, values)
        return Duals(zero, zero)

    def adjoint(self, dual: Duals, grid: Grid, values: AITVValues) -> Tensor:
        folded = values.entries.get("folded")
        share = folded.share if folded else (values.scaled_weight * values.alpha)[:, None]
        return self.synthesise(torch.addcmul(dual.anisotropic, share, dual.isotropic), grid, values)

    def advance(
        self, dual: Duals, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: AITVValues,
    ) -> Duals:  # fmt: skip
        folded = (
            values if "folded" in values.entries else self.with_step(values, dual_step)
        ).folded
        gradient = self.analyse(image, grid, values)
        moved = torch.addcmul(dual.anisotropic, dual_step[:, None], gradient)
        moved = moved if folded.damping is None else moved * folded.damping
        turned = torch.addcmul(dual.isotropic, folded.rate, gradient, value=-1)
        return Duals(
            moved.clamp(folded.lower, values.scaled_weight[:, None]), project_l2(turned, 1, 1)
        )

    def _smoothed(self, values: AITVValues) -> bool:
        """A solver that sets η itself says so in `values.smoothed`."""
        off = isinstance(self.smoothing, float) and self.smoothing == 0
        return values.entries.get("smoothed", not off)
