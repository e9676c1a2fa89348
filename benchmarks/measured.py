"""`reconstruct` on measured scans that are cut to few views. About 10 minutes on one core.

It scores the RMS error on the views that were cut, and for the Helsinki discs the Matthews
correlation with the organisers' segmentation. Names on the command line pick scans.
"""

import sys
from collections.abc import Iterator

import numpy as np
import torch
from hydra import compose, initialize_config_dir
from patients import samples
from scipy.io import loadmat
from skimage.filters import threshold_otsu
from timing import table
from torch import Tensor

import ctgrad
from ctgrad.app import settings
from ctgrad.app.sources import open_source
from ctgrad.choice.cross_validation import prediction_error


def fan(near: float, far: float, size: float) -> str:
    lengths = {"source_to_axis": near, "source_to_detector": far, "bin_size": size}
    return "geometry=fan " + " ".join(f"geometry.{name}={each}" for name, each in lengths.items())


DISC = f"data.key=sinogram {fan(410.66, 553.74, 0.2)} geometry.arc_deg=360.5"
DISC += " grid.size=512 grid.spacing=0.14832"
QUAIL = f"data.key=sinogram {fan(252, 420, 0.2)} geometry.center=275.1"
# The file, its keys, and the step between the views that are kept.
SCANS = {
    "tooth": ("tooth/tooth.h5", "geometry=parallel data.rows=0", 4),
    "walnut": (
        "walnut/walnut_sinogram.png",
        f"data.layout=bins_views data.scale=1.5e-5 {fan(110, 300, 0.35)}",
        3,
    ),
    "quail": ("quail/QuailChestPhantomAMid_ct_project_2d.mat", QUAIL, 12),
    "xradia": (
        "xradia/xradia_slice0700.2Dsinodata",
        "geometry=parallel data.shape=[225,1024] data.truncated=false data.binning=2",
        3,
    ),
    "ta": ("htc2022/htc2022_ta_full.mat", DISC, 24),
    "tb": ("htc2022/htc2022_tb_full.mat", DISC, 24),
}


def opened(file: str, keys: str) -> tuple[Tensor, ctgrad.Projector]:
    """As `data=file` opens it."""
    with initialize_config_dir(str(settings.CONFIGS), version_base="1.3"):
        config = compose("config", ["algo=pdhg", "data=file", "data.path=none", *keys.split()])
    source = open_source(
        settings.changed(settings.plain(config), {"data.path": str(samples() / file)})
    )
    y = source.load(range(1), torch.device("cpu"))[0].sinogram
    return y, ctgrad.Projector(source.beam, source.support)


def matthews(image: Tensor, name: str) -> float:
    stored = loadmat(samples() / f"htc2022/htc2022_{name}_full_recon_fbp_seg.mat")
    (truth,) = (value for key, value in stored.items() if not key.startswith("_"))
    values = (
        torch.nn.functional.interpolate(image[None, None], 512, mode="bilinear").numpy().ravel()
    )
    return np.corrcoef(values > threshold_otsu(values), truth.ravel())[0, 1].item()


def rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        file, keys, step = SCANS[name]
        y, A = opened(file, keys)
        index = torch.arange(len(y))
        kept = (index % step == 0) & (index < len(y) // step * step)
        few, others = (y[kept], A[kept]), (y[~kept], A[~kept])
        images = [
            method(*few) for method in (ctgrad.PDHG(), ctgrad.LearnedPDHG(), ctgrad.reconstruct)
        ]
        yield [
            name,
            len(few[0]),
            "RMS error",
            *(prediction_error(x, *others).item() for x in images),
        ]
        if keys == DISC:
            yield [name, len(few[0]), "Matthews", *(f"{matthews(x, name):.4f}" for x in images)]


if __name__ == "__main__":
    header = "Scan", "Views", "Measure", "PDHG()", "LearnedPDHG()", "reconstruct"
    table(header, rows([each for each in SCANS if each in sys.argv] or [*SCANS]))
