"""Scans whose central ray is not at right angles to the axis."""

from typing import Any

import torch

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.beams import Beam, VectorBeam
from ctgrad.geometry.rays import norm

PANELS = ("facing", "level", "fixed")


def laminography(beam: Beam, slant: Any, panel: str = "facing") -> VectorBeam:
    """An upright scan, with its source lowered and its detector raised around the origin.

    Args:
        beam: a `ConeBeam` with a flat panel, or a `ParallelBeam` with rows.
        slant: the angle in radians between the central ray and the plate, which lies in z = 0.
            One number, or one for each view.
        panel: `facing` the source; `level` with the plate, and turning with the source; or
            level and `fixed`, with its bins along x in every view.

    Example:
        >>> upright = ctgrad.ConeBeam(90, 48, 48, 2.0, source_to_axis=200, source_to_detector=400)
        >>> ctgrad.laminography(upright, slant=0.5, panel="fixed").shape
        (90, 48, 48)
    """
    check_choice("panel", panel, PANELS)
    if beam.ndim != 3 or beam.kind == "curved" or "angles" not in vars(beam):
        raise InputError(f"laminography needs a circular scan with a flat panel; got {beam!r}")
    vectors, angles = beam.to_vectors(), vars(beam)["angles"].cpu().double()
    slant = torch.as_tensor(slant, dtype=torch.float64).reshape(-1, 1, 1)
    if len(slant) not in (1, beam.views) or not (slant.abs() < torch.pi / 2).all():
        raise InputError("slant must be one angle, or one for each view, of less than 90°")
    if panel != "facing" and not slant.all():
        raise InputError(f"the rays run along a {panel} panel unless they have a slant")
    zero = torch.zeros_like(angles)
    across = torch.stack([angles.cos(), angles.sin(), zero], 1)[:, None]
    along = across * (vectors * across).sum(-1, keepdim=True)
    turned = torch.linalg.cross(across.expand_as(vectors), vectors)
    slanted = along + (vectors - along) * slant.cos() + turned * slant.sin()
    if panel != "facing":
        angles = zero if panel == "fixed" else angles
        sin, cos = angles.sin(), angles.cos()
        steps = torch.stack([cos, sin, zero, sin, -cos, zero], 1).reshape(-1, 2, 3)
        steps = steps * norm(vectors[:, 2:]) * torch.cat([slant * 0 + 1, slant.sign()], 1)
        # The central ray keeps its bin and its row.
        own, (rows, bins) = vars(beam), beam.detector
        off = vectors.new_tensor(
            [(bins - 1) / 2 - own["center"], (rows - 1) / 2 - own["center_row"]]
        )
        middle = slanted[:, 1] + off @ (steps - slanted[:, 2:])
        slanted = torch.cat([slanted[:, :1], middle[:, None], steps], 1)
    return beam.along(slanted, beam.detector[-1])
