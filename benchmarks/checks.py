"""What the automatic checks add to the time of a whole FBP run, on faultless scans.

python benchmarks/checks.py
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from process import process
from timing import table

import ctgrad
from ctgrad.phantoms import Ellipse

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.scans.lab import OFF

CONE = "geometry.bin_size=1 geometry.source_to_axis=900 geometry.source_to_detector=1200"
SCANS = {  # the beam of one row, the count of rows, and the keys that state the geometry
    "900 × 1024, parallel": (ctgrad.ParallelBeam(900, 1024), None, "geometry=parallel"),
    "720 × 64 × 512, parallel": (ctgrad.ParallelBeam(720, 512), 64, "geometry=parallel"),
    "360 × 256 × 256, cone": (
        ctgrad.FanBeam(360, 256, 1.0, 900, 1200),
        256,
        f"geometry=cone {CONE}",
    ),
}


def row(name: str, folder: Path) -> list[object]:
    (beam, rows, keys), random = SCANS[name], np.random.default_rng(0)
    width = 0.7 * beam.shape[-1]
    parts = [
        ((0, 0), (0.45, 0.4)),
        *(random.uniform((-0.2, 0.02), (0.2, 0.1), (2, 2)).T for _ in range(9)),
    ]
    lines = sum(
        Ellipse(*(tuple(width * np.array(each)) for each in part)).chords(beam) for part in parts
    )
    counts = 2e4 * np.exp(-2 * lines.numpy() / width)
    counts = counts[:, None].repeat(rows, 1) if rows else counts
    np.save(folder / "scan.npy", random.poisson(counts).astype("u2"))
    given = "algo=fbp", "data=file", f"data.path={folder}/scan.npy", "data.air=2e4", *keys.split()
    off = [f"{key}=false" for key in OFF] + [f"geometry.center={(beam.shape[-1] - 1) / 2}"]
    times = np.array([[process(*given, *more)[0] for more in (off, [])] for _ in range(2)]).min(0)
    return [name, *map(float, times), f"{times[1] / times[0] - 1:.0%}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Scan", "s, without checks", "s, with them", "Added"]
        table(header, (row(name, Path(scratch)) for name in SCANS))
