"""p-shrinkage of singular values, and the generalised Huber function that it belongs to."""

from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.hardware import counts_launches, precise
from ctgrad.operators.mass_attenuation import full_precision
from ctgrad.parameters import Tunable, readable
from ctgrad.prox.jacobi import LARGEST, orthogonal_factor
from ctgrad.prox.shrinkage import p_shrink

_SWEEPS = 4  # of Jacobi's method, up to 8 rows
_TIE = 1e-8  # eigenvalues closer than this part of their sum count as repeated


def generalised_huber(x: Tensor, threshold: Tensor | float, p: Tensor | float = 1.0) -> Tensor:
    """Chartrand's `x² / 2μ` up to the threshold t, and `|x|ᵖ / p − δ` beyond, with μ = t^(2−p).

    δ = (1/p − 1/2) tᵖ joins the two smoothly. The derivative is `(x − p_shrink(x, t, p)) / μ`.

    Args:
        x: a tensor of any shape, which the result keeps.
        threshold: t, in the units of the input.
        p: the power, from 0 to 1. 1 is Huber's function.

    Example:
        >>> ctgrad.prox.generalised_huber(torch.tensor([0.5, 3.0]), threshold=1.0)
        tensor([0.1250, 2.5000])
    """
    size, p = x.abs() / threshold, torch.as_tensor(p, dtype=x.dtype, device=x.device)
    beyond, p = size.clamp_min(1).log(), p.clamp_min(1e-12)
    return threshold**p * torch.where(size > 1, 0.5 + (p * beyond).expm1() / p, size.square() / 2)


def singular_values(matrices: Tensor) -> Tensor:
    """In float64 if the device has it, with a finite gradient at repeated and zero values."""
    gram = _gram(matrices)
    if _by_jacobi(gram) and not gram.requires_grad:
        factor = orthogonal_factor(gram, _SWEEPS - 1)  # the lengths' error is of second order
        return torch.linalg.vector_norm(factor, dim=-2)
    return _positive(torch.linalg.eigvalsh(gram)).sqrt()


def shrink_singular_values(
    matrices: Tensor, threshold: Tensor | float, p: Tensor | float = 1.0
) -> Tensor:
    """`U p_shrink(Σ) Vᵀ` for `(..., m, n)`. The parameters broadcast against `(..., 1)`.

    This is `X f(XᵀX)`, where f is the part of a singular value that is kept. The small Gram matrix
    is decomposed in float64, which makes up for squaring the condition number.
    """
    gram = _gram(matrices)
    sizes, vectors = _decomposed(gram.detach())
    kept, power = p_shrink(sizes, threshold, p) / sizes, torch.as_tensor(p).detach()
    keep = _MatrixFunction.apply(gram, kept, power, sizes, vectors).to(matrices.dtype)
    with full_precision(matrices):
        return keep @ matrices if _is_wide(matrices) else matrices @ keep


class SingularShrink(Tunable):
    """`PShrink` on the singular values of `(..., m, n)`. At p = 1, the nuclear norm's prox.

    Its backward pass is right at repeated and zero singular values, where that of an SVD is NaN.
    A parameter is one value, or one for each matrix.

    Args:
        threshold: t, in the units of the input.
        p: the power, from 0 to 1. 1 is soft thresholding.

    Example:
        >>> ctgrad.prox.SingularShrink(1.0)(torch.tensor([[4.0, 0.0], [0.0, 2.0]])).diagonal()
        tensor([3., 1.])
    """

    def __init__(self, threshold: float | Tensor = 1.0, p: float | Tensor = 1.0) -> None:
        super().__init__()
        self.declare("at least 0", threshold=threshold)
        self.declare("from 0 to 1", p=p)

    def forward(self, matrices: Tensor) -> Tensor:
        if matrices.ndim < 2:
            raise InputError(f"matrices need two axes; got shape {tuple(matrices.shape)}")
        values = self.given(matrices)
        return shrink_singular_values(matrices, values.threshold[..., None], values.p[..., None])


class _MatrixFunction(torch.autograd.Function):
    """`V diag(f) Vᵀ`. The derivative in the matrix is that of Daleckii and Krein."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gram: Tensor, f: Tensor, p: Tensor, sizes: Tensor, V: Tensor) -> Tensor:
        return (V * f[..., None, :]) @ V.mT

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        f, p, sizes, V = ctx.saved_tensors
        squares = sizes.square()
        slopes = torch.where(f > 0, (1 - p / 2) * (1 - f) / squares, 0.0)
        turned = V.mT @ gradient @ V
        gaps = squares[..., :, None] - squares[..., None, :]
        tied = gaps.abs() <= _TIE * (squares[..., :, None] + squares[..., None, :])
        divided = (f[..., :, None] - f[..., None, :]) / torch.where(tied, 1.0, gaps)
        divided = torch.where(tied, (slopes[..., :, None] + slopes[..., None, :]) / 2, divided)
        return V @ (divided * turned) @ V.mT, turned.diagonal(0, -2, -1), None, None, None


def _decomposed(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The roots of the eigenvalues, which are above 0, and the eigenvectors."""
    if not _by_jacobi(gram):
        squares, vectors = torch.linalg.eigh(gram)
        return _positive(squares).sqrt(), vectors
    factor = orthogonal_factor(gram, _SWEEPS + (gram.shape[-1] > 8))
    sizes = torch.linalg.vector_norm(factor, dim=-2)
    return sizes, factor / sizes[..., None, :]


def _by_jacobi(gram: Tensor) -> bool:
    return counts_launches(gram) and readable(gram) and gram.shape[-1] <= LARGEST


def _positive(squares: Tensor) -> Tensor:
    return squares.clamp_min(1e-100 if squares.dtype == torch.float64 else 1e-24)


def _is_wide(matrices: Tensor) -> bool:
    return matrices.shape[-2] <= matrices.shape[-1]


def _gram(matrices: Tensor) -> Tensor:
    wide = precise(matrices if _is_wide(matrices) else matrices.mT)
    return wide @ wide.mT
