"""A simulated scan of the user's own images, one for each energy bin."""

import math

import torch

from ctgrad.app.settings import Config, changed
from ctgrad.app.sources import energies
from ctgrad.app.sources.base import Data, Source
from ctgrad.app.sources.image import _LARGEST, ImageSource, _scanner
from ctgrad.app.sources.simulated import PhantomSource
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.geometry.checks import count
from ctgrad.phantoms import Phantom, simulate_bins
from ctgrad.physics import Imperfections
from ctgrad.scans import read_image

_OPACITY = 3.0  # of the thickest row or column, where the images state no pixel size


def image_source(config: Config) -> Source:
    role = config["data"].get("slices_are", "volume")
    check_choice("data.slices_are", role, ("volume", "energies"))
    return BinsSource(config) if role == "energies" else ImageSource(config)


class BinsSource(PhantomSource):
    """Each slice of the file is the attenuation in one bin, so nothing hardens."""

    def describe(self, data: Config) -> tuple[Phantom, Grid, Config]:
        image = read_image(data["path"], data["key"])
        self.images = torch.from_numpy(image.values).clamp_min(0)
        if self.images.ndim != 3 or not self.images.max() > 0:
            raise InputError(
                "data.slices_are=energies needs a stack or a folder of images with values above 0; "
                f"{data['path']} has shape {tuple(self.images.shape)} and a largest value of "
                f"{self.images.max():g}"
            )
        if data["unit"] not in ("auto", "attenuation") or image.unit == "hu" or data["implants"]:
            raise InputError("energy bins must be attenuation in 1/mm, and take no data.implants")
        self.notes += image.notes
        self.energies, spacing = len(self.images), data["spacing"] or image.spacing
        if spacing is None:
            spacing = _OPACITY / max(self.images.sum(axis).max().item() for axis in (1, 2))
            self.notes.append(
                f"the file states no pixel size, so it is taken to be {spacing:.3g} mm, which lets "
                "enough photons through: data.spacing sets it"
            )
        spacing = spacing[-2:] if isinstance(spacing, list | tuple) else spacing
        self.own = Grid(self.images.shape[1:], spacing)
        shrink = max(1.0, max(self.own.shape) / _LARGEST[2])
        shape = [math.ceil(n / shrink - 1e-9) for n in self.own.shape]
        grid = Grid(shape, [step * shrink for step in self.own.spacing])
        self.config = changed(self.config, {"data.spacing": list(self.own.spacing)})
        return Phantom(), grid, _scanner(data["scanner"], grid)

    def load(self, slices: range, device: torch.device) -> list[Data]:
        data, seed = self.config["data"], count("seed", self.config["seed"], least=0)
        if self.imperfections != Imperfections():
            raise InputError("scatter, a bowtie and blur need a spectrum, which these images lack")
        scan = self.beam, self.grid, self.noise, energies.shares(data, self.energies)
        sinogram, reference = simulate_bins(
            self.images,
            self.own.spacing,
            *scan,
            oversample=data["oversample"],
            seed=seed,
            device=device,
        )
        weights = energies.weights(sinogram, self.noise, data, self.energies)
        return [Data(sinogram, weights, reference)]
