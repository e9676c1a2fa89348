"""What `SQS` asks of a regularizer, smoothed TV, and sums."""

import re
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import TypeVar

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.operators.differences import Gradient
from ctgrad.parameters import Value, Values, map_tensors, total
from ctgrad.regularizers.loss import Loss
from ctgrad.regularizers.tv import TV


class Noise(NamedTuple):
    """What automatic values follow from, one for each batch item and energy bin."""

    in_gradient: Tensor  # the standard deviation that noise gives the data term's gradient
    in_image: Tensor  # that over the data term's curvature: a pixel's noise, in 1/mm


class Surrogate(NamedTuple):
    """`R(x) + gradient · (z − x) + ½ curvature · (z − x)²`, which is at least R(z) for every z."""

    gradient: Tensor
    curvature: Tensor


V = TypeVar("V", bound=Values, default=Any)
LOSS_NOISE = 0.01  # of an image's RMS: the noise that a loss is tuned to, having no scan


class Majorised(Loss, Generic[V]):
    """A smooth penalty with a separable quadratic surrogate. `a + b` is the sum of two.

    Images are `(batch, *grid.shape)`, or `(batch, energy bins, *grid.shape)` if any term
    `joins_bins`. See `Regularizer` for `values`.
    """

    share = 1.0  # of its automatic weight, which it keeps beside other terms

    def prepare(self, values: V, image: Tensor, grid: Grid, noise: Noise) -> V:
        """Work that is done once. `image` is a rough reconstruction."""
        return values

    def tune(self, values: V, grid: Grid, noise: Noise) -> V:
        """Fill in the automatic values."""
        return values

    def cost(self, image: Tensor, grid: Grid, values: V) -> Tensor:
        """R(x) with its weight, for each batch item."""
        raise NotImplementedError

    def surrogate(self, image: Tensor, grid: Grid, values: V) -> Surrogate:
        """The quadratic that touches the cost at `image`."""
        raise NotImplementedError

    def loss(self, image: Tensor, grid: Grid, values: V) -> Tensor:
        squares = image.square().mean(tuple(range(-grid.ndim, 0)), keepdim=True)
        spread = LOSS_NOISE * squares.clamp_min(1e-20).sqrt()
        noise, values = Noise(spread, spread), _with_unit_weights(values, image)
        return self.cost(
            image, grid, self.tune(self.prepare(values, image, grid, noise), grid, noise)
        )

    def __add__(self, other: nn.Module) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: nn.Module) -> "Sum":
        return Sum(other, self)


class SmoothTVValues(Values):
    weight: Tensor
    strength: Tensor
    smoothing: Tensor


class SmoothTV(Majorised[SmoothTVValues]):
    """`λ Σ √(|∇x|² + ε²)` in each energy bin of an image or a volume.

    Args:
        weight: λ. By default it follows the noise in each bin.
        strength: multiplies the weight.
        smoothing: ε, in 1/mm. By default it follows the noise too.
        isotropic: if not, each direction's difference has a root of its own.
        backward: take each pixel's differences to the pixels before it, and not after it.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = A(torch.rand(3, 32, 32))  # three energy bins
        >>> ctgrad.SQS(ctgrad.SmoothTV(strength=2), iterations=2)(y, A).shape
        torch.Size([3, 32, 32])
    """

    gain, softness = 1.4, 0.2  # λ over the noise in the gradient, and ε over that in the image
    share, backward = 0.25, False

    def __init__(
        self,
        weight: Value | None = None,
        strength: Value = 1.0,
        smoothing: Value | None = None,
        isotropic: bool = True,
        backward: bool = False,
    ) -> None:
        super().__init__()
        self.declare("at least 0", weight=weight, strength=strength)
        self.declare("above 0", smoothing=smoothing)
        self.isotropic, self.backward = isotropic, backward

    def tune(self, values: SmoothTVValues, grid: Grid, noise: Noise) -> SmoothTVValues:
        return values.fill(
            weight=self.gain * noise.in_gradient, smoothing=self.softness * noise.in_image
        )

    def cost(self, image: Tensor, grid: Grid, values: SmoothTVValues) -> Tensor:
        image, values = self._turned((image, values), grid)
        roots = self._roots(Gradient(grid.spacing)(image), grid, values)
        return total(values.weight * values.strength * roots.sum(-grid.ndim - 1))

    def surrogate(self, image: Tensor, grid: Grid, values: SmoothTVValues) -> Surrogate:
        image, values = self._turned((image, values), grid)
        differences, axis = Gradient(grid.spacing), -grid.ndim - 1
        gradient = differences(image)
        weight = (values.weight * values.strength).unsqueeze(axis)
        stiffness = (weight / self._roots(gradient, grid, values)).expand_as(gradient)
        curvature = torch.zeros_like(image)
        for dim, each in enumerate(stiffness.unbind(axis), -grid.ndim):
            pairs = each.narrow(dim, 0, each.shape[dim] - 1) * (2 * differences.scales[dim] ** 2)
            curvature = curvature + padded(pairs, dim, 1) + padded(pairs, dim, -1)
        return self._turned(Surrogate(differences.T(stiffness * gradient), curvature), grid)

    def _turned(self, tensors: Any, grid: Grid) -> Any:
        """Backward differences are forward ones of the reversed image."""
        axes = tuple(range(-grid.ndim, 0))
        return map_tensors(lambda each: each.flip(axes), tensors) if self.backward else tensors

    def _roots(self, gradient: Tensor, grid: Grid, values: SmoothTVValues) -> Tensor:
        axis, squares = -grid.ndim - 1, gradient.square()
        squares = squares.sum(axis, keepdim=True) if self.isotropic else squares
        return (squares + values.smoothing.unsqueeze(axis).square()).sqrt()


