"""Blind beam-hardening correction with its defaults, on simulated and on measured scans.

    python benchmarks/hardening.py [simulated] [discs] [casting] [large]

All but `large`, the 1024² run, by default. CTGRAD_SAMPLE_DATA names the folder of sample scans.
"""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import io, ndimage
from timing import astra_pair, peak_memory, table
from torch import Tensor

from ctgrad import CPLS, FanBeam, Grid, ParallelBeam, Projector, fbp
from ctgrad.app.runs.metrics import compare
from ctgrad.phantoms import casting, from_density, simulate
from ctgrad.physics import PoissonNoise, Spectrum
from ctgrad.scans import read_image

SAMPLES = Path(os.environ.get("CTGRAD_SAMPLE_DATA", "."))
WIDTH = 40.0  # mm


def timed(function: Callable[..., Tensor], *arguments: object) -> tuple[Tensor, float]:
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def variation(image: Tensor, inside: np.ndarray) -> float:
    values = ndimage.gaussian_filter(image.numpy(), 1)[inside]
    return float(values.std() / values.mean())


def simulated(size: int, solvers: list[CPLS]) -> Iterator[list[object]]:
    """The RSE of FBP and of each solver, on the scan of `data=casting`."""
    objects, path = {"our casting": casting()}, SAMPLES / "casting" / "binaryCasting.bmp"
    if path.exists():
        mask = torch.from_numpy(read_image(path).values > 0).float()
        objects["the paper's casting"] = from_density(mask, WIDTH / len(mask), "iron")
    beam, grid = ParallelBeam(180, size, WIDTH / size), Grid((size, size), WIDTH / size)
    A, source = Projector(beam, grid), (Spectrum.tube(160, 2.0), PoissonNoise(1e9))
    for name, phantom in objects.items():
        y, truth = simulate(phantom, beam, grid, *source, precorrect=False)[:2]
        runs = [timed(solver, y, A) for solver in solvers]
        images = [fbp(y, A), fbp(y, A, "hann"), *(image for image, _ in runs)]
        errors = [compare(image.numpy(), truth.numpy(), 2)["rse"] for image in images]
        yield [f"{name}, {size}²", *errors, runs[-1][1], peak_memory()]


def discs() -> Iterator[list[object]]:
    beam = FanBeam(np.radians(np.arange(721) / 2), 560, 0.2, 410.66, 553.74)
    grid = Grid((512, 512), 0.14832)
    A, pair = Projector(beam, grid), astra_pair(beam, grid, repeats=1)
    for name in ("solid_disc", "ta", "tb"):
        stem = SAMPLES / "htc2022" / f"htc2022_{name}_full"
        scan = io.loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]
        acrylic = io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
        inside = ndimage.binary_erosion(acrylic, iterations=4)
        y = torch.tensor(scan["sinogram"]).float()
        before = variation(fbp(y, A), inside)
        image, seconds = timed(CPLS(), y, A)
        yield [name, before, variation(image, inside), seconds, seconds / pair]


def measured_casting() -> Iterator[list[object]]:
    """In the metal, as FBP shows it: above 0.65 of its typical value, and eroded by 6 pixels."""
    y = torch.tensor(io.loadmat(SAMPLES / "casting" / "cast_pore_motor75.mat")["data"]).float().T
    beam = FanBeam(-np.arange(360) * math.pi / 180, 694, 2.0, 3492, 2 * 3492)
    A = Projector(beam, Grid((694, 694), 1.0))
    before = fbp(y - y[:, 0].mean(), A)
    smooth = ndimage.gaussian_filter(before.numpy(), 2)
    typical = np.median(smooth[smooth > smooth.max() / 3])
    inside = ndimage.binary_erosion(smooth > 0.65 * typical, iterations=6)
    image, seconds = timed(CPLS(), y, A)
    yield ["measured casting", variation(before, inside), variation(image, inside), seconds]


@torch.no_grad()
def main(parts: list[str]) -> None:
    mac, first, last = CPLS(20, strength=0.0), ["RSE", "FBP", "FBP, Hann", "MAC"], ["seconds", "GB"]
    if "simulated" in parts:
        solvers = [mac, CPLS(flatness=0.0), CPLS()]
        table([*first, "CPLS, flatness 0", "CPLS", *last], simulated(512, solvers))
    if "large" in parts:
        table([*first, "CPLS", *last], simulated(1024, [mac, CPLS()]))
    if {"discs", "casting"} & set(parts) and not (SAMPLES / "htc2022").exists():
        sys.exit("the measured scans need CTGRAD_SAMPLE_DATA")
    if "discs" in parts:
        table(["variation", "FBP", "CPLS", "seconds", "ASTRA pairs"], discs())
    if "casting" in parts:
        table(["variation", "FBP", "CPLS", "seconds"], measured_casting())


if __name__ == "__main__":
    main(sys.argv[1:] or ["simulated", "discs", "casting"])
