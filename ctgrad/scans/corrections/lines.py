"""Filters along the last axis of a tensor, on any device."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_CHUNK = {"cpu": 1 << 20}  # readings that fit a core's cache. A GPU takes 32 times as many.


def in_chunks(y: Tensor) -> Iterator[slice]:
    """Rows of `(views, rows, bins)` that are worked on at once, which bounds the scratch memory."""
    step = max(1, _CHUNK.get(y.device.type, 1 << 25) // y[:, 0].numel())
    return (slice(n, n + step) for n in range(0, y.shape[1], step))


def few(y: Tensor, count: int = 64) -> Tensor:
    """At least so many views, evenly spread."""
    return y[:: max(1, len(y) // count)]


def running_median(values: Tensor, width: int) -> Tensor:
    """`width` is odd, and the ends are mirrored. On a CPU SciPy is five times as fast as torch."""
    from scipy.ndimage import median_filter

    half = min(width // 2, values.shape[-1] - 1)
    if not half or not values.numel():
        return values.clone()
    padded = mirrored(values, half)
    if not values.is_cpu:
        return padded.unfold(-1, 2 * half + 1, 1).median(-1).values
    line = median_filter(padded.numpy().ravel(), 2 * half + 1)
    return torch.from_numpy(line).view(padded.shape)[..., half:-half]


def running_max(values: Tensor, width: int) -> Tensor:
    lines = values.reshape(-1, 1, values.shape[-1]).float()
    return functional.max_pool1d(lines, width, 1, width // 2).view(values.shape).to(values.dtype)


def mirrored(values: Tensor, more: int) -> Tensor:
    """With so many more samples at each end."""
    return torch.cat(
        [values[..., 1 : more + 1].flip(-1), values, values[..., -more - 1 : -1].flip(-1)], -1
    )


def quantiles(y: Tensor, count: int) -> Tensor:
    """So many, evenly spread, along the first axis. On a CPU NumPy sorts far faster than torch."""
    lines = y.movedim(0, -1).contiguous()
    ranked = torch.from_numpy(np.sort(lines.numpy())) if y.is_cpu else lines.sort().values
    return ranked[..., (2 * torch.arange(count) + 1) * len(y) // (2 * count)].movedim(-1, 0)


def runs(marked: Tensor) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
    """Each marked sample's line and place, and the places just before and after its run."""
    *line, at = marked.nonzero(as_tuple=True)
    size = marked.shape[-1]
    starts = (at == 0) | ~marked[(*line, at - 1)]
    ends = (at == size - 1) | ~marked[(*line, (at + 1) % size)]
    run = starts.cumsum(0) - 1
    return line, at, at[starts][run] - 1, at[ends][run] + 1


def fill(y: Tensor, bad: Tensor) -> Tensor:
    """Bridge each run of `bad` samples, in place. A line without a good one becomes NaN."""
    (line, at, left, right), last = runs(bad.expand_as(y)), y.shape[-1] - 1
    left, right = left.where(left >= 0, right), right.where(right <= last, left)
    start, end = (y[(*line, side.clamp(0, last))] for side in (left, right))
    share = (at - left) / (right - left).clamp_min(1) * (right > left)
    y[(*line, at)] = start.lerp(end, share.to(y.dtype)).where(left <= last, torch.nan)
    return y
