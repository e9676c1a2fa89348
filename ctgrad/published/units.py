"""The papers' parameters hold for images of a certain range."""

from torch import Tensor

from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.tuning.start import rough_image


def peak(y: Tensor, A: ForwardModel) -> Tensor:
    """The largest attenuation in a smooth FBP, for each item."""
    return rough_image(y, A).amax(tuple(range(1, y.ndim)), keepdim=True).clamp_min(1e-12)
