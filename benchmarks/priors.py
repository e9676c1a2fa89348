"""The trained priors beside TV, on slices of 12 real patients. About 20 minutes on one core.

Words on the command line pick protocols (low, sparse, lodopab) and methods. A word that ends in
.png also draws the first patients in a soft-tissue window.
"""

import sys
import time
from collections.abc import Iterator

import matplotlib.image
import torch
from patients import METHODS, PROTOCOLS, WATER, slices, soft_tissue
from timing import table

from ctgrad import metrics


def rows(protocol: str, names: list[str]) -> Iterator[list[object]]:
    scans, shown = [PROTOCOLS[protocol](*each) for each in slices()], []
    truth = torch.stack([each.truth for each in scans])
    soft = torch.stack([soft_tissue(each) for each in truth])
    for name in dict.fromkeys(["PDHG()", *names]):
        start = time.process_time()
        images = torch.stack([METHODS[name](each) for each in scans])
        seconds, psnr = time.process_time() - start, metrics.psnr(images, truth)
        if name == "PDHG()":
            usual = seconds, psnr
        measures = metrics.ssim(images, truth), metrics.hu_rmse(images, truth, WATER, soft)
        ssim, error = (each.mean().item() for each in measures)
        least = f"{(psnr - usual[1]).min():+.2f}"
        yield [protocol, name, f"{psnr.mean():.2f}", ssim, error, least, seconds / usual[0]]
        shown.append(images[:4].flatten(0, 1))
    for path in (each for each in sys.argv[1:] if each.endswith(".png")):
        hu = 1000 * (torch.cat([truth[:4].flatten(0, 1), *shown], 1) / WATER - 1)
        matplotlib.image.imsave(path.replace(".png", f"_{protocol}.png"), hu, -160, 240, "gray")


if __name__ == "__main__":
    protocols, names = (
        [n for n in all_ if n in sys.argv] or [*all_] for all_ in (PROTOCOLS, METHODS)
    )
    header = "Scan", "Method", "PSNR", "SSIM", "Soft tissue, HU", "Worst gain on PDHG()", "Time"
    table(header, (row for each in protocols for row in rows(each, names)))
