"""From per-view vectors to rays, and from points to the detector. Everything is differentiable."""

from typing import Literal

import torch
from torch import Tensor

Kind = Literal["parallel", "flat", "curved"]


def norm(vectors: Tensor) -> Tensor:
    """Euclidean length along the last axis, which is kept."""
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def cross(first: Tensor, second: Tensor) -> Tensor:
    """The z component of the cross product."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def ray_frames(vectors: Tensor, kind: Kind) -> Tensor:
    """Each view's rays as a linear function of the detector position: `(views, 2, ndim, ndim)`.

    The ray of bin b and row r, both counted from the middle of the detector, passes through
    `frames[v, 0].T @ (1, b, r)` in the direction `frames[v, 1].T @ (1, b, r)`. On a curved
    detector the direction is `cos(b Δ) f₀ + sin(b Δ) f₁ / Δ`, where f₀ and f₁ are the rows of
    `frames[v, 1]` and Δ = |f₁| / |f₀|.
    """
    first, centre, steps = vectors[:, :1], vectors[:, 1:2], vectors[:, 2:]
    fixed = torch.cat([first, torch.zeros_like(steps)], 1)
    if kind == "parallel":
        return torch.stack([torch.cat([centre, steps], 1), fixed], 1)
    ahead = centre - first
    if kind == "curved":
        tangent = steps - ahead * (steps * ahead).sum(-1, keepdim=True) / norm(ahead).square()
        steps = tangent * (norm(steps) / norm(tangent))
    return torch.stack([fixed, torch.cat([ahead, steps], 1)], 1)


def arc_step(frames: Tensor) -> Tensor:
    """The angle from one bin of a curved detector to the next, for each view."""
    return (norm(frames[:, 1, 1]) / norm(frames[:, 1, 0]))[:, 0]


def rays(
    frames: Tensor,
    kind: Kind,
    detector: tuple[int, ...],
    at: Literal["bins", "edges"] = "bins",
) -> tuple[Tensor, Tensor]:
    """A point on each ray and its direction (not unit), both `(views, *detector, ndim)`.

    With `at="edges"`, the rays are those through the two outer edges of each detector axis.
    """
    offsets = [
        frames.new_tensor([-size / 2, size / 2])
        if at == "edges"
        else torch.arange(size, dtype=frames.dtype, device=frames.device) - (size - 1) / 2
        for size in detector
    ]
    positions = torch.meshgrid(*offsets, indexing="ij")
    basis = torch.stack([torch.ones_like(positions[0]), *positions[::-1]], -1).flatten(0, -2)
    origin = basis @ frames[:, 0]
    if kind == "curved":
        step = arc_step(frames)[:, None]
        basis = torch.stack([(step * offsets[0]).cos(), (step * offsets[0]).sin() / step], -1)
    shape = (len(frames), *positions[0].shape, frames.shape[-1])
    return origin.reshape(shape), (basis @ frames[:, 1]).reshape(shape)


def projection_matrices(frames: Tensor, kind: Kind) -> Tensor:
    """Where a point lands on the detector: `(views, ndim, ndim + 1)`.

    `matrices[v] @ (x, y[, z], 1)` is `(w, w b[, w r])`, with b and r counted from the middle of the
    detector, and w the point's depth as a fraction of the detector's (1 in a parallel beam). On a
    curved detector the bin is `atan(b Δ) / Δ`.
    """
    origin, axes = frames[:, 0, 0], frames[:, 1] + _without_first(frames[:, 0])
    inverse = torch.linalg.inv(axes.mT)
    matrices = torch.cat([inverse, -inverse @ origin[..., None]], -1)
    if kind == "parallel":
        matrices = _without_first(matrices)
        matrices[:, 0, -1] = 1
    return matrices


def _without_first(rows: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(rows[:, :1]), rows[:, 1:]], 1)
