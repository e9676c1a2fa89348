"""How close an image is to its reference."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from ctgrad import metrics

LOWER_IS_BETTER = (
    *("rmse", "relative_error", "nrmsd", "nmse", "rse", "hu_"),
    *("cross_validation", "residual", "seconds"),
)
MEASURES = (
    *("psnr", "ssim", "rmse", "relative_error", "nrmsd", "nmse", "rse"),
    *("hu_rmse_outside_metal", "hu_rmse_near_metal"),
)
_MARGIN, _NEAR = 1.5, 15  # pixels from metal: its blurred edge, and the reach of "near"


def compare(
    image: np.ndarray,
    reference: np.ndarray,
    ndim: int,
    water: np.ndarray | None = None,
    metal: np.ndarray | None = None,
) -> dict[str, float]:
    """Every measure that applies. Axes before the last `ndim` hold slices or energy bins.

    PSNR and SSIM take the reference's range as their peak, and are means over those axes.
    """
    image, reference = image.astype(np.float64), reference.astype(np.float64)
    shape, pair = reference.shape[-ndim:], (torch.from_numpy(image), torch.from_numpy(reference))
    error, energy = image - reference, max(np.sum(reference**2), 1e-300)
    relative = np.sqrt(np.sum(error**2) / energy)
    found: dict[str, Any] = {
        "psnr": metrics.psnr(*pair, ndim=ndim).mean(),
        "ssim": metrics.ssim(*pair, ndim=ndim).mean() if min(shape) > 2 else math.nan,
        "rmse": np.sqrt(np.mean(error**2)),
        "relative_error": relative,
        "nrmsd": relative,  # its name in the few-view literature
        "nmse": 100 * relative**2,
        "rse": 1 - np.sum(image * reference) ** 2 / max(np.sum(image**2) * energy, 1e-300),
    }
    if water is not None:
        for name, region in regions(np.zeros(shape) if metal is None else metal).items():
            if region.any():
                each = metrics.hu_rmse(*pair, torch.tensor(water), torch.tensor(region), ndim=ndim)
                found[f"hu_rmse_{name}_metal"] = each.square().mean().sqrt()
    return {name: float(value) for name, value in found.items()}


def compare_by_slices(planes: Iterable[np.ndarray], reference: np.ndarray) -> dict[str, float]:
    """The measures that are sums, for a volume that is never held whole."""
    sums = np.zeros(2)
    for plane, truth in zip(planes, reference, strict=True):
        sums += [np.square(each, dtype=np.float64).sum() for each in (plane - truth, truth)]
    mean, peak = max(sums[0] / reference.size, 1e-300), float(np.ptp(reference)) or 1.0
    relative = math.sqrt(sums[0] / max(sums[1], 1e-300))
    return {
        "psnr": 10 * math.log10(peak**2 / mean),
        "rmse": math.sqrt(mean),
        "relative_error": relative,
    }


def regions(metal: np.ndarray) -> dict[str, np.ndarray]:
    """All pixels clear of the metal and its edge, and those of them near it and far from it."""
    from scipy.ndimage import distance_transform_edt

    if not metal.any():
        return {"outside": np.ones(metal.shape, bool)}
    distance = distance_transform_edt(metal <= 0)
    outside = distance > _MARGIN
    return {"outside": outside, "near": outside & (distance <= _NEAR), "far_from": distance > _NEAR}


def sign(metric: str) -> int:
    """What to multiply a metric by so that the best value is the least."""
    return 1 if metric.startswith(LOWER_IS_BETTER) else -1
