"""A network in place of a penalty."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.parameters import Value
from ctgrad.regularizers.base import PenaltyValues, Regularizer, Statistics

_NOISE_NAMES = ("sigma", "noise_level", "noise_std", "std", "ths")  # the last is DeepInverse's


class DenoiserValues(PenaltyValues):
    scale: Tensor
    sigma: Tensor | None


class PlugAndPlay(Regularizer[DenoiserValues]):
    """Any module as the proximal step: `x ← x + strength · (denoiser(x) − x)`.

    The denoiser gets `(batch, 1, *grid.shape)` in the dtype of its own parameters, and returns the
    same shape. There is no penalty to evaluate, so a report's objective is the data term alone.

    Args:
        denoiser: any `nn.Module` from images to images.
        strength: the part of the denoiser's change that is taken.
        scale: the attenuation in 1/mm that the denoiser sees as 1. None takes the object's typical
            attenuation, so that one denoiser serves scans in any units.
        sigma: the noise level, in the units that the denoiser sees. A denoiser gets it, with one
            value for each item, if its second argument is required or has a name such as `sigma` or
            `noise_level`. By default it is the noise that the scan gives a pixel.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(ctgrad.PlugAndPlay(torch.nn.AvgPool2d(3, 1, 1)), iterations=5)(y, A).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        denoiser: nn.Module,
        strength: Value = 1.0,
        scale: Value | None = 1.0,
        sigma: Value | None = None,
    ) -> None:
        super().__init__(1.0, strength)
        if not isinstance(denoiser, nn.Module):
            raise InputError(f"a regularizer must be an nn.Module; got {denoiser!r}")
        self.denoiser = denoiser
        self.declare("above 0", scale=scale, sigma=sigma)
        self.sigma_name = _noise_argument(denoiser)
        if sigma is not None and not self.sigma_name:
            raise InputError(f"sigma is given, but {type(denoiser).__name__} takes no noise level")

    def tune(self, values: DenoiserValues, statistics: Statistics) -> DenoiserValues:
        values = values.fill(scale=statistics.attenuation)
        if self.sigma_name:
            values = values.fill(sigma=statistics.image_noise / values.scale)
        return super().tune(values, statistics)

    def loss(self, image: Tensor, grid: Grid, values: DenoiserValues) -> Tensor:
        raise InputError("a denoiser has no penalty to evaluate, so it cannot be a loss")

    def prox(self, image: Tensor, values: DenoiserValues) -> Tensor:
        dtypes = [each.dtype for each in self.denoiser.parameters() if each.is_floating_point()]
        noisy = (image / values.scale)[:, None].to(dtypes[0] if dtypes else image.dtype)
        levels = {} if values.sigma is None else {self.sigma_name: values.sigma}
        levels = {k: v.flatten(1).mean(1).expand(len(image)).to(noisy) for k, v in levels.items()}
        denoised = self.denoiser(noisy, **levels)
        if not isinstance(denoised, Tensor) or denoised.shape != noisy.shape:
            found = tuple(denoised.shape) if isinstance(denoised, Tensor) else type(denoised)
            raise InputError(
                f"the denoiser must return a tensor of the shape that it is given, "
                f"{tuple(noisy.shape)}; it returned {found}"
            )
        return torch.lerp(image, denoised[:, 0].to(image.dtype) * values.scale, values.strength)

    def norm(self, like: Tensor, grid: Grid, values: DenoiserValues) -> float:
        return 1.0

    def cost(self, image: Tensor, grid: Grid, values: DenoiserValues, dual: Any = None) -> Tensor:
        return image.new_zeros(len(image))

    def start(self, image: Tensor, grid: Grid, values: DenoiserValues) -> tuple[()]:
        return ()

    def adjoint(self, dual: Any, grid: Grid, values: DenoiserValues) -> float:
        return 0.0

    def advance(
        self, dual: Any, image: Tensor, primal_step: Tensor, dual_step: Tensor, grid: Grid,
        values: DenoiserValues,
    ) -> Any:  # fmt: skip
        return dual


def _noise_argument(denoiser: nn.Module) -> str:
    """The name under which a denoiser takes the noise level, or an empty one."""
    if isinstance(denoiser, torch.jit.ScriptModule):
        method: Any = denoiser.forward
        names = [(each.name, not each.has_default_value()) for each in method.schema.arguments[1:]]
    else:
        plain = getattr(denoiser, "_orig_mod", denoiser)  # if it is compiled
        arguments = inspect.signature(plain.forward).parameters.values()
        named = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
        names = [(each.name, each.default is each.empty) for each in named]
    return next((name for name, required in names[1:] if required or name in _NOISE_NAMES), "")
