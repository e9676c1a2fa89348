"""Find views that are rotations or mirror images of one another.

Projecting a turned image along a view equals projecting the image along the turned view. So one
view's ray arithmetic can serve up to eight views, each from its own copy of the image: a lane.
The symmetry is found from the vectors themselves, so it need not be declared or complete.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctgrad.kernels.layout import Layout

# Views match when their vectors agree to the precision of the data, so that angles which were
# stored in float32 keep their symmetry.
_TOLERANCE = {True: 1e-13, False: 6e-7}


class Lanes(NamedTuple):
    """A way to cover every view exactly once.

    Lane k holds the image `x_k[p] = x[moves[k] @ p]`, for indices p from the centre of the grid.
    Projected along view `views[i]`, it gives view `targets[i, k]` of x (nothing if that is −1),
    with the bins in reverse order if `reversed[i, k]`.
    """

    moves: np.ndarray  # (lanes, ndim, ndim) signed permutations
    views: np.ndarray  # (n,)
    targets: np.ndarray  # (n, lanes)
    reversed: np.ndarray  # (n, lanes)


def find_lanes(vectors: Tensor, layout: Layout, dtype: torch.dtype) -> list[Lanes]:
    """Covers with 1 lane and, as far as each one saves views, with 2, 4 and 8."""
    moves = _moves(layout)
    views = _describe(vectors, layout)
    tolerance = _TOLERANCE[dtype == torch.float64]
    parallel = layout.kind == "parallel"
    matches = [_match(views @ move.T, views, parallel, tolerance) for move in moves]
    twin, backwards = (np.stack(part, 1) for part in zip(*matches, strict=True))

    def cover(chosen: np.ndarray) -> Lanes:
        return Lanes(moves[chosen], *_cover(twin[:, chosen], backwards[:, chosen]))

    use = (cover(np.arange(len(moves))).targets >= 0).sum(0)
    ranked = np.argsort(-use, kind="stable")
    covers = [cover(ranked[:1])]
    for lanes in (2, 4, 8):
        if np.count_nonzero(use) > lanes // 2:
            covers.append(cover(ranked[:lanes]))
    return covers


def moved_strides(move: np.ndarray, shape: tuple[int, ...], strides: np.ndarray) -> np.ndarray:
    """`(offset, *steps)` such that `offset + steps @ index` addresses `array[move @ index]`."""
    steps = strides @ move
    offset = ((strides - steps) @ (np.array(shape) - 1)) // 2
    return np.array([offset, *steps], dtype=np.int64)


def _moves(layout: Layout) -> np.ndarray:
    """The maps of the grid onto itself, the identity first.

    3D leaves out those that swap x and y, since they would change which axis a ray at 45° steps
    along; in 2D both choices give the same sum.
    """
    grid = layout.grid
    signs = list(itertools.product((1, -1), repeat=2))
    moves = [np.diag((1,) * (grid.ndim - 2) + pair) for pair in signs]
    if grid.ndim == 2 and len(set(grid.shape)) == len(set(grid.spacing)) == 1:
        moves += [move[::-1] for move in moves]
    return np.stack(moves)


def _describe(vectors: Tensor, layout: Layout) -> np.ndarray:
    """The vectors in index space, scaled so that a difference means the same in each of them."""
    views = layout.grid.to_index(vectors).numpy().copy()
    views[:, 2:] *= np.array(layout.detector[::-1])[:, None]
    radius = np.full(views.shape[1], max(layout.grid.shape) / 2)
    if layout.kind == "parallel":  # only the direction's line and what lies across it matter
        along = views[:, :1] / np.linalg.norm(views[:, :1], axis=-1, keepdims=True)
        views -= along * (views * along).sum(-1, keepdims=True)
        views[:, :1], radius[0] = along, 1
    return views / np.maximum(np.abs(views).max((0, 2)), radius)[:, None]


def _match(
    wanted: np.ndarray, views: np.ndarray, parallel: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted view, the first equal one (or −1) and whether its bins run backwards."""
    count, flat = len(views), views.reshape(len(views), -1)
    probe = np.random.default_rng(0).uniform(-1, 1, flat.shape[1])
    order = np.argsort(flat @ probe)
    keys, reach = (flat @ probe)[order], tolerance * np.abs(probe).sum()
    twin, backwards = np.full(count, count), np.zeros(count, bool)
    for bins, direction in itertools.product((1, -1), (1, -1) if parallel else (1,)):
        variant = wanted.copy()
        variant[:, 0] *= direction
        variant[:, 2] *= bins
        variant = variant.reshape(count, -1)
        low, high = np.searchsorted(keys, variant @ probe + np.array([[-reach], [reach]]))
        for offset in range(min(64, (high - low).max())):
            other = order[np.minimum(low + offset, count - 1)]
            better = (np.abs(flat[other] - variant).max(1) <= tolerance) & (other < twin)
            twin[better], backwards[better] = other[better], bins < 0
    return np.where(twin < count, twin, -1), backwards


def _cover(twin: np.ndarray, backwards: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take each view that is still open, and with it one open twin for each further lane."""
    twins, flips = twin.tolist(), backwards.tolist()
    waiting: dict[int, list[int]] = {}  # equal views, under the number of the first of them
    for view in reversed(range(len(twins))):
        waiting.setdefault(twins[view][0], []).append(view)
    views, targets, reverse, done = [], [], [], set()
    for view in range(len(twins)):
        if view in done:
            continue
        row = [waiting[first].pop() if waiting.get(first) else -1 for first in twins[view]]
        done.update(row)
        views.append(view)
        targets.append(row)
        reverse.append([flips[view][k] != flips[other][0] for k, other in enumerate(row)])
    return np.array(views), np.array(targets), np.array(reverse)
