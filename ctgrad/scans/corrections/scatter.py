"""Scatter, which is removed only on request. It is smooth, so it is worked out on coarse views."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate, max_pool2d

from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.physics.scatter import Scatter as Kernel
from ctgrad.scans.corrections.base import Block, Correction, Finding

_CELLS = 128  # across a coarse view, at most
_USUAL = 0.08  # the kernel's width over the detector's, unless the scan shows it
_AIR = 0.02  # a line integral below this, and its neighbours', is air
_FITTED, _AT_ONCE = 48, 1 << 22  # views; readings
_LEAST_PRIMARY = 0.05  # of a reading
_ROUNDS, _UNEXPLAINED = 12, 0.8  # of the fit; the most of the air's variance that it may leave


class Scatter(Correction):
    key, default = "data.scatter", False

    def detect(self) -> Finding | None:
        if not self.asked:
            return None
        if self.asked not in ("auto", True) and number(self.key, self.asked) < 0:
            raise InputError(
                f"data.scatter must be auto, false or a ratio above 0; got {self.asked}"
            )
        y, aspect = self._coarse()
        step, fit = max(1, len(y) // _FITTED), self.asked == "auto" or self.asked is True
        kernel = _from_halo(y[::step], aspect)
        if kernel is None and fit:
            return self.doubt(
                "the air beside the object does not show how strong the scatter is, so none is "
                "removed. Give data.scatter the ratio of scatter to primary, such as 0.3"
            )
        level = torch.zeros_like(y[:, :1, :1])
        if kernel is not None:
            level = torch.cat([_open_beam(kernel, part, _air(part)) for part in y.split(64)])
        kernel = kernel or Kernel(0, _USUAL * y.shape[-1], aspect)
        some = y.sub_(level)[::step]
        primary = kernel.remove(some)
        behind = ~_air(some) & (primary > 0.1 * primary[primary > _AIR].median())
        if not fit:
            self._match(kernel, some, behind)
        field = torch.cat([kernel.field(kernel.remove(part)) for part in y.split(64)])
        evidence = f"removed scatter of {_ratio(kernel, some, behind):.2g} times the primary beam"
        return self.found(self.asked, evidence, (field, level))

    def apply(self, finding: Finding, block: Block) -> Tensor:
        views = np.searchsorted(self.sample.views, block.views)
        field, level = (each[views].to(block.y) for each in finding.measured)
        (_, height, bins), cells = self.sample.scan.shape, field.shape[1]
        for index, row in enumerate(block.rows):
            at = min(max((row + 0.5) * cells / height - 0.5, 0), cells - 1)
            line = field[:, math.floor(at)].lerp(field[:, math.ceil(at)], at % 1)
            scattered = interpolate(line[:, None], bins, mode="linear")[:, 0]
            block.y[:, index] = _without(scattered, block.y[:, index] - level[:, 0])
        return block.y

    def _coarse(self) -> tuple[Tensor, float]:
        """All kept views, and the height of their cells over the width."""
        sample, (_, height, bins) = self.sample, self.sample.scan.shape
        if height > 1 and not sample.volume:
            raise InputError("data.scatter needs the rows of one detector, not slices or energies")
        steps = sample.beam.to_vectors()[0, 2:].norm(dim=1).tolist()
        cell = steps[0] * max(1, bins / _CELLS)
        size = min(height, math.ceil(height * steps[-1] / cell)), min(bins, _CELLS)
        views = np.arange(len(sample.views))
        parts = np.array_split(views, min(len(views), math.prod(sample.scan.shape) // _AT_ONCE + 1))
        frames = (torch.from_numpy(sample.glance(part, range(height))) for part in parts)
        y = torch.cat([adaptive_avg_pool2d(each.neg_().exp_(), size) for each in frames])
        return y.clamp_min_(1e-12).log_().neg_(), height * steps[-1] / size[0] / cell

    def _match(self, kernel: Kernel, y: Tensor, behind: Tensor) -> None:
        from scipy.optimize import brentq

        def excess(strength: float) -> float:
            kernel.strength.fill_(strength)
            return _ratio(kernel, y, behind) - self.asked

        most = next((each for each in 0.01 * 2.0 ** np.arange(12) if excess(each) > 0), None)
        if most is None:
            raise InputError(f"data.scatter={self.asked} is more than this scan can hold")
        kernel.strength.fill_(brentq(excess, 0, most, rtol=1e-3))


def _ratio(kernel: Kernel, measured: Tensor, behind: Tensor) -> float:
    """The median of scatter over primary, behind the object."""
    y = _without(kernel.field(kernel.remove(measured)), measured)
    return (y - measured)[behind].expm1().median().nan_to_num().item()


def _without(scattered: Tensor, y: Tensor) -> Tensor:
    return y - (1 - scattered * y.exp()).clamp_min(_LEAST_PRIMARY).log()


def _air(y: Tensor) -> Tensor:
    """From each end of a row the glow brightens, up to the object's rim, which it may outshine."""
    smooth = avg_pool2d(y, 3, 1, 1, count_include_pad=False).clamp(max=0)
    glow = torch.maximum(smooth.cummin(-1).values, smooth.flip(-1).cummin(-1).values.flip(-1))
    return max_pool2d(y - glow, 5, 1, 2) < _AIR


def _level(y: Tensor, air: Tensor) -> Tensor:
    """The mean of each view's air, or 0."""
    return (y * air).sum((1, 2), True) / air.sum((1, 2), True).clamp_min(1)


def _open_beam(kernel: Kernel, y: Tensor, air: Tensor) -> Tensor:
    """What air reads in each view without the glow, which may have been taken for exposure."""
    level = torch.zeros_like(y[:, :1, :1])
    for _ in range(3):
        level += _level(kernel.remove(y - level), air)
    return level


def _from_halo(y: Tensor, aspect: float) -> Kernel | None:
    """Air beside the object reads more than air far from it. None unless that is plain to see."""
    from scipy.optimize import minimize_scalar

    primary, measured, air, tried = y, y, _air(y), 0.0
    if air.sum() < 100 or air.all():
        return None
    for _ in range(_ROUNDS):
        fitted = _regression(primary, air, (-measured).exp(), aspect)
        bounds = math.log(0.7), math.log(y.shape[-1] / 3)
        best = minimize_scalar(
            lambda at, f=fitted: f(at)[1], bounds=bounds, options={"xatol": 0.03}
        )
        strength, left = fitted(best.x)
        if strength <= 0:
            return None
        tried += (strength - tried) / 3  # the whole step overshoots, as the glow hides its source
        kernel = Kernel(tried, math.exp(best.x), aspect)
        measured = y - _open_beam(kernel, y, air)
        primary = kernel.remove(measured)
    return Kernel(strength, math.exp(best.x), aspect) if left < _UNEXPLAINED else None


def _regression(
    primary: Tensor, air: Tensor, intensity: Tensor, aspect: float
) -> Callable[[float], tuple[float, float]]:
    """From the logarithm of a width to the best strength, and the share of variance it leaves."""
    seen = (intensity - _level(intensity, air))[air].double()

    def fitted(log_width: float) -> tuple[float, float]:
        halo = Kernel(1.0, math.exp(log_width), aspect).field(primary)
        halo = (halo - _level(halo, air))[air].double()
        strength = (halo @ seen) / (halo @ halo).clamp_min(1e-30)
        left = (seen - strength * halo).square().sum() / seen.square().sum().clamp_min(1e-30)
        return strength.item(), left.item()

    return fitted
