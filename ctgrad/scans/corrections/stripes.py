"""Stripes, which become ring artifacts.

A stripe is consistent with a ring in the object, so it needs other evidence. A tube or a pin on the
axis has its mirror image across the axis, and any other part of the object moves.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.lines import in_chunks, quantiles, running_max, running_median
from ctgrad.scans.corrections.lone_stripes import has_mirror, remove_lone_stripes
from ctgrad.scans.corrections.sample import as_slice
from ctgrad.scans.scanner import build_beam

_WIDTHS = 11, 5, 21, 41  # bins of the sorting filter. `true` takes the first.
_RANKS = 32  # of the sorted readings, that are compared
_THIRD = 0.385  # three tenths of standard normal noise are smaller than this


class Stripes(Correction):
    key = "data.stripes"
    needs_all_views = True

    def detect(self) -> Finding | None:
        y, value = (
            self.sample.y.nan_to_num(0, 0, 0),
            _WIDTHS[0] if self.asked is True else self.asked,
        )
        axes = self._axes(y)
        if value == "auto":
            if len(y) < 16 or y.shape[2] < 32 or self._holds_a_plane_still():
                return None
            value = self._width(y) if self._widespread(y) else "isolated"
            if value == "isolated" and not remove_lone_stripes(y, axes[as_slice(self.sample.rows)]):
                return None
        if value == "isolated":
            return self.found(value, "removed stripes that stand alone", axes)
        return self.found(value, "removed stripes", axes)

    def apply(self, finding: Finding, block: Block) -> Tensor:
        axes = finding.measured[as_slice(block.rows)].to(block.y.device)
        for rows in in_chunks(block.y):
            y = block.y[:, rows]
            remove_lone_stripes(y, axes[rows])
            if finding.value != "isolated":
                y -= _by_sorting(y, finding.value, axes[rows])
        return block.y

    def _axes(self, y: Tensor) -> Tensor:
        """For each row, the bin of the axis; or where it may be, from the centre of mass."""
        own, (_, height, bins) = self.sample.geometry, self.sample.scan.shape
        if not isinstance(own.get("center"), float | int):
            mass = (y - y.amin(2, keepdim=True)).sum(1) + 1e-12
            places = mass @ torch.arange(bins).to(y) / mass.sum(1)
            return torch.tensor([places.mean(), places[[0, -1]].mean(), (bins - 1) / 2]).expand(
                height, 3
            )
        aspect = (own.get("row_size") or own.get("bin_size", 1.0)) / own.get("bin_size", 1.0)
        heights = torch.arange(height)[:, None] - (own.get("center_row") or (height - 1) / 2)
        return own["center"] + heights * aspect * math.tan(
            own.get("undone_roll") or own.get("roll") or 0
        )

    def _holds_a_plane_still(self) -> bool:
        """Whether the rays to a corner pixel meet in one point, as in some laminographies."""
        if self.sample.geometry.get("kind") != "vectors" or self.sample.geometry["parallel"]:
            return False
        beam = build_beam(self.sample.geometry, self.sample.volume)
        source, middle, across = beam.to_vectors().double().unbind(1)[:3]
        rays = torch.nn.functional.normalize(middle + across * beam.shape[-1] / 2 - source, dim=1)
        normal = torch.eye(rays.shape[1]) - rays[:, :, None] * rays[:, None]
        point = torch.linalg.pinv(normal.sum(0)) @ (normal @ source[..., None]).sum(0)
        return bool(
            (normal @ (point - source[..., None])).norm(dim=1).mean() < 2 * beam.resolution()[0]
        )

    def _width(self, y: Tensor) -> int:
        """That with the least error by Stein's estimate, for offsets that are independent."""
        ranked = quantiles(y, _RANKS)
        noise = noise_level(ranked.mean(0))

        def risk(width: int) -> float:
            excess = ranked - running_median(ranked, width)
            removed = excess.median(0).values.clamp(-5 * noise, 5 * noise)
            return float(removed.square().mean() + 2 * noise**2 * (excess == 0).float().mean())

        return min(_WIDTHS, key=risk)

    def _widespread(self, y: Tensor) -> bool:
        """Whether most bins are off from their neighbours by an amount that lasts through the scan.

        The halves of the scan then agree on the offsets, which noise does not. Line integrals may
        be simulated or cleaned already, so they need stripes beyond doubt.
        """
        measured = self.sample.measured
        scale = (
            abs(self.sample.keys["data.scale"])
            if measured
            else max(float(y.max() - y.min()), 1e-30) / 2
        )
        halves = np.stack([half.median(0).values.numpy() for half in y.chunk(2)]) / scale
        first, second = np.diff(halves, 4)  # blind to the object's slope and curvature
        both = first + second
        parts = np.stack([both, first - second, both - both[..., ::-1]])  # a tube is its own mirror
        of_flats = 2 * math.sqrt(70) * (self._flat_noise(y / scale) if measured else 1e-3)
        level = halves.mean(0)[:, 2:-2]
        for bins in (
            level > -np.inf,
            level > np.median(level),
        ):  # the flats may have evened out air
            if bins.all() or bins.sum() >= 100:
                lasting, passing, uneven = (
                    np.percentile(np.abs(parts[:, bins]), 30, axis=1) / _THIRD
                )
                margin = 1.5 + 16 / (bins.mean() * math.sqrt(bins.sum()))  # a few agree by chance
                if min(lasting, uneven) > max(math.hypot(margin * passing, 2 * of_flats), 6e-3):
                    return True
        return False

    def _flat_noise(self, y: Tensor) -> float:
        """What the noise of the mean flat adds to a bin. That is no fault of the detector."""
        scan, rows, used = self.sample.scan, as_slice(self.sample.rows), self.sample.used()
        if scan.flats is None or used["data.air"] == "none":
            return 0.0
        dark = scan.fields(rows)[1]
        flats = scan.flats.read(rows)[:64] - (0 if dark[0] is None else np.array(dark))
        logs = np.log(np.nan_to_num(flats).clip(1e-30))
        if len(logs) > 1:
            return float(noise_level(np.diff(logs, axis=0))) * math.sqrt(
                (1 + used["data.drift"]) / len(logs) / 2
            )
        of_view = noise_level(y.diff(dim=0), growth=(y[1:].clamp(0, 12) / 2).exp()) / math.sqrt(2)
        return min(
            float(noise_level(logs)), float(of_view)
        )  # no noisier than a view, nor than it is rough


def _by_sorting(y: Tensor, width: int, axes: Tensor) -> Tensor:
    """Sort each bin's readings, and see how far they are from the median across bins.

    Neighbouring bins see nearly the same values in a scan, in another order. This is the sorting
    method of Vo, Atwood and Drakopoulos (Optics Express 26, 2018). Here a stripe is a straight line
    in the reading, since a pin that lingers where it turns stands out in a few ranks only.
    """
    ranked = quantiles(y, _RANKS)
    excess, usual = ranked - running_median(ranked, width), noise_level(ranked.mean(0), 1)[:, None]
    middle = excess.median(0).values
    low, high = (
        half.mean(0) for half in excess.clamp(middle - 2 * usual, middle + 2 * usual).chunk(2)
    )
    dim, dark = (half.mean(0) for half in ranked.chunk(2))
    real = running_max((middle.abs() > 5 * usual) & has_mirror(middle, axes, 1), 3)
    share = ((y - dim) / (dark - dim).clamp_min(4 * usual + 1e-30)).clamp_(0, 1)
    return torch.lerp(low * ~real, high * ~real, share)
