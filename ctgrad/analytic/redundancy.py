"""How much each ray counts in FBP, worked out from the vectors of the views that were given.

A view counts for the angle up to half way to its neighbours. A line that is measured twice, from
opposite sides, is shared between the two rays by a smooth window over the scanned arc and over the
detector (Noo, Defrise, Clackdoyle and Kudo, "Image reconstruction from fan-beam projections on
less than a short scan"). That covers full turns, short scans and offset detectors alike.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ctgrad.analytic.truncation import axis_bin
from ctgrad.errors import InputError
from ctgrad.geometry.rays import cross, norm, ray_frames, rays
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant
from ctgrad.operators.mass_attenuation import full_precision
from ctgrad.operators.projector import Projector

_TURN = 2 * math.pi
_LEAST_HOLE = math.radians(10)  # a smaller gap is bridged by the views on either side of it
_HOLE_RATIO = 4  # a hole is this many times wider than any gap near it
_KNOTS = 17  # rows at which a rolled detector's weights are worked out
_TAPER = math.radians(30)
_LEAST_OVERLAP = 2  # bins past the axis, over which opposite rays are blended


class Weights:
    """What to multiply a sinogram by before the ramp filter, which then works in bins.

    A volume's weights are never held whole. Along the rows they change with the cone angle, which
    is worked out on the device. If the detector rolls, the rest is interpolated between a few rows.
    """

    def __init__(self, A: Projector, like: Tensor) -> None:
        system, (views, *rows, bins) = A.system(), A.sinogram_shape
        knots = [1 if A.sampling.upright else min(_KNOTS, rows[0])] if rows else []
        name = _upright_weights if A.sampling.upright else _leaning_weights
        self.planar, self.gram = system.constant(name, (views, *knots, bins), like), None
        if rows:
            options: Any = {"dtype": like.dtype, "device": like.device}
            self.gram = system.constant(_gram, (views, 3, 3), like)[..., None, None]
            self.bins = torch.arange(bins, **options) - (bins - 1) / 2
            seen = torch.arange(*A.sampling.rows, **options)[:, None]
            self.rows, places = (
                seen - (rows[0] - 1) / 2,
                seen * (knots[0] - 1) / max(1, rows[0] - 1),
            )
            self.shares = (1 - (places - torch.arange(knots[0], **options)).abs()).clamp_min(0)

    def of(self, first: int, count: int) -> Tensor:
        """For some views, and of a volume for the rows `A.sampling.rows`."""
        planar = self.planar[first : first + count]
        if self.gram is None:
            return planar
        g, b, r = self.gram[first : first + count], self.bins, self.rows
        level = g[:, 0, 0] + b * (2 * g[:, 0, 1] + b * g[:, 1, 1])
        squared = torch.addcmul(level + r.square() * g[:, 2, 2], 2 * r, g[:, 0, 2] + b * g[:, 1, 2])
        with full_precision(planar):
            return squared.rsqrt() * (planar if planar.shape[1] == 1 else self.shares @ planar)


@constant
def _upright_weights(system: System, like: Tensor) -> Tensor:
    return _ray_weights(system.vectors, Layout.decode(system.layout), 1, like)


@constant
def _leaning_weights(system: System, like: Tensor) -> Tensor:
    layout = Layout.decode(system.layout)
    return _ray_weights(system.vectors, layout, min(_KNOTS, layout.detector[0]), like)


@constant
def _gram(system: System, like: Tensor) -> Tensor:
    """The quadratic form in (1, bin, row) that gives the squared length of a ray's direction."""
    kind = Layout.decode(system.layout).kind
    headings = ray_frames(system.vectors, kind)[:, 1]
    if kind == "curved":  # along an arc, the length stays the same
        headings = headings.index_fill(1, torch.tensor(1, device=headings.device), 0)
    return headings @ headings.mT


