"""FDK from a folder of TIFFs to a volume on disk, under a cap on memory. Up to an hour.

    python benchmarks/larger_than_memory.py FOLDER [--sizes 475 1024] [--memory-gb 4]

FOLDER needs 8 GB of room for 1024³. The scan is of two balls, so the right values are known.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from process import RUN, measured
from timing import table

NEAR, FAR, WIDTH = 500.0, 800.0, 200.0  # mm
BALLS = (((0.0, 0.0, 0.0), 50.0, 0.02), ((20.0, -10.0, 15.0), 10.0, 0.02))  # x, y, z; radius; μ
MORE = "In the reconstruction", "Without it, over reading the files"
WITHOUT_WORK = """
import torch
from ctgrad.app import start
from ctgrad.app.runs.streamed import StreamedRun
StreamedRun._fdk = lambda run, y, A, _: torch.zeros(A.grid.shape)
start.main()
"""


def write_scan(folder: Path, size: int, views: int, center: float) -> None:
    u, v = ((np.arange(size, dtype="f4") - at) * WIDTH / size for at in (center, (size - 1) / 2))
    squared = FAR**2 + u**2 + v[:, None] ** 2
    for view in range(views):
        angle, integrals = 2 * np.pi * view / views, np.zeros((size, size), "f4")
        sin, cos = float(np.sin(angle)), float(np.cos(angle))
        for (x, y, z), radius, value in BALLS:
            across, ahead = x * cos + y * sin, NEAR - x * sin + y * cos
            along = (ahead * FAR + across * u + z * v[:, None]) ** 2 / squared
            inside = radius**2 - (across**2 + ahead**2 + z**2) + along
            integrals += 2 * value * np.sqrt(inside.clip(0))
        tifffile.imwrite(folder / f"view_{view:04d}.tif", (5e4 * np.exp(-integrals)).astype("u2"))


def run(where: Path, size: int, cap: float) -> list[object]:
    views, center = round(size * 1600 / 1024) | 1, size / 2 + 3.3
    with tempfile.TemporaryDirectory(dir=where) as name:
        (scan := Path(name, "scan")).mkdir()
        write_scan(scan, size, views, center)
        keys = f"""algo=fbp data=file geometry=cone geometry.bin_size={WIDTH / size} memory_gb={cap}
            geometry.source_to_axis={NEAR} geometry.source_to_detector={FAR}
            grid.size=[{size},{size},{size}] grid.spacing={125 / size}"""
        places = f"data.path={scan}", f"hydra.run.dir={name}/run"
        elapsed, peak = measured([str(RUN), *keys.split(), *places])
        middle = np.load(f"{name}/run/reconstruction.npy", mmap_mode="r")[size // 2]
        level = float(middle[size // 3 : size // 2, size // 3 : size // 2].mean()) / BALLS[0][2]
        busy = json.loads(Path(name, "run/metrics.json").read_text())["seconds"] / elapsed
        start = time.perf_counter()
        for file in sorted(scan.iterdir()):
            tifffile.imread(file).astype("f4")
        reading, places = time.perf_counter() - start, (places[0], f"hydra.run.dir={name}/idle")
        idle = measured(["-c", WITHOUT_WORK, *keys.split(), *places])[0]
    each = elapsed / (views * size**3) * 1e9
    return [f"{views} × {size}²", elapsed, each, f"{busy:.0%}", idle / reading, peak, level]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sizes", type=int, nargs="+", default=[475, 1024])
    parser.add_argument("--memory-gb", type=float, default=4.0)
    given = parser.parse_args()
    rows = (run(given.folder, size, given.memory_gb) for size in given.sizes)
    table(["Scan", "s", "ns a sample", *MORE, "Peak GB", "Level over the true one"], rows)
