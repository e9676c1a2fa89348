"""The detector's roll: the tilt of the axis in the detector's plane.

The mean of all views of a full turn is its own mirror image about the axis, in a cone beam too.
With parallel rays, so is a view that of the opposite one. Gauss-Newton fits the line of that
mirror.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Beam, FanBeam
from ctgrad.geometry.checks import number
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.center import find_center
from ctgrad.scans.corrections.opposites import TURN, Read, sorted_views
from ctgrad.scans.corrections.sample import FEWEST_VIEWS
from ctgrad.scans.resampling import upright

_ROWS, _BINS, _READINGS = 128, 256, 1 << 23  # at most, of the sample
_LEAST = math.radians(0.06)
_SIGMAS = 4.0
_NEIGHBOURS = 4.0  # times the standard error, as the blur ties a residual to those around it


class Roll(Correction):
    """It is undone by resampling. A roll that the file states is kept, unless another is found."""

    key = "data.lean_deg"

    def detect(self) -> Finding | None:
        sample = self.sample
        typed = sample.keys.get("geometry.roll_deg") is not None
        flat = sample.geometry["kind"] != "vectors" and not sample.geometry.get("curved")
        if typed or not (sample.volume and flat):
            return None
        if self.asked != "auto":
            degrees = number("data.lean_deg, unless auto or false,", self.asked)
        else:
            checked = sample.circular and len(sample.views) >= FEWEST_VIEWS
            roll, stated = (
                checked and measure_roll(sample.glance, sample.beam),
                sample.geometry.get("roll", 0),
            )
            new = roll and abs(roll - stated) > _LEAST
            degrees = round(math.degrees(roll), 3) if new else float(f"{math.degrees(stated):.10g}")
        if not degrees and not sample.geometry.get("roll"):
            return None
        return self.found(degrees, "the axis is tilted, and is set upright" if degrees else "")

    def amend(self, finding: Finding) -> None:
        self.sample.geometry |= {"roll": 0.0, "undone_roll": math.radians(finding.value)}

    def reach(self, finding: Finding) -> int:
        beam, roll = self.sample.beam, math.radians(finding.value)
        across = (
            abs(math.sin(roll))
            * max(beam.center, beam.bins - beam.center)
            * beam.bin_size
            / beam.row_size
        )
        return math.ceil(across + (1 - math.cos(roll)) * (beam.rows + abs(beam.center_row))) + 2

    def apply(self, finding: Finding, block: Block) -> Tensor:
        return upright(block.y, math.radians(finding.value), self.sample.beam, block.rows.start)


def find_roll(sinogram: Tensor | np.ndarray, beam: Beam) -> float:
    """The beam's `roll` in radians, as the views show it; 0 if the axis is upright or hidden.

    Args:
        sinogram: line integrals `(views, rows, bins)`, over half a turn or more.
        beam: a circular scan with rows, whose `center` is right to within a few bins.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=60, bins=48, rows=24)
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((5, 2, 0), (9, 6, 8)).chords(beam)
        >>> abs(ctgrad.scans.find_roll(y, beam)) < 0.002
        True
    """
    y = torch.as_tensor(sinogram).detach().cpu().numpy()
    if y.ndim != 3 or y.shape != beam.shape:
        raise InputError(
            f"the roll needs a scan with rows: got {y.shape} for a beam of {beam.shape}"
        )
    return measure_roll(lambda views, rows: y[views, rows.start : rows.stop : rows.step], beam)


find_lean = find_roll  # an earlier name


def measure_roll(read: Read, beam: Beam) -> float:
    own: Any = beam
    (views, height, bins), (order, angles) = beam.shape, sorted_views(beam)
    step, rows = angles[-1] / (len(angles) - 1), range(0, height, -(-height // _ROWS))
    aspect = float(own.row_size) / float(own.bin_size)
    if height < 8 or angles[-1] + 2.5 * step < math.pi:
        return 0.0

    def blend(positions: np.ndarray, shares: np.ndarray) -> np.ndarray:
        rising = order[positions].argsort()
        return np.tensordot(shares[rising].astype("f4"), read(order[positions][rising], rows), 1)

    if TURN - angles[-1] < 4 * step:
        count = min(len(angles), max(48, _READINGS // (len(rows) * bins)) // 2 * 2)
        positions = np.arange(count) * len(angles) // count
        gaps = np.diff(angles[positions], append=TURN)
        first = second = blend(positions, (gaps + np.roll(gaps, 1)) / 2 / TURN)
    elif beam.kind == "parallel":
        seam = (angles[-1] - math.pi) / 2
        first, second = (blend(*_line_through(angles - at)) for at in (seam, seam + math.pi))
    else:
        return _by_rows(read, beam, aspect)
    middle = (float(own.center_row) - rows.start) / rows.step
    roll, error = _mirror(first, second, float(own.center), middle, aspect * rows.step)
    notable = abs(roll) > max(_LEAST, _SIGMAS * error, 0.15 / (aspect * height))
    return roll if notable and views >= 16 else 0.0


def _line_through(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest views, and the shares with which a straight line through them reaches 0."""
    near = np.abs(offsets).argsort()[: int(np.clip((np.abs(offsets) < 0.03).sum(), 2, 12))]
    return near, np.linalg.pinv(np.vander(offsets[near], 2))[1]


