"""The non-local Gaussian prior, with weights from a guide image."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.geometry.checks import count
from ctgrad.parameters import Value, Values, readable, total
from ctgrad.regularizers.surrogate import Majorised, Noise, Surrogate

Window = tuple[Any, ...]
_CLEAN = 0.005  # of a typical value: the least noise that a guide is taken to have
_HIDDEN = 1.2  # times the scan's noise: what a given guide is taken to have besides its own


class NonLocalValues(Values):
    weight: Tensor
    strength: Tensor
    bandwidth: Tensor
    guide: Tensor  # over its noise, from `prepare`
    row_weight: Tensor  # β over the sum of each pixel's weights, from `tune`


class NonLocal(Majorised[NonLocalValues]):
    """`β Σⱼ Σₖ wⱼₖ (xⱼ − xₖ)²`, which smooths between pixels that look alike in a guide.

    wⱼₖ is `exp(−d² / h²)`, scaled to add up to 1 over k, where d is the RMS difference between the
    guide's patches about j and k. The weights are worked out again at each use, and never stored.

    Args:
        weight: β. By default it follows the noise in each energy bin.
        strength: multiplies the weight.
        guide: an image in any units, such as an earlier scan. By default FBP of the data.
        joint: make one guide from all energy bins, which has less noise. The solver then takes
            `(..., energy bins, views, bins)`.
        bandwidth: h, as a multiple of the typical d between neighbours, which is the guide's noise.
        reach: the furthest k along each axis, in pixels. By default 2 in 2D and 1 in 3D.
        patch: a patch's radius in pixels.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = A(torch.rand(3, 32, 32))  # three energy bins
        >>> ctgrad.SQS(ctgrad.NonLocal(joint=True), iterations=2)(y, A).shape
        torch.Size([3, 32, 32])
    """

    gain = 1.2  # β as a multiple of the data term's curvature
    share = 0.5
    guide: Tensor | None

    def __init__(
        self,
        weight: Value | None = None,
        strength: Value = 1.0,
        guide: Tensor | None = None,
        joint: bool = False,
        bandwidth: Value = 1.5,
        reach: int | None = None,
        patch: int = 1,
    ) -> None:
        super().__init__()
        self.declare("at least 0", weight=weight, strength=strength)
        self.declare("above 0", bandwidth=bandwidth)
        self.reach = None if reach is None else count("reach", reach)
        self.patch, self.joins_bins = count("patch", patch, least=0), joint
        if not isinstance(guide, Tensor | None):
            raise InputError(f"guide must be a tensor, not {type(guide).__name__}")
        if guide is not None and readable(guide) and not guide.isfinite().all():
            raise InputError("the guide has values that are NaN or infinite")
        if isinstance(guide, nn.Parameter):
            self.guide = guide
        else:
            self.register_buffer("guide", guide)

    def prepare(
        self, values: NonLocalValues, image: Tensor, grid: Grid, noise: Noise
    ) -> NonLocalValues:
        if self.guide is None:
            joined = (image / noise.in_image).mean(1, keepdim=True) if self.joins_bins else image
            guide, variance = self._normalised(joined, grid)
        else:  # however clean the guide, what the scan's noise hides is not worth keeping
            guide, variance = self._normalised(_fitted(self.guide.to(image), image, grid), grid)
            hidden = self._normalised(image, grid)[1]
            hidden = hidden.mean(1, keepdim=True) if image.ndim > grid.ndim + 1 else hidden
            variance = variance + _HIDDEN**2 * hidden
        return values.replace(guide=guide / variance.sqrt())

    def tune(self, values: NonLocalValues, grid: Grid, noise: Noise) -> NonLocalValues:
        values = values.fill(weight=self.gain * noise.in_gradient / noise.in_image)
        sums = torch.ones_like(values.guide / values.bandwidth)
        for here, there, alike in self._pairs(grid, values):
            sums = sums + _placed(alike, here, grid) + _placed(alike, there, grid)
        return values.replace(row_weight=values.weight * values.strength / sums)

    def cost(self, image: Tensor, grid: Grid, values: NonLocalValues) -> Tensor:
        cost = image.new_zeros(len(image))
        for here, there, alike in self._pairs(grid, values):
            bond = alike * (values.row_weight[here] + values.row_weight[there])
            cost = cost + total(bond * (image[here] - image[there]).square())
        return cost

    def surrogate(self, image: Tensor, grid: Grid, values: NonLocalValues) -> Surrogate:
        gradient = curvature = torch.zeros_like(image)
        for here, there, alike in self._pairs(grid, values):
            bond = alike * (values.row_weight[here] + values.row_weight[there])  # β (wⱼₖ + wₖⱼ)
            term = bond * (image[here] - image[there])
            gradient = gradient + _placed(term, here, grid) - _placed(term, there, grid)
            curvature = curvature + _placed(bond, here, grid) + _placed(bond, there, grid)
        return Surrogate(2 * gradient, 4 * curvature)

    def _normalised(self, image: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
        """The image with a typical value of 1, and the typical d² between its neighbours."""
        axes, tiny = tuple(range(-grid.ndim, 0)), torch.finfo(image.dtype).tiny ** 0.5
        power, size = image.square().mean(axes, True), image.abs().mean(axes, True)
        image = image * (size / power.clamp_min(tiny))
        apart = self._mean((image - image.roll(2, -1)).square(), grid) + _CLEAN**2
        return image, apart.log().mean(axes, True).exp()

    def _pairs(self, grid: Grid, values: NonLocalValues) -> Iterator[tuple[Window, Window, Tensor]]:
        """For each offset but not its opposite: the pixels j, their k, and `exp(−d² / h²)`."""
        reach = self.reach or 4 - grid.ndim
        width = values.bandwidth.square()
        if math.prod(width.shape[-grid.ndim :]) > 1:
            raise InputError("NonLocal's bandwidth takes one value for each item or bin, not a map")
        ranges = [range(-min(reach, n - 1), min(reach, n - 1) + 1) for n in grid.shape]
        for offset in itertools.product(*ranges):
            if offset > (0,) * grid.ndim:
                here, there = (_window(offset, sign, grid) for sign in (-1, 1))
                apart = self._mean((values.guide[here] - values.guide[there]).square(), grid)
                yield here, there, (-apart / width).clamp_min(-40).exp()

    def _mean(self, x: Tensor, grid: Grid) -> Tensor:
        """Over each patch, with the border repeated."""
        side = 2 * self.patch + 1
        for dim in range(-grid.ndim, 0):
            first, last = ([x.narrow(dim, end, 1)] * self.patch for end in (0, -1))
            wide = torch.cat([*first, x, *last], dim)
            parts = [wide.narrow(dim, start, x.shape[dim]) for start in range(side)]
            x = sum(parts[1:], parts[0])
        return x / side**grid.ndim


def _window(offset: tuple[int, ...], sign: int, grid: Grid) -> Window:
    steps = zip(offset, grid.shape, strict=True)
    return (..., *(slice(max(sign * step, 0), n + min(sign * step, 0)) for step, n in steps))


def _placed(x: Tensor, window: Window, grid: Grid) -> Tensor:
    """An image that is `x` in the window and 0 elsewhere."""
    margins = [(part.start, n - part.stop) for part, n in zip(window[1:], grid.shape, strict=True)]
    return nn.functional.pad(x, [side for pair in reversed(margins) for side in pair])


def _fitted(guide: Tensor, image: Tensor, grid: Grid) -> Tensor:
    """The user's guide with the image's axes."""
    given, own = tuple(guide.shape), image.ndim - 1
    guide = guide[(None,) * max(0, own - guide.ndim)]
    guide = guide.reshape(-1, *guide.shape[-own:])
    fits = all(n in (1, m) for n, m in zip(guide.shape, image.shape, strict=True))
    if given[-grid.ndim :] != grid.shape or not fits:
        raise InputError(
            f"the guide has shape {given}. It needs {grid.shape}, or the shape of the result."
        )
    return guide
