"""What rays through metal measure, estimated from the scan: neither spectrum nor metal is known.

Behind metal, a ray measures `−log Σₑ sₑ exp(−aₑ t − bₑ m)` for its path t in tissue and m in metal,
bent further by any precorrection and by the floor of the counts. That surface is smooth, so in each
cell of rays it is fitted with a plane. The plane's slope in t says how much the ray still sees of
the tissue, and the scatter about it how far the ray can be trusted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.metal.finding.segmentation import MOST_PIECES
from ctgrad.metal.polychromatic.cells import CELLS, Cells
from ctgrad.solvers.tuning.statistics import ratio

_FLAT = 1e-3  # variables are scaled to about 1, and one that varies by less in a cell gets no slope


class Fit(NamedTuple):
    """One value for each ray of the cells."""

    residual: Tensor
    slope: Tensor
    variance: Tensor


def pick(sinogram: Tensor, cells: Cells) -> Tensor:
    """The cells' rays out of a batch of sinograms."""
    flat = sinogram.flatten(1).expand(len(cells.rays), -1)
    return flat.gather(1, cells.rays.clamp(max=flat.shape[1] - 1))


def put(sinogram: Tensor, cells: Cells, values: Tensor) -> Tensor:
    """The sinograms with other values for the cells' rays."""
    padded = torch.nn.functional.pad(sinogram.flatten(1), (0, 1))
    return padded.scatter(1, cells.rays, values)[:, :-1].reshape(sinogram.shape)


def orthonormal(bone: Tensor, cells: Cells) -> Tensor:
    """Gram-Schmidt within each cell, for a constant, the metal's shape and the path in `bone`."""
    used = (cells.cell > 0).to(bone.dtype)[..., None]
    count = _in_cell(used, cells).clamp_min(1)
    basis = used * count.rsqrt()
    for variable in (*cells.shape.unbind(-1), bone):
        rest = unexplained(variable * used[..., 0], basis, cells)[..., None]
        rest = rest * (_in_cell(rest.square(), cells) + _FLAT**2 * count).rsqrt()
        basis = torch.cat([basis, rest], -1)
    return basis


def unexplained(values: Tensor, basis: Tensor, cells: Cells) -> Tensor:
    """What least squares in each cell leaves of `values`."""
    return values - (basis * _in_cell(basis * values[..., None], cells)).sum(-1)


def fit(measured: Tensor, tissue: Tensor, basis: Tensor, cells: Cells) -> Fit:
    """Least squares in each cell, against `tissue` and the `basis` that `measured` is free of.

    Metal hardens the beam, so the slope is at most 1. A steeper one would let the image lose the
    contrast of its edges, and gain streaks.
    """
    tissue = unexplained(tissue, basis, cells)
    products = torch.stack([measured, tissue], -1) * tissue[..., None]
    covariance, variance = _in_cell(products * basis[..., :1].square(), cells).unbind(-1)
    slope = (covariance / (variance + _FLAT**2)).clamp(max=1)
    residual = torch.addcmul(measured, slope, tissue, value=-1)
    return Fit(residual, slope.clamp_min(0), cell_mean(residual.square(), basis, cells))


def cell_mean(values: Tensor, basis: Tensor, cells: Cells) -> Tensor:
    """For each ray, the mean over its cell; 0 for those that are not used."""
    return _in_cell(values[..., None], cells)[..., 0] * basis[..., 0].square()


def _in_cell(values: Tensor, cells: Cells) -> Tensor:
    """For each ray of `(batch, rays, n)`, the sum over its cell."""
    return spread(sums(values, cells.cell, CELLS), cells.cell)


def metal_image(excess: Tensor, cells: Cells) -> Tensor:
    """The pieces at the attenuation that their first millimetre has, before it hardens the beam.

    A parabola through zero is fitted to what each piece adds to the rays that meet it alone.
    """
    m = cells.length
    terms = torch.stack([m**2, m**3, m**4, excess * m, excess * m**2], -1)
    m2, m3, m4, first, second = sums(terms, cells.alone, MOST_PIECES + 1).unbind(-1)
    secant = ratio(first, m2).clamp_min(0)
    tangent = ratio(first * m4 - second * m3, m2 * m4 * 1.001 - m3**2).clamp(secant, 2 * secant)
    return cells.density * tangent.gather(1, cells.owner.flatten(1)).reshape(cells.cover.shape)


def sums(values: Tensor, index: Tensor, groups: int) -> Tensor:
    """`(batch, rays, n)` added up to `(batch, groups, n)`."""
    zero = values.new_zeros(len(values), groups, values.shape[-1])
    return zero.scatter_add(1, index[..., None].expand_as(values), values)


def spread(values: Tensor, index: Tensor) -> Tensor:
    """Each group's values for each of its rays."""
    return values.gather(1, index[..., None].expand(-1, -1, values.shape[-1]))
