"""A network in place of a penalty."""

from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.parameters import Value, Values
from ctgrad.regularizers.base import Regularizer, Statistics


class PlugAndPlay(Regularizer):
    """Any module as the proximal step: `x ← x + strength · (denoiser(x) − x)`.

    The denoiser gets `(batch, 1, *grid.shape)` in the dtype of its own parameters, and returns the
    same shape. There is no penalty to evaluate, so a report's objective is the data term alone.

    Args:
        scale: the attenuation in 1/mm that the denoiser sees as 1. None takes the object's typical
            attenuation, so that one denoiser serves scans in any units.
    """

    def __init__(
        self, denoiser: nn.Module, strength: Value = 1.0, scale: Value | None = 1.0
    ) -> None:
        super().__init__(1.0, strength)
        if not isinstance(denoiser, nn.Module):
            raise InputError(f"a regularizer must be an nn.Module; got {denoiser!r}")
        self.denoiser = denoiser
        self.declare("above 0", scale=scale)

    def tune(self, values: Values, statistics: Statistics) -> Values:
        return super().tune(values.fill(scale=statistics.attenuation), statistics)

    def prox(self, image: Tensor, values: Values) -> Tensor:
        dtypes = [each.dtype for each in self.denoiser.parameters() if each.is_floating_point()]
        noisy = (image / values.scale)[:, None].to(dtypes[0] if dtypes else image.dtype)
        denoised = self.denoiser(noisy)
        if not isinstance(denoised, Tensor) or denoised.shape != noisy.shape:
            found = tuple(denoised.shape) if isinstance(denoised, Tensor) else type(denoised)
            raise InputError(
                f"the denoiser must return a tensor of the shape that it is given, "
                f"{tuple(noisy.shape)}; it returned {found}"
            )
        return torch.lerp(image, denoised[:, 0].to(image.dtype) * values.scale, values.strength)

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
