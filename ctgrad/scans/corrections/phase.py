"""Phase fringes, in a scan with a coherent beam. They are retrieved only on request."""

import math

from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.physics.phase import REACH, blur_length, paganin
from ctgrad.scans.corrections.base import Block, Correction, Finding

_AT_ONCE = 1 << 20  # readings


class Phase(Correction):
    key, default = "data.delta_beta", False

    def detect(self) -> Finding:
        sample, keys = self.sample, self.sample.keys
        if keys["data.distance"] is None or keys["data.energy"] is None:
            raise InputError("data.delta_beta needs data.distance in mm and data.energy in keV")
        beam = sample.beam
        sizes = beam.resolution()
        zoom = beam.to_vectors()[0, 2].norm().item() / sizes[0]
        distance = number("data.distance", keys["data.distance"], positive=True) / zoom
        optics = distance, keys["data.energy"], self.asked
        bins = blur_length(*optics) / sizes[0]
        if bins < 0.05:
            return self.doubt(
                f"phase retrieval would reach over {bins:.2g} bins, so it is left out. Check "
                "geometry.bin_size and data.distance, which are in mm"
            )
        evidence = f"retrieved the phase with Paganin's filter, which reaches over {bins:.3g} bins"
        return self.found(self.asked, evidence, ((sizes[-1], sizes[0]), *optics))

    def reach(self, finding: Finding) -> int:
        (row, _), *optics = finding.measured
        return math.ceil(REACH * blur_length(*optics) / row) if self.sample.volume else 0

    def apply(self, finding: Finding, block: Block) -> Tensor:
        for views in block.y.split(_AT_ONCE // block.y[0].numel() + 1):
            frames = views if self.sample.volume else views[:, :, None]
            frames.copy_(paganin(frames, *finding.measured))
        return block.y
