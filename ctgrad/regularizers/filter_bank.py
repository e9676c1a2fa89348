"""The filters and potentials of a field of experts.

The energy of an image x is `Σ a² φ(K x / a)`, over the filters K and the pixels. φ is a sharp
Huber function less ρ times a wide one, as in Goujon, Neumayer and Unser, "Learning weakly convex
regularizers for convergent image-reconstruction algorithms". So φ″ lies between −ρ and β − ρ.

Each filter is even or odd, and comes with its mirror image. A mirrored image then has the same
energy, and with mirrored borders the bank's norm is that of its frequency response, which is 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctgrad.batching import by_slices
from ctgrad.geometry import Grid
from ctgrad.hardware import untracked

_REACH = 3  # pixels from a filter's middle to its edge
_SIDE = 2 * _REACH + 1
# The first filters are derivatives of a Gaussian: their order, width and count of directions.
_START = (1, 0.6, 2), (1, 1.2, 2), (3, 0.9, 2), (3, 1.3, 2), (2, 0.7, 3), (2, 1.2, 3), (4, 1.0, 2)
_FREQUENCIES, _BETWEEN = 64, 1.02  # at which the response is sampled, and how it may peak between
_UNEVEN = 1.5  # a plane of a volume counts if its pixels are at most this much longer than wide


class Experts(NamedTuple):
    """A bank's values as they are used, each with a batch axis of 1."""

    filters: Tensor  # K
    analysis: Tensor  # K / a, for tiles
    synthesis: Tensor  # K a, likewise
    scales: Tensor  # a
    sharpness: Tensor  # β
    concavity: Tensor  # ρ


class FilterBank(nn.Module):
    """The trainable values, free of constraints. All but the filters are logarithms or logits."""

    parity: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Parameter(torch.stack(list(_first_filters()))[:, None])
        parity = [(-1.0) ** order for order, _, directions in _START for _ in range(directions)]
        self.register_buffer("parity", torch.tensor(parity).reshape(-1, 1, 1, 1), persistent=False)
        self.scales = nn.Parameter(torch.full((len(parity), 1, 1, 1), -1.0))
        self.sharpness, self.concavity = (nn.Parameter(torch.tensor(1.0)) for _ in range(2))
        self.weight = nn.Parameter(torch.tensor(0.0))  # λ over the noise in the gradient
        self.smoothing = nn.Parameter(torch.tensor(0.7))  # the unit of x over the image's noise

    def forward(self, like: Tensor) -> Experts:
        half = self.filters.to(like) + (self.parity * self.filters).to(like).flip(-2, -1)
        half = half - half.mean((-2, -1), keepdim=True)
        filters = torch.cat([half, half.flip(-1)])
        response = torch.view_as_real(torch.fft.rfft2(filters, (_FREQUENCIES, _FREQUENCIES)))
        filters = filters / (_BETWEEN * response.square().sum((0, -1)).max()).sqrt()
        scales, sharpness = self.scales.to(like).exp().repeat(2, 1, 1, 1), self.sharpness.to(like)
        tiled = _tiled(filters / scales), _tiled(filters * scales)
        found = filters, *tiled, scales, 1 + sharpness.exp(), self.concavity.to(like).sigmoid()
        return Experts(*(each[None] for each in found))


def energy(image: Tensor, unit: Tensor, grid: Grid, experts: Experts) -> Tensor:
    """Of each pixel of `image / unit`. Of a volume, it is the mean over its kinds of plane."""
    *_, scales, sharpness, concavity = (each[0] for each in experts)

    def of_slices(slices: Tensor, unit: Tensor) -> Tensor:
        size = _responses(slices, unit, experts).abs().unflatten(1, (4, -1))
        potential = _huber(sharpness * size) / sharpness - concavity * _huber(size)
        tiles = (potential * scales[:, 0].square()).sum(2)
        return functional.pixel_shuffle(tiles, 2)[:, 0, : slices.shape[1], : slices.shape[2]]

    return _over_planes(of_slices, grid, image, unit)


def gradient(image: Tensor, unit: Tensor, weight: Tensor, grid: Grid, experts: Experts) -> Tensor:
    """Of the sum of `weight · unit · energy`."""
    filters, _, synthesis, scales, sharpness, concavity = (each[0] for each in experts)

    def of_slices(slices: Tensor, unit: Tensor, weight: Tensor) -> Tensor:
        t, (height, width) = _responses(slices, unit, experts), slices.shape[1:]
        sharp, wide = functional.hardtanh(sharpness * t), functional.hardtanh(t)
        slopes = torch.addcmul(sharp, wide, -concavity)
        if _is_map(weight) or height % 2 or width % 2:
            slopes, weight = _scaled(slopes, weight.expand_as(slices)), weight.new_ones(())
        tiles = functional.conv_transpose2d(slopes, synthesis).to(slices.dtype)
        return weight * _folded(functional.pixel_shuffle(tiles, 2)[:, 0], (height, width))

    def fused(slices: Tensor, unit: Tensor, weight: Tensor) -> Tensor:
        from ctgrad.kernels.cpu.experts import filtered_slopes

        arrays = _mirrored(slices / unit, False), filters[:, 0], scales[:, 0]
        wide, taps, sizes = (each.detach().numpy() for each in arrays)
        found = filtered_slopes(wide, taps, sizes, sharpness.item(), concavity.item())
        return weight * _folded(torch.from_numpy(found), slices.shape[1:], False)

    plain = image.device.type == "cpu" and all(map(untracked, (image, unit, weight, *experts)))
    fast = plain and not (unit[0].numel() > 1 or weight[0].numel() > 1)
    return _over_planes(fused if fast else of_slices, grid, image, unit, weight)


