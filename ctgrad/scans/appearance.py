"""What a sinogram's numbers say about it where its file does not."""

import numpy as np
import torch
from torch import Tensor

LARGEST_INTEGRAL = 30.0  # no detector sees through more than this


def guess_values(sample: np.ndarray) -> str | None:
    """`line_integrals`, `transmission` or `counts` for finite `(views, rows, bins)`, if it shows.

    Air lies at the ends of the detector. It is the darkest thing in line integrals, and the
    brightest in counts.
    """
    low, top = np.percentile(sample, [1, 99])
    dark, bright = np.sort(np.median(_ends(sample), 1).reshape(2, -1).mean(1))
    profile = sample.mean((0, 1), dtype=np.float64)
    inner = profile[len(profile) // 8 : len(profile) - len(profile) // 8].mean()
    if low < -0.05 * top or dark <= 0.01 * top:
        return "line_integrals"
    if top > LARGEST_INTEGRAL:
        if (dark + bright) / 2 >= inner or (bright >= 0.9 * top and dark > 0.03 * top):
            return "counts"
        return "line_integrals" if dark < 0.5 * top else None
    if 0.8 < bright < 1.2 and top < 1.25 * bright and bright > inner:
        return "transmission"
    # Scaled intensities and a truncated pipe both are lowest in the middle.
    return None if dark > 1.1 * inner and top < 1.1 * bright else "line_integrals"


def true_view_axis(data: np.ndarray) -> int:
    """The axis of `(views, rows, bins)` that holds the views: 0, unless it is plainly another.

    Every view of an object has about the same sum, and the ends of the detector see little of it.
    """
    data = np.nan_to_num(data.astype(np.float64), nan=0, posinf=0, neginf=0)
    means = [np.moveaxis(data, axis, 0).mean((1, 2)) for axis in range(3)]
    spread = [mean.std() if len(mean) >= 16 else np.inf for mean in means]
    other = 1 + int(np.argmin(spread[1:]))
    ends = _ends(means[0]) - means[0].mean()
    apart = ends[0] * ends[1] > 0 and np.abs(ends).min() > 0.25 * spread[0]
    # A view that is only brighter, as the tube current swings, still looks like the others.
    usual, contrast = data.mean(0) - data.mean(), np.median(data.std((1, 2)))
    apart &= min((data[n] * usual).mean() for n in (0, -1)) <= 0.3 * usual.std() * contrast
    return other if apart and spread[0] > max(4 * spread[other], 0.4 * data.std()) else 0


def _ends(data: np.ndarray) -> np.ndarray:
    return edge_levels(torch.from_numpy(data)).numpy()


def edge_levels(y: Tensor) -> Tensor:
    """The medians of the outer 1/32 of the bins at each end: `(2, ...)` from `(..., bins)`."""
    width = max(1, y.shape[-1] // 32)
    return torch.stack([y[..., :width], y[..., -width:]]).nanmedian(-1).values
