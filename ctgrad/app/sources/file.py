"""A measured scan."""

import re
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import torch

from ctgrad.analytic.truncation import extrapolate, padding, reaches, truncated_sides, widened
from ctgrad.app.settings import Config
from ctgrad.app.sources import energies, extent, scanner
from ctgrad.app.sources.base import Data, Source
from ctgrad.app.sources.checks import calibrate, switch
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.checks import count, number
from ctgrad.operators.slabs import Shadows, cropped
from ctgrad.scans import (
    Preprocessing,
    adjust_geometry,
    load_sinogram,
    open_scan,
    read_image,
)
from ctgrad.scans.calibration.orientation import lies_on_its_side, on_its_side
from ctgrad.scans.preprocessing.automatic import decide
from ctgrad.scans.preprocessing.loading import aligned_integrals, binned
from ctgrad.scans.resampling import Alignment
from ctgrad.scans.selection import pick_rows

_OPENING = ("key", "layout", "shape", "dtype", "offset", "flats", "darks")
_ROLES = ("auto", "slices", "volume", "energies")
_ADDED = ("skip_views", "exposure", "zingers", "drift", "hardening")  # off in earlier configs
_PROBED = 32  # views that show whether the object passes the panel's ends


class FileSource(Source):
    """The keys describe the scan as the file holds it, before rows, views or bins are picked."""

    def __init__(self, config: Config) -> None:
        data, keys = config["data"], config["geometry"]
        self.notes, self._step = [], count("data.view_step", data["view_step"])
        if config["noise"]["class"] is not None:
            self.notes.append("warning: noise= is for simulated scans, so none is added here")
        merged, used = self._open(data, keys)
        height, self._alignment = self._scan.shape[1], Alignment()
        self._kept = self._settings.kept_views(self._scan.shape[0])
        self._views = self._settings.kept_views(self._scan.shape[0], self._step)
        if merged["kind"] != "vectors":
            together = height > 1 and self._settings.bin_rows and merged["kind"] != "fan"
            checks, merged, found = calibrate(self._scan, self._settings, merged, config, together)
            self._alignment, used = checks.alignment, used | found
            self._settle_stripes(data["stripes"], merged)
        self._role = _role(data["rows_are"], merged, height)
        binning = self._settings.binning if self._settings.bin_rows else 1
        self._rows, self._together = pick_rows(_rows(data["rows"]), height, binning)
        planes = len(self._rows) // self._together
        self.slices = planes if self._role == "slices" else 1
        self.energies = planes if self._role == "energies" else 0
        if data.get("edges") is not None and not self.energies:
            raise InputError("data.edges describes energy bins: add data.rows_are=energies")
        energies.checked(data, self.energies)
        middle = self._part(range(planes)[max(0, planes // 2 - 2) : planes // 2 + 2])
        rows = slice(middle.start, middle.stop, middle.step)
        self.notes += load_sinogram(self._scan, self._settings, rows, self._step).notes
        self.notes += checks.notes if merged["kind"] != "vectors" else []
        self.beam = self._beam(merged, planes)
        self.grid = scanner.build_grid(config["grid"], self._default_grid(data["rows"] is not None))
        pitch = merged.get("row_size") or merged.get("bin_size", 1.0)
        pitch *= self._together * self._rows.step
        zoom = self.beam.resolution()[0] / (merged.get("bin_size", 1.0) * self._settings.binning)
        self.slice_spacing, self._pads = pitch * zoom, (0, 0)
        if self._role == "volume":
            self._keep_rows_that_see_the_grid()
        if (asked := switch(data, "truncated")) and merged["kind"] != "vectors":
            self._make_room(config, asked is True)
        self._reference, self._water = self._read_reference(data["reference"]), None
        if data["water"] is not None:
            self._water = torch.tensor(number("data.water", data["water"], positive=True))
        used |= {name: value for name, value in asdict(self._settings).items() if name in data}
        self.config = config | {
            "data": data | {k: list(v) if isinstance(v, tuple) else v for k, v in used.items()},
            "geometry": scanner.filled_geometry(keys, merged),
            "grid": scanner.filled_grid(self.grid),
        }
        self.config["data"]["rows_are"] = self._role

    def load(self, slices: range, device: torch.device) -> list[Data]:
        whole = range(len(self._rows) // self._together)
        sinogram = self._read(slices if self._role == "slices" else whole).to(device)
        if self._role != "volume":
            sinogram = sinogram.movedim(1, 0)
        sinograms = sinogram if self._role == "slices" else [sinogram]
        references = [None if self._reference is None else self._reference[n] for n in slices]
        pairs = zip(sinograms, references, strict=True)
        return [Data(each, None, reference, self._water) for each, reference in pairs]

    def load_part(self, views: range, rows: range, scratch: float) -> torch.Tensor:
        """Preprocessing looks along the views, so all of them are read."""
        plain = self._settings.binning == 1 and self._scan.projections.axes[0] == "views"
        inside = self._rows.start >= 0 and self._rows.stop <= self._scan.shape[1]
        plain = plain and inside and not self._alignment and not any(self._pads)
        if plain and len(views) == self.beam.views:
            return self._read(rows)
        result = torch.empty(len(views), len(rows), self.beam.shape[-1])
        width = max(self._together * self._scan.shape[2], self.beam.shape[-1])
        each = 12 * self.beam.views * width  # bytes, as it is copied
        step = max(1, int(scratch // each))
        for first in range(0, len(rows), step):
            part = self._read(rows[first : first + step])
            result[:, first : first + step] = part[views.start : views.stop]
        return result

    def load_sample(self, step: int, device: torch.device) -> torch.Tensor:
        return self._read(range(self.beam.shape[1]), step).to(device)

    def reference(self) -> torch.Tensor | None:
        return None if self._reference is None else self._reference[0]

    def water(self) -> torch.Tensor | None:
        return self._water

    def _open(self, data: Config, keys: Config) -> tuple[Config, Config]:
        """Set the scan and its preprocessing. Returns the geometry, and a layout that was found."""
        angles = scanner.given_angles(keys, self.notes)
        views = keys.get("angles") if angles is None else len(angles)
        opening: Config = {name: data[name] for name in _OPENING}
        opening["angles_unit"] = keys.get("angles_unit", "auto") if angles is None else "auto"
        options = {
            each.name: data[each.name] for each in fields(Preprocessing) if each.name in data
        }
        options |= {name: False for name in _ADDED if data.get(name) is None}
        settings = Preprocessing(**options, bin_rows=data["rows_are"] != "energies")
        scan, used = open_scan(data["path"], views=views, **opening), dict[str, Any]()
        unstated = all(keys.get(name) is None for name in ("rows", "bins", "center", "pitch"))
        kind = keys.get("kind") or scan.stated.get("kind")
        free = unstated and settings.bin_rows and kind in ("parallel", "cone") and not scan.laid_out
        if free and switch(data, "fix_layout") and lies_on_its_side(scan, settings.values):
            used["layout"] = on_its_side(scan)
            scan = open_scan(data["path"], views=views, **opening | used)
            scan.notes.append(f"the axis runs along the rows: used data.layout={used['layout']}")
        self.notes += scan.notes
        views, height, bins = scan.shape
        for name, size in (("bins", bins), ("rows", height)):
            if keys.get(name) not in (None, size):
                raise InputError(f"geometry.{name} is {keys[name]}, but the scan has {size}")
        stated = {"angles": views, **scan.stated, "bins": bins, "rows": height}
        merged = scanner.merge(keys, stated, angles)
        if "bin_size" not in stated and keys.get("bin_size", 1) is None:
            self.notes.append("no geometry.bin_size is stated, so a bin is taken to be 1 mm")
        self._scan, used["fix_layout"] = scan, False
        self._settings, notes = decide(scan, settings)
        self.notes += notes
        return merged, used

    def _settle_stripes(self, asked: Any, merged: Config) -> None:
        """The axis tells a tube around it from the detector's stripes."""
        center = (self._scan.shape[2] - 1) / 2 if merged.get("center") is None else merged["center"]
        known: Config = {
            name: merged[name] for name in ("bin_size", "row_size", "center_row") if name in merged
        }
        known |= {"center": float(center), "roll": self._alignment.roll or merged.get("roll", 0.0)}
        self._scan = replace(self._scan, stated=self._scan.stated | known)
        if asked == "auto" and self._settings.stripes:
            self._settings = decide(self._scan, replace(self._settings, stripes="auto"))[0]

    def _read(self, planes: range, step: int = 1) -> torch.Tensor:
        """Of every `step`th view. Too few of those would show no stripes and no zingers."""
        settings = (
            replace(self._settings, stripes=False, zingers=False) if step > 1 else self._settings
        )
        views, rows = self._views[::step], self._part(planes)
        moves = self._alignment.of(np.searchsorted(self._kept, views))
        y = aligned_integrals(self._scan, settings, moves, rows, views)
        y = binned(y, self._together, settings.binning)
        return extrapolate(y, vars(self.beam).get("center", 0) - self._pads[0], self._pads)

    def _make_room(self, config: Config, insist: bool) -> None:
        """Pad views that are cut, and find the solver's support."""
        planes, beam = range(len(self._rows) // self._together), self.beam
        step = max(1, beam.views // _PROBED)
        inner = planes[len(planes) // 4 : len(planes) - len(planes) // 4]
        picks = sorted({planes[0], planes[-1], *inner[:: max(1, len(inner) // 3)]})
        y = torch.cat([self._read(range(n, n + 1), step) for n in picks], 1)
        ends = y[:, 0], y[:, -1]
        long = self._role == "volume" and (insist or any(reaches(end, y) for end in ends))
        self._pads = padding(y, beam, (True, True) if insist else truncated_sides(y))
        wide = any(self._pads) or extent.spills(y, beam[::step], self.grid)
        if any(self._pads):
            self.notes.append(
                f"the object is wider than the detector, so the views are continued over "
                f"{max(self._pads)} bins (data.truncated)"
            )
        more = 0
        if long and config["algo"].get("class") == "FBP" and self._rows.step == 1:
            more = extent.rows_for_fdk(beam, self.grid)
        self.beam = widened(beam, self._pads, more)
        if more:
            more *= self._together
            self._rows = range(self._rows.start - more, self._rows.stop + more)
            self._keep_rows_that_see_the_grid(say=False)
            if self._rows.start < 0 or self._rows.stop > self._scan.shape[1]:
                self.notes.append("the object passes the panel, whose outer rows are repeated")
        self.larger, notes = extent.support(config, self.beam, self.grid, wide, long)
        self.notes += notes

    def _default_grid(self, picked: bool) -> Grid:
        """The field of view. Rows that were `picked` from a circular scan get their own slices."""
        grid, beam = self.beam.default_grid(), self.beam
        if not (picked and beam.ndim == 3 and hasattr(beam, "center_row")) or beam.pitch:  # type: ignore[attr-defined]
            return grid
        height = ((beam.shape[1] - 1) / 2 - beam.center_row) * grid.spacing[0]
        return Grid((beam.shape[1], *grid.shape[1:]), grid.spacing, (height, 0, 0))

    def _keep_rows_that_see_the_grid(self, say: bool = True) -> None:
        rows = Shadows(self.beam, self.grid).seeing(0, self.grid.shape[0])[1]
        if 0 < len(rows) < self.beam.shape[1]:
            self.notes += [f"only {len(rows)} of {self.beam.shape[1]} rows see the grid"] * say
            self._rows = self._rows[rows.start * self._together : rows.stop * self._together]
            self.beam = cropped(self.beam, rows)

    def _part(self, planes: range) -> range:
        """The file's rows that make up some planes. They may lie beyond the panel."""
        return self._rows[planes.start * self._together : planes.stop * self._together]

    def _beam(self, merged: Config, planes: int) -> Beam:
        binning, shape = self._settings.binning, self._scan.shape
        if merged["kind"] == "vectors":
            if binning > 1 or (self._role == "volume" and len(self._rows) != shape[1]):
                raise InputError("data.binning and data.rows cannot adjust geometry=vectors")
            beam = scanner.build_beam(merged, self._role == "volume")
            if beam.views != shape[0]:
                raise InputError(f"there are vectors for {beam.views} views of {shape[0]}")
            return beam[self._views]
        rows = slice(self._rows.start, self._rows.stop, self._rows.step)
        adjusted = adjust_geometry(merged, shape, rows, 1, binning, self._settings.bin_rows)
        adjusted |= {"bins": shape[2] // binning, "rows": planes}
        return scanner.build_beam(adjusted, self._role == "volume")[self._views]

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


def _role(given: str, merged: Config, height: int) -> str:
    """What the detector's rows are."""
    check_choice("data.rows_are", given, _ROLES)
    if given != "auto":
        return given
    turned = any(merged.get(name) for name in ("pitch", "roll", "tilt", "yaw"))
    return (
        "volume" if height > 1 and (merged["kind"] in ("cone", "vectors") or turned) else "slices"
    )


def _rows(given: Any) -> slice:
    """One row, or `first:stop` or `first:stop:step` as in Python."""
    parts = re.fullmatch(r"(-?\d*)(:-?\d*)?(:\d*)?", "" if given is None else str(given))
    if parts is None or "-" in (parts[1], (parts[2] or "")[1:]):
        raise InputError(f"data.rows must be a row or a range such as 100:120; got {given!r}")
    first, stop, step = (int(p.lstrip(":")) if p and p != ":" else None for p in parts.groups())
    return (
        slice(first, first + 1 or None)
        if first is not None and not parts[2]
        else slice(first, stop, step)
    )
