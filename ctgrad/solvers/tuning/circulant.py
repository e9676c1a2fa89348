"""The linear algebra of ADM. With periodic differences, all of it is diagonal under the FFT."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.hardware import counts_launches
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant
from ctgrad.operators.differences import Gradient
from ctgrad.operators.lanczos import largest_eigenvalue
from ctgrad.operators.projector import ForwardModel, inner_projector
from ctgrad.solvers.tuning.central_slice import central_slice
from ctgrad.solvers.tuning.ramp import Map

_LANCZOS_STEPS, _MARGIN = 12, 1.1  # Lanczos approaches the norm from below


class Factors(NamedTuple):
    """What `solve` multiplies spectra by. All but `image` have a components axis, or are None."""

    image: Tensor  # 1 / the Schur complement of ω's block
    coupling: Any = None  # λ₀ C⁻¹ ∇
    diagonal: Any = None  # C⁻¹ is diagonal − correction · hᴴ
    correction: Any = None
    backward: Any = None  # h, the symbol of the backward differences


def factorise(grid: Grid, damping: Tensor, first: Tensor, second: Tensor | None) -> Factors:
    """Factors for `solve`, from the symbol M of a circulant matrix, and the penalties λ₀ and λ₁.

    ω's block is C = λ₀ + λ₁ ℰᵀℰ, and ℰᵀℰ is (|h|² + h hᴴ) / 2 at each frequency. So the
    Sherman–Morrison formula inverts it, in any dimension.
    """
    forward = Gradient(grid.spacing, periodic=True).symbols(grid.shape, damping)[None]
    backward = -forward.conj().resolve_conj()
    laplacian = (forward.real.square() + forward.imag.square()).sum(1)
    if second is None:
        return Factors(1 / (damping + first * laplacian))
    diagonal = 1 / (first + second * laplacian / 2)
    correction = (diagonal * second / 2 / (first + second * laplacian))[:, None] * backward
    inverse = Factors(damping, None, diagonal[:, None], correction, backward)
    coupling = first[:, None] * _field_inverse(forward, inverse)
    schur = damping + first * (laplacian - _inner(forward, coupling).real)
    return inverse._replace(image=1 / schur, coupling=coupling)


def solve(factors: Factors, on_image: Tensor, on_field: Any) -> tuple[Tensor, Any]:
    """The u and ω that minimise `uᵀMu / 2 + λ₀ ‖∇u − ω‖² / 2 + λ₁ ‖ℰω‖² / 2 − aᵀu − bᵀω`.

    a is `on_image` and b is `on_field`. Without λ₁ there is no ω.
    """
    shape = on_image.shape[1:]
    axes = tuple(range(-len(shape), 0))
    image = torch.fft.rfftn(on_image, dim=axes)
    if factors.coupling is None:
        return torch.fft.irfftn(image * factors.image, shape, axes), ()
    field = torch.fft.rfftn(on_field, dim=axes)
    image = (image + _inner(factors.coupling, field)) * factors.image
    field = torch.addcmul(_field_inverse(field, factors), factors.coupling, image[:, None])
    return torch.fft.irfftn(image, shape, axes), torch.fft.irfftn(field, shape, axes)


def convolve(image: Tensor, symbol: Tensor) -> Tensor:
    """A circulant matrix applied to a batch of images."""
    axes = tuple(range(1, image.ndim))
    return torch.fft.irfftn(torch.fft.rfftn(image, dim=axes) * symbol, image.shape[1:], axes)


def majorant(A: ForwardModel, like: Tensor) -> Tensor:
    """The symbol of a circulant matrix that is just above AᵀA, with a batch axis of 1.

    AᵀA falls off as 1 / frequency until the views no longer overlap. With ‖A‖² in its place, as in
    plain linearisation, the steps of fine detail are shorter by about the number of views.
    """
    plain = A.as_projector()
    if plain is not None:
        shape = (*[1] * (A.grid.ndim - 2), A.grid.shape[-2], A.grid.shape[-1] // 2 + 1)
        return plain.system().constant(_majorant, shape, like)[None]
    if inner_projector(A) is None:
        return A.norm(like).square().reshape([1] * like.ndim)
    return _symbol(A, A.T, A.grid, A.sinogram_shape[0], like)[None]


def _field_inverse(field: Tensor, factors: Factors) -> Tensor:
    along = _inner(factors.backward, field)[:, None]
    return torch.addcmul(field * factors.diagonal, factors.correction, along, value=-1)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    if counts_launches(right):
        return (left.conj() * right).sum(1)
    parts = [a.conj() * b for a, b in zip(left.unbind(1), right.unbind(1), strict=True)]
    return sum(parts[1:], parts[0])


@constant
def _majorant(system: System, like: Tensor) -> Tensor:
    (part, factor), whole = central_slice(system), Layout.decode(system.layout)
    grid = Layout.decode(part.layout).grid
    symbol = factor * _symbol(part.project, part.transpose, grid, whole.sinogram[0], like)
    return symbol[(None,) * (whole.grid.ndim - grid.ndim)]


def _symbol(forward: Map, adjoint: Map, grid: Grid, views: int, like: Tensor) -> Tensor:
    width = max(grid.extent[-2:])
    down = torch.fft.fftfreq(grid.shape[-2], grid.spacing[-2] / width, dtype=torch.float64)
    across = torch.fft.rfftfreq(grid.shape[-1], grid.spacing[-1] / width, dtype=torch.float64)
    cycles = (down[:, None].square() + across.square() + 0.4**2).sqrt()  # over the grid's width
    falling = (1 / cycles).clamp_min(1 / views).to(like)
    falling = falling[(None,) * (grid.ndim - 2)]
    root = falling.rsqrt()

    def apply(image: Tensor) -> Tensor:
        return convolve(adjoint(forward(convolve(image, root))), root)

    return _MARGIN * largest_eigenvalue(apply, grid.shape, like, _LANCZOS_STEPS) * falling
