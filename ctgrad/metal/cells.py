"""The rays through metal, sorted into cells within which hardening is close to linear.

The rays of a cell meet the same pieces, and cross about as much metal and about as much tissue.
Like the masks, this is done once, on the host, and has no gradient.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ctgrad.metal.outline import outline
from ctgrad.metal.trace import Metal, grown
from ctgrad.operators.projector import Projector
from ctgrad.parameters import readable

P = dict(metal=8, tissue=1, least=100, fringe=0)
CELLS = 1024  # at most. Cell 0 holds the rays that are not used.


class Cells(NamedTuple):
    """Every field has a batch axis. Lists of rays are padded with ones of cell 0."""

    rays: Tensor  # their positions in the flattened sinogram; padding points just past its end
    cell: Tensor
    lengths: Tensor  # in mm, along a last axis: in the first piece that the ray meets, and in others
    alone: Tensor  # the piece that a ray meets, or 0 if it meets several
    cover: Tensor  # image: how much of each pixel is metal
    owner: Tensor  # image: the piece that it belongs to


@torch.no_grad()
def sort_rays(rough: Tensor, tissue: Tensor, usable: Tensor, found: Metal, A: Projector) -> Cells:
    """`tissue` is an estimate of the sinogram without the metal."""
    items = [
        _sort(*each, A) for each in zip(rough, tissue, usable, found.labels, found.bulk, strict=True)
    ]
    rays, *others = zip(*items, strict=True)
    padded = [pad_sequence(list(field), batch_first=True) for field in others]
    return Cells(pad_sequence(list(rays), True, tissue[0].numel()), *padded)


def _sort(rough: Tensor, tissue: Tensor, usable: Tensor, labels: Tensor, bulk: Tensor, A: Projector) -> Cells:
    cover, owner = torch.zeros_like(rough), torch.zeros_like(labels, dtype=torch.long)
    if not (readable(rough) and labels.any()):
        none = owner.new_zeros(1)
        return Cells(none + tissue.numel(), none, rough.new_zeros(1, 2), none, cover, owner)
    host, lengths, halos = labels.cpu().numpy(), [], []
    moments = 0
    for piece in range(1, host.max() + 1):
        shape = outline(rough, host, piece, bulk.item(), A)
        filled = torch.from_numpy(shape.cover).to(cover)
        cover[shape.box] += filled
        owner[shape.box] = torch.where(filled > 0, piece, owner[shape.box])
        lengths.append(shape.lengths[0].flatten())
        moments = moments + shape.lengths[1:].flatten(1)
        halos.append(A(grown(labels == piece, A.grid.ndim, P["fringe"]).to(rough)).flatten())
    rays = (sum(halos) + sum(lengths) > 1e-3 * min(A.grid.spacing)).nonzero()[:, 0]
    rays = rays[usable.flatten()[rays]]
    metal, halo = (torch.stack([each[rays] for each in part]) for part in (lengths, halos))
    meets = metal > 1e-3 * min(A.grid.spacing)
    first = metal.gather(0, meets.long().argmax(0, keepdim=True))[0]
    alone = torch.where(meets.sum(0) == 1, meets.long().argmax(0) + 1, 0)
    # Rays that only graze a piece are grouped by that piece, and ordered by how close they come.
    kinds = (meets * 2 ** torch.arange(len(metal), device=rays.device)[:, None]).sum(0)
    kinds = torch.where(meets.any(0), kinds, -1 - halo.argmax(0))
    depth = torch.where(meets.any(0), metal.sum(0), halo.sum(0))
    cell = _split(*(each.cpu().numpy() for each in (kinds, depth, tissue.flatten()[rays])))
    both = torch.stack([first, metal.sum(0) - first, *moments[:, rays]], -1)
    return Cells(rays, torch.from_numpy(cell).to(rays), both, alone, cover.clamp(max=1), owner)


def _split(kinds: np.ndarray, depth: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Cut each kind of ray by depth and then by tissue, into parts of equal number."""
    cell, number = np.zeros(len(kinds), np.int64), 0
    names, sizes = np.unique(kinds, return_counts=True)
    for name in names[np.argsort(-sizes, kind="stable")]:
        members = np.flatnonzero(kinds == name)
        for layer in _parts(members, depth, P["metal"] if name > 0 else 4):
            for part in _parts(layer, tissue, P["tissue"]):
                if len(part) >= P["least"] // 5 and number < CELLS - 1:
                    number += 1
                    cell[part] = number
    return cell


def _parts(members: np.ndarray, values: np.ndarray, most: int) -> list[np.ndarray]:
    """Values are rounded, so that those that differ by rounding alone keep their order."""
    rounded = np.round(values[members] / max(np.abs(values[members]).max(), 1e-30), 3)
    parts = min(most, max(1, len(members) // P["least"]))
    return np.array_split(members[np.argsort(rounded, kind="stable")], parts)
