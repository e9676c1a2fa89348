"""What a correction is, and what it reports."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from ctgrad.scans.corrections.sample import Sample


@dataclass(frozen=True, eq=False)
class Finding:
    """What a check has found in a scan. Printed, it is the line that a run shows.

    Attributes:
        key: the setting, such as `data.stripes`.
        value: what repeats the correction. False if the data are left alone.
        evidence: what was seen and done, in words. Empty if that is not worth a line.
        doubtful: whether it needs a look.
        measured: what the correction works with, such as the shift of each view.

    Example:
        >>> print(ctgrad.scans.Finding("geometry.center", 31.2, "found the axis"))
        found the axis (geometry.center=31.2)
    """

    key: str
    value: Any
    evidence: str = ""
    doubtful: bool = False
    measured: Any = field(default=None, repr=False)

    def __str__(self) -> str:
        if self.doubtful:
            return f"warning: {self.evidence}"
        plain = self.value in (True, False, "auto") or isinstance(self.value, tuple)
        return f"{self.evidence} ({self.key if plain else f'{self.key}={self.value}'})"


class Block(NamedTuple):
    """Some of a scan, on any device."""

    y: Tensor  # (views, rows, bins), with NaN where a reading is lost
    views: np.ndarray  # of the file
    rows: range


class Correction:
    """`detect` looks at the sample. A finding changes the set-up in `amend`, or data in `apply`."""

    key: str  # the user's setting. False turns the correction off.
    default: Any = "auto"
    needs_all_views = False  # a look at a few views then goes without it

    def __init__(self, sample: Sample) -> None:
        self.sample, self.asked = sample, sample.keys.get(self.key, self.default)

    def detect(self) -> Finding | None:
        raise NotImplementedError

    def amend(self, finding: Finding) -> None:
        """Change the sample's scan, views or geometry."""

    def apply(self, finding: Finding, block: Block) -> Tensor:
        """The block's data, corrected. They may be overwritten."""
        return block.y

    def reach(self, finding: Finding) -> int:
        """The rows that `apply` needs on each side of one that it corrects."""
        return 0

    def found(self, value: Any, evidence: str = "", measured: Any = None) -> Finding:
        return Finding(self.key, value, evidence, False, measured)

    def doubt(self, evidence: str) -> Finding:
        """Leave the data alone, and warn."""
        return Finding(self.key, False, evidence, True)
