"""A batched sweep beside single runs, and a stack of ten times the slices. About a minute."""

import math
import tempfile
from pathlib import Path

import numpy as np
import torch
from process import process
from timing import seconds, table

from ctgrad import PDHG, TV, FanBeam, Grid, ParallelBeam, Projector, phantoms, physics


def sweep() -> None:
    angles = np.sort(np.random.default_rng(0).uniform(0, 2 * math.pi, 360))
    A = Projector(FanBeam(angles, 512, 1.6, 541, 949.075), Grid((256, 256), 1.4))
    body = phantoms.thorax().with_implants(())
    y = phantoms.simulate(body, A.beam, A.grid, noise=physics.PoissonNoise()).sinogram
    weights, images = torch.logspace(-1, 1, 16), {}

    def solve(name: str, parts: list[torch.Tensor]) -> None:
        images[name] = torch.cat([PDHG(TV(part), 40, tol=0)(y, A) for part in parts])

    PDHG(TV(weights), 1)(y, A), PDHG(TV(weights[:1]), 1)(y, A)  # compile
    together = seconds(lambda: solve("batch", [weights]), 2, warm=False)
    apart = seconds(lambda: solve("single", list(weights.split(1))), 1, warm=False)
    gap = ((images["batch"] - images["single"]).norm() / images["single"].norm()).item()
    header = ["16 values of λ: one batch, s", "16 solves, s", "ratio", "relative difference"]
    table(header, [[together, apart, together / apart, gap]])


def stacks() -> None:
    beam, rows = ParallelBeam(180, 256), []
    disc = 0.02 * phantoms.Ellipse((10, 0), (90, 70)).chords(beam).float().numpy()
    with tempfile.TemporaryDirectory() as folder:
        for slices in (64, 640):
            path = Path(folder, f"{slices}.npy")
            np.save(path, np.broadcast_to(disc[:, None], (180, slices, 256)))
            keys = "algo=cgls", "algo.iterations=5", "data=file", "geometry=parallel"
            elapsed, peak, metrics = process(*keys, f"data.path={path}")
            rows.append([slices, elapsed, metrics["seconds"], peak])
    ratios = ["ratio", *(b / a for a, b in zip(rows[0][1:], rows[1][1:], strict=True))]
    table(["slices of 256²", "process, s", "solving, s", "peak GB"], [*rows, ratios])


if __name__ == "__main__":
    stacks()
    sweep()
