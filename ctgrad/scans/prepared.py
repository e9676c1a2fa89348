"""A checked scan, with its rows, views and bins picked, and with room for what passes its edges."""

import re
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ctgrad.analytic.truncation import (
    axis_bin,
    extrapolate,
    padding,
    reaches,
    truncated_sides,
    widened,
)
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.checks import count
from ctgrad.operators.projector import Projector
from ctgrad.operators.slabs import Shadows, cropped
from ctgrad.operators.support import cropped_to, support_grid
from ctgrad.scans import extent, scanner
from ctgrad.scans.corrections.base import Finding
from ctgrad.scans.corrections.sample import Sample, as_slice
from ctgrad.scans.selection import (
    adjust_geometry,
    binned,
    every_nth,
    pick_rows,
    picked_vectors,
    picks,
)

_ROLES = ("auto", "slices", "volume", "energies")
_PROBED = 32  # views that show whether the object passes the panel's ends


class Prepared:
    """What `prepare` returns. Its readings stay in the file until they are asked for.

    - `sinogram`: the corrected line integrals. A stack or energy bins add a first axis.
    - `projector`: the `Projector` that goes with them.
    - `beam`: the geometry, as the checks have left it.
    - `grid`: that of the result.
    - `findings`: what was corrected, and what needs a look.
    - `notes`: what was found in the file, and how it is read.

    Args:
        sample, grid, notes, iterative: `prepare` gives them. Call that, and not this class.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=24, bins=32)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(beam) / 50)
        >>> ctgrad.scans.prepare("scan.npy", geometry="parallel").sinogram.shape
        torch.Size([24, 32])
    """

    def __init__(
        self, sample: Sample, grid: dict[str, Any], notes: list[str], iterative: bool
    ) -> None:
        keys, (views, height, _) = sample.keys, sample.scan.shape
        self.sample, self.findings, self._iterative = sample, sample.findings, iterative
        self._binning, self._pads, self._axis = keys["data.binning"], (0, 0), 0.0
        step = count("data.view_step", keys["data.view_step"])
        self._views = every_nth(sample.views, step)
        self.role = _role(keys["data.rows_are"], sample.geometry, height)
        merged = self._binning if keys["data.bin_rows"] else 1
        self._rows, self._merged = pick_rows(_rows(keys["data.rows"]), height, merged)
        self.notes = notes + picks(self._merged, self._binning, len(self._views), step, views)
        self.beam = self._beam()
        self.grid = scanner.build_grid(grid, self._default_grid(keys["data.rows"] is not None))
        size = sample.geometry.get("bin_size", 1.0)
        pitch = (sample.geometry.get("row_size") or size) * self._merged * self._rows.step
        self.slice_spacing = pitch * self.beam.resolution()[0] / (size * self._binning)
        self.wide = self.long = False  # whether rays cross matter beside the grid, and above it
        if self.role == "volume" and (rows := self._keep_rows_that_see_the_grid()):
            self.notes.append(f"only {self.planes} of {rows} rows see the grid")
        if keys["data.truncated"]:
            self._make_room(keys["data.truncated"] is True)

    @cached_property
    def sinogram(self) -> Tensor:
        y = self.read(range(self.planes))
        if self.role == "volume":
            return y
        return (
            y[:, 0] if self.planes == 1 and self.role == "slices" else y.movedim(1, 0).contiguous()
        )

    @cached_property
    def projector(self) -> Projector:
        larger = self._iterative and (self.wide or self.long)
        return Projector(
            self.beam,
            support_grid(self.beam, self.grid, self.wide, self.long) if larger else self.grid,
        )

    def crop(self, image: Tensor) -> Tensor:
        """The part on `grid`, of an image on the projector's grid."""
        return cropped_to(image, self.projector.grid, self.grid)

    @property
    def planes(self) -> int:
        """The rows that are left after picking and binning."""
        return len(self._rows) // self._merged

    @property
    def copied(self) -> bool:
        """Whether `read` holds more than its result."""
        scan = self.sample.scan
        inside = self._rows.start >= 0 and self._rows.stop <= scan.shape[1]
        direct = self._binning == 1 and scan.projections.axes[0] == "views" and inside
        return not direct or any(self._pads) or self.sample.reach() > 0

    @property
    def by_view(self) -> bool:
        """Whether some views read alone are what they are in the whole."""
        return self.sample.by_view and not any(self._pads)

    def read(self, planes: range, views: slice = slice(None), device: Any = None) -> Tensor:
        """Some rows of some views, as `(views, rows, bins)`, corrected on the `device`."""
        rows = self._rows[planes.start * self._merged : planes.stop * self._merged]
        y = self.sample.read(self._views[views], rows, device, quick=(views.step or 1) > 1)
        y = binned(y, self._merged, self._binning)
        return extrapolate(y, self._axis, self._pads)

    def _make_room(self, insist: bool) -> None:
        """Continue views that are cut. For FDK, repeat the outer rows of too short a panel."""
        planes, beam = range(self.planes), self.beam
        step = max(1, beam.views // _PROBED)
        inner = planes[len(planes) // 4 : len(planes) - len(planes) // 4]
        probed = sorted({planes[0], planes[-1], *inner[:: max(1, len(inner) // 3)]})
        y = torch.cat([self.read(range(n, n + 1), slice(None, None, step)) for n in probed], 1)
        self.long = (
            self.role == "volume"
            and not extent.is_slanted(beam)
            and (insist or reaches(y[:, 0], y) or reaches(y[:, -1], y))
        )
        self._axis = axis_bin(beam)
        self._pads = padding(y, beam, (True, True) if insist else truncated_sides(y))
        self.wide = any(self._pads) or extent.spills(y, beam[::step], self.grid)
        if any(self._pads):
            self._note(
                "the object is wider than the detector, so the views are continued over "
                f"{max(self._pads)} bins"
            )
        taller = self.long and not self._iterative and self._rows.step == 1
        more = extent.rows_for_fdk(beam, self.grid) if taller else 0
        self.beam = widened(beam, self._pads, more)
        if more:
            self._rows = range(
                self._rows.start - more * self._merged, self._rows.stop + more * self._merged
            )
            self._keep_rows_that_see_the_grid()
            if self._rows.start < 0 or self._rows.stop > self.sample.scan.shape[1]:
                self._note("the object passes the panel, whose outer rows are repeated")

    def _note(self, evidence: str) -> None:
        self.findings.append(Finding("data.truncated", True, evidence))

    def _default_grid(self, picked: bool) -> Grid:
        """The field of view. Rows that were `picked` from a circular scan get their own slices."""
        grid, own = self.beam.default_grid(), vars(self.beam)
        if "heights" in self.sample.geometry and "vectors" in own:
            low, high = self.sample.geometry["heights"]
            depth = round((high - low) / grid.spacing[0]) or self.planes
            return Grid((depth, *grid.shape[1:]), grid.spacing, (float(low + high) / 2, 0, 0))
        if not (picked and self.beam.ndim == 3 and "center_row" in own) or own["pitch"]:
            return grid
        height = ((self.planes - 1) / 2 - own["center_row"]) * grid.spacing[0]
        return Grid((self.planes, *grid.shape[1:]), grid.spacing, (height, 0, 0))

    def _keep_rows_that_see_the_grid(self) -> int | None:
        """Returns how many there were, if some are dropped."""
        rows, before = Shadows(self.beam, self.grid).seeing(0, self.grid.shape[0])[1], self.planes
        if not 0 < len(rows) < before:
            return None
        self._rows = self._rows[rows.start * self._merged : rows.stop * self._merged]
        self.beam = cropped(self.beam, rows)
        return before

    def _beam(self) -> Beam:
        geometry, shape, volume = (
            self.sample.geometry,
            self.sample.scan.shape,
            self.role == "volume",
        )
        if geometry["kind"] == "vectors":
            beam = scanner.build_beam(geometry, volume)
            if beam.views != shape[0]:
                raise InputError(
                    f"the geometry's vectors or matrices are for {beam.views} views, and the scan "
                    f"has {shape[0]}"
                )
            return picked_vectors(beam, self._rows, self._merged, self._binning)[self._views]
        together = self.sample.keys["data.bin_rows"]
        adjusted = adjust_geometry(
            geometry, shape, as_slice(self._rows), 1, self._binning, together
        )
        adjusted |= {"bins": shape[2] // self._binning, "rows": self.planes}
        return scanner.build_beam(adjusted, volume)[self._views]


def _role(given: str, geometry: dict[str, Any], height: int) -> str:
    """What the detector's rows are."""
    check_choice("data.rows_are", given, _ROLES)
    if given != "auto":
        return given
    turned = any(geometry.get(name) for name in ("pitch", "roll", "tilt", "yaw"))
    return (
        "volume" if height > 1 and (geometry["kind"] in ("cone", "vectors") or turned) else "slices"
    )


def _rows(given: Any) -> slice:
    """A slice, one row, or `first:stop` or `first:stop:step` as in Python."""
    if isinstance(given, slice):
        return given
    parts = re.fullmatch(r"(-?\d*)(:-?\d*)?(:\d*)?", "" if given is None else str(given))
    if parts is None or "-" in (parts[1], (parts[2] or "")[1:]):
        raise InputError(f"data.rows must be a row or a range such as 100:120; got {given!r}")
    first, stop, step = (int(p.lstrip(":")) if p and p != ":" else None for p in parts.groups())
    if first is not None and not parts[2]:
        return slice(first, first + 1 or None)
    return slice(first, stop, step)
