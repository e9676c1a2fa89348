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

from ctgrad.metal.finding.trace import Metal, grown
from ctgrad.metal.polychromatic.outline import outline
from ctgrad.operators.projector import Projector
from ctgrad.parameters import readable

CELLS = 1024  # at most. Cell 0 holds the rays that are not used.
_LAYERS, _GRAZING_LAYERS = 8, 4  # cells for each set of pieces
_USUAL = 100  # rays: no layers are cut that have fewer
_FEWEST = 20  # rays: fewer cannot be fitted, and are discarded


class Cells(NamedTuple):
    """Every field has a batch axis. Lists of rays are padded with ones of cell 0."""

    rays: Tensor  # their positions in the flattened sinogram; padding points just past its end
    cell: Tensor
    alone: Tensor  # the piece that a ray meets, or 0 if it meets several
    length: Tensor  # in mm, inside the first piece that it meets
    shape: Tensor  # along a last axis: that length, the length in other pieces, and their moments
    cover: Tensor  # image: how much of each pixel is metal
    owner: Tensor  # image: the piece that it belongs to


@torch.no_grad()
def sort_rays(rough: Tensor, usable: Tensor, found: Metal, A: Projector) -> Cells:
    """The cells of each item. Rays that are not `usable` are in none."""
    sort = torch.compiler.disable(_sort) if torch.compiler.is_compiling() else _sort
    items = [sort(*each, A) for each in zip(rough, usable, found.labels, found.bulk, strict=True)]
    rays, *others = zip(*items, strict=True)
    padded = [pad_sequence(list(field), batch_first=True) for field in others]
    return Cells(pad_sequence(list(rays), True, usable[0].numel()), *padded)


def _sort(rough: Tensor, usable: Tensor, labels: Tensor, bulk: Tensor, A: Projector) -> Cells:
    cover, owner = torch.zeros_like(rough), torch.zeros_like(labels, dtype=torch.long)
    if not (readable(rough) and labels.any()):
        none, shape = owner.new_zeros(1), rough.new_zeros(1, 1 + math.comb(rough.ndim + 2, 2))
        return Cells(none + usable.numel(), none, none, shape[:, 0], shape, cover, owner)
    host, step, pieces = labels.cpu().numpy(), min(A.grid.spacing), range(1, int(labels.max()) + 1)
    halo = A(torch.stack([labels == piece for piece in pieces]).to(rough))
    near = grown(halo > 1e-3 * step, A.grid.ndim - 1)  # a detector blurs into the next bin
    rays = (near.any(0) & usable).flatten().nonzero()[:, 0]
    halo, near, outlines = halo.flatten(1)[:, rays], near.flatten(1)[:, rays], []
    for piece in pieces:
        box, filled, lengths, moments = outline(rough, host, piece, bulk.item(), A)
        cover[box] += filled
        owner[box] = torch.where(filled > 0, piece, owner[box])
        outlines.append(torch.cat([lengths[None], moments]).flatten(1)[:, rays])
    metal, moments = torch.stack(outlines)[:, 0], torch.stack(outlines)[:, 1:].sum(0)
    meets, bits = metal > 1e-3 * step, 2 ** torch.arange(len(pieces), device=rays.device)[:, None]
    first = meets.long().argmax(0)
    length, alone = metal.gather(0, first[None])[0], torch.where(meets.sum(0) == 1, first + 1, 0)
    # Rays that only graze the metal have cells of their own, in the order of how close they come.
    kinds = (near * bits).sum(0) * torch.where(meets.any(0), 1, -1)
    depth = torch.where(meets.any(0), metal.sum(0), halo.sum(0)) / step
    cell = torch.from_numpy(_split(kinds.cpu().numpy(), depth.cpu().numpy())).to(rays)
    shape = torch.stack([length, metal.sum(0) - length, *moments], -1) / (10 * step)
    return Cells(rays, cell, alone, length, shape, cover.clamp(max=1), owner)


def _split(kinds: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Cut each kind of ray into layers of equal number. Rounding errors do not change the order."""
    cell, number = np.zeros(len(kinds), np.int64), 0
    names, sizes = np.unique(kinds, return_counts=True)
    for name in names[np.argsort(-sizes, kind="stable")]:
        members = np.flatnonzero(kinds == name)
        members = members[np.argsort(depth[members].round(2), kind="stable")]
        layers = min(_LAYERS if name > 0 else _GRAZING_LAYERS, max(1, len(members) // _USUAL))
        for layer in np.array_split(members, layers):
            if len(layer) >= _FEWEST and number < CELLS - 1:
                number += 1
                cell[layer] = number
    return cell
