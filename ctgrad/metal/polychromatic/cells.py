"""The rays through metal, sorted into cells within which hardening is close to linear.

The rays of a cell come near the same pieces, and cross about as much metal. Like the masks, this is
done once, on the host, and has no gradient.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ctgrad.metal.finding.search import density_within
from ctgrad.metal.finding.segmentation import MOST_PIECES
from ctgrad.metal.finding.trace import Metal
from ctgrad.metal.host import eagerly, on_host
from ctgrad.metal.polychromatic.hollows import closed, least_excess, lumens
from ctgrad.metal.polychromatic.outline import outline
from ctgrad.metal.regions import bounding_box, grown, lengths_in, sparse_views
from ctgrad.operators.filters import box_blur
from ctgrad.operators.projector import Projector
from ctgrad.parameters import readable
from ctgrad.solvers.tuning.start import rough_image

_BLURS = (1, 5)  # bins on each side, over which the detector and scatter mix in other rays
CELLS = 1024  # at most. Cell 0 holds the rays that are not used.
_LAYERS, _GRAZING_LAYERS = 8, 4  # cells for each set of pieces
_NARROW = 4  # pixels: the radius of the widest gap whose tissue is taken from around it
_USUAL = 100  # rays: no layers are cut that have fewer
_FEWEST = 20  # rays: fewer cannot be fitted, and are discarded


class Cells(NamedTuple):
    """Every field has a batch axis. Lists of rays are padded with ones of cell 0."""

    rays: Tensor  # their positions in the flattened sinogram; padding points just past its end
    cell: Tensor
    alone: Tensor  # the piece that a ray meets, or 0 if it meets several
    length: Tensor  # in mm, inside the first piece that it meets, weighted by the density
    shape: Tensor  # along a last axis: that length, that in other pieces, and blurred copies
    cover: Tensor  # image: how much of each pixel is metal
    density: Tensor  # image: `cover` times the density, over the mean of its piece
    owner: Tensor  # image: the piece that it belongs to
    undecided: Tensor  # image: inside the outline, but not shown as metal
    walled: Tensor  # image: the metal and its narrow gaps, which hardly a ray sees on their own
    lumen: Tensor  # image: the spaces that a wall closes off in the scan's plane, numbered from 1


@torch.no_grad()
def sort_rays(
    y: Tensor, image: Tensor, usable: Tensor, found: Metal, A: Projector, step: int
) -> tuple[Cells, Cells]:
    """The cells of all views, and of every `step`th. They hold `usable` rays only.

    `image` is the smooth FBP of `y`.
    """
    batch = zip(y, image, usable, found.labels, found.background, strict=True)
    items = [eagerly(_sort)(*each, A, step) for each in batch]
    whole = _padded(items, usable[0].numel())
    if step == 1:
        return whole, whole
    few = [eagerly(_thinned)(each, A, step) for each in items]
    return whole, _padded(few, usable[0, ::step].numel())


def _padded(items: list[Cells], size: int) -> Cells:
    rays, *others = zip(*items, strict=True)
    padded = [pad_sequence(list(field), batch_first=True) for field in others]
    return Cells(pad_sequence(list(rays), True, size), *padded)


def _thinned(cells: Cells, A: Projector, step: int) -> Cells:
    if not (readable(cells.cell) and cells.cell.any()):
        return cells
    width = math.prod(A.sinogram_shape[1:])
    view, place = cells.rays // width, cells.rays % width
    kept = view % step == 0
    rays, *others = (each[kept] for each in (view // step * width + place, *cells[1:5]))
    return Cells._make((rays, *others, *cells[5:]))


def _sort(
    y: Tensor, image: Tensor, usable: Tensor, labels: Tensor, background: Tensor, A: Projector,
    view_step: int,
) -> Cells:  # fmt: skip
    cover, density = y.new_zeros(2, *labels.shape)
    owner = torch.zeros_like(labels, dtype=torch.long)
    undecided = owner > 0
    if not (readable(y) and labels.any()):
        none, shape = owner.new_zeros(1), y.new_zeros(1, 3 + len(_BLURS))
        images = cover, density, owner, undecided, owner > 0, owner
        return Cells(none + usable.numel(), none, none, shape[:, 0], shape, *images)
    step, pieces = min(A.grid.spacing), range(1, int(labels.max()) + 1)
    views, sparse = sparse_views(y, A)
    contrast = density_within(views, labels > 0, sparse, background.item()) / background.item()
    if A.grid.ndim == 3:  # where a misaligned scanner makes the fit lose parts, FBP has them
        contrast = torch.maximum(
            contrast, (rough_image(views, sparse) / background - 1) * (labels > 0)
        )
    halo = torch.stack([lengths_in(labels == piece, A) for piece in pieces]).to(y)
    near = grown(halo > 1e-3 * step, A.grid.ndim - 1)  # a detector blurs into the next bin
    least = least_excess(views, labels > 0, sparse)
    rays = (near.any(0) & usable).flatten().nonzero()[:, 0]
    halo, near, paths, others = halo.flatten(1)[:, rays], near.flatten(1)[:, rays], [], []
    for piece in pieces:
        own = outline(contrast, image, least, labels, piece, A)
        cover[own.box] += own.cover
        density[own.box] += own.density
        undecided[own.box] |= own.undecided
        owner[own.box] = torch.where(own.cover > 0, piece, owner[own.box])
        paths.append(own.depths.flatten()[rays])
        blurred = [box_blur(own.depths, reach) for reach in _BLURS]
        others.append(torch.stack([own.lengths, *blurred]).flatten(1)[:, rays])
    metal = torch.stack(paths)
    meets, bits = metal > 1e-3 * step, 2 ** torch.arange(len(pieces), device=rays.device)[:, None]
    first = meets.long().argmax(0)
    length, alone = metal.gather(0, first[None])[0], torch.where(meets.sum(0) == 1, first + 1, 0)
    # Rays that only graze the metal have cells of their own, in the order of how close they come.
    kinds = (near * bits).sum(0) * torch.where(meets.any(0), 1, -1)
    depth = torch.where(meets.any(0), metal.sum(0), halo.sum(0)) / step
    cell = torch.from_numpy(_split(on_host(kinds), on_host(depth), view_step)).to(rays)
    shape = torch.stack([length, metal.sum(0) - length, *torch.stack(others).sum(0)], -1) / (
        10 * step
    )
    box, walled = bounding_box(labels > 0), labels > 0
    walled[box] = torch.from_numpy(closed(on_host(walled[box]), _NARROW))
    lumen = torch.zeros_like(owner)
    lumen[box] = torch.from_numpy(lumens(on_host(labels[box] > 0))).clamp(max=MOST_PIECES)
    images = cover.clamp(max=1), density, owner, undecided, walled, lumen
    return Cells(rays, cell, alone, length, shape, *images)


def _split(kinds: np.ndarray, depth: np.ndarray, step: int) -> np.ndarray:
    """Cut each kind of ray into layers of equal number. Rounding errors do not change the order."""
    cell, number = np.zeros(len(kinds), np.int64), 0
    names, sizes = np.unique(kinds, return_counts=True)
    for name in names[np.argsort(-sizes, kind="stable")]:
        members = np.flatnonzero(kinds == name)
        members = members[np.argsort(depth[members].round(2), kind="stable")]
        layers = min(
            _LAYERS if name > 0 else _GRAZING_LAYERS, max(1, len(members) // (_USUAL * step))
        )
        for layer in np.array_split(members, layers):
            if len(layer) >= _FEWEST * step and number < CELLS - 1:
                number += 1
                cell[layer] = number
    return cell
