"""A measured scan."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctgrad.app.settings import Config, get
from ctgrad.app.sources import energies
from ctgrad.app.sources.base import Data, Source
from ctgrad.app.targets import names_one
from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.migrations import ADDED_CORRECTIONS
from ctgrad.operators.support import support_grid
from ctgrad.scans import prepare, read_image, scanner, write_image
from ctgrad.scans.preparation import data_keys


class FileSource(Source):
    """The keys describe the scan as the file holds it, before rows, views or bins are picked."""

    def __init__(self, config: Config) -> None:
        data, iterative = config["data"], config["algo"].get("class") != "FBP"
        keys = {name: data[name] for name in data_keys() if name in data}
        keys |= {name: False for name in ADDED_CORRECTIONS if data.get(name) is None}
        self.scan = scan = prepare(
            data["path"], config["geometry"], config["grid"], iterative=iterative, **keys
        )
        self.notes = [*scan.notes, *map(str, scan.findings)]
        if config["noise"]["class"] is not None:
            self.notes.append("warning: noise= is for simulated scans, so none is added here")
        self.beam, self.grid, self.slice_spacing = scan.beam, scan.grid, scan.slice_spacing
        self.slices = scan.planes if scan.role == "slices" else 1
        self.energies = scan.planes if scan.role == "energies" else 0
        if data.get("edges") is not None and not self.energies:
            raise InputError("data.edges describes energy bins: add data.rows_are=energies")
        energies.checked(data, self.energies)
        if iterative:
            self._find_support(config)
        self._reference, self._water = self._read_reference(data["reference"]), None
        if data["water"] is None:
            data = data | {"water": scan.sample.scan.settings.get("water")}
        if data["water"] is not None:
            self._water = torch.tensor(number("data.water", data["water"], positive=True))
        used = {
            key.removeprefix("data."): list(value) if isinstance(value, tuple) else value
            for key, value in scan.sample.used().items()
            if key.startswith("data.")
        }
        self.config = config | {
            "data": data | used | {"rows_are": scan.role},
            "geometry": scanner.filled_geometry(config["geometry"], scan.sample.geometry),
            "grid": scanner.filled_grid(self.grid),
        }

    def load(self, slices: range, device: torch.device) -> list[Data]:
        role = self.scan.role
        sinogram = self.scan.read(
            slices if role == "slices" else range(self.scan.planes), device=device
        )
        if role != "volume":
            sinogram = sinogram.movedim(1, 0)
        references = [None if self._reference is None else self._reference[n] for n in slices]
        pairs = zip(sinogram if role == "slices" else [sinogram], references, strict=True)
        return [Data(each, None, reference, self._water) for each, reference in pairs]

    def load_part(
        self, views: range, rows: range, scratch: float, device: Any = None
    ) -> torch.Tensor:
        """All views are read if a correction looks along them."""
        read = views if self.scan.by_view else range(self.beam.views)
        if not self.scan.copied and read == views:
            return self.scan.read(rows, slice(read.start, read.stop), device)
        result = torch.empty(len(views), len(rows), self.beam.shape[-1], device=device)
        width = self.config["data"]["binning"] ** 2 * self.beam.shape[-1]
        step = max(1, int(scratch // (12 * len(read) * width)))  # bytes, as it is copied
        for first in range(0, len(rows), step):
            part = self.scan.read(rows[first : first + step], slice(read.start, read.stop), device)
            result[:, first : first + step] = part[views.start - read.start :][: len(views)]
        return result

    def load_sample(self, step: int, device: torch.device) -> torch.Tensor:
        return self.scan.read(range(self.beam.shape[1]), slice(None, None, step), device)

    def export(self, folder: Path, image: np.ndarray) -> Path | None:
        """Projections that state the attenuation of water give a DICOM series."""
        if not (self.scan.sample.scan.settings.get("water") and self.grid.ndim == image.ndim):
            return None
        path, grid, water = folder / "reconstruction.dcm", self.grid, self.config["data"]["water"]
        write_image(path, image, grid.spacing, center=grid.center, water=water, overwrite=True)
        return path

    def reference(self) -> torch.Tensor | None:
        return None if self._reference is None else self._reference[0]

    def water(self) -> torch.Tensor | None:
        return self._water

    def _find_support(self, config: Config) -> None:
        """The user's own code and outlines know only the result's grid.

        The metal methods take away what lies beside the grid themselves.
        """
        algo = config["algo"]
        wide = self.scan.wide and "metal" not in algo
        if not (wide or self.scan.long):
            return
        if names_one(config["operator"]) or algo.get("_target_") or get(algo, "metal.outline"):
            self.notes.append(
                "warning: the object reaches beyond the grid, whose edge will read too high"
            )
            return
        self.larger = support_grid(self.beam, self.grid, wide, self.scan.long)
        if self.larger == self.grid:
            return
        size = " × ".join(map(str, self.larger.shape))
        self.notes.append(
            f"the object reaches beyond the grid, so the solver works on {size} (data.truncated)"
        )
        if wide and min(self.larger.extent[-2:]) < 0.6 * self.beam.default_grid().extent[-1]:
            self.notes.append(
                "warning: the grid is too small a part of the object, and may read too high"
            )

    def _read_reference(self, path: str | None) -> torch.Tensor | None:
        if path is None:
            return None
        values = torch.from_numpy(read_image(path).values)
        shape = (self.slices, *[self.energies] * bool(self.energies), *self.grid.shape)
        if [n for n in shape if n > 1] != list(values.shape):
            raise InputError(
                f"data.reference has shape {tuple(values.shape)}, and the result will have "
                f"{shape[self.slices == 1 :]}. Set grid.size and grid.spacing to match."
            )
        return values.reshape(shape)
