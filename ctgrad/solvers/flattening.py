"""The correction that makes an object flattest between its edges, and how flat it then is.

FBP is linear, so the image of a polynomial of the data is a mix of the images of their powers. The
mix with the least gradient is found on a coarse grid, by least squares that leave the edges out.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ctgrad.operators.differences import Gradient
from ctgrad.operators.projector import Projector
from ctgrad.solvers.start import rough_image
from ctgrad.solvers.statistics import over, ratio

_DEGREE, _SIDE, _BLURS = 4, 128, 3
_EDGES = (0.04, 0.03, 0.02, 0.015, 0.012, 0.012)  # by round: the slope that counts as an edge
_AIR = 0.05  # the weight of a pixel of air, where scatter shows most, beside one of the object
_RIDGE = 1e-8


class Flattening(NamedTuple):
    """The polynomial `Σₖ coefficients[k] zᵏ⁺¹`, which keeps z = 0 and z = 1."""

    coefficients: Tensor  # (batch, degree)
    flat: Tensor  # (batch,): the part of the object that it leaves flat

    def __call__(self, z: Tensor) -> Tensor:
        each = self.coefficients.reshape(len(z), _DEGREE, *[1] * (z.ndim - 1)).unbind(1)
        return sum((each[k] * _power(z, k + 1) for k in range(1, _DEGREE)), each[0] * z)


def flattening(z: Tensor, A: Projector) -> Flattening:
    """For a batch of sinograms in which air is 0 and a typical ray is 1."""
    factor = max(1.0, max(A.grid.shape) / _SIDE)
    shape = [max(1, round(size / factor)) for size in A.grid.shape]
    images = (rough_image(_power(z, k + 1), A)[:, None] for k in range(_DEGREE))
    basis = torch.cat([interpolate(each, shape, mode="area") for each in images], 1).double()
    for _ in range(_BLURS):
        basis = _blurred(basis, A)
    slopes = Gradient([1.0] * A.grid.ndim)(basis)
    mix = torch.eye(_DEGREE, dtype=basis.dtype, device=basis.device)[:1]
    for edge in _EDGES:
        image = (mix @ basis.flatten(2)).view_as(basis[:, :1]).clamp_min(0)
        typical = ratio(over(image.square(), A), over(image, A))
        solid = (4 * ratio(image, typical) - 1).clamp(0, 1)
        steepness = (mix @ slopes.flatten(2)).view_as(slopes[:, :1]).square().sum(2)
        flat = (1 + ratio(_blurred(steepness, A), (edge * typical).square())) ** -2
        gram = (slopes * (flat * (solid + _AIR))[:, :, None]).flatten(2) @ slopes.flatten(2).mT
        gram = gram + (_RIDGE * gram.diagonal(0, 1, 2) + 1e-60).diag_embed()
        means = (basis * flat * solid).flatten(2).sum(2, keepdim=True)  # which the mix must keep
        mix = torch.linalg.solve_ex(gram, means).result.mT
        mix = ratio(mix, mix.sum(2, keepdim=True))
    share = ratio(over(flat * solid, A), over(solid, A))
    return Flattening(mix[:, 0].to(z), share.flatten().to(z))


def _power(z: Tensor, power: int) -> Tensor:
    return z if power == 1 else z.clamp_min(0) ** power


def _blurred(x: Tensor, A: Projector) -> Tensor:
    """The mean over three pixels along each axis."""
    for axis in range(-A.grid.ndim, 0):
        wide = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
        x = (wide.narrow(axis, 0, x.shape[axis]) + x + wide.narrow(axis, 2, x.shape[axis])) / 3
    return x
