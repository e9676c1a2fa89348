"""The directions that a limited-angle scan does not see."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.kernels.ops import System, constant
from ctgrad.operators.projector import ForwardModel, inner_projector


class Wedge(NamedTuple):
    share: Tensor  # of all directions. It is 0 for even views, however few.
    mirror: Tensor  # whether to flip x, and then
    swap: Tensor  # whether to swap x and y, so that the wedge lies within 45° of the x axis

    def upright(self, images: Tensor) -> Tensor:
        """Turned so that a network meets every wedge in about one direction."""
        return self._swapped(torch.where(self.mirror, images.flip(-1), images))

    def back(self, images: Tensor) -> Tensor:
        images = self._swapped(images)
        return torch.where(self.mirror, images.flip(-1), images)

    def _swapped(self, images: Tensor) -> Tensor:
        square = images.shape[-1] == images.shape[-2]
        return torch.where(self.swap, images.mT, images) if square else images


def missing_wedge(A: ForwardModel, like: Tensor) -> Wedge:
    inner = inner_projector(A)
    share, angle = (
        like.new_zeros(2) if inner is None else inner.system().constant(_wedge, (2,), like)
    )
    return Wedge(share, (share > 0) & (angle > math.pi / 2), (share > 0) & (angle.sin() > 0.5**0.5))


@constant
def _wedge(system: System, like: Tensor) -> Tensor:
    """Its share, and the direction of the detector in its middle, from 0 to π."""
    across = system.vectors[:, 2, :2].detach()
    angles = torch.atan2(across[:, 1], across[:, 0]).remainder(math.pi).sort().values
    gaps, first = angles.diff(append=angles[:1] + math.pi).sort(descending=True)
    excess = gaps[0] - gaps[min(1, len(gaps) - 1)]
    middle = (angles[first[0]] + gaps[0] / 2).remainder(math.pi)
    return torch.stack([excess * (excess > 2 * gaps[1:2].sum()) / math.pi, middle])
