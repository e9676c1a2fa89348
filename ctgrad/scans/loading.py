"""From a scan's readings to line integrals."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.scans.preprocessing import Preprocessing
from ctgrad.scans.scan import Scan
from ctgrad.scans.selection import adjust_geometry


@dataclass(frozen=True, eq=False)
class Loaded:
    sinogram: Tensor
    stated: dict[str, Any]
    preprocessing: Preprocessing
    notes: list[str]


def load_sinogram(
    scan: Scan,
    preprocessing: Preprocessing = Preprocessing(),  # noqa: B008
    rows: slice = slice(None),
    view_step: int = 1,
) -> Loaded:
    settings = Preprocessing("line_integrals", "none", False, False)
    if preprocessing not in (Preprocessing(), settings):
        raise InputError("only line integrals without preprocessing are read")
    stated = adjust_geometry(scan.stated, scan.shape, rows, view_step)
    data = torch.from_numpy(scan.projections.read(rows, view_step))
    return Loaded(data, stated, replace(settings), [])