def _ray_weights(vectors: Tensor, layout: Layout, knots: int, like: Tensor) -> Tensor:
    """In 3D at so many evenly spaced rows, and still to be divided by the direction's length."""
    if problem := layout.beyond_fbp(vectors):
        raise InputError(
            f"FBP cannot reconstruct {problem}. Use an iterative solver, such as cgls."
        )
    frames, parallel = ray_frames(vectors, layout.kind), layout.kind == "parallel"
    origin, ahead = frames[:, 0, 0, :2], frames[:, 1, 0, :2]
    angles = _polar(-ahead if parallel else origin)
    arc = _Arc(angles, _TURN)
    once = parallel and len(arc.holes) > 0  # a view and its opposite are then simply the same view
    arc = _Arc(angles, math.pi) if once else arc
    # How the source moves during the view; for parallel rays, how their direction turns.
    motion = _unit(_quarter_turn(ahead if parallel else origin))
    if not parallel:
        radius = norm(origin)[:, 0]
        motion = motion * radius[:, None] + _unit(origin) * arc.slope(radius)[:, None]
    area = cross(frames[:, 0 if parallel else 1, 1], _unit(ahead) if parallel else ahead).abs()
    scale = arc.widths / area
    limits = _distance(*rays(frames, layout.kind, layout.detector, "edges")).flatten(1)
    limits = torch.stack([limits.amin(1).max(), limits.amax(1).min()])
    detector, blocks = layout.detector, []
    if len(detector) == 2:
        spread = frames.new_tensor([1, 1, (detector[0] - 1) / max(1, knots - 1)])[:, None]
        frames, detector = frames * spread, (knots, detector[1])
    step = max(1, (1 << 18) // math.prod(detector))
    for first in range(0, len(frames), step):
        some, each = slice(first, first + step), (-1, *[1] * len(detector))
        point, direction = rays(frames[some], layout.kind, detector)
        weight = cross(motion[some].reshape(*each, 2), direction).abs()
        weight = weight if len(detector) == 2 else weight / norm(direction)[..., 0]
        if not once:
            weight = weight * _share(
                arc, angles[some].reshape(each), point, direction, limits, parallel
            )
        blocks.append((weight * scale[some].reshape(each)).to(like))
    return torch.cat(blocks)


def doubt(A: Projector) -> str | None:
    """Why FBP, though it runs, suits this scan badly."""
    if A.sampling.beyond_fbp:
        return None
    first = A.beam.to_vectors().detach()
    arc = _Arc(_polar(first[:, 0]), math.pi if A.beam.kind == "parallel" else _TURN)
    ahead = first[:, 0] if A.beam.kind == "parallel" else first[:, 1] - first[:, 0]
    if A.grid.ndim == 3 and (ahead[:, 2].abs() / norm(ahead)[:, 0]).mean() > math.sin(_TAPER / 2):
        return "the rays are steep, as in laminography, so depth is blurred and values read too low"
    if arc.bunched:
        return "the views come in bunches, whose gaps leave streaks"
    if min(axis := axis_bin(A.beam), A.beam.shape[-1] - 1 - axis) < _LEAST_OVERLAP:
        return "the axis lies at the detector's very end, so the values along it are wrong"
    if arc.widths.sum() < 0.95 * math.pi:
        return f"the views cover {math.degrees(arc.widths.sum()):.0f}°, so values read too low"
    return None


class _Arc:
    """Angles on a circle of length `period`: each one's share of it, and the unscanned holes."""

    def __init__(self, angles: Tensor, period: float) -> None:
        ordered, self.order = (angles % period).sort()
        gaps = torch.diff(ordered, append=ordered[:1] + period)
        shifts = [k for k in range(-8, 9) if k % len(gaps)]
        nearby = torch.stack([gaps.roll(k) for k in shifts]).amax(0) if shifts else gaps
        hole = (gaps > _LEAST_HOLE) & (gaps > _HOLE_RATIO * nearby)
        margin = nearby.minimum(_step_beside(gaps, nearby)) / 2
        after = torch.where(hole, margin, gaps / 2)
        widths = after + after.roll(1)
        # Several holes are the gaps between bunches, each of which stands for the gaps beside it.
        self.bunched = int(hole.sum()) > round(period / math.pi)
        if self.bunched:
            bunch = (hole.cumsum(0) - hole.long()) % hole.sum()
            sums = [
                torch.zeros_like(gaps).index_add(0, bunch, each)
                for each in (gaps + gaps.roll(1), 2 * widths)
            ]
            widths = widths * sums[0][bunch] / sums[1][bunch].clamp_min(1e-12)
        self.widths = self._unsort(widths)
        hole = hole & (not self.bunched)
        self.holes = torch.stack([ordered + margin, gaps - 2 * margin], 1)[hole]  # start, length
        self._hole = hole

    def slope(self, values: Tensor) -> Tensor:
        """The derivative of per-view values with respect to the angle."""
        rise = (values[self.order].roll(-1) - values[self.order]) * ~self._hole
        return self._unsort(rise + rise.roll(1)) / (2 * self.widths).clamp_min(1e-12)

    def window(self, angles: Tensor) -> Tensor:
        """1 well inside the scanned arc, falling smoothly to 0 at its ends."""
        window = torch.ones_like(angles)
        for start, length in self.holes:
            past = (angles - start - length) % _TURN
            window = window * _rise(torch.minimum(past, _TURN - length - past) / _TAPER)
        return window

    def _unsort(self, values: Tensor) -> Tensor:
        return values[self.order.argsort()]


def _step_beside(gaps: Tensor, nearby: Tensor) -> Tensor:
    """The step between views next to each gap, where repeated views do not hide it."""
    beside = (gaps.roll(1) + gaps.roll(-1)) / 2
    return torch.where(beside > 1e-6, beside, nearby)


def _share(
    arc: _Arc, angles: Tensor, point: Tensor, direction: Tensor, limits: Tensor, parallel: bool
) -> Tensor:
    """Each ray's part of its line, which the opposite ray may measure too."""
    distance = _distance(point, direction)
    short, long = limits.abs().min(), limits.abs().max()
    taper = torch.maximum(torch.minimum(long - short, short), 0.1 * short).clamp_min(1e-3 * long)

    def seen(distance: Tensor) -> Tensor:
        return _rise(torch.minimum(distance - limits[0], limits[1] - distance) / taper)

    own, other = seen(distance), seen(-distance)
    if len(arc.holes) and not parallel:
        opposite = 2 * _polar(direction) + math.pi - angles
        own, other = own * arc.window(angles), other * arc.window(opposite)
    return (own + 1e-12) / (own + other + 1e-12)


def _distance(point: Tensor, direction: Tensor) -> Tensor:
    """The signed distance of rays from the axis."""
    return cross(point, direction) / norm(direction[..., :2])[..., 0]


def _rise(x: Tensor) -> Tensor:
    return torch.sin(x.clamp(0, 1) * (math.pi / 2)).square()


def _polar(vectors: Tensor) -> Tensor:
    return torch.atan2(vectors[..., 1], vectors[..., 0])


def _unit(vectors: Tensor) -> Tensor:
    return vectors / norm(vectors)


def _quarter_turn(vectors: Tensor) -> Tensor:
    return torch.stack([-vectors[:, 1], vectors[:, 0]], -1)
