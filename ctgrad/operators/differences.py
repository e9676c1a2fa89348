"""Finite differences. A field has its components on the axis just before the image's own."""

import math
from collections.abc import Sequence
from itertools import combinations

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError


class _Differences(nn.Module):
    """Forward differences along each axis, scaled so that the finest axis has a step of 1."""

    def __init__(self, spacing: Sequence[float] = (1.0, 1.0), periodic: bool = False) -> None:
        super().__init__()
        if not len(spacing) or min(spacing) <= 0:
            raise InputError(f"spacing needs one number above 0 for each axis; got {spacing!r}")
        self.scales = tuple(min(spacing) / step for step in spacing)
        self.ndim, self.periodic = len(spacing), periodic

    def norm(self) -> float:
        """An upper bound on the operator's norm."""
        return 2 * math.sqrt(sum(scale**2 for scale in self.scales))

    def symbols(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """What each periodic difference multiplies the `rfftn` of an image by."""
        parts = [torch.arange(size, dtype=like.dtype, device=like.device) / size for size in shape]
        parts[-1] = parts[-1][: shape[-1] // 2 + 1]
        turns = torch.meshgrid(*parts, indexing="ij")
        phases = [torch.polar(torch.ones_like(turn), 2 * math.pi * turn) for turn in turns]
        return torch.stack([s * (phase - 1) for s, phase in zip(self.scales, phases, strict=True)])

    def _difference(self, x: Tensor, axis: int) -> Tensor:
        dim = axis - self.ndim
        beyond = x.narrow(dim, 0 if self.periodic else -1, 1)
        return self._scaled(torch.diff(x, dim=dim, append=beyond), axis)

    def _transpose(self, p: Tensor, axis: int) -> Tensor:
        dim = axis - self.ndim
        inner, last = p.split([p.shape[dim] - 1, 1], dim)
        last = last if self.periodic else torch.zeros_like(last)
        before, here = torch.cat([last, inner], dim), torch.cat([inner, last], dim)
        return self._scaled(before - here, axis)

    def _scaled(self, x: Tensor, axis: int) -> Tensor:
        return x if self.scales[axis] == 1 else x * self.scales[axis]


class Gradient(_Differences):
    """`(..., H, W)` to `(..., 2, H, W)`, and likewise for volumes. `T` is minus the divergence.

    Args:
        spacing: one step for each axis; only their ratios count.
        periodic: the last difference wraps around, where otherwise it is zero.
    """

    def forward(self, image: Tensor) -> Tensor:
        parts = [self._difference(image, axis) for axis in range(self.ndim)]
        return torch.stack(parts, -self.ndim - 1)

    def T(self, field: Tensor) -> Tensor:
        parts = [self._transpose(p, axis) for axis, p in enumerate(field.unbind(-self.ndim - 1))]
        return sum(parts[1:], parts[0])


class SymmetrisedGradient(_Differences):
    """ℰ(v) = (∇v + ∇vᵀ) / 2 of a vector field: 3 components in 2D and 6 in 3D, diagonal first.

    Each off-diagonal entry is stored once, times √2, so that the Euclidean norm of the components
    is the matrix's Frobenius norm. Differences are backward, the transposes of `Gradient`'s, which
    centres ℰ(∇u) on the pixel.
    """

    def forward(self, field: Tensor) -> Tensor:
        v = field.unbind(-self.ndim - 1)
        parts = [-self._transpose(v[axis], axis) for axis in range(self.ndim)]
        for i, j in combinations(range(self.ndim), 2):
            parts.append((self._transpose(v[i], j) + self._transpose(v[j], i)) * -math.sqrt(0.5))
        return torch.stack(parts, -self.ndim - 1)

    def T(self, entries: Tensor) -> Tensor:
        s = entries.unbind(-self.ndim - 1)
        parts = [self._difference(s[axis], axis) for axis in range(self.ndim)]
        for (i, j), entry in zip(combinations(range(self.ndim), 2), s[self.ndim :], strict=True):
            parts[i] = parts[i].add(self._difference(entry, j), alpha=math.sqrt(0.5))
            parts[j] = parts[j].add(self._difference(entry, i), alpha=math.sqrt(0.5))
        return -torch.stack(parts, -self.ndim - 1)
