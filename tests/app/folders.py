"""What the tests of the command line share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

RUN = Path(__file__).parents[2] / "run.py"
SMALL = ("grid.size=48", "geometry.angles=48", "geometry.bins=96")
QUIET = ("output.figure=false", "output.tensorboard=false")


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def image(folder):
    return np.load(folder / "reconstruction.npy")


def start(*arguments, cwd, launcher=()):
    command = [sys.executable, *launcher, str(RUN), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=cwd, **pipes)


def finish(process):
    """What the process printed, once it has ended well."""
    printed = process.communicate(timeout=240)[0]
    assert process.returncode == 0, printed
    return printed


def stack(folder, slices, views=24, bins=32):
    """A parallel scan of a disc that moves from slice to slice, as (views, rows, bins)."""
    from ctgrad import ParallelBeam
    from ctgrad.phantoms import Ellipse

    beam, noise = ParallelBeam(views, bins), np.random.default_rng(0)
    rows = [Ellipse((n % 7 - 3, 2), (7, 9)).chords(beam).numpy() for n in range(slices)]
    scan = 0.02 * np.stack(rows, 1) + noise.normal(0, 0.003, (views, slices, bins))
    np.save(folder / "stack.npy", scan.astype("f4"))
    return "data=file", f"data.path={folder / 'stack.npy'}", "geometry=parallel"
