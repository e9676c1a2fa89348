"""`Σ Kᵀ φ′(K x)` for a bank of 7 × 7 filters, with no response ever leaving the cache.

`regularizers/filter_bank.py` has the same in torch, which takes several times as long on a CPU.
"""

import numpy as np

from ctgrad.kernels.cpu.simd import kernel
from ctgrad.kernels.cpu.threads import share

SIDE = 7
_BAND = 48  # rows of the result that a thread takes at a time


def filtered_slopes(
    wide: np.ndarray, filters: np.ndarray, scales: np.ndarray, sharpness: float, concavity: float
) -> np.ndarray:
    """For slices with a border of 3 pixels. The result has that border too."""
    result, bands = np.zeros_like(wide), -(-wide.shape[1] // _BAND)
    analysis, synthesis = filters / scales, np.ascontiguousarray((filters * scales)[:, ::-1, ::-1])
    shape = np.array([sharpness, concavity, 1], wide.dtype)

    def task(first: int, last: int) -> None:
        for item, band in (divmod(index, bands) for index in range(first, last)):
            _band(wide[item], analysis, synthesis, shape, band * _BAND, result[item])

    share(task, len(wide) * bands, 1)
    return result


@kernel
def _band(
    wide: np.ndarray, analysis: np.ndarray, synthesis: np.ndarray, shape: np.ndarray, top: int,
    result: np.ndarray,
) -> None:  # fmt: skip
    border, (sharpness, concavity, one) = SIDE - 1, shape
    bottom, width = min(top + _BAND, len(wide)), wide.shape[1] - border
    slopes = np.zeros((_BAND + border, width + 2 * border), wide.dtype)
    for index in range(len(analysis)):
        for row in range(max(0, top - border), min(bottom, len(wide) - border)):
            line = slopes[row - top + border, border : border + width]
            line[:] = 0
            _add_filtered(wide, row, analysis[index], line)
            for j in range(width):
                sharp = min(max(sharpness * line[j], -one), one)
                line[j] = sharp - concavity * min(max(line[j], -one), one)
        for row in range(top, bottom):
            _add_filtered(slopes, row - top, synthesis[index], result[row])


@kernel
def _add_filtered(image: np.ndarray, row: int, taps: np.ndarray, line: np.ndarray) -> None:
    for i in range(SIDE):
        source, at = image[row + i], np.uint64
        a, b, c, d = taps[i, 0], taps[i, 1], taps[i, 2], taps[i, 3]
        e, f, g = taps[i, 4], taps[i, 5], taps[i, 6]
        for j in range(len(line)):  # unsigned indices need no check for a negative one
            left = line[j] + a * source[j] + b * source[at(j + 1)] + c * source[at(j + 2)]
            right = d * source[at(j + 3)] + e * source[at(j + 4)] + f * source[at(j + 5)]
            line[j] = left + (right + g * source[at(j + 6)])
