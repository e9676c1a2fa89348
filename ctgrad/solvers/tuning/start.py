"""A quick first image of any scan."""

from typing import cast

from torch import Tensor

from ctgrad.analytic.fbp import fbp
from ctgrad.operators.projector import ForwardModel
from ctgrad.solvers.cgls import CGLS


def rough_image(y: Tensor, A: ForwardModel, filter: str = "hann") -> Tensor:
    """FBP without the detail that the grid cannot hold, or CGLS where FBP does not apply."""
    plain = A.as_projector(y)
    if plain is None or plain.sampling.beyond_fbp:
        return CGLS(iterations=15, tol=0)(y, A)
    return fbp(y, plain, filter, min(1.0, 1.5 * plain.sampling.bin_size / min(A.grid.spacing[-2:])))


def first_images(y: Tensor, A: ForwardModel, x0: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The start, and the rough image if the statistics need one."""
    rough = rough_image(y, A) if x0 is None or A.as_projector() is None else None
    return cast(Tensor, rough if x0 is None else x0), rough
