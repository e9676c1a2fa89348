"""The one test of what a correction proposes: does the scan become more consistent?

A consistent scan is the projection of some image, so a coarse image that is fitted to the views
reprojects onto them. Where the geometry is not needed, every view has about the same sum.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.analytic.truncation import truncated_sides
from ctgrad.geometry import FanBeam, Grid, ParallelBeam
from ctgrad.operators.projector import Projector
from ctgrad.solvers.cgls import CGLS

_DECISIVE = 2.0  # times the squared misfit that noise does not explain
_CHANCE = 0.15  # of the noise's share of a misfit: about the error of its estimate
_MODEL = 0.003  # of the data's spread: no coarse image fits better
_VIEWS = 96  # that are compared


class Verdict(IntEnum):
    WORSE = -1
    UNCLEAR = 0
    BETTER = 1


class Misfit(NamedTuple):
    """A mean square, and how much of it the noise or the model's own error explains."""

    total: float
    noise: float = 0.0
    floor: float = 1e-30


def verdict(before: Misfit, after: Misfit) -> Verdict:
    floor = _CHANCE * before.noise + before.floor
    old, new = (max(each.total - each.noise, 0) + floor for each in (before, after))
    return Verdict(int(old > _DECISIVE * new) - int(new > _DECISIVE * old))


def of_reprojection(y: np.ndarray, beam: Any, whole: bool, pixels: int = 24) -> Misfit:
    """Of `(views, bins)`, without what stands still, and without a small error of the axis."""
    step = -(-len(y) // max(_VIEWS, 3 * pixels))
    y, model = y[::step], Reprojection(beam[::step], whole, pixels)
    finest = np.diff(y, 2, prepend=y[:, :1], append=y[:, -1:]) / 4 * (-1) ** np.arange(y.shape[1])
    data, noise = model.blurred(y), model.blurred(finest)  # white noise is alike at both ends
    views, seen = torch.stack([data, torch.gradient(data, dim=1)[0], noise]), model.seen()
    left = (views - model.A(CGLS(iterations=15, tol=0)(views, model.A, seen))) * seen
    misfit, of_axis, of_noise = (left - left.mean(1, keepdim=True)).flatten(1)
    misfit = misfit - of_axis * (misfit @ of_axis) / (of_axis @ of_axis + 1e-30)
    squares = misfit.square().mean(), of_noise.square().mean(), _MODEL**2 * data.var() + 1e-30
    return Misfit(*map(float, squares))


def fits_detector(y: np.ndarray) -> bool:
    return not any(truncated_sides(torch.from_numpy(y)))


class Reprojection:
    """The plane of an orbit with few bins, and an image of so few pixels that the views fix it.

    The image is twice as wide as the field of view unless the object is seen `whole`.
    """

    def __init__(self, beam: Any, whole: bool, pixels: int) -> None:
        self.group, self.whole = max(1, beam.bins // (2 * pixels)), whole
        bins, size = beam.bins // self.group, float(beam.bin_size) * self.group
        center, angles = (
            (float(beam.center) - (self.group - 1) / 2) / self.group,
            beam.angles.detach(),
        )
        small: Any = ParallelBeam(angles, bins, size, center)
        if beam.kind != "parallel":
            distances = float(beam.source_to_axis), float(beam.source_to_detector)
            small = FanBeam(angles, bins, size, *distances, center, beam.kind == "curved")
        width, pixels = (
            small.default_grid().extent[0],
            int(min(bins / 2, 0.45 * beam.views, pixels)),
        )
        wide = min(width * (1 if whole else 2), 1.4 * getattr(small, "source_to_axis", np.inf))
        self.A = Projector(small, Grid((round(pixels * wide / width),) * 2, width / pixels))
        self.blur = width / pixels / small.resolution()[0]

    def blurred(self, y: np.ndarray) -> Tensor:
        from scipy.ndimage import gaussian_filter1d

        bins = self.A.sinogram_shape[1]
        merged = y[:, : bins * self.group].reshape(len(y), bins, -1).mean(2)
        return torch.from_numpy(gaussian_filter1d(merged, 0.9 * self.blur, mode="nearest")).float()

    def seen(self, shifts: Any = 0.0) -> Tensor:
        """1 for the bins that the blur has not mixed with what lies beyond the detector."""
        bins = self.A.sinogram_shape[1]
        places = np.arange(bins) + np.reshape(shifts, (-1, 1))
        inside = np.abs(places - (bins - 1) / 2) < (bins - 1) / 2 - 2 * self.blur
        return torch.from_numpy(inside | self.whole).float()
