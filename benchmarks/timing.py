"""What the benchmarks share: a clock, ASTRA's CPU projector as the yardstick, and tables."""

import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch

from ctgrad import FanBeam, Grid
from ctgrad.geometry import Beam

NCAT = FanBeam(984, 888, 1.024, 541.0, 949.075), Grid((256, 256), 1.4)


def seconds(function: Callable[[], object], repeats: int = 5, warm: bool = True) -> float:
    """The shortest of some runs, which other load on the machine disturbs least."""
    if warm:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def astra_pair(beam: Beam, grid: Grid, repeats: int = 2) -> float:
    """Seconds for one forward and one transpose by ASTRA's CPU line projector, on one thread."""
    import astra

    height, width = (length / 2 for length in grid.extent)
    volume = astra.create_vol_geom(*grid.shape, -width, width, -height, height)
    kind, model = ("parallel_vec", "line")
    if beam.kind != "parallel":
        kind, model = "fanflat_vec", "line_fanflat"
    rays = astra.create_proj_geom(kind, beam.shape[1], beam.to_vectors().flatten(1).numpy())
    projector = astra.create_projector(model, rays, volume)
    image = np.random.default_rng(0).random(grid.shape, np.float32)
    sinogram, back = np.empty(beam.shape, np.float32), np.empty_like(image)

    def pair() -> None:
        astra.projector.direct_FP(projector, image, out=sinogram)
        astra.projector.direct_BP(projector, sinogram, out=back)

    try:
        return seconds(pair, repeats, warm=False)
    finally:
        astra.projector.delete(projector)


def peak_memory() -> float:
    """The most memory that this process has held, in GB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table as its rows arrive, with floats to three digits."""
    print(f"\nctgrad runs on {torch.get_num_threads()} threads.\n")
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        cells = (f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in row)
        print("| " + " | ".join(cells) + " |", flush=True)
