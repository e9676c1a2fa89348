"""Default settings on measured scans, binned to keep the test short."""

import math

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import loadmat
from skimage.filters import threshold_otsu
from skimage.metrics import structural_similarity

from ctgrad import ADM, PDHG, SART, FanBeam, Grid, Projector

solvers = pytest.mark.parametrize("kind", [ADM, PDHG])


def binned(sinogram):
    return torch.tensor(sinogram).float().unflatten(-1, (-1, 2)).mean(-1)


@solvers
def test_a_disc_from_30_views_matches_its_segmentation(samples, kind):
    scan = loadmat(samples / "htc2022/htc2022_ta_full.mat", simplify_cells=True)["CtDataFull"]
    stored = loadmat(samples / "htc2022/htc2022_ta_full_recon_fbp_seg.mat")
    (truth,) = (value for name, value in stored.items() if not name.startswith("_"))
    A = Projector(FanBeam(30, 280, 0.4, 410.66, 553.74), Grid((256, 256), 2 * 0.14832))
    image = kind()(binned(scan["sinogram"][:720:24]), A)
    image = torch.nn.functional.interpolate(image[None, None], 512, mode="bilinear").numpy()
    assert np.corrcoef(image.ravel() > threshold_otsu(image.ravel()), truth.ravel())[0, 1] > 0.99


@pytest.mark.slow
@solvers
def test_the_walnut_from_30_views_beats_sart(samples, kind):
    y = binned(np.array(Image.open(samples / "walnut/walnut_sinogram.png")).T / 65535)
    beam = FanBeam(np.arange(120) * math.pi / 60, 164, 0.7, 110, 300, center=81.5 - 0.27 / 0.7)
    A = Projector(beam, Grid((164, 164), 0.2567))
    full = SART(10, subsets=10)(y, A).numpy()
    ours, sart = (
        structural_similarity(solver(y[::4], A[::4]).numpy(), full, data_range=np.ptp(full))
        for solver in (kind(), SART())
    )
    assert ours > sart + 0.03
