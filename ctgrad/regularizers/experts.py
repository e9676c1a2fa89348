"""A trained regularizer: the fields of experts."""

from typing import Any

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.parameters import Value, total
from ctgrad.regularizers import filter_bank
from ctgrad.regularizers.base import PenaltyValues, Regularizer, Statistics
from ctgrad.regularizers.filter_bank import Experts, FilterBank
from ctgrad.regularizers.surrogate import LOSS_NOISE, Majorised, Noise, Surrogate
from ctgrad.weights import load_shipped

_WEAKEST = 1e-3  # a strength below this lowers the weight alone, and no longer the smoothing


class ExpertValues(PenaltyValues):
    smoothing: Tensor
    # From `tune`:
    unit: Tensor  # σ: the smoothing times the strength
    experts: Experts
    stiffness: Tensor  # a bound on the cost's curvature


class FieldsOfExperts(Regularizer[ExpertValues]):
    """`λ σ Σ φ(K x / σ)`, for 32 trained filters K of 7 × 7 pixels and a trained potential φ.

    From Roth and Black, "Fields of experts". It comes trained on synthetic images. The cost is
    smooth and weakly convex: see `weak_convexity`. In a volume the filters act on the planes across
    each axis, or on the slices alone if the voxels are far from cubes.

    Args:
        weight: λ in `½ ‖W (A x − y)‖² + λ R(x)`. By default it follows the noise in the data.
        strength: multiplies λ and σ, so 2 suits twice the noise.
        smoothing: σ, in 1/mm: detail well below this is taken for noise, and edges well above it
            are kept. By default it follows the noise in the data.
        trainable: whether its weights want gradients, for fine-tuning.
        pretrained: False starts from derivatives of a Gaussian, for training anew.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.FieldsOfExperts(), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    smoothing: Value | None

    def __init__(
        self,
        weight: Value | None = None,
        strength: Value = 1.0,
        smoothing: Value | None = None,
        *,
        trainable: bool = False,
        pretrained: bool = True,
    ) -> None:
        super().__init__(weight, strength)
        self.declare("above 0", smoothing=smoothing)
        self.bank = FilterBank().requires_grad_(trainable)
        if pretrained:
            load_shipped(self.bank, "fields_of_experts")

    @property
    def weak_convexity(self) -> float:
        """ρ, below 1: the cost plus `½ ρ (weight / smoothing) ‖x‖²` is convex, at any strength."""
        return self.bank.concavity.sigmoid().item()

    def tune(self, values: ExpertValues, statistics: Statistics) -> ExpertValues:
        return _tuned(self.bank, values, statistics.gradient_noise, statistics.image_noise)

    def cost(self, image: Tensor, grid: Grid, values: ExpertValues, dual: Any = None) -> Tensor:
        return _cost(image, grid, values)

    def loss(self, image: Tensor, grid: Grid, values: ExpertValues) -> Tensor:
        squares = image.square().mean(tuple(range(1, image.ndim)), keepdim=True)
        spread = LOSS_NOISE * squares.detach().clamp_min(1e-20).sqrt()
        return super().loss(image, grid, values.fill(smoothing=spread))

    def norm(self, like: Tensor, grid: Grid, values: ExpertValues) -> float:
        return 1.0

    def start(self, image: Tensor, grid: Grid, values: ExpertValues) -> Tensor:
        return torch.zeros_like(image)

    def adjoint(self, dual: Tensor, grid: Grid, values: ExpertValues) -> Tensor:
        return dual

    def advance(
        self, dual: Tensor, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: ExpertValues,
    ) -> Tensor:  # fmt: skip
        """The dual variable is one image, which moves towards the cost's gradient.

        For a quadratic cost this is the exact proximal step, so it is stable at any step size.
        """
        share = dual_step / (dual_step + values.stiffness)
        return torch.lerp(dual, _gradient(image, grid, values), share)

    def majorised(self) -> Majorised:
        """As `SQS` uses it, with the same parameters and weights."""
        return _MajorisedExperts(self)


class _MajorisedExperts(Majorised[ExpertValues]):
    share = 0.5

    def __init__(self, of: FieldsOfExperts) -> None:
        super().__init__()
        self.declare("at least 0", weight=of.weight, strength=of.strength)
        self.declare("above 0", smoothing=of.smoothing)
        self.bank = of.bank

    def tune(self, values: ExpertValues, grid: Grid, noise: Noise) -> ExpertValues:
        return _tuned(self.bank, values, *noise)

    def cost(self, image: Tensor, grid: Grid, values: ExpertValues) -> Tensor:
        return _cost(image, grid, values)

    def surrogate(self, image: Tensor, grid: Grid, values: ExpertValues) -> Surrogate:
        return Surrogate(_gradient(image, grid, values), values.stiffness.expand_as(image))


def _tuned(
    bank: FilterBank, v: ExpertValues, in_gradient: Tensor, in_image: Tensor
) -> ExpertValues:
    v = v.fill(weight=bank.weight.to(in_gradient).exp() * in_gradient)
    v = v.fill(smoothing=bank.smoothing.to(in_image).exp() * in_image)
    weight, unit = v.weight * v.strength, v.smoothing * v.strength.clamp_min(_WEAKEST)
    experts = bank(weight)
    stiffness = weight / unit * (experts.sharpness - experts.concavity)
    return v.replace(scaled_weight=weight, unit=unit, experts=experts, stiffness=stiffness)


def _cost(image: Tensor, grid: Grid, v: ExpertValues) -> Tensor:
    flat, unit = _flat(grid, image, v.unit)
    energy = filter_bank.energy(flat, unit, grid, v.experts)
    return total(v.scaled_weight * v.unit * energy.reshape(image.shape))


def _gradient(image: Tensor, grid: Grid, v: ExpertValues) -> Tensor:
    flat, unit, weight = _flat(grid, image, v.unit, v.scaled_weight)
    return filter_bank.gradient(flat, unit, weight, grid, v.experts).reshape(image.shape)


def _flat(grid: Grid, image: Tensor, *values: Tensor) -> list[Any]:
    """With energy bins, if there are any, as part of the batch."""
    outer, own = image.shape[: -grid.ndim], slice(-grid.ndim, None)
    return [t.expand(*outer, *t.shape[own]).reshape(-1, *t.shape[own]) for t in (image, *values)]
