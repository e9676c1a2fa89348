"""Any back end, with the views shared out among ranks. It is named `"<back end>@<Ranks.number>"`.

Every rank holds whole images and whole sinograms, and projects only its own views. Being a back end
like any other, this needs no rules of its own for autograd, vmap or compiling.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ranks import numbered
from ctgrad.kernels.reference import Kernels
from ctgrad.kernels.symmetry import find_lanes


def share_views(vectors: Tensor, layout: Layout, ranks: int) -> list[np.ndarray]:
    """Each rank's views. Those that are turned copies of one another, and so cheap, stay together.

    The groups are dealt out in turn, which also spreads the costly part of a helix evenly.
    """
    for cover in reversed(find_lanes(vectors, layout, torch.float32)):
        dealt = [cover.targets[rank::ranks] for rank in range(ranks)]
        shares = [np.sort(views[views >= 0]) for views in dealt]
        if max(map(len, shares)) <= 1.25 * len(vectors) / ranks:
            break
    return shares


class ShardedKernels(Kernels):
    """Sinograms are gathered from the ranks, and images are summed over them."""

    def __init__(
        self,
        vectors: Tensor,
        layout: Layout,
        device: torch.device,
        local: Callable[..., Kernels],
        group: int,
    ) -> None:
        super().__init__(vectors, layout, device)
        self._ranks = numbered(group)
        rounded = np.round(vectors.numpy(), 4) + 0.0  # processors differ in a sine's last bit
        self._geometry = f"{layout.encode()} {zlib.crc32(rounded.tobytes())}"
        shares = share_views(vectors, layout, self._ranks.size)
        mine, self._most = shares[self._ranks.rank], max(map(len, shares))
        self._mine = torch.from_numpy(mine).to(device)
        self._shares = [torch.from_numpy(share).to(device) for share in shares]
        part = replace(layout, sinogram=(len(mine), *layout.detector))
        self._local = local(vectors[mine], part, device) if len(mine) else None

    def project(self, image: Tensor) -> Tensor:
        return self._to_sinogram("project", image)

    def project_transpose(self, sinogram: Tensor) -> Tensor:
        return self._to_image("project_transpose", sinogram)

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._to_image("backproject", sinogram)

    def backproject_transpose(self, image: Tensor) -> Tensor:
        return self._to_sinogram("backproject_transpose", image)

    def _to_sinogram(self, name: str, image: Tensor) -> Tensor:
        self._ranks.agree(f"{name} {self._geometry}", image)
        mine = image.new_zeros(len(image), self._most, *self.layout.detector)
        if self._local is not None:
            mine[:, : len(self._mine)] = _run(self._local, name, image)
        sinogram = image.new_empty(len(image), *self.layout.sinogram)
        for views, part in zip(self._shares, self._ranks.gather(mine), strict=True):
            sinogram.index_copy_(1, views, part[:, : len(views)])
        return sinogram

    def _to_image(self, name: str, sinogram: Tensor) -> Tensor:
        self._ranks.agree(f"{name} {self._geometry}", sinogram)
        if self._local is None:  # there are more ranks than views
            return self._ranks.add(sinogram.new_zeros(len(sinogram), *self.layout.grid.shape))
        return self._ranks.add(_run(self._local, name, sinogram.index_select(1, self._mine)))


def _run(kernels: Kernels, name: str, source: Tensor) -> Tensor:
    given = source if source.dtype in kernels.dtypes else source.float()
    return getattr(kernels, name)(given).to(source.dtype).contiguous()
