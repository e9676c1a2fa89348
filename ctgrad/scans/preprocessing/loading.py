"""From a scan's readings to line integrals."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count
from ctgrad.scans.preprocessing.automatic import decide
from ctgrad.scans.preprocessing.correction import correct
from ctgrad.scans.preprocessing.defects import remove_stripes
from ctgrad.scans.preprocessing.settings import Preprocessing
from ctgrad.scans.scan import Scan
from ctgrad.scans.selection import adjust_geometry, pick_rows


@dataclass(frozen=True, eq=False)
class Loaded:
    """Line integrals, and how they came about.

    Attributes:
        sinogram: float32 `(views, rows, bins)`.
        stated: the geometry that the file states, adjusted to `sinogram`.
        preprocessing: with every `auto` decided. Passing it again repeats the result.
        notes: what was applied. One that starts with `warning:` needs a look.
    """

    sinogram: Tensor
    stated: dict[str, Any]
    preprocessing: Preprocessing
    notes: list[str]


def load_sinogram(
    scan: Scan,
    preprocessing: Preprocessing = Preprocessing(),  # noqa: B008 (it is frozen)
    rows: slice = slice(None),
    view_step: int = 1,
) -> Loaded:
    """Read some rows of every `view_step`th view, and preprocess them.

    To decide an `auto`, a few views of 3 fixed rows are read as well, so the choice does not depend
    on `rows`. With binning, bins and rows that do not fill a group are dropped from the end.
    """
    view_step = count("data.view_step", view_step)
    binning, bin_rows = preprocessing.binning, preprocessing.bin_rows
    stated = adjust_geometry(scan.stated, scan.shape, rows, view_step, binning, bin_rows)
    picked, merged = pick_rows(rows, scan.shape[1], binning if bin_rows else 1)
    settings, reasons = decide(scan, preprocessing)
    rows = slice(picked.start, picked.stop, picked.step)
    data, (flat, dark) = scan.projections.read(rows, view_step), scan.fields(rows)

    def process(n: int) -> Counter[str]:
        found: Counter[str] = Counter()
        integrals, bad = correct(data[:, n], flat[n], dark[n], settings, found)
        if bad.any():
            raise InputError(_describe_bad(scan, data[:, n], bad, picked[n], view_step))
        width = int(settings.stripes)
        data[:, n] = remove_stripes(integrals, width) if width else integrals
        return found

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        tally = sum(pool.map(process, range(len(picked))), Counter[str]())
    notes = [*reasons, *_applied(scan, settings, tally, data.size)]
    if binning > 1:
        groups = data[..., : data.shape[2] // binning * binning]
        data = groups.reshape(len(data), len(picked) // merged, merged, -1, binning).mean((2, 4))
        notes.append(f"averaged {merged} × {binning} rows × bins into one")
    if view_step > 1:
        notes.append(f"kept {len(data)} of {scan.shape[0]} views")
    return Loaded(torch.from_numpy(data), stated, settings, notes)


def _describe_bad(scan: Scan, readings: np.ndarray, bad: np.ndarray, row: int, step: int) -> str:
    view, column = np.argwhere(bad)[0]
    value = readings[view, column]
    found = "a flat field that is no brighter than the dark one" if np.isfinite(value) else value
    mend = "Set data.dead_pixels=true to fill them in from their neighbours."
    if bad.all(1).any():
        mend = f"All of view {bad.all(1).argmax() * step} is lost there: take it out of the file."
    return (
        f"{scan.projections.stored} has {found} at view {view * step}, row {row}, bin {column} "
        f"(from 0). That row has {bad.sum():,} readings that give NaN or infinity. {mend}"
    )


def _applied(scan: Scan, settings: Preprocessing, tally: Counter[str], size: int) -> list[str]:
    air = {"flats": "the flats", "edges": "the outer bins of each view", "none": ""}.get(
        str(settings.air), f"an air level of {settings.air}"
    )
    if settings.values == "line_integrals":
        subtracted = air and settings.air != "flats"
        notes = ["the values are line integrals" + (f", less {air}" if subtracted else "")]
    else:
        air = f"the flats and {air}" if settings.air == "edges" and scan.flats else air
        steps = ["subtracted the darks"] * (scan.darks is not None and settings.values == "counts")
        steps += [f"divided by {air}"] * bool(air)
        notes = [f"{settings.values}: " + ", ".join([*steps, "took the negative logarithm"])]
    if settings.scale != 1:
        notes.append(f"scaled the line integrals by {settings.scale:g}")
    if tally["filled"]:
        notes.append(f"filled in {tally['filled']:,} dead or hot readings from their neighbours")
    if tally["floored"]:
        warning = "warning: " * (tally["floored"] > 0.01 * size)
        notes.append(f"{warning}{tally['floored']:,} readings of no signal were raised to a floor")
    if settings.stripes:
        notes.append(f"removed stripes with a filter of {settings.stripes} bins")
    return notes
