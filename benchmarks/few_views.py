"""The cost of the few-view solvers, and their default results on measured scans.

    python benchmarks/few_views.py                  time ADM and the fractional gradient
    python benchmarks/few_views.py --samples DIR    score 30 views of the HTC discs and the walnut

DIR holds `htc2022/` from the Helsinki Tomography Challenge 2022, and `walnut/walnut_sinogram.png`.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from timing import astra_pair, seconds, table
from torch import Tensor

from ctgrad import ADM, PDHG, SART, FanBeam, Grid, Projector, fbp
from ctgrad.operators import FractionalGradient
from ctgrad.phantoms import polynomial, simulate
from ctgrad.physics import Spectrum

METHODS: dict[str, Callable[[Tensor, Projector], Tensor]] = {
    "fbp": fbp,
    "sart": SART(),
    "pdhg": PDHG(),
    "tgpv_adm": ADM(),
}


def costs() -> Iterator[list[object]]:
    beam = FanBeam(np.arange(36) * math.pi / 36, 720, 0.1, 300, 600)
    A = Projector(beam, Grid((256, 256), 0.1))
    y = simulate(polynomial(), beam, A.grid, Spectrum.single(15.0)).sinogram
    pair = astra_pair(beam, A.grid, repeats=10)
    projections = 800 * seconds(lambda: A(A.T(y)), repeats=20)
    yield ["800 of our own pairs, 256², 36 × 720", projections, projections / pair]
    for name, order, p in (("tv_adm", 1, 1.0), ("tgpv_adm", 2, 0.9)):
        ADM(1, order=order)(y, A)
        taken = seconds(partial(ADM(800, 0, order=order, p=p), y, A), repeats=2, warm=False)
        yield [f"800 iterations of {name}", taken, taken / pair]
    K, image = FractionalGradient(), torch.rand(1024, 1024)
    yield ["fractional gradient and transpose, 1024²", seconds(lambda: K.T(K(image))), ""]


def disc(samples: Path, name: str) -> dict[str, float]:
    """The Matthews correlation of the image, cut at Otsu's threshold, with the segmentation."""
    from scipy.io import loadmat
    from skimage.filters import threshold_otsu

    stem = samples / "htc2022" / f"htc2022_{name}_full"
    scan = loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]
    (truth,) = (v for key, v in loadmat(f"{stem}_recon_fbp_seg.mat").items() if key[0] != "_")
    y = torch.tensor(scan["sinogram"][:720:24]).float()
    A = Projector(FanBeam(30, 560, 0.2, 410.66, 553.74), Grid((512, 512), 0.14832))
    images = {method: solve(y, A).clamp_min(0).numpy().ravel() for method, solve in METHODS.items()}
    return {k: np.corrcoef(x > threshold_otsu(x), truth.ravel())[0, 1] for k, x in images.items()}


def walnut(samples: Path) -> Iterator[tuple[str, dict[str, float]]]:
    """SSIM against each method's image from all 120 views."""
    from PIL import Image
    from skimage.metrics import structural_similarity

    y = torch.tensor(np.array(Image.open(samples / "walnut/walnut_sinogram.png")).T / 65535).float()
    beam = FanBeam(120, 328, 0.35, 110, 300, center=163.5 - 0.27 / 0.35)
    A = Projector(beam, Grid((328, 328), 0.35 * 110 / 300))
    images = {method: solve(y[::4], A[::4]).numpy() for method, solve in METHODS.items()}
    for name in ("fbp", "sart", "pdhg"):
        full = METHODS[name](y, A).numpy()
        score = partial(structural_similarity, full, data_range=np.ptp(full))
        yield (
            f"walnut, SSIM against `{name}` of 120 views",
            {k: score(x) for k, x in images.items()},
        )


def scores(samples: Path) -> Iterator[tuple[str, dict[str, float]]]:
    for name in ("ta", "tb", "solid_disc"):
        yield f"HTC `{name}`, Matthews correlation", disc(samples, name)
    yield from walnut(samples)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=Path)
    folder = parser.parse_args().samples
    with torch.no_grad():
        if folder is None:
            table(["Work", "Seconds", "ASTRA CPU pairs"], costs())
        else:
            rows = ([name, *(f"{v:.4f}" for v in row.values())] for name, row in scores(folder))
            table(["30 views", *METHODS], rows)
