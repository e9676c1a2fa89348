"""A simulated scan of the user's own image."""

import math

import torch

from ctgrad.app.settings import Config, changed
from ctgrad.app.sources.simulated import PhantomSource
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.phantoms import Phantom, from_labels
from ctgrad.phantoms.image import ASSUMED_WIDTH, UNITS, from_values, guessed_unit
from ctgrad.scans import read_image

_LARGEST = {2: 512, 3: 128}  # pixels across the default grid


class ImageSource(PhantomSource):
    """The scanner is a medical one, scaled to the image unless it is the size of a body."""

    def describe(self, data: Config) -> tuple[Phantom, Grid, Config]:
        check_choice("data.unit", data["unit"], UNITS)
        image = read_image(data["path"], data["key"])
        values, spacing = torch.from_numpy(image.values), data["spacing"] or image.spacing
        if (index := data.get("slice")) is not None:
            if values.ndim == 2 and index in (0, -1):
                values = values[None]
            if values.ndim == 2 or index not in range(-len(values), len(values)):
                raise InputError(f"data.slice={index} is not in an image of {tuple(values.shape)}")
            values, spacing = (
                values[index],
                spacing[-2:] if isinstance(spacing, list | tuple) else spacing,
            )
        if spacing is None:
            spacing = ASSUMED_WIDTH / max(values.shape[-2:])
            self.notes.append(
                f"the file states no pixel size, so the image is taken to be {ASSUMED_WIDTH:g} mm "
                "wide: data.spacing sets it"
            )
        own = Grid(values.shape, spacing)
        unit = data["unit"]
        if unit == "auto":
            unit = guessed_unit(image.values, image.unit) if data["materials"] is None else "labels"
            self.notes.append(f"the image's values are read as data.unit={unit}")
        self.notes += image.notes
        self.config = changed(self.config, {"data.unit": unit, "data.spacing": list(own.spacing)})
        return _phantom(values, own, unit, data), *scanned_on(own, data)


def scanned_on(own: Grid, data: Config) -> tuple[Grid, Config]:
    """The default grid and scanner for an image."""
    shrink = math.ceil(max(own.shape) / _LARGEST[own.ndim])
    grid = Grid([-(-n // shrink) for n in own.shape], [s * shrink for s in own.spacing])
    return grid, _scanner(data["scanner"], grid)


def _phantom(values: torch.Tensor, grid: Grid, unit: str, data: Config) -> Phantom:
    if unit == "labels":
        if not isinstance(data["materials"], list | dict):
            raise InputError(
                "a label image needs a material for each label, from 0: "
                "data.materials='[air, lung, soft_tissue, bone]'"
            )
        return from_labels(values, grid.spacing, data["materials"])
    if unit != "hu" and not values.max() > 0:
        raise InputError(f"{data['path']} has no value above 0, so there is nothing to scan")
    return from_values(values, grid.spacing, unit, data["material"], data["energy"] or 70)


def _scanner(medical: Config, grid: Grid) -> Config:
    width = max(grid.extent[-2:])
    zoom = 1.0 if 150 <= width <= 500 else width / 350
    lengths = ("bin_size", "source_to_axis", "source_to_detector")
    stated = medical | {name: medical[name] * zoom for name in lengths}
    if grid.ndim == 2:
        return stated
    size = grid.spacing[-1] * stated["source_to_detector"] / stated["source_to_axis"]
    bins, rows = (math.ceil(1.5 * length / grid.spacing[-1]) for length in (width, grid.extent[0]))
    return stated | {"kind": "cone", "angles": 360, "bin_size": size, "bins": bins, "rows": rows}
