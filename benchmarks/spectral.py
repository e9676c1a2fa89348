"""SQS on a scan simulated from a measured mouse in 8 energy bins, and on a measured quail.

    python benchmarks/spectral.py [quality] [memory] [quail]

CTGRAD_SAMPLE_DATA names the folder of sample scans. Run `memory` alone for a true peak.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from measured import QUAIL, opened
from timing import peak_memory, table
from torch import Tensor

from ctgrad import PDHG, SQS, TV, Grid, LowRank, NonLocal, ParallelBeam, Projector, fbp
from ctgrad.choice.cross_validation import prediction_error
from ctgrad.phantoms import simulate_bins
from ctgrad.physics import PoissonNoise, Spectrum
from ctgrad.scans import read_image

EDGES = (21, 26, 33, 37, 43, 47, 51, 57, 70)  # keV
SIDE, PIXEL = 690, 0.2  # the pixel size in mm makes the thickest ray's line integral about 4
VIALS = ((313, 128), (453, 161), (514, 282))  # row and column in the measured images
RADIUS = 35
STRENGTHS = {SQS: (0.25, 0.35, 0.5, 0.7, 1.0), PDHG: (0.18, 0.25, 0.35, 0.5, 0.7)}


def scan(size: int, views: int) -> tuple[Tensor, Tensor, Projector, Tensor]:
    """Sinograms, weights, the projector and the truth, with 20,000 photons a ray in all."""
    folder = Path(os.environ.get("CTGRAD_SAMPLE_DATA", ".")) / "photon-counting"
    images = torch.from_numpy(read_image(folder).values)
    step, noise = SIDE * PIXEL / size, PoissonNoise(2e4)
    beam, grid = ParallelBeam(views, size, step), Grid((size, size), step)
    shares = [each.shares.sum().item() for each in Spectrum.tube(70, 2.0).split(EDGES)]
    y, truth = simulate_bins(images, PIXEL, beam, grid, noise, shares)
    weights = [noise.thinned(share).weights(each) for share, each in zip(shares, y, strict=True)]
    return y, torch.stack(weights), Projector(beam, grid), truth


def psnr(image: Tensor, truth: Tensor) -> Tensor:
    """For each bin."""
    return 10 * (truth.amax((1, 2)).square() / (image - truth).square().mean((-2, -1))).log10()


def vial_error(image: Tensor, truth: Tensor) -> float:
    """The largest error of a vial's mean in any bin, in percent."""
    at = (torch.arange(truth.shape[-1]) + 0.5) * SIDE / truth.shape[-1]
    masks = [torch.hypot(at[:, None] - row, at - column) < RADIUS for row, column in VIALS]
    ratios = torch.stack([image[:, mask].mean(1) / truth[:, mask].mean(1) for mask in masks])
    return 100 * (ratios - 1).abs().max().item()


def quality() -> Iterator[list[object]]:
    y, weights, A, truth = scan(256, 180)

    def row(name: str, image: Tensor) -> list[object]:
        return [name, f"{psnr(image, truth).mean():.2f}", vial_error(image, truth)]

    yield row("FBP, Hann", fbp(y, A, "hann"))
    for solver, strengths in STRENGTHS.items():
        tried = torch.stack([solver(TV(strength=each))(y, A, weights) for each in strengths])
        best = psnr(tried, truth).argmax(0)
        chosen = sorted({strengths[index] for index in best})
        name = f"{solver.__name__}, TV at each bin's best strength ({chosen[0]} to {chosen[-1]})"
        yield row(name, tried[best, torch.arange(len(y))])
    priors = {
        "non-local": NonLocal(joint=True),
        "low rank": LowRank(),
        "TV and low rank, p = 1": TV() + LowRank(p=1.0),
        "TV and low rank": TV() + LowRank(),
    }
    for name, prior in priors.items():
        yield row(f"SQS, {name}", SQS(prior)(y, A, weights))


def quail() -> Iterator[list[object]]:
    """Every 12th view is kept. The others give the scores, and their FBP is the reference."""
    files = (f"quail/QuailChestPhantomA{each}_ct_project_2d.mat" for each in ("Low", "Mid", "High"))
    sinograms, (full, *_) = zip(*(opened(f, f"{QUAIL} data.binning=2") for f in files), strict=True)
    kept = torch.arange(720) % 12 == 0
    scans = torch.stack(sinograms)
    y, A, others = scans[:, kept], full[kept], (scans[:, ~kept], full[~kept])
    reference = fbp(*others, "hann")

    def row(name: str, image: Tensor) -> list[object]:
        errors = (f"{each:.4f}" for each in prediction_error(image, *others))
        return [name, *errors, f"{psnr(image, reference).mean():.2f}"]

    yield row("FBP, Hann", fbp(y, A, "hann"))
    strengths = (*STRENGTHS[SQS], 1.4)
    tried = torch.stack([SQS(TV(strength=each))(y, A) for each in strengths])
    best = prediction_error(tried, *others).argmin(0)
    name = f"SQS, TV at each energy's best strength {[strengths[index] for index in best]}"
    yield row(name, tried[best, torch.arange(len(y))])
    yield row("SQS, TV and low rank", SQS(TV() + LowRank())(y, A))


def memory() -> Iterator[list[object]]:
    y, weights, A, truth = scan(512, 360)
    start = time.perf_counter()
    report = SQS(TV() + LowRank()).solve(y, A, weights)
    seconds, quality = time.perf_counter() - start, f"{psnr(report.image, truth).mean():.2f}"
    yield ["8 bins at 512², 360 views", quality, report.iterations, seconds, peak_memory()]


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    parts = sys.argv[1:] or ["memory", "quality", "quail"]
    if "memory" in parts:
        table(["TV and low rank", "PSNR, dB", "iterations", "seconds", "GB"], memory())
    if "quality" in parts:
        table(["", "PSNR, dB", "worst vial, %"], quality())
    if "quail" in parts:
        table(["RMS error", "50 kV", "80 kV", "120 kV", "PSNR, dB"], quail())
