"""The parts of a large scan that choices are made on."""

import math

from ctgrad.geometry import Grid
from ctgrad.operators.projector import Projector
from ctgrad.operators.slabs import Shadows, Slab

_SLICES = 4  # of a volume, around which a slab is cut
_WIDEST = {2: 640, 3: 160}  # pixels across the image in which metal is looked for
_VIEWS = {2: 360, 3: 60}  # for that image, unless they hold more than
_READINGS = 1 << 27


def middle_slab(A: Projector) -> Slab:
    """Of a volume. If no ray meets its middle, it is the whole volume."""
    depth, shadows = A.grid.shape[0], Shadows(A.beam, A.grid)
    first = max(0, (depth - _SLICES) // 2)
    kept = range(first, min(depth, first + _SLICES))
    views, rows = shadows.seeing(kept.start, kept.stop)
    if not views:
        return shadows.slab(range(depth), True)
    crossed = shadows.crossed(views, rows)
    solved = range(max(0, min(crossed.start, kept.start)), min(depth, max(crossed.stop, kept.stop)))
    return Slab(kept, solved, views, rows)


def overview(A: Projector) -> tuple[int, Projector]:
    """A step between views, and their projector for a coarse grid over the whole of A's."""
    grid, views = A.grid, A.sinogram_shape[0]
    turns = 1 if not A.sampling.beyond_fbp else views  # a helix needs all its views
    step = max(1, views // (_VIEWS[grid.ndim] * turns), math.prod(A.sinogram_shape) // _READINGS)
    factor = math.ceil(max(grid.shape[-2:]) / _WIDEST[grid.ndim])
    coarse = Grid(
        [-(-n // factor) for n in grid.shape], [s * factor for s in grid.spacing], grid.center
    )
    return step, Projector(A.beam[::step], coarse, A.backend)
