"""A ramp filter as a preconditioner.

AᵀA falls off as 1 / frequency, so plain first-order methods settle fine detail hundreds of times
more slowly than broad features. With a ramp F between them, AᵀFA is nearly a multiple of the
identity. F is symmetric and positive definite, so it changes the path but not the solution.
"""

import math

import torch
from torch import Tensor

from ctgrad.analytic.fbp import fast_length
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant
from ctgrad.operators.projector import Projector
from ctgrad.solvers.tuning.lanczos import symmetric_norm

_LANCZOS_STEPS = 8


def ramp(A: Projector, like: Tensor) -> tuple[Tensor, Tensor]:
    """F's frequency response, at most 1 and with a batch axis of 1, and a bound on ‖AᵀFA‖."""
    system, size = A._system(), fast_length(A.sinogram_shape[-1] + 8)
    response = system.constant(_response, (size // 2 + 1,), like)
    return response[None], system.constant(_filtered_norm, (), like)


def filtered(sinogram: Tensor, response: Tensor) -> Tensor:
    """F applied along the bins."""
    size = 2 * (response.shape[-1] - 1)
    spectrum = torch.fft.rfft(sinogram, size) * response[0]
    return torch.fft.irfft(spectrum, size)[..., : sinogram.shape[-1]]


def _ramp(system: System, like: Tensor) -> Tensor:
    """The ramp levels off where the grid ends, or where the views no longer overlap."""
    layout = Layout.decode(system.layout)
    grid, views, bins = layout.grid, layout.sinogram[0], layout.sinogram[-1]
    shadow = layout.shadow(system.vectors)[..., 0].clamp(-bins, bins)
    width = (shadow[:, 1] - shadow[:, 0]).mean() / 1.27  # of the grid, in bins, over all angles
    knee = (min(max(grid.shape[-2:]) / 2, views / math.pi) / width).clamp(max=0.5)
    frequency = torch.fft.rfftfreq(fast_length(bins + 8), dtype=torch.float64)
    return ((frequency.square() + (0.4 / width) ** 2).sqrt() / knee).clamp(max=1)


_response = constant(_ramp)


@constant
def _filtered_norm(system: System, like: Tensor) -> Tensor:
    grid = Layout.decode(system.layout).grid
    response = _ramp(system, like).to(like)[None]

    def apply(image: Tensor) -> Tensor:
        return system.apply("project_transpose", filtered(system.apply("project", image), response))

    return symmetric_norm(apply, grid, like, _LANCZOS_STEPS)