def _tiled(filters: Tensor) -> Tensor:
    """For images whose tiles of 2 × 2 pixels are channels. Torch is slow with only one channel."""
    shifted = [functional.pad(filters, (j, 1 - j, i, 1 - i)) for i in (0, 1) for j in (0, 1)]
    tiled = functional.pixel_unshuffle(torch.cat(shifted), 2)
    return tiled.contiguous(memory_format=torch.channels_last)


def _responses(slices: Tensor, unit: Tensor, experts: Experts) -> Tensor:
    """K x / (a · unit), in tiles."""
    wide = _mirrored(slices if _is_map(unit) else slices / unit)
    tiles = functional.pixel_unshuffle(wide[:, None], 2)
    found = functional.conv2d(
        tiles.contiguous(memory_format=torch.channels_last), experts.analysis[0]
    )
    return _scaled(found, 1 / unit.expand_as(slices)) if _is_map(unit) else found


def _scaled(responses: Tensor, factor: Tensor) -> Tensor:
    """Times an image, and 0 where the tiles pass it."""
    even = functional.pad(factor, (0, factor.shape[2] % 2, 0, factor.shape[1] % 2))
    tiles = functional.pixel_unshuffle(even[:, None], 2).movedim(1, -1)[..., None]
    return (responses.movedim(1, -1).unflatten(-1, (4, -1)) * tiles).flatten(-2).movedim(-1, 1)


def _over_planes(
    function: Callable[..., Tensor], grid: Grid, image: Tensor, *values: Tensor
) -> Tensor:
    if grid.ndim == 2:
        return by_slices(function, image, *values)
    results = []
    for normal in range(3):
        sides = [step for axis, step in enumerate(grid.spacing) if axis != normal]
        if normal == 0 or (grid.shape[0] > 1 and max(sides) <= _UNEVEN * min(sides)):
            turned = image.movedim(1 + normal, 1)
            stacks = [
                each.movedim(1 + normal, 1).expand(*turned.shape[:2], -1, -1).flatten(0, 1)
                for each in (image, *values)
            ]
            found = by_slices(function, *stacks)
            results.append(found.reshape(turned.shape).movedim(1, 1 + normal))
    return sum(results[1:], results[0]) / len(results)


def _is_map(value: Tensor) -> bool:
    return value.shape[-2:] != (1, 1)


def _huber(size: Tensor) -> Tensor:
    return functional.huber_loss(size, torch.zeros_like(size), reduction="none")


def _mirror(size: int, like: Tensor, even: bool) -> Tensor:
    """The pixel that each one of a line with mirrored borders is. Tiles need an `even` count."""
    index = torch.arange(-_REACH, size + size % 2 * even + _REACH, device=like.device) % (2 * size)
    return torch.minimum(index, 2 * size - 1 - index)


def _mirrored(slices: Tensor, even: bool = True) -> Tensor:
    for axis in (-2, -1):
        slices = slices.index_select(axis, _mirror(slices.shape[axis], slices, even))
    return slices


def _folded(wide: Tensor, shape: Sequence[int], even: bool = True) -> Tensor:
    """The transpose of `_mirrored`."""
    for axis, size in zip((-2, -1), shape, strict=True):
        zeros = torch.zeros_like(wide.narrow(axis, 0, size))
        wide = zeros.index_add(axis, _mirror(size, wide, even), wide)
    return wide


def _first_filters() -> Iterator[Tensor]:
    offsets = torch.arange(_SIDE, dtype=torch.float32) - _REACH
    for order, width, directions in _START:
        bell = (-(offsets**2 + offsets[:, None] ** 2) / (2 * width**2)).exp()
        for turn in range(directions):
            angle = (turn + 0.5) * math.pi / 2 / directions
            t = (offsets * math.cos(angle) + offsets[:, None] * math.sin(angle)) / width
            hermite = (t, t**2 - 1, t**3 - 3 * t, t**4 - 6 * t**2 + 3)[order - 1]
            yield functional.normalize((bell * hermite).flatten(), dim=0).reshape(_SIDE, _SIDE)