def _mirror(
    first: np.ndarray, second: np.ndarray, center: float, middle: float, aspect: float
) -> tuple[float, float]:
    """The roll of the line about which one image is the other's mirror, and its standard error."""
    from scipy.ndimage import gaussian_filter, map_coordinates

    (height, bins), finest = first.shape, max(1.5, first.shape[1] / _BINS)
    point, error = np.array([center, 0.0]), math.inf
    for blur in sorted({max(finest, bins / 32), max(finest, bins / 96), finest}, reverse=True):
        sigmas = max(1.0, blur / aspect), blur
        images = [
            gaussian_filter(each.astype(float), sigmas, mode="nearest") for each in (first, second)
        ]
        across = np.arange(-bins / 2, bins / 2, blur / 1.5)
        up = (np.arange(0, height, sigmas[0])[:, None] - middle) * aspect

        def gap(
            point: np.ndarray, images: Any = images, u: Any = across, v: Any = up, s: Any = sigmas
        ) -> np.ndarray:
            sin, cos, sides = math.sin(point[1]), math.cos(point[1]), []
            for image, side in zip(images, (u, -u), strict=True):
                row = middle + (v * cos - side * sin) / aspect
                column = point[0] + side * cos + v * sin
                inside = (np.minimum(row, height - 1 - row) >= s[0]) & (
                    np.minimum(column, bins - 1 - column) >= 2 * s[1]
                )
                values = map_coordinates(image, [row, column], order=1, mode="nearest")
                sides.append(np.where(inside, values, np.nan))
            return np.diff(sides[0] - sides[1]).ravel()  # slopes, which uneven lighting spares

        for _ in range(5):
            nudges = np.diag([0.1 * blur, 0.2 * blur / max(bins, height * aspect)])
            slopes = [(gap(point + each) - gap(point - each)) / (2 * each.sum()) for each in nudges]
            table = np.column_stack([*slopes, gap(point)])
            table = table[np.isfinite(table).all(1)]
            normal = table[:, :2].T @ table[:, :2]
            if len(table) < 32 or not np.linalg.cond(normal) < 1e12:
                return 0.0, math.inf
            change = np.linalg.solve(normal, table[:, :2].T @ table[:, 2])
            point -= change.clip([-2 * blur, -0.05], [2 * blur, 0.05])
            if abs(change[1]) < 1e-4 and abs(change[0]) < 0.02:
                break
        pulls = table[:, :2] * table[:, 2:] @ np.linalg.inv(normal)
        error = _NEIGHBOURS * math.sqrt(np.square(pulls[:, 1]).sum())
    return float(point[1]), error if abs(change[1]) < _LEAST else math.inf  # still on its way


def _by_rows(read: Read, beam: Any, aspect: float) -> float:
    """For a short cone scan: the axes of five rows, each taken for a fan, must lie on a line."""
    (views, height, bins), centers = beam.shape, {}
    fan = FanBeam(beam.angles, bins, beam.bin_size, beam.source_to_axis, beam.source_to_detector)
    rows = range(height // 6, height - height // 6, max(1, (height - 1 - height // 6 * 2) // 4))
    for row, y in zip(rows, read(np.arange(views), rows).swapaxes(0, 1), strict=True):
        with suppress(InputError):
            centers[row] = find_center(y, fan)
    if len(centers) < 4:
        return 0.0
    heights, found = np.array(list(centers.items())).T
    line = np.polyfit(heights, found, 1)
    scatter = np.std(found - np.polyval(line, heights))
    return (
        math.atan(line[0] / aspect) if abs(line[0]) * np.ptp(heights) > 0.4 + 10 * scatter else 0.0
    )
