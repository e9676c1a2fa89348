"""Our filters of stripes and zingers against Algotom's, on measured scans with planted faults.

    pip install algotom; CTGRAD_SAMPLE_DATA=… python benchmarks/filters.py

A score is the RMS distance from the scan as it was, over that of the faulty one. Algotom gets the
best of several settings for each scan, and ours run as `auto` would.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from algotom.prep import removal
from timing import table

from ctgrad import scans

DATA = Path(os.environ["CTGRAD_SAMPLE_DATA"])
SCANS: dict[str, tuple[str, dict[str, Any]]] = {
    "tooth": ("tooth/tooth.h5", {"rows": 0}),
    "PSI neutron": ("psi-neutron/scan", {"rows": 4}),
    "Diamond pin": ("diamond-pin", {"rows": 90}),
    "quail": ("quail/QuailChestPhantomAMid_ct_project_2d.mat", {}),
    "Xradia": ("xradia/xradia_slice0700.2Dsinodata", {"shape": [225, 1024]}),
}
OF_STRIPES: list[Callable[[np.ndarray], np.ndarray]] = [
    *(lambda t, n=n: removal.remove_stripe_based_sorting(t, n) for n in (5, 11, 21, 41)),
    *(lambda t, n=n: removal.remove_all_stripe(t, 3.0, 51, n) for n in (5, 11, 21)),
    lambda t: removal.remove_large_stripe(t, 3.0, 51),
]
OF_ZINGERS: list[Callable[[np.ndarray], np.ndarray]] = [
    lambda t, n=n, size=size: removal.remove_zinger(t, n, size)
    for n in (0.05, 0.1, 0.2)
    for size in (1, 2)
]


def faults(y: np.ndarray, random: Any) -> Iterator[tuple[str, np.ndarray, list[Any]]]:
    views, bins = shape = y.shape
    yield "gains of 2%", np.broadcast_to(random.normal(0, 0.02, bins), shape), OF_STRIPES
    yield "gains that follow the reading", random.normal(0, 0.04, bins) * y / y.max(), OF_STRIPES
    lone, partial = np.zeros(shape), np.zeros(shape)
    for share, width in ((0.23, 1), (0.35, 3), (0.6, bins // 40), (0.71, 2)):
        run = slice(int(share * bins), int(share * bins) + width)
        lone[:, run] = random.choice([-1, 1]) * random.uniform(0.1, 0.2)
        first = random.integers(views // 2)
        partial[first : first + views * 2 // 5, run] = lone[0, run]
    yield "four stripes", lone, OF_STRIPES
    yield "four partial stripes", partial, OF_STRIPES
    yield (
        "zingers",
        -np.log(random.uniform(1.3, 2.5, shape)) * (random.random(shape) < 0.002),
        OF_ZINGERS,
    )


def ours(y: np.ndarray, folder: str, zingers: bool) -> np.ndarray:
    np.save(Path(folder, "scan.npy"), np.exp(-y))
    keys = {"stripes": False} if zingers else {"zingers": False}
    settings = scans.Preprocessing("transmission", dead_pixels=False, exposure=False, **keys)
    scan = scans.open_scan(Path(folder, "scan.npy"), layout="views_bins")
    return scans.load_sinogram(scan, settings).sinogram[:, 0].numpy()


def rows(folder: str) -> Iterator[list[object]]:
    for name, (path, keys) in SCANS.items():
        geometry = None if name == "quail" else "parallel"
        y = scans.prepare(DATA / path, geometry, truncated=False, **keys).sinogram.numpy()
        for fault, added, filters in faults(y, np.random.default_rng(0)):
            faulty = (y + added).astype("f4")
            theirs = [-np.log(each(np.exp(-faulty)).clip(1e-6)) for each in filters]
            mended = [ours(faulty, folder, fault == "zingers"), *theirs]
            scores = [float(np.linalg.norm(each - y) / np.linalg.norm(added)) for each in mended]
            yield [name, fault, scores[0], min(scores[1:])]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        table(["Scan", "Fault", "ctgrad", "Algotom"], rows(scratch))
