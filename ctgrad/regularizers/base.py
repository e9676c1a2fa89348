"""What a solver asks of a regularizer."""

from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor
from typing_extensions import TypeVar

from ctgrad.autodiff import vjp
from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.operators.lanczos import scrambled
from ctgrad.parameters import Value, Values, total
from ctgrad.prox.projections import magnitude, project_l2, project_linf
from ctgrad.regularizers.loss import Loss


class Statistics(NamedTuple):
    """What automatic values follow from, one for each batch item."""

    attenuation: Tensor  # typical of the object, in 1/mm
    gradient_noise: Tensor  # the standard deviation that noise gives the data term's gradient
    image_noise: Any = None  # that over the data term's curvature: a pixel's noise, in 1/mm

    @property
    def pull(self) -> Tensor:
        """Another name for `gradient_noise`."""
        return self.gradient_noise


class PenaltyValues(Values):
    weight: Tensor
    strength: Tensor
    scaled_weight: Tensor  # λ: their product, from `tune`


V = TypeVar("V", bound=PenaltyValues, default=PenaltyValues)


class Regularizer(Loss, Generic[V]):
    """The penalty `weight · Σ |K x|` for a linear map K.

    A subclass needs only `analyse`, which is K. Its transpose then comes from autograd and its norm
    from power iteration. Methods get the grid, and `values`: the parameters that were passed to
    `declare`, as tensors that broadcast against a batch of images.

    Args:
        weight: λ in `½ ‖W (A x − y)‖² + λ R(x)`. By default it follows the noise in the data.
        strength: multiplies the weight, so 2 smooths more and 0.5 less in any units.

    Example:
        >>> class Sparse(ctgrad.Regularizer):
        ...     def analyse(self, image, grid, values):
        ...         return image[:, None]
        >>> Sparse()(torch.ones(4, 4))
        tensor(16.)
    """

    weight: Value | None
    strength: Value

    grouped = False  # whether the components at a pixel are penalised by their Euclidean norm
    gain = 2.0  # the automatic weight, as a multiple of `Statistics.gradient_noise`

    def __init__(self, weight: Value | None = None, strength: Value = 1.0) -> None:
        super().__init__()
        if strength is None:
            raise InputError("strength must be a number or a tensor; it is weight that may be None")
        self.declare("at least 0", weight=weight, strength=strength)

    def __init_subclass__(cls, **options: Any) -> None:
        """`adjoint` may be defined under either of its names."""
        super().__init_subclass__(**options)
        if own := vars(cls).get("adjoint") or vars(cls).get("force"):
            cls.adjoint = cls.force = own  # type: ignore[method-assign]

    def analyse(self, image: Tensor, grid: Grid, values: V) -> Tensor:
        """K: from `(batch, *grid.shape)` to `(batch, components, *grid.shape)`."""
        raise NotImplementedError(f"{type(self).__name__} must define analyse")

    def synthesise(self, field: Tensor, grid: Grid, values: V) -> Tensor:
        """The transpose of K."""
        image = field.new_zeros(()).expand(len(field), *grid.shape)
        return vjp(lambda x: self.analyse(x, grid, values), image, field)

    def norm(self, like: Tensor, grid: Grid, values: V) -> Tensor | float:
        """An upper bound on ‖K‖. `like` is a batch of images."""
        image = scrambled(grid.shape, like).expand_as(like)
        axes = tuple(range(1, like.ndim))
        for _ in range(30):
            image = image / magnitude(image, axes)
            image = self.synthesise(self.analyse(image, grid, values), grid, values)
        return 1.05 * magnitude(image, axes).sqrt()

    def tune(self, values: V, statistics: Statistics) -> V:
        """Fill in the automatic values. `scaled_weight` is the λ that the solver uses."""
        values = values.fill(weight=self.gain * statistics.gradient_noise)
        return values.replace(scaled_weight=values.weight * values.strength)

    def cost(self, image: Tensor, grid: Grid, values: V, dual: Any = None) -> Tensor:
        """λ R(x) for each batch item."""
        field = self.analyse(image, grid, values)
        size = magnitude(field, 1) if self.grouped else field.abs()
        return total(values.scaled_weight * size.sum(1))

    def loss(self, image: Tensor, grid: Grid, values: V) -> Tensor:
        one = image.new_ones([1] * image.ndim)
        return self.cost(image, grid, self.tune(values.fill(weight=one), Statistics(one, one, one)))

    # A primal-dual solver hands the regularizer's own variables to these, and never looks inside.

    def start(self, image: Tensor, grid: Grid, values: V) -> Any:
        """The dual variables' first value: a tensor, or a tuple of them."""
        return torch.zeros_like(self.analyse(image, grid, values))

    def with_step(self, values: V, dual_step: Tensor) -> V:
        """Work out once what each `advance` with this step would. A solver need not call it."""
        return values

    def adjoint(self, dual: Any, grid: Grid, values: V) -> Tensor | float:
        """Kᵀ of the dual variables: the regularizer's part of the gradient for the image."""
        return self.synthesise(dual, grid, values)

    force = adjoint  # its first name

    def advance(
        self, dual: Any, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: V,
    ) -> Any:  # fmt: skip
        """The dual variables' next value. `primal_step · dual_step · norm²` is at most 1."""
        moved = torch.addcmul(dual, dual_step[:, None], self.analyse(image, grid, values))
        radius = values.scaled_weight[:, None]
        return project_l2(moved, radius, 1) if self.grouped else project_linf(moved, radius)

    def is_local(self) -> bool:
        """Whether each method reaches only to the next pixel, and so works on a few slices."""
        return False

    def prox(self, image: Tensor, values: V) -> Tensor:
        """Applied to the image after each step."""
        return image
