"""A quick first image of any scan."""

from torch import Tensor

from ctgrad.analytic.fbp import fbp
from ctgrad.operators.projector import Projector
from ctgrad.solvers.cgls import CGLS


def rough_image(y: Tensor, A: Projector, filter: str = "hann") -> Tensor:
    """FBP without the detail that the grid cannot hold, or CGLS where FBP does not apply."""
    if A._beyond_fbp:
        return CGLS(iterations=15, tol=0)(y, A)
    return fbp(y, A, filter, min(1.0, 1.5 * A._bin_at_axis / min(A.grid.spacing[-2:])))
