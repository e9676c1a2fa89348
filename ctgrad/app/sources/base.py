"""What a run asks of its data."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.app.settings import Config
from ctgrad.geometry import Beam, Grid


class Data(NamedTuple):
    """One problem. Energy bins, if there are any, are the first axis of all but `metal`."""

    sinogram: Tensor
    weights: Tensor | None = None
    reference: Tensor | None = None
    water: Tensor | None = None  # its attenuation in 1/mm, which sets the HU scale
    metal: Tensor | None = None  # how much of each pixel is implant
    original: Tensor | None = None  # the image to correct, if `sinogram` is only its projection


class Source:
    """Data whose geometry is known, and whose numbers are read or simulated when asked for.

    Attributes:
        config: with the automatic choices about the data, the geometry and the grid filled in.
        notes: what was found and applied. One that starts with `warning:` needs a look.
        slices: the number of independent problems. Above 1 they are a stack.
        slice_spacing: the distance in mm between those of a stack.
        energies: the number of energy bins; 0 if there is no such axis.
        larger: a grid around `grid` that also holds what the rays cross beyond it, if one is
            needed.
    """

    config: Config
    beam: Beam
    grid: Grid
    notes: list[str]
    slices = 1
    slice_spacing = 1.0
    energies = 0
    larger: Grid | None = None

    @property
    def support(self) -> Grid:
        """What a solver works on. The result is its middle, which is `grid`."""
        return self.larger or self.grid

    @property
    def shown(self) -> int:
        """The slice of a stack that figures show, and that a sweep solves."""
        return self.slices // 2

    def export(self, folder: Path, image: np.ndarray) -> Path | None:
        """Write the result in a form that only this source knows, if there is one."""
        return None

    def load(self, slices: range, device: torch.device) -> list[Data]:
        raise NotImplementedError

    # A volume that goes through in slabs is read by these. A file's reads only what is asked for.

    def load_part(self, views: range, rows: range, scratch: float, device: Any = None) -> Tensor:
        """`scratch` is the bytes that reading may hold besides."""
        return self._whole.sinogram[views.start : views.stop, rows.start : rows.stop].to(device)

    def load_sample(self, step: int, device: torch.device) -> Tensor:
        """Every `step`th view."""
        return self._whole.sinogram[::step].to(device)

    def reference(self) -> Tensor | None:
        return self._whole.reference

    def water(self) -> Tensor | None:
        return self._whole.water

    @functools.cached_property
    def _whole(self) -> Data:
        return self.load(range(1), torch.device("cpu"))[0]
