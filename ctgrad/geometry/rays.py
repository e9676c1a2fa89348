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
    `frames[v, 0].T @ (1, b, r)` in the direction `frames[v, 1].T @ (1, b, r)`. A curved detector is
    a cylinder around the source, with its axis along the rows' step. Its ray is that of the flat
    detector at `tan(b Δ) / Δ` and `(r + r₀) / cos(b Δ) − r₀`, with Δ and r₀ from `arcs`.
    """
    first, centre, steps = vectors[:, :1], vectors[:, 1:2], vectors[:, 2:]
    fixed = torch.cat([first, torch.zeros_like(steps)], 1)
    if kind == "parallel":
        return torch.stack([torch.cat([centre, steps], 1), fixed], 1)
    ahead = centre - first
    if kind == "curved":
        across, up = steps[:, :1], steps[:, 1:]
        tangent = _across(_across(across, up), _across(ahead, up))
        steps = torch.cat([tangent * (norm(across) / norm(tangent)), up], 1)
    return torch.stack([fixed, torch.cat([ahead, steps], 1)], 1)


def arcs(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Of a curved detector, for each view: the angle Δ from one bin to the next, and the rows r₀ by
    which its middle lies above the source."""
    ahead, across, up = frames[:, 1, :1], frames[:, 1, 1:2], frames[:, 1, 2:]
    lift = ((ahead * up).sum(-1) / up.square().sum(-1)).sum(1)
    return (norm(across) / norm(_across(ahead, up)))[:, 0, 0], lift


def arc_step(frames: Tensor) -> Tensor:
    return arcs(frames)[0]


def orbit_on_panel(vectors: Tensor, kind: Kind) -> Tensor:
    """The unit direction on a flat panel along which the rays sweep, as the scan turns about z."""
    ahead = vectors[:, 0] if kind == "parallel" else vectors[:, 1] - vectors[:, 0]
    radial = -ahead if kind == "parallel" else vectors[:, 0]
    motion = torch.stack([-radial[:, 1], radial[:, 0], 0 * radial[:, 2]], 1)
    normal = torch.linalg.cross(vectors[:, 2], vectors[:, 3])
    swept = motion - ahead * ((motion * normal).sum(1) / (ahead * normal).sum(1))[:, None]
    return swept / norm(swept)


def moved(vectors: Tensor, kind: Kind, bins: float, rows: float = 0.0) -> Tensor:
    """With the middle of the detector so many bins and rows further on."""
    first, centre, across, *up = vectors.unbind(1)
    if kind == "curved" and bins:
        frames = ray_frames(vectors, kind)
        step, across = arc_step(frames)[:, None], frames[:, 1, 1]
        ahead = _across(frames[:, 1, :1], frames[:, 1, 2:])[:, 0]
        cos, sin = (bins * step).cos(), (bins * step).sin()
        centre = centre + ahead * (cos - 1) + across * sin / step
        across = across * cos - ahead * sin * step
    else:
        centre = centre + bins * across
    return torch.stack([first, centre + rows * up[0] if up else centre, across, *up], 1)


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
        step, lift = (each[:, None] for each in arcs(frames))
        cos, sin = (step * basis[:, 1]).cos(), (step * basis[:, 1]).sin()
        heights = [basis[:, 2] + lift * (1 - cos)] if len(detector) == 2 else []
        basis = torch.stack([cos, sin / step, *heights], -1)
    shape = (len(frames), *positions[0].shape, frames.shape[-1])
    return origin.reshape(shape), (basis @ frames[:, 1]).reshape(shape)


def projection_matrices(frames: Tensor, kind: Kind) -> Tensor:
    """Where a point lands on the detector: `(views, ndim, ndim + 1)`.

    `matrices[v] @ (x, y[, z], 1)` is `(w, w b[, w r])`, with b and r counted from the middle of the
    detector, and w the point's depth as a fraction of the detector's (1 in a parallel beam). On a
    curved detector the bin is `atan(b Δ) / Δ`, and the row is `(r + r₀) cos(bin Δ) − r₀`.
    """
    origin, axes = frames[:, 0, 0], frames[:, 1] + _without_first(frames[:, 0])
    inverse = torch.linalg.inv(axes.mT)
    matrices = torch.cat([inverse, -inverse @ origin[..., None]], -1)
    if kind == "parallel":
        matrices = _without_first(matrices)
        matrices[:, 0, -1] = 1
    return matrices


def _across(vectors: Tensor, axes: Tensor) -> Tensor:
    """`(views, 1, ndim)` without their part along `axes`, of which a view has one or none."""
    along = (vectors * axes).sum(-1, keepdim=True) / axes.square().sum(-1, keepdim=True)
    return vectors - (axes * along).sum(1, keepdim=True)


def _without_first(rows: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(rows[:, :1]), rows[:, 1:]], 1)
