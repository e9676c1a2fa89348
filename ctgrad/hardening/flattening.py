"""The correction that makes an object flattest between its edges, and whether to trust it.

FBP is linear, so the image of a polynomial of the data is a mix of the images of their powers. The
mix with the least gradient is found on a coarse grid, by least squares that leave the edges out.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ctgrad.hardware import precise
from ctgrad.operators.differences import Gradient
from ctgrad.operators.projector import ForwardModel
from ctgrad.parameters import total
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import item_sum, ratio

_DEGREE, _BLURS, _CELLS = 4, 3, 24
_SIDES = {2: 256, 3: 96}  # of the coarse grid
_CUPPING_LEFT = 0.45  # the part of FBP's cupping that a trusted curve may leave
_NEGLIGIBLE = 0.06  # cupping, as the relative change across the object
_ALIKE = 0.85  # the least squared correlation with FBP: thin walls leave nothing to fit
_EDGES = (0.04, 0.03, 0.02, 0.015, 0.012, 0.012)  # by round: the gradient that counts as an edge
_AIR = 0.05  # the weight of a pixel of air, where scatter shows most, beside one of the object
_RIDGE = {torch.float64: 1e-8, torch.float32: 1e-6}


class Flattening(NamedTuple):
    """The polynomial `Σₖ coefficients[k] zᵏ⁺¹`, which keeps z = 0 and z = 1."""

    coefficients: Tensor  # (batch, degree)
    trusted: Tensor  # (batch,): whether the object does come out flat between its edges

    def __call__(self, z: Tensor) -> Tensor:
        each = self.coefficients.reshape(len(z), _DEGREE, *[1] * (z.ndim - 1)).unbind(1)
        return sum((each[k] * _power(z, k + 1) for k in range(1, _DEGREE)), each[0] * z)


def flattening(z: Tensor, A: ForwardModel) -> Flattening:
    """For a batch of sinograms in which air is 0 and a typical ray is 1."""
    images = (rough_image(_power(z, k + 1), A)[:, None] for k in range(_DEGREE))
    basis = precise(torch.cat([_shrunk(each, _SIDES[A.grid.ndim]) for each in images], 1))
    for _ in range(_BLURS):
        basis = _blurred(basis, A)
    gradients, plain = Gradient([1.0] * A.grid.ndim)(basis), basis[:, :1]
    mix = torch.eye(_DEGREE, dtype=basis.dtype, device=basis.device)[:1]
    for edge in _EDGES:
        image = (mix @ basis.flatten(2)).view_as(plain).clamp_min(0)
        typical = ratio(item_sum(image.square(), A), item_sum(image, A))
        solid = (4 * ratio(image, typical) - 1).clamp(0, 1)
        steepness = (mix @ gradients.flatten(2)).view_as(gradients[:, :1]).square().sum(2)
        flat = (1 + ratio(_blurred(steepness, A), (edge * typical).square())) ** -2
        # The mean over cells keeps noise from favouring a curve that amplifies it less.
        between = gradients * (flat * (solid + _AIR))[:, :, None]
        cells = _shrunk(between.flatten(1, 2), _CELLS).reshape(len(z), _DEGREE, -1)
        gram = cells @ cells.mT
        gram = gram + (_RIDGE[gram.dtype] * gram.diagonal(0, 1, 2) + 1e-30).diag_embed()
        means = (basis * flat * solid).flatten(2).sum(2, keepdim=True)  # which the mix must keep
        mix = torch.linalg.solve_ex(gram, means).result.mT
        mix = ratio(mix, mix.sum(2, keepdim=True))
    # The RMS gradient between edges, as the relative change that it would make across the object.
    counted, width = flat * solid, item_sum(solid, A).flatten() ** (1 / A.grid.ndim)
    scale = ratio(width * total(counted), total(_shrunk(counted, _CELLS).square()).sqrt())
    before = scale * ratio(gram[:, 0, 0].sqrt(), means[:, 0, 0])
    after = scale * ratio(total(mix @ gram @ mix.mT).sqrt(), total(mix @ means))
    alike = ratio(total(image * plain) ** 2, total(image**2) * total(plain**2))
    trusted = (after < _CUPPING_LEFT * before + _NEGLIGIBLE) & (alike > _ALIKE)
    return Flattening(mix[:, 0].to(z), trusted)


def _shrunk(images: Tensor, side: int) -> Tensor:
    """`(batch, channels, ...)`, averaged until no axis is longer than `side`."""
    factor = max(1.0, max(images.shape[2:]) / side)
    return interpolate(images, [max(1, round(n / factor)) for n in images.shape[2:]], mode="area")


def _power(z: Tensor, power: int) -> Tensor:
    return z if power == 1 else z.clamp_min(0) ** power


def _blurred(x: Tensor, A: ForwardModel) -> Tensor:
    """The mean over three pixels along each axis."""
    for axis in range(-A.grid.ndim, 0):
        wide = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
        x = (wide.narrow(axis, 0, x.shape[axis]) + x + wide.narrow(axis, 2, x.shape[axis])) / 3
    return x
