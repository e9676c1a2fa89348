"""Recognise a plain circle or helix in per-view vectors, for libraries that take nothing else."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ctgrad.geometry.rays import norm
from ctgrad.kernels.layout import Layout

_TOLERANCE = 1e-3  # of a bin, anywhere on the detector


class Orbit(NamedTuple):
    """A scanner whose detector is centred on the axis and square to the central ray."""

    angles: Tensor
    bin_size: float
    row_size: float
    source_to_axis: float
    axis_to_detector: float
    pitch: float  # at angle θ, source and detector are at z = height + pitch · θ / 2π
    height: float


def find_orbit(vectors: Tensor, layout: Layout) -> Orbit | None:
    """The orbit that has the rays of `vectors`, if there is one."""
    missing = 3 - layout.grid.ndim
    first, centre, across, up = pad(vectors, (0, missing, 0, missing)).unbind(1)
    angles = torch.atan2(across[:, 1], across[:, 0])
    sin, cos, zero = angles.sin(), angles.cos(), torch.zeros_like(angles)
    ahead, side = torch.stack([-sin, cos, zero], -1), torch.stack([cos, sin, zero], -1)
    bin_size, row_size = norm(across).mean().item(), norm(up).mean().item()
    height, pitch = centre[:, 2].mean().item(), 0.0
    if (centre[:, 2] - height).abs().max() > _TOLERANCE * bin_size:
        angles = torch.from_numpy(np.unwrap(angles.numpy()))
        terms = np.stack([np.ones(len(angles)), angles.numpy() / (2 * math.pi)], 1)
        height, pitch = np.linalg.lstsq(terms, centre[:, 2].numpy(), rcond=None)[0].tolist()
    axis = vectors.new_tensor([0.0, 0.0, 1.0])
    lift = (height + pitch * angles / (2 * math.pi))[:, None] * axis
    near, far = -(first * ahead).sum(-1, keepdim=True), (centre * ahead).sum(-1, keepdim=True)
    if layout.kind == "parallel":  # neither the sense of the rays nor the detector's depth matters
        source_error = (first + near * ahead) / norm(first) * max(layout.grid.extent)
        centre_error = centre - lift - far * ahead
    else:
        source_error = first - lift + near.mean() * ahead
        centre_error = centre - lift - far.mean() * ahead
    errors = [
        source_error,
        centre_error,
        (across - bin_size * side) * layout.detector[-1] / 2,
        (up - row_size * axis) * layout.detector[0] / 2,
    ]
    if torch.stack(errors).abs().max() > _TOLERANCE * bin_size:
        return None
    if layout.kind != "parallel" and near.mean() <= 0:  # the bins run the other way
        return None
    return Orbit(angles, bin_size, row_size, near.mean().item(), far.mean().item(), pitch, height)
