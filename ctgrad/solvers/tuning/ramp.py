"""A ramp filter as a preconditioner.

AᵀA falls off as 1 / frequency, so plain first-order methods settle fine detail hundreds of times
more slowly than broad features. With a ramp F between them, AᵀFA is nearly a multiple of the
identity. F is symmetric and positive definite, so it changes the path but not the solution.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.kernels.gridding import fast_length
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant
from ctgrad.operators.lanczos import largest_eigenvalue
from ctgrad.operators.projector import ForwardModel, inner_projector
from ctgrad.solvers.tuning.central_slice import central_slice

Map = Callable[[Tensor], Tensor]

_MEAN_WIDTH = 1.27  # 4 / π: a square's mean width over its side
_LANCZOS_STEPS, _MARGIN = 8, 1.1  # Lanczos approaches the norm from below


def ramp(A: ForwardModel, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """F's frequency response, at most 1 and with a batch axis of 1, and a bound on ‖AᵀFA‖.

    An operator that is not made of a projector has none.
    """
    plain = A.as_projector()
    inner = inner_projector(A) if plain is None else plain
    if inner is None or (A.sinogram_shape[0] == 1 < inner.sinogram_shape[0]):
        return None
    share = inner.system().constant(_shadow, (), like)
    response = _response(share, A.sinogram_shape, A.grid)
    if plain is not None:
        return response, plain.system().constant(_filtered_norm, (), like)
    return response, _norm(A, A.T, response, A.grid, 2 * _LANCZOS_STEPS)


def filtered(sinogram: Tensor, response: Tensor) -> Tensor:
    """F applied along the bins."""
    size = 2 * (response.shape[-1] - 1)
    spectrum = torch.fft.rfft(sinogram, size) * response[0]
    return torch.fft.irfft(spectrum, size)[..., : sinogram.shape[-1]]


def _response(share: Tensor, sinogram: tuple[int, ...], grid: Grid) -> Tensor:
    """The ramp levels off where the grid ends, or where the views no longer overlap."""
    views, bins = sinogram[0], sinogram[-1]
    width = share * bins
    knee = (min(max(grid.shape[-2:]) / 2, views / math.pi) / width).clamp(max=0.5)
    size = fast_length(bins + 8)
    frequency = torch.arange(size // 2 + 1, dtype=share.dtype, device=share.device) / size
    return ((frequency.square() + (0.4 / width) ** 2).sqrt() / knee).clamp(max=1)[None]


def _norm(forward: Map, adjoint: Map, response: Tensor, grid: Grid, steps: int) -> Tensor:
    def normal(image: Tensor) -> Tensor:
        return adjoint(filtered(forward(image), response))

    return _MARGIN * largest_eigenvalue(normal, grid.shape, response, steps)


def _grid_width(system: System, like: Tensor) -> Tensor:
    """The width of the grid's shadow over all angles, as a part of the detector's."""
    layout = Layout.decode(system.layout)
    bins = layout.sinogram[-1]
    shadow = layout.shadow(system.vectors)[..., 0].clamp(-bins, bins)
    return (shadow[:, 1] - shadow[:, 0]).mean() / (_MEAN_WIDTH * bins)


_shadow = constant(_grid_width)


@constant
def _filtered_norm(system: System, like: Tensor) -> Tensor:
    layout = Layout.decode(system.layout)
    response = _response(_grid_width(system, like).to(like), layout.sinogram, layout.grid)
    part, factor = central_slice(system)
    grid = Layout.decode(part.layout).grid
    return factor * _norm(part.project, part.transpose, response, grid, _LANCZOS_STEPS)
