"""Whether the last view leads back to the first."""

import numpy as np

LEADS_BACK, REPEATS = 5.0, 0.3  # `closing` is below these if the last view does so


def closing(y: np.ndarray, mirrored: bool = False) -> float:
    """The squared change from the last view to the first, over that between other neighbours.

    It is about 1 for a full turn, and near 0 if the last view repeats the first. With `mirrored`
    the same holds for half a turn of parallel rays.
    """
    from scipy.ndimage import gaussian_filter1d

    ends = gaussian_filter1d(y[[0, 1, -2, -1]], max(1.0, y.shape[1] / 128), axis=1, mode="nearest")
    pairs = [(ends[0], ends[3][::-1] if mirrored else ends[3]), ends[:2], ends[2:]]
    seam, *steps = (
        _shifted_gap(*each) if mirrored else np.var(each[0] - each[1]) for each in pairs
    )
    floor = 1e-7 * ends.var() + 1e-30
    if seam < np.mean(steps) and not mirrored:  # views that jitter may meet by chance
        near = gaussian_filter1d(
            np.stack([y[:13], y[-13:]]), max(1.0, y.shape[1] / 128), mode="nearest"
        )
        steps = [np.diff(near, axis=1).var(-1).min()]
    return float((seam + floor) / (np.mean(steps) + floor))


def _shifted_gap(first: np.ndarray, second: np.ndarray) -> float:
    """The least variance of the difference, over shifts of up to two thirds of the detector."""
    from scipy.ndimage import map_coordinates

    bins, floor = np.arange(len(first)), 1e-3 * first.var() + 1e-30

    def relative(shift: int) -> float:
        a, b = first[max(0, -shift) :], second[max(0, shift) :]
        a, b = a[: len(b)], b[: len(a)]
        return float((np.var(a - b) + floor) / (a.var() + b.var() + floor))

    step, most = max(1, len(bins) // 128), 2 * len(bins) // 3
    shift = float(min(range(-most, most + 1, step), key=relative))
    for _ in range(4):  # Gauss-Newton
        shared = bins[(bins + shift >= 0) & (bins + shift <= bins[-1])]
        moved = map_coordinates(second, [shared + shift], mode="nearest")
        gap, slope = first[shared] - moved, np.gradient(moved)
        shift += np.clip(np.cov(gap, slope)[0, 1] / (slope.var() + 1e-30), -step, step)
    return float(gap.var())
