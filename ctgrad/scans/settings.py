"""The settings that lead from a detector's readings to line integrals."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.checks import count, number


@dataclass(frozen=True)
class Preprocessing:
    """What `load_sinogram` does. The defaults leave clean line integrals exactly as they are.

    Args:
        values: `line_integrals`, `counts`, `transmission` (counts over those of air) or `auto`.
        air: the reading of the open beam: a number; `flats`; `edges`, for the outer bins of each
            view; or `none`. `auto` takes the flats, else what the file states, else the edges. Line
            integrals have it subtracted, and only if it is a number or `edges`.
        dead_pixels: fill in lone readings that are dead or far off. `auto`: unless `values` is
            `line_integrals`.
        stripes: remove stripes, which become ring artifacts: true, false, the odd width in bins of
            the filter, or `isolated` for only those that stand alone. `auto`: as far as they show.
        binning: average this many bins, and as many rows of a 3D beam, into one.
        scale: a factor on the line integrals, for those stored in another unit or sign.
        bin_rows: whether `binning` merges rows too. Turn it off where rows are energy bins.
        skip_views: the views to leave out, counted from 0; or `auto`, for those without beam.
            `Loaded.views` lists the others.
        exposure: bring every view to the exposure of the flats, so that air reads 0. `auto`: if one
            is off, unless `air` is given as a number or as `none`. None is `auto` for intensities
            only.
        zingers: fill in bright spots that are in one frame only. `auto`: unless `values` is
            `line_integrals`.
        drift: interpolate the flats in time. `auto`: if the early ones differ from the late ones.
        hardening: the coefficients c₀, c₁, … of a beam-hardening polynomial Σ cₖ yᵏ in the line
            integrals, or false. `auto`: those that the file states.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=24, bins=32)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(beam) / 50)
        >>> scan = ctgrad.scans.open_scan("scan.npy")
        >>> settings = ctgrad.scans.Preprocessing(binning=2)
        >>> ctgrad.scans.load_sinogram(scan, settings).sinogram.shape
        torch.Size([24, 1, 16])
    """

    values: str = "auto"
    air: str | float = "auto"
    dead_pixels: str | bool = "auto"
    stripes: str | bool | int = "auto"
    binning: int = 1
    scale: float = 1.0
    bin_rows: bool = True
    skip_views: Any = ()
    exposure: str | bool | None = None
    zingers: str | bool = "auto"
    drift: str | bool = "auto"
    hardening: Any = "auto"

    def __post_init__(self) -> None:
        check_choice(
            "data.values", self.values, ("auto", "line_integrals", "counts", "transmission")
        )
        if isinstance(self.air, str):
            check_choice("data.air, unless a number,", self.air, ("auto", "flats", "edges", "none"))
        else:
            number("data.air", self.air, positive=self.values != "line_integrals")
        for name in (
            "dead_pixels",
            "zingers",
            "drift",
            *["exposure"] * (self.exposure is not None),
        ):
            check_switch(f"data.{name}", getattr(self, name))
        if not (isinstance(self.skip_views, str) and self.skip_views == "auto"):
            vars(self)["skip_views"] = _views(self.skip_views)
        if isinstance(self.hardening, list | tuple | np.ndarray) and len(self.hardening) > 1:
            terms = (number("each of data.hardening", term) for term in self.hardening)
            vars(self)["hardening"] = tuple(terms)
        elif self.hardening not in ("auto", False):
            raise InputError(
                "data.hardening must be auto, false or coefficients such as [0,0.75,0.25]; got "
                f"{self.hardening!r}"
            )
        width = self.stripes
        odd = isinstance(width, numbers.Integral) and int(width) >= 3 and int(width) % 2
        if not (odd or width in ("auto", "isolated") or isinstance(width, bool)):
            raise InputError(
                f"data.stripes must be auto, true, false, isolated or an odd width from 3; got "
                f"{width!r}"
            )
        count("data.binning", self.binning)
        if not number("data.scale", self.scale):
            raise InputError("data.scale must not be 0")
        if not isinstance(self.bin_rows, bool):
            raise InputError(f"data.bin_rows must be true or false; got {self.bin_rows!r}")


def check_switch(name: str, value: object) -> None:
    if value != "auto" and not isinstance(value, bool):
        raise InputError(f"{name} must be auto, true or false; got {value!r}")


def _views(given: Any) -> tuple[int, ...]:
    """From a number, a range such as `70:73`, or a list of those."""
    if given is None or given is False:
        return ()
    views: set[int] = set()
    for each in [given] if isinstance(given, str | numbers.Number) else given:
        ends = re.fullmatch(r"(\d{1,7}):(\d{1,7})", each) if isinstance(each, str) else None
        if ends and int(ends[1]) < int(ends[2]):
            views.update(range(int(ends[1]), int(ends[2])))
        elif isinstance(each, numbers.Integral) and not isinstance(each, bool) and int(each) >= 0:
            views.add(int(each))
        else:
            raise InputError(
                "data.skip_views must be auto, false, or views counted from 0, as in [3,70:73]; "
                f"got {each!r}"
            )
    return tuple(sorted(views))
