"""Any linear module as the `ForwardModel` that a solver needs."""

import math
from typing import Any

from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.operators.linear import (
    NEEDS_GRID,
    LinearOperator,
    adjoint,
    check_tensor,
    grid_of,
    output_like,
)
from ctgrad.operators.projector import ForwardModel, Projector


class Fitted(ForwardModel):
    """Any linear module, for the length of one solve. Its other attributes show through."""

    operator: Any

    def __init__(self, operator: nn.Module, grid: Grid, like: Tensor) -> None:
        super().__init__(grid)
        self.operator, self._like = operator, like.new_empty(0)
        batch, *own = output_like(operator, like.new_zeros(1, *grid.shape)).shape
        if batch != 1 or not own:
            raise InputError(
                f"{type(operator).__name__} must keep the batch axis, and be the same for every "
                f"item. It turns {(1, *grid.shape)} into {(batch, *own)}."
            )
        self.result_shape = tuple(own)
        inner = [1] * (grid.ndim - len(own)) + own
        self.sinogram_shape = (math.prod(inner[: 1 - grid.ndim]), *inner[1 - grid.ndim :])
        plain = operator.as_projector(like) if isinstance(operator, ForwardModel) else None
        self._plain = [plain]  # in a list, so that it is no submodule

    def forward(self, image: Tensor) -> Tensor:
        flat = self.operator(image.reshape(-1, *self.grid.shape))
        return flat.reshape(*image.shape[: -self.grid.ndim], *self.sinogram_shape)

    def T(self, sinogram: Tensor) -> Tensor:
        flat = sinogram.reshape(-1, *self.result_shape)
        image = adjoint(self.operator, flat, flat.new_zeros(()).expand(len(flat), *self.grid.shape))
        return image.reshape(*sinogram.shape[: -self.grid.ndim], *self.grid.shape)

    def norm(self, like: Tensor | None = None) -> Tensor:
        like, plain = self._like if like is None else like, self.as_projector()
        if plain is not None:
            return plain.norm(like)
        own = getattr(type(self.operator), "norm", LinearOperator.norm)
        if own is LinearOperator.norm or not isinstance(self.operator, LinearOperator):
            return super().norm(like)
        return like.new_zeros(()) + self.operator.norm(like.new_zeros(()).expand(self.grid.shape))

    def as_projector(self, like: Tensor | None = None) -> Projector | None:
        return self._plain[0]

    def folded(self, rays: Any) -> Any:
        """A sinogram or its weights, from the operator's own shape to `sinogram_shape`."""
        if self.result_shape == self.sinogram_shape or not isinstance(rays, Tensor):
            return rays
        batch = rays.shape[: max(0, rays.ndim - len(self.result_shape))]
        return rays.expand(*batch, *self.result_shape).reshape(*batch, *self.sinogram_shape)

    def __getitem__(self, views: Any) -> ForwardModel:
        plain = self.as_projector()
        if plain is not None:
            return plain[views]
        return Fitted(super().__getitem__(views), self.grid, self._like)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "operator":
                raise
            return getattr(self.operator, name)


def fitted(operator: Any, y: Tensor, x0: Tensor | None) -> Fitted:
    """An operator without a grid takes the last two axes of `x0`, or else of `y`, for one."""
    if not isinstance(operator, nn.Module):
        raise InputError(
            "a solver takes the sinogram first and then the Projector, or another LinearOperator"
        )
    check_tensor("sinogram", y, ())
    grid = grid_of(operator)
    if grid is not None:
        model = Fitted(operator, grid, y)
    else:
        try:
            model = Fitted(operator, Grid((y if x0 is None else x0).shape[-2:]), y)
            check_tensor("sinogram", y, model.result_shape)
        except (InputError, RuntimeError, IndexError) as error:
            raise InputError(f"{type(operator).__name__} has no grid. {NEEDS_GRID}") from error
    check_tensor("sinogram", y, model.result_shape)
    return model
