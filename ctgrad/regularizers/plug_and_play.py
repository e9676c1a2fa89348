"""A network in place of a penalty."""

from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.parameters import Value, Values
from ctgrad.regularizers.base import Regularizer


class PlugAndPlay(Regularizer):
    """Any module as the proximal step: `x ← x + strength · (denoiser(x) − x)`.

    The denoiser gets `(batch, 1, *grid.shape)` in 1/mm, and returns the same shape. There is no
    penalty to evaluate, so a report's objective is the data term alone.
    """

    def __init__(self, denoiser: nn.Module, strength: Value = 1.0) -> None:
        super().__init__(1.0, strength)
        if not isinstance(denoiser, nn.Module):
            raise InputError(f"a regularizer must be an nn.Module; got {denoiser!r}")
        self.denoiser = denoiser

    def prox(self, image: Tensor, values: Values) -> Tensor:
        denoised = self.denoiser(image[:, None])
        if denoised.shape != image[:, None].shape:
            raise InputError(
                f"the denoiser must keep the shape {tuple(image[:, None].shape)}; "
                f"it returned {tuple(denoised.shape)}"
            )
        return torch.lerp(image, denoised[:, 0].to(image.dtype), values.strength)

    def norm(self, like: Tensor, grid: Grid, values: Values) -> float:
        return 1.0

    def cost(self, image: Tensor, grid: Grid, values: Values, dual: Any = None) -> Tensor:
        return image.new_zeros(len(image))

    def start(self, image: Tensor, grid: Grid, values: Values) -> tuple[()]:
        return ()

    def force(self, dual: Any, grid: Grid, values: Values) -> float:
        return 0.0

    def advance(
        self, dual: Any, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: Values,
    ) -> Any:  # fmt: skip
        return dual
