"""Forward plus transpose beside ASTRA's CPU projector, and memory. About a minute."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from timing import NCAT, astra_pair, peak_memory, seconds, table

from ctgrad import FanBeam, Grid, Projector

BEAM, GRID = NCAT
IRREGULAR = FanBeam(
    np.sort(np.random.default_rng(0).uniform(0, 2 * math.pi, 984)), 888, 1.024, 541, 949.075
)
CASES = {
    "256², one image": (BEAM, GRID, 1),
    "256², irregular angles, a batch of 8": (IRREGULAR, GRID, 8),
    "256², irregular angles, one image": (IRREGULAR, GRID, 1),
    "1024², one image": (BEAM, Grid((1024, 1024), 0.35), 1),
}


def rows() -> Iterator[list[object]]:
    for name, (beam, grid, batch) in CASES.items():
        A, images = Projector(beam, grid), torch.rand(batch, *grid.shape)
        ours = seconds(lambda A=A, images=images: A.T(A(images)), repeats=15) / batch
        theirs = astra_pair(beam, grid, repeats=2 if grid == GRID else 1)
        samples = 2 * math.prod(beam.shape) * grid.shape[0]
        yield [name, 1000 * ours, 1000 * theirs, theirs / ours, samples / ours / 1e9, peak_memory()]


if __name__ == "__main__":
    header = ["984 × 888 fan", "ms an image", "ASTRA, ms", "times faster", "Gsamples/s", "peak GB"]
    table(header, rows())
