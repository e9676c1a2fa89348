"""All checks of a scan's geometry, in the order in which they depend on each other."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ctgrad.analytic.truncation import truncated_sides
from ctgrad.errors import InputError
from ctgrad.scans.calibration.angles import Found, checked_angles, doubt_arc, shows_turning
from ctgrad.scans.calibration.center import find_center, helix_center
from ctgrad.scans.calibration.opposites import FEWEST_VIEWS, Read, middle_rows
from ctgrad.scans.calibration.order import is_shuffled
from ctgrad.scans.calibration.roll import measure_roll
from ctgrad.scans.calibration.shifts import mass_centres, measure_rises, measure_shifts
from ctgrad.scans.resampling import Alignment

_NOTABLE = 0.25  # bins: an axis that is found nearer than this to the stated one stays there
_SMALL = 1 << 24  # readings of a scan that is quick to read whole


@dataclass
class Calibration:
    """What the views show, in the file's own bins and rows. Each method checks one thing.

    Attributes:
        read: gives the line integrals of some of the beam's views and rows.
        beam: upright, with the rows of the file if it has several that belong together.
        band: the rows that stand for the plane of the orbit.
    """

    read: Read
    beam: Any
    band: range
    height: int
    alignment: Alignment = field(default_factory=Alignment)
    notes: list[str] = field(default_factory=list)
    _by_shifts: float | None = None
    _plane: np.ndarray | None = None

    @property
    def circular(self) -> bool:
        return not vars(self.beam).get("pitch")

    def plane(self) -> np.ndarray:
        """The mean of the band, aligned: `(views, bins)`."""
        if self._plane is None:
            views, bins = np.arange(self.beam.views), self.beam.bins
            rows = self.alignment.needs(self.band, self.height, bins)
            y = torch.from_numpy(self.read(views, rows))
            self._plane = self.alignment.apply(y, rows.start, self.band).double().mean(1).numpy()
        return self._plane

    def align(self, **changes: Any) -> None:
        own = vars(self.beam)
        pivot = {"center": float(own["center"]), "center_row": float(own.get("center_row") or 0)}
        pivot["aspect"] = float((own.get("row_size") or own["bin_size"]) / own["bin_size"])
        self.alignment, self._plane = replace(self.alignment, **pivot, **changes), None

    def check_angles(self, mend: bool, kept: np.ndarray, angles: np.ndarray) -> Found | None:
        """What has changed of the `angles` of all frames. Without `mend`, a fault gets a warning.

        Frames that are not `kept` are filled in for this, so that even steps stay even.
        """
        if not self.circular:
            return None
        with suppress(InputError):  # a scan that cannot be checked may yet be reconstructed
            places = np.interp(np.arange(len(angles)), kept, np.arange(len(kept)))
            low, high, share = places.astype(int), np.ceil(places).astype(int), places[:, None] % 1
            for plane in self._planes():
                y = middle_rows(plane, self.beam)
                y = y[low] * (1 - share) + y[high] * share
                found = checked_angles(y, beam := self.beam.replaced(angles=torch.tensor(angles)))
                if found.faults or shows_turning(y, beam):
                    break
            faults = ", and ".join(found.faults)
            key = "" if found.arc is None else f"geometry.arc_deg={math.degrees(found.arc):.7g}"
            if faults and mend:
                self.beam = self.beam.replaced(angles=torch.from_numpy(found.angles[kept]))
                self.notes.append(f"{faults}: used {key or 'that'} (data.fix_angles)")
                return found
            if faults:
                self.notes.append(f"warning: {faults}. If so, set {key or 'data.fix_angles=true'}")
        return None

    def check_shifts(self, force: bool) -> None:
        if not self.circular or (self.beam.views < FEWEST_VIEWS and not force):
            return
        (views, *_, bins), center = self.beam.shape, self.beam.center
        with suppress(InputError):
            center = find_center(self.plane(), self.beam)
        sums, small = None, views * self.height * bins <= _SMALL
        if self.beam.ndim == 3 and self.height >= 16 and (small or force):
            sums = self._row_sums()
        found = None
        with suppress(InputError):
            y = middle_rows(self.plane(), self.beam)
            found = measure_shifts(y, self.beam.replaced(center=center), force)
        if found and sums is None and self.beam.ndim == 3 and self.height >= 16:
            sums = self._row_sums()
        rises = None if sums is None else measure_rises(sums, self.beam)
        if rises is not None:
            self.align(rises=rises)
            self.notes.append(f"aligned views that moved {rises.std():.2g} rows rms (data.align)")
            found = measure_shifts(self.plane(), self.beam.replaced(center=center), force)
        if found:
            self._by_shifts = found.center
            self.align(shifts=found.across)
            size = found.across.std()
            self.notes.append(f"aligned views that shifted {size:.2g} bins rms (data.align)")

    def check_center(self, insist: bool) -> float | None:
        """The axis, if it is not where the beam has it. With `insist`, wherever it is."""
        stated, center = float(self.beam.center), self._by_shifts
        try:
            if center is None:
                center = self._center()
        except InputError:
            if insist:
                raise
            self.notes.append(f"the views do not show the axis, so it stays at bin {stated:g}")
            return None
        if not insist and (abs(center - stated) <= _NOTABLE or self._is_noise(center, stated)):
            return None
        self.beam = self.beam.replaced(center=round(center, 3))
        self.align()
        return round(center, 3)

    def check_roll(self) -> float:
        """It replaces a roll that the file states, if the two differ."""
        if not self.circular or self.beam.ndim < 3 or self.beam.views < FEWEST_VIEWS:
            return self.alignment.roll

        def steady(views: np.ndarray, rows: range) -> np.ndarray:
            moves, y = self.alignment.of(views), torch.from_numpy(self.read(views, rows))
            moves = Alignment(
                moves.shifts, None if moves.rises is None else moves.rises / rows.step
            )
            return (moves.apply(y, 0, range(len(rows))) if moves else y).numpy()

        roll = measure_roll(steady, self.beam)
        if roll and abs(roll - self.alignment.roll) > math.radians(0.06):
            self.align(roll=math.radians(round(math.degrees(roll), 3)))
            self._by_shifts = None
        return self.alignment.roll

    def doubts(self) -> list[str]:
        """What is still wrong, where nothing else has said so."""
        if not self.circular or any(note.startswith("warning") for note in self.notes):
            return []
        with suppress(InputError):
            y = middle_rows(self.plane(), self.beam)
            if len(y) >= FEWEST_VIEWS and is_shuffled(y, self.beam.angles.numpy()):
                return [
                    "warning: the frames are not in the order of their angles. Give the angle of "
                    "each frame in geometry.angles_file"
                ]
            return doubt_arc(y, self.beam)
        return []

    def _planes(self) -> Iterator[np.ndarray]:
        """The band, and then the mean of rows around it, in case the band shows a plain disc."""
        yield self.plane()
        if self.beam.ndim == 3 and self.height >= 16:
            rows = range(self.height // 4, self.height - self.height // 4, self.height // 16 + 1)
            yield self.read(np.arange(self.beam.views), rows).mean(1)

    def _center(self) -> float:
        if not self.circular:
            return helix_center(self.read, self.beam)
        y, angles = self.plane(), self.beam.angles.numpy()
        limited = np.ptp(angles) * (1 + 2.5 / len(angles)) < math.pi
        found = self._by_mass(_NOTABLE / 4) if limited else None
        return find_center(y, self.beam) if found is None else found

    def _is_noise(self, center: float, stated: float) -> bool:
        """Half a turn has one pair of opposite views, and their noise can move the axis a
        little."""
        found = self._by_mass(_NOTABLE) if abs(center - stated) < 3 * _NOTABLE else None
        return found is not None and abs(found - stated) < min(_NOTABLE, abs(found - center))

    def _by_mass(self, error: float) -> float | None:
        """The axis about which the centre of mass turns, if its standard `error` is no larger."""
        if not self.circular or self.beam.kind != "parallel":
            return None
        y, angles = self.plane(), self.beam.angles.numpy()
        if any(truncated_sides(torch.tensor(y))):
            return None
        waves = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        fit, misfit = np.linalg.lstsq(waves, mass_centres(y)[0], rcond=None)[:2]
        gain = np.linalg.pinv(waves.T @ waves)[0, 0]
        precise = len(misfit) and misfit[0] / len(angles) * gain < error**2
        return float(fit[0]) if precise else None

    def _row_sums(self) -> np.ndarray:
        views, step = (
            np.arange(self.beam.views),
            max(1, _SMALL // self.beam.views // self.beam.bins),
        )
        rows = range(self.height)
        return np.hstack([self.read(views, rows[n : n + step]).sum(2) for n in rows[::step]])