class SumValues(Values):
    strength: Tensor  # each term's values are under its name


class Sum(Majorised[SumValues]):
    """The sum of some penalties. Each one's automatic weight is less than it would be alone.

    Each term is an attribute: under its keyword, or else named after its class, as in `low_rank`.

    Args:
        *terms: `TV`, `SmoothTV`, `LowRank`, `NonLocal` or other sums.
        strength: multiplies every term.
        **named: more terms, each under its own name.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = A(torch.rand(3, 32, 32))  # three energy bins
        >>> ctgrad.SQS(ctgrad.TV() + ctgrad.LowRank(), iterations=2)(y, A).shape
        torch.Size([3, 32, 32])
    """

    def __init__(self, *terms: nn.Module, strength: Value = 1.0, **named: nn.Module) -> None:
        super().__init__()
        self.declare("at least 0", strength=strength)
        found = [("", term) for term in terms] + list(named.items())
        if not found:
            raise InputError("a Sum needs at least one regularizer")
        for key, given in found:
            term = majorised(given)
            own = re.sub("(?<=[a-z])(?=[A-Z])", "_", type(term).__name__).lower()
            plain = isinstance(term, Sum) and isinstance(term.strength, float)
            parts = _terms(term) if plain and term.strength == 1 else [(key or own, term)]
            for name, part in parts:
                self.add_module(
                    f"{name}_{len(self._modules)}" if hasattr(self, name) else name, part
                )
        self.joins_bins = any(term.joins_bins for _, term in _terms(self))

    def prepare(self, values: SumValues, image: Tensor, grid: Grid, noise: Noise) -> SumValues:
        own = {n: term.prepare(getattr(values, n), image, grid, noise) for n, term in _terms(self)}
        return values.replace(**own)

    def tune(self, values: SumValues, grid: Grid, noise: Noise) -> SumValues:
        if values.strength[0].numel() > 1:
            raise InputError("a Sum's strength takes one value for each item, and not a map")
        terms = _terms(self)
        for name, term in terms:
            shared = noise._replace(
                in_gradient=noise.in_gradient * (term.share if len(terms) > 1 else 1)
            )
            values = values.replace(**{name: term.tune(getattr(values, name), grid, shared)})
        return values

    def cost(self, image: Tensor, grid: Grid, values: SumValues) -> Tensor:
        costs = [term.cost(image, grid, getattr(values, name)) for name, term in _terms(self)]
        return values.strength.flatten() * torch.stack(costs).sum(0)

    def surrogate(self, image: Tensor, grid: Grid, values: SumValues) -> Surrogate:
        parts = [term.surrogate(image, grid, getattr(values, name)) for name, term in _terms(self)]
        gradient, curvature = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        return Surrogate(values.strength * gradient, values.strength * curvature)


def _with_unit_weights(values: V, image: Tensor) -> V:
    terms = {
        k: _with_unit_weights(v, image) for k, v in values.entries.items() if isinstance(v, Values)
    }
    return values.replace(**terms).fill(weight=image.new_ones([1] * image.ndim))


def _terms(penalty: Majorised) -> list[tuple[str, Majorised]]:
    return [(n, term) for n, term in penalty.named_children() if isinstance(term, Majorised)]


def majorised(regularizer: object) -> Majorised:
    """A regularizer as `SQS` uses it: TV becomes smoothed TV with the same parameters."""
    if isinstance(regularizer, Majorised):
        return regularizer
    if type(regularizer) is TV:
        return SmoothTV(regularizer.weight, regularizer.strength, None, regularizer.grouped)
    if hasattr(regularizer, "majorised"):
        return regularizer.majorised()
    if isinstance(regularizer, list | tuple):
        return Sum(*regularizer)
    raise InputError(
        f"SQS cannot use {type(regularizer).__name__}, which has no quadratic surrogate. It takes "
        "TV, SmoothTV, LowRank, NonLocal, FieldsOfExperts, or any sum of them. PDHG takes the "
        "other regularizers."
    )


def padded(x: Tensor, dim: int, by: int) -> Tensor:
    """With `by` zeros in front along the negative axis `dim`, or `−by` of them behind."""
    return nn.functional.pad(x, [0, 0] * (-dim - 1) + [max(by, 0), max(-by, 0)])
