"""A scan with the corrections that it has been found to need so far."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.lines import few
from ctgrad.scans.scan import Scan
from ctgrad.scans.scanner import BEAMS, build_beam

Step = tuple[Correction, Finding]
FEWEST_VIEWS = 32  # that can show a fault of the geometry
_PINNED = 1 << 24  # readings
_ROWS, _BAND = 5, 4  # that stand for the whole detector, and for the plane of the orbit


class Sample:
    """Checks look at a few fixed rows, so that every slab of a scan gets the same corrections.

    Attributes:
        keys: what the user asks for, by names such as `data.stripes`.
        geometry: the fields of the beam, in the file's own views, rows and bins.
        views: those of the file that are kept.
    """

    def __init__(self, scan: Scan, keys: Mapping[str, Any], geometry: Mapping[str, Any]) -> None:
        self.scan, self.keys, self.geometry = scan, keys, dict(geometry)
        self.views = np.arange(scan.shape[0])
        self._found: dict[type, tuple[Correction, Finding | None]] = {}
        self._held: dict[range, tuple[list[Any], Tensor]] = {}
        self._raw: tuple[Scan, Tensor] | None = None
        self._detecting: Correction | None = None

    def check(self, corrections: Iterable[type[Correction]]) -> "Sample":
        changes, seen = 0, dict[type, int]()
        for kind in corrections:
            correction = self._found.setdefault(kind, (kind(self), None))[0]
            if correction.asked is False or seen.get(kind) == changes:
                continue
            self._detecting = correction
            finding, self._detecting = correction.detect(), None
            self._found[kind] = correction, finding
            if finding is not None and finding.value is not False:
                correction.amend(finding)
                changes += 1
            seen[kind] = changes
        self._held, self._raw = {}, None
        return self

    @property
    def findings(self) -> list[Finding]:
        return [each for _, each in self._found.values() if each is not None and each.evidence]

    def finding(self, kind: type[Correction]) -> Finding | None:
        return self._found.get(kind, (None, None))[1]

    def used(self) -> dict[str, Any]:
        """The keys with each `auto` decided. They repeat the corrections, and the warnings."""
        used = {each.key: False if each.asked == "auto" else each.asked for each, _ in self._all()}
        found = [(each, finding) for each, finding in self._all() if finding is not None]
        used |= {each.key: each.asked for each, finding in found if finding.doubtful}
        return used | {f.key: f.value for _, f in found if f.value is not False}

    @property
    def measured(self) -> bool:
        """Whether the readings are intensities."""
        return self.used()["data.values"] != "line_integrals"

    @property
    def rows(self) -> range:
        height = self.scan.shape[1]
        step = max(1, (height - 1 - height // 4 * 2) // (_ROWS - 1))
        return range(height // 4, height - height // 4, step)

    @property
    def readings(self) -> Tensor:
        """Those rows of all views, as the file has them."""
        if self._raw is None or self._raw[0] is not self.scan:
            self._raw = self.scan, self._stored(np.arange(self.scan.shape[0]), self.rows)
        return self._raw[1]

    @property
    def y(self) -> Tensor:
        """Those rows of the kept views, corrected so far. It must not be written to."""
        return self._of_all_views(self.rows)

    @property
    def volume(self) -> bool:
        """Whether the rows are those of one detector."""
        together = self.keys.get("data.bin_rows", True) and self.geometry.get("kind") != "fan"
        return together and self.scan.shape[1] > 1

    @property
    def circular(self) -> bool:
        return self.geometry.get("kind") in BEAMS and not self.geometry.get("pitch")

    @property
    def beam(self) -> Any:
        """Upright, and with the kept views."""
        if self.geometry["kind"] == "vectors":
            return build_beam(self.geometry, self.volume)[self.views]
        own = self.geometry | {"angles": self.geometry["angles"][self.views], "roll": 0.0}
        return build_beam(
            own | ({"center": None} if own.get("center") == "auto" else {}), self.volume
        )

    @property
    def plane(self) -> np.ndarray:
        """The mean of the rows in the plane of the orbit, corrected so far: `(views, bins)`."""
        return self._of_all_views(self._band).double().mean(1).numpy()

    @cached_property
    def _band(self) -> range:
        """Around a cone's central ray, or around the middle, unless those rows are empty."""
        height = self.scan.shape[1]
        at = float(self.beam.center_row) if self.volume else (height - 1) / 2
        rows, contrast = np.array(self.rows), few(self.y).nan_to_num().std((0, 2)).numpy()
        if contrast[np.abs(rows - at).argmin()] < 0.15 * contrast.max():
            at = rows[contrast.argmax()]
        count = min(height, _BAND if height >= 32 else 2)
        first = min(max(round(at - (count - 1) / 2), 0), height - count)
        return range(first, first + count)

    def glance(self, views: np.ndarray, rows: range) -> np.ndarray:
        """Some of the kept views, without the corrections that need all of them."""
        steps = [step for step in self._steps() if not step[0].needs_all_views]
        return self._corrected(steps, self.views[views], rows).nan_to_num_(0, 0, 0).numpy()

    def read(
        self, views: np.ndarray, rows: range, device: Any = None, quick: bool = False
    ) -> Tensor:
        """Line integrals of rising views of the file. Rows beyond the detector repeat its last."""
        steps = [step for step in self._steps() if not (quick and step[0].needs_all_views)]
        y = self._corrected(steps, views, rows, device)
        if not y.sum().isfinite() and not y.isfinite().all():
            raise InputError(self._describe_lost(~y.isfinite().cpu().numpy(), views, rows))
        return y

    @property
    def by_view(self) -> bool:
        """Whether a view is corrected without a look at any other."""
        alone = not any(correction.needs_all_views for correction, _ in self._steps())
        return alone and self.used()["data.air"] != "edges"

    def reach(self) -> int:
        """The rows that are read on each side of those that are asked for."""
        return _reach(self._steps())

    def _all(self) -> list[tuple[Correction, Finding | None]]:
        return list(self._found.values())

    def _steps(self) -> list[Step]:
        """A correction that looks again sees the data as they reach it."""
        steps = []
        for correction, finding in self._all():
            if type(correction).apply is not Correction.apply:
                if correction is self._detecting:
                    break
                if finding is not None and finding.value is not False:
                    steps.append((correction, finding))
        return steps

    def _of_all_views(self, rows: range) -> Tensor:
        """What was held from the last look is carried further, where that can be done."""
        steps = self._steps()
        history: list[Any] = [self.scan, len(self.views), *steps]
        done, y = self._held.get(rows, ([], None))
        if not done and rows == self.rows:
            done, y = history[:2], self.readings[self.views]
        left = history[len(done) :]
        if y is None or done != history[: len(done)] or _reach(left):
            y = self._corrected(steps, self.views, rows)
        elif left:
            y = _applied(left, Block(y.clone(), self.views, rows))
        self._held[rows] = history, y
        return y

    def _corrected(
        self, steps: list[Step], views: np.ndarray, rows: range, device: Any = None
    ) -> Tensor:
        reach, last = _reach(steps), self.scan.shape[1] - 1
        if not reach and rows[0] >= 0 and rows[-1] <= last:
            return _applied(steps, Block(self._stored(views, rows, device), views, rows))
        if rows.step > 2 * reach + 1 and len(rows) > 1:
            return torch.cat(
                [self._corrected(steps, views, range(n, n + 1), device) for n in rows], 1
            )
        wanted = np.clip(rows, 0, last)
        around = range(max(0, wanted[0] - reach), min(last, wanted[-1] + reach) + 1)
        y = _applied(steps, Block(self._stored(views, around, device), views, around))
        return y[:, wanted - around.start]

    def _stored(self, views: np.ndarray, rows: range, device: Any = None) -> Tensor:
        """For a GPU they go through pinned buffers, so that reading overlaps sending."""
        frames, bins = self.scan.projections, self.scan.shape[2]
        if device is None or torch.device(device).type != "cuda":
            return torch.from_numpy(frames.read(as_slice(rows), views)).to(device)
        result, step = (
            torch.empty(len(views), len(rows), bins, device=device),
            _PINNED // (len(rows) * bins) + 1,
        )
        for first in range(0, len(views), step):
            part = torch.from_numpy(frames.read(as_slice(rows), views[first : first + step]))
            result[first : first + step].copy_(part.pin_memory(), non_blocking=True)
        return result

    def _describe_lost(self, lost: np.ndarray, views: np.ndarray, rows: range) -> str:
        view, n, column = np.argwhere(lost)[0]
        lost, row = lost[:, n], min(max(rows[n], 0), self.scan.shape[1] - 1)
        found: Any = self._stored(views[view, None], range(row, row + 1))[0, 0, column].item()
        if np.isfinite(found) and lost.all():
            return (
                f"the open beam reads no more than the dark field in all of row {row}. Check "
                "data.flats, data.darks, data.air and data.values, or leave it out with data.rows."
            )
        found = (
            "a flat field that is no brighter than the dark one" if np.isfinite(found) else found
        )
        mend = "Set data.dead_pixels=true to fill them in from their neighbours."
        if lost.all(1).any():
            whole = views[lost.all(1).argmax()]
            mend = f"All of view {whole} is lost there: add it to data.skip_views."
        return (
            f"{self.scan.projections.stored} has {found} at view {views[view]}, row {row}, bin "
            f"{column} (from 0). That row has {lost.sum():,} readings that give NaN or "
            f"infinity. {mend}"
        )


def as_slice(rows: range) -> slice:
    return slice(rows.start, rows.stop, rows.step)


def _reach(steps: list[Step]) -> int:
    return sum(correction.reach(finding) for correction, finding in steps)


def _applied(steps: list[Step], block: Block) -> Tensor:
    for correction, finding in steps:
        block = block._replace(y=correction.apply(finding, block))
    return block.y
