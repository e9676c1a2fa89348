"""The hardening that bone causes, which a water precorrection leaves.

No image fits those data, and the pixels that few rays check, beside the metal, would be bent to
make up for it. To second order a ray reads too little by `c · b (b + κ (t − t̄))`, for its excess b
over soft tissue and its line integral t. The factor c is estimated from the part of that pattern
which no image can produce.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctgrad.metal.prior import tissue_level
from ctgrad.operators.filters import box_blur, smoothed
from ctgrad.operators.projector import ForwardModel, Projector
from ctgrad.solvers.tuning.start import rough_image
from ctgrad.solvers.tuning.statistics import item_sum, level, ratio

_FROM = 1.1  # times soft tissue: what attenuates more holds bone
_KAPPA = 0.57  # 2 / ρ, where bone's excess changes ρ = 3.5 times as fast with energy as water does
_MOST = 0.45  # c t̄, for the widest spectra that medical scanners use
DAMPING = 0.6  # over PDHG's balance, as the image lags behind the data by about that many steps
_BLUR = 9  # pixels: finer detail tells of the grid, and not of hardening


class Bone(NamedTuple):
    path: Tensor  # b, over t̄
    pattern: Tensor  # what a ray loses, for c t̄ = 1
    probe: Tensor  # its product with the data's excess over A x is the error of c t̄
    shading: Tensor  # image: the FBP of `pattern`
    first: Tensor  # a first estimate of c t̄

    def thinned(self, step: int) -> "Bone":
        """For every `step`th view."""
        path, pattern, probe = (each[:, ::step] for each in self[:3])
        return self._replace(path=path, pattern=pattern, probe=step * probe)


def bone_model(
    image: Tensor, sinogram: Tensor, background: Tensor, used: Tensor, A: Projector
) -> tuple[Bone, Tensor]:
    """The model, and `image` corrected by it. `image` is the FBP of `sinogram`, which has no metal.

    Only the `used` rays inform the estimate.
    """
    typical = level(sinogram, A)
    excess = smoothed(image, A.grid.ndim) - _FROM * tissue_level(image, background, A)
    path = A(excess.clamp_min(0)) / typical
    pattern = path * (path * typical + _KAPPA * (sinogram - typical))
    shading = rough_image(pattern, A)
    impossible = (pattern - A(shading)) * used
    reach = max(1, round(_BLUR / 2 * min(A.grid.spacing) / A.sampling.bin_size))
    probe = box_blur(box_blur(impossible, reach), reach) * used
    floor = 1e-8 * item_sum(sinogram.square(), A)  # without bone, c stays where it is
    probe = ratio(probe, item_sum(probe * impossible, A) + floor)
    first = item_sum(probe * (A(image) - sinogram), A).clamp(0, _MOST)
    return Bone(path, pattern, probe, shading, first), image + first * shading


def refined(factor: Tensor, excess: Tensor, bone: Bone, step: Tensor, A: ForwardModel) -> Tensor:
    """A damped Newton step for c t̄, from the corrected data's `excess` over the projection."""
    error, step = item_sum(bone.probe * excess, A), step.clamp(max=DAMPING / 2)
    return torch.addcmul(factor, step, error, value=-1).clamp(0, _MOST)
