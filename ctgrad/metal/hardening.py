"""What rays through metal measure, estimated from the scan: neither spectrum nor metal is known.

Behind metal, a ray measures `−log Σₑ sₑ exp(−aₑ t − bₑ m)` for its path t in tissue and m in metal,
bent further by any precorrection and by the floor of the counts. That surface is smooth, so in each
cell of rays it is fitted with a plane. The plane's slope in t says how much the ray still sees of
the tissue, and the scatter about it how far the ray can be trusted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.metal.cells import CELLS, Cells
from ctgrad.metal.segmentation import MOST_PIECES
from ctgrad.solvers.statistics import ratio

_RIDGE = 1e-4  # a variable that varies by less than 1% of its scale in a cell gets no slope


class Fit(NamedTuple):
    """One value for each ray of the cells."""

    residual: Tensor
    slope: Tensor
    variance: Tensor
    bias: Tensor


def pick(sinogram: Tensor, cells: Cells) -> Tensor:
    """The cells' rays out of a batch of sinograms."""
    flat = sinogram.flatten(1).expand(len(cells.rays), -1)
    return flat.gather(1, cells.rays.clamp(max=flat.shape[1] - 1))


def put(sinogram: Tensor, cells: Cells, values: Tensor) -> Tensor:
    """The sinograms with other values for the cells' rays."""
    padded = torch.nn.functional.pad(sinogram.flatten(1), (0, 1))
    return padded.scatter(1, cells.rays, values)[:, :-1].reshape(sinogram.shape)


def fit(measured: Tensor, tissue: Tensor, others: Tensor, cells: Cells) -> Fit:
    """Least squares in each cell, for `measured − tissue` against `tissue` and `others`.

    All are scaled to about 1, and `others` has its variables along a last axis.
    """
    columns = torch.cat([tissue[..., None], others, (measured - tissue)[..., None]], -1)
    index, count = cells.cell, sums(torch.ones_like(tissue)[..., None], cells.cell, CELLS)
    count = count.clamp_min(1)
    columns = columns - spread(sums(columns, index, CELLS) / count, index)
    variables, excess, size = columns[..., :-1], columns[..., -1], columns.shape[-1] - 1
    products = (variables[..., None] * columns[..., None, :]).flatten(2)
    moments = (sums(products, index, CELLS) / count).unflatten(2, (size, size + 1))
    ridge = _RIDGE * torch.eye(size, dtype=tissue.dtype, device=tissue.device)
    slopes = torch.linalg.solve_ex(moments[..., :-1] + ridge, moments[..., -1:]).result[..., 0]
    slopes = spread(slopes, index)
    residual = excess - (variables * slopes).sum(-1)
    variance = spread(sums(residual.square()[..., None], index, CELLS) / count, index)[..., 0]
    pairs = residual * (residual.roll(1, 1) + residual.roll(-1, 1)) / 2
    bias = spread(sums(pairs[..., None], index, CELLS) / count, index)[..., 0].clamp_min(0)
    return Fit(residual, (1 + slopes[..., 0]).clamp(0, 1.5) * (index > 0), variance, bias)


def metal_image(excess: Tensor, cells: Cells) -> Tensor:
    """The pieces at the attenuation that their first millimetre has, before it hardens the beam.

    A parabola through zero is fitted to what each piece adds to the rays that meet it alone.
    """
    m = cells.lengths[..., 0]
    terms = torch.stack([m**2, m**3, m**4, excess * m, excess * m**2], -1)
    m2, m3, m4, first, second = sums(terms, cells.alone, MOST_PIECES + 1).unbind(-1)
    secant = ratio(first, m2).clamp_min(0)
    tangent = ratio(first * m4 - second * m3, m2 * m4 * 1.001 - m3**2).clamp(secant, 2 * secant)
    return cells.cover * tangent.gather(1, cells.owner.flatten(1)).reshape(cells.cover.shape)


def sums(values: Tensor, index: Tensor, groups: int) -> Tensor:
    """`(batch, rays, n)` added up to `(batch, groups, n)`."""
    zero = values.new_zeros(len(values), groups, values.shape[-1])
    return zero.scatter_add(1, index[..., None].expand_as(values), values)


def spread(values: Tensor, index: Tensor) -> Tensor:
    """Each group's values for each of its rays."""
    return values.gather(1, index[..., None].expand(-1, -1, values.shape[-1]))
