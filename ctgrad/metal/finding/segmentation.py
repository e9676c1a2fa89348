"""Metal as a threshold on an image finds it, whatever the image's units."""

from typing import NamedTuple

import numpy as np

# Times the background's attenuation: half way from a body's soft tissue to titanium. Compact bone
# reaches about 3.
EDGE = 4.5
_STREAKS = 0.2  # of the brightest piece: anything fainter may be one of its streaks
MOST_PIECES = 16  # smaller pieces beyond these are treated as one


class Pieces(NamedTuple):
    found: np.ndarray
    may_hide_more: bool  # whether the streaks of a dense piece are brighter than the threshold


def levels(image: np.ndarray, threshold: float | None) -> tuple[float, float]:
    """The attenuation of most of the object, and that from which a pixel is metal."""
    background = background_level(image)
    threshold = float(np.float32(EDGE * background)) if threshold is None else threshold
    return min(background, 0.8 * threshold), threshold


def segment(image: np.ndarray, background: float, threshold: float) -> Pieces:
    """Find the metal in `image`.

    A piece is what rises above the threshold. It is outlined half way between its own peak and the
    background, so that a dense piece does not swell, and its streaks do not count as metal.
    """
    from scipy import ndimage

    found, touching = np.zeros(image.shape, bool), np.ones((3,) * image.ndim, bool)
    clear = max(threshold, _STREAKS * image.max())
    blobs, _ = ndimage.label((image > (threshold + background) / 2) & (threshold > 0), touching)
    for number, box in enumerate(ndimage.find_objects(blobs), 1):
        values = np.where(blobs[box] == number, image[box], 0)
        if values.max() > clear:
            found[box] |= _outline(values, background, clear)
    return Pieces(found, clear > threshold)


def label(found: np.ndarray) -> np.ndarray:
    """0 outside metal, and from 1 for each separate piece, the largest first."""
    from scipy import ndimage

    labels, count = ndimage.label(found, np.ones((3,) * found.ndim, bool))
    rank = np.zeros(count + 1, np.int64)
    by_size = np.argsort(-np.bincount(labels.ravel(), minlength=count + 1)[1:], kind="stable")
    rank[1 + by_size] = np.minimum(np.arange(1, count + 1), MOST_PIECES)
    return rank[labels]


def widened(labels: np.ndarray, margin: float, spacing: tuple[float, ...]) -> np.ndarray:
    """Each pixel within `margin` mm of a piece joins the nearest one."""
    from scipy import ndimage

    if not (margin > 0 and labels.any()):
        return labels
    distance, nearest = ndimage.distance_transform_edt(labels == 0, spacing, return_indices=True)
    return labels[tuple(nearest)] * (distance <= margin * (1 + 1e-6))


def background_level(image: np.ndarray) -> float:
    """The value of most of the object, which neither air nor a little dense metal can shift.

    It starts at the median by mass, which air does not move, and slides down to the median by area
    of the pixels above half of itself, which metal does not.
    """
    values = np.sort(image[image > 0], axis=None).astype(np.float64)
    if not len(values):
        return 0.0
    level = values[np.searchsorted(np.cumsum(values), 0.35 * values.sum())]
    for _ in range(8):
        level = values[(np.searchsorted(values, level / 2) + len(values)) // 2 - 1]
    return float(level)


def _outline(values: np.ndarray, background: float, threshold: float) -> np.ndarray:
    """The metal in one bright blob, which may hold several pieces, and bone or streaks between."""
    from scipy import ndimage

    found, left = np.zeros(values.shape, bool), values.copy()
    touching = np.ones((3,) * values.ndim, bool)
    for _ in range(MOST_PIECES):
        peak = np.unravel_index(left.argmax(), left.shape)
        if left[peak] <= threshold:
            break
        regions, _ = ndimage.label(values > (left[peak] + background) / 2, touching)
        piece = regions == regions[peak]
        if not (piece & found).any():  # else it is only the slope of a brighter piece
            found |= piece
        left[piece] = 0
    return found
