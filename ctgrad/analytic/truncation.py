"""Truncated projections: an object that is wider than the detector, or longer than the panel.

The ramp filter takes a cut view for a sharp edge, which gives the image a bright rim. So each view
is continued as the projection of a cylinder that fits its outer part (after Hsieh et al., "A novel
reconstruction algorithm to extend the CT scan field-of-view").
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ctgrad.errors import InputError
from ctgrad.geometry import Beam
from ctgrad.geometry.rays import arc_step, moved, projection_matrices, ray_frames
from ctgrad.operators.filters import noise_level

_MATTER = 0.08  # of a typical view's peak: what an outer bin reads if the object is cut there
_OFTEN = 0.03  # of the views
_FITTED = 0.2  # of the bins, at each end


def pad_truncated(sinogram: Tensor, beam: Beam) -> tuple[Tensor, Beam]:
    """The sinogram continued beyond the detector, and its wider beam. Differentiable.

    Both come back unchanged if the object fits. Reconstruct on the grid of the original beam.

    Args:
        sinogram: line integrals of `beam.shape`, in which air reads 0.
        beam: a scan that turns about z.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=60, bins=48)
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((0, 0), (36, 30)).chords(beam)
        >>> padded, wider = ctgrad.scans.pad_truncated(y, beam)
        >>> wider.bins > beam.bins
        True
    """
    if tuple(sinogram.shape) != beam.shape:
        raise InputError(
            f"padding needs a sinogram of the beam's shape, {beam.shape}; "
            f"got {tuple(sinogram.shape)}"
        )
    pads = padding(sinogram.detach(), beam, truncated_sides(sinogram.detach()))
    return extrapolate(sinogram, axis_bin(beam), pads), widened(beam, pads)


def axis_bin(beam: Beam) -> float:
    """The bin that the axis projects to, in a typical view."""
    if "center" in vars(beam):
        return float(vars(beam)["center"])
    vectors = beam.to_vectors().detach()
    frames = ray_frames(vectors, beam.kind)
    matrices = projection_matrices(frames, beam.kind)
    heights = vectors[:, 1, 2:] - vectors[:, 1, 2:].mean(0)  # of a helix
    places = matrices[..., -1] + (matrices[..., 2:-1] @ heights[..., None])[..., 0]
    bins = places[:, 1] / places[:, 0]
    if beam.kind == "curved":
        bins = (bins * arc_step(frames)).atan() / arc_step(frames)
    return bins.median().item() + (beam.shape[-1] - 1) / 2


def climbs(beam: Beam) -> bool:
    """Whether the scan moves along the axis."""
    if beam.ndim == 2 or "pitch" in vars(beam):
        return bool(vars(beam).get("pitch"))
    heights = beam.to_vectors().detach()[:, 1, 2]
    return bool(heights.max() - heights.min() > 0.25 * beam.shape[1] * beam.resolution()[1])


def truncated_sides(y: Tensor) -> tuple[bool, bool]:
    """Whether the object passes the first bin, and the last one. `y` is `(views, …, bins)`."""
    lines = y.reshape(len(y), -1, y.shape[-1])
    if y.shape[-1] < 16:
        return False, False
    least = _least_matter(lines)
    first, last = (
        bool(((end.mean(-1).minimum(end[..., n]) > least).float().mean(0) > _OFTEN).any())
        for n, end in ((0, lines[..., :2]), (-1, lines[..., -2:]))
    )
    return first, last


def reaches(row: Tensor, typical: Tensor) -> bool:
    """Whether the object shows in a row `(views, bins)`. `typical` is some rows in which it
    does."""
    lines = typical.reshape(len(typical), -1, typical.shape[-1])
    smooth = avg_pool1d(row[:, None], min(5, row.shape[-1]), 1)
    return bool((smooth.amax(-1) > _least_matter(lines)).float().mean() > 0.1)


def padding(y: Tensor, beam: Beam, sides: tuple[bool, bool]) -> tuple[int, int]:
    """The bins to add before and after. In a full turn, the longer side is enough."""
    bins, center = y.shape[-1], axis_bin(beam)
    most = bins if beam.ndim == 2 else bins // 2
    if beam.kind != "parallel":  # the fan stays within 90°
        source, middle, across = beam.to_vectors().detach()[0, :3]
        far = ((middle - source).norm() / across.norm()).item()
        most = min(most, int(0.75 * far - max(center, bins - center)))
    turn = beam.span() * beam.views / max(1, beam.views - 1) > 1.97 * math.pi and not climbs(beam)
    pads = []
    for side, cut in enumerate(sides):
        reach = center if side == 0 else bins - 1 - center
        edge, curvature = _cylinder(y if side else y.flip(-1), reach, most)
        beyond = (reach**2 + edge.square() / curvature).sqrt() - reach
        needed = (
            math.ceil(1.15 * beyond.flatten()[:: 1 + beyond.numel() // 10**6].quantile(0.98)) + 4
        )
        pads.append(max(0, min(needed, most)) * cut)
    if turn:
        longer = int(center < (bins - 1) / 2)
        pads[1 - longer] = 0
    elif any(pads):  # equally far on both sides, so that opposite rays weigh the same
        far = max(center + pads[0], bins - 1 - center + pads[1])
        pads = [round(far - center), round(far - (bins - 1 - center))]
    return pads[0], pads[1]


def extrapolate(y: Tensor, center: float, pads: tuple[int, int]) -> Tensor:
    """`y` with `pads` more bins. Each row is continued on its own."""
    if not any(pads):
        return y
    parts, bins = [], y.shape[-1]
    for lines, reach, pad in ((y.flip(-1), center, pads[0]), (y, bins - 1 - center, pads[1])):
        edge, curvature = _cylinder(lines, reach, pad)
        beyond = torch.arange(1, pad + 1).to(y)
        squares = edge.square() - curvature * beyond * (beyond + 2 * max(reach, 0))
        parts.append(torch.where(squares > 0, squares.clamp_min(1e-20).sqrt(), 0))
    return torch.cat([parts[0].flip(-1), y, parts[1]], -1)


def widened(beam: Beam, pads: tuple[int, int], rows: int = 0) -> Beam:
    """The beam with more bins before and after, and with so many more rows at each end."""
    own: Any = beam
    if "center" not in vars(beam):
        vectors = moved(beam.to_vectors(), beam.kind, (pads[1] - pads[0]) / 2)
        height = own.rows and own.rows + 2 * rows
        return beam.replaced(vectors=vectors, bins=own.bins + sum(pads), rows=height)
    taller = {"rows": own.rows + 2 * rows, "center_row": own.center_row + rows} if rows else {}
    return beam.replaced(bins=own.bins + sum(pads), center=own.center + pads[0], **taller)


def _cylinder(y: Tensor, reach: float, pad: int) -> tuple[Tensor, Tensor]:
    """The value at the last bin, and the B of `y² = A − B u²` for u bins from the axis.

    B is large enough for the cylinder to end within `pad` bins.
    """
    count, reach = max(4, int(_FITTED * y.shape[-1])), max(reach, 1.0)
    squared = (reach - torch.arange(count - 1, -1, -1).to(y)).square()
    squared = squared - squared.mean()
    fitted = -(y[..., -count:].clamp_min(0).square() * squared).sum(-1) / squared.square().sum()
    window = len(y) // 8 | 1  # views, over which a passing feature evens out
    fitted = avg_pool1d(
        fitted.reshape(len(y), -1).T, window, 1, window // 2, count_include_pad=False
    )
    edge = y[..., -1:].clamp_min(0)
    least = edge.square() / max(1.0, pad * (pad + 2 * reach))
    return edge, torch.maximum(fitted.T.reshape(edge.shape), least).clamp_min(1e-20)


def _least_matter(lines: Tensor) -> Tensor:
    noise = noise_level(lines[:: 1 + len(lines) // 64, :, ::3])  # a detector blurs its noise
    peak = avg_pool1d(lines, min(5, lines.shape[-1]), 1).amax((1, 2)).median()
    return torch.maximum(_MATTER * peak, 2.5 * noise)
