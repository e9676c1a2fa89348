"""Phantoms from images. Each is centred on the axis, and `spacing` is its pixel size in mm."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.phantoms.phantom import Maps, Phantom
from ctgrad.physics.materials import attenuation

Spacing = float | Sequence[float]

UNITS = ("auto", "hu", "labels", "attenuation", "density")
ASSUMED_WIDTH = 300.0  # mm, of an image that states no spacing
_ENERGY = 70.0  # keV, at which Hounsfield units are taken to hold
_BONE_FROM = 1.1  # times water: what attenuates more than this has some bone in it


def from_density(density: Tensor, spacing: Spacing, material: str = "water") -> Phantom:
    """One material, whose density in each pixel is given as a fraction of its own.

    Args:
        density: `(H, W)` or `(D, H, W)`.
        spacing: the pixel size in mm: one number, or one for each axis.
        material: a name, as in `physics.attenuation`.

    Example:
        >>> phantom = ctgrad.phantoms.from_density(torch.ones(8, 8), spacing=1.0)
        >>> "water" in phantom.paint(ctgrad.Grid((8, 8)))
        True
    """
    return _from_maps({material: density.clamp_min(0)}, spacing)


def from_hounsfield(image: Tensor, spacing: Spacing) -> Phantom:
    """Water of some density up to 100 HU, and above that more and more of it replaced by bone.

    Anything below −1000 HU, such as a scanner's padding, is air.

    Args:
        image: `(H, W)` or `(D, H, W)`, in HU.
        spacing: the pixel size in mm: one number, or one for each axis.

    Example:
        >>> phantom = ctgrad.phantoms.from_hounsfield(torch.full((8, 8), 900.0), spacing=1.0)
        >>> "bone" in phantom.paint(ctgrad.Grid((8, 8)))
        True
    """
    return _from_maps(water_and_bone((1 + image / 1000).clamp_min(0)), spacing)


def water_and_bone(relative: Tensor) -> Maps:
    """The materials of an image in units of water."""
    solid = (attenuation("bone", _ENERGY) / attenuation("water", _ENERGY)).item()
    bone = ((relative - _BONE_FROM) / (solid - _BONE_FROM)).clamp_min(0)
    water = relative.clamp(max=_BONE_FROM) * (1 - bone).clamp_min(0)
    return {"water": water, "bone": (relative - water) / solid}


def from_labels(
    labels: Tensor, spacing: Spacing, materials: Sequence[str] | Mapping[int, str]
) -> Phantom:
    """A material for each label: a mapping, or a list that starts with label 0.

    Args:
        labels: whole numbers, `(H, W)` or `(D, H, W)`.
        spacing: the pixel size in mm: one number, or one for each axis.
        materials: the name of each label's material.

    Example:
        >>> phantom = ctgrad.phantoms.from_labels(torch.eye(8).long(), 1.0, ["water", "bone"])
        >>> "bone" in phantom.paint(ctgrad.Grid((8, 8)))
        True
    """
    names = dict(materials.items() if isinstance(materials, Mapping) else enumerate(materials))
    maps: Maps = {}
    found = labels.unique().tolist()
    if unnamed := [f"{label:g}" for label in found if label not in names]:
        raise InputError(
            f"no material is given for {len(unnamed)} of the image's {len(found)} labels: "
            f"{', '.join(unnamed[:8])}{' …' * (len(unnamed) > 8)}"
        )
    for label in found:
        maps[names[label]] = maps.get(names[label], 0.0) + (labels == label).float()
    maps.pop("air", None)
    return _from_maps(maps or {"water": torch.zeros(labels.shape)}, spacing)


def guessed_unit(values: np.ndarray, stated: str | None) -> str:
    if stated == "hu" or values.min() <= -500:
        return "hu"
    return "attenuation" if values.max() < 0.5 else "density"


def from_values(
    image: Tensor, spacing: Spacing, unit: str, material: str, energy: float
) -> Phantom:
    """From an image in HU, of attenuation at `energy`, or of density up to its largest value."""
    if unit == "hu":
        return from_hounsfield(image, spacing)
    full = image.max().clamp_min(1e-30) if unit == "density" else attenuation(material, energy)
    return from_density(image / full.item(), spacing, material)


def _from_maps(maps: Maps, spacing: Spacing) -> Phantom:
    stack = torch.stack(list(maps.values())).float()[None]
    return Phantom(background=_Resampler(list(maps), stack, Grid(stack.shape[2:], spacing)))


class _Resampler:
    def __init__(self, names: list[str], stack: Tensor, own: Grid) -> None:
        self.names, self.stack, self.own = names, stack, own

    def __call__(self, grid: Grid) -> Maps:
        if grid.ndim != self.own.ndim:
            raise InputError(f"a {self.own.ndim}D image cannot be scanned on the {grid}")
        # Pixels finer than the grid's are averaged first, so that none is passed over.
        fit = zip(self.own.shape, self.own.extent, grid.spacing, strict=True)
        size = [max(1, min(n, round(length / step))) for n, length, step in fit]
        how = {"mode": "bilinear", "antialias": True} if grid.ndim == 2 else {"mode": "area"}
        stack = functional.interpolate(self.stack, size, **how)  # type: ignore[arg-type]
        zoom = torch.tensor(grid.extent[::-1]) / torch.tensor(self.own.extent[::-1])
        shift = (
            2 * self.own.to_index(torch.tensor(grid.center[::-1])) / torch.tensor(self.own.shape)
        )
        turn = torch.cat([zoom.diag(), shift.flip(0)[:, None]], 1)[None]
        points = functional.affine_grid(turn, [1, 1, *grid.shape], align_corners=False)
        sampled = functional.grid_sample(stack, points, align_corners=False)[0]
        return dict(zip(self.names, sampled, strict=True))
