"""Which value belongs to which batch item. Every tensor ends with one leading batch axis."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.parameters import leaves, map_tensors, rebuild

_LEAST_MAP = 8  # a parameter with this many values along its last two axes is no grid of trials
_BLOCK = {"cpu": 1 << 18}  # pixels at a time in `by_slices`; 2²³ on other devices

Shape = tuple[int, ...]


def placed(value: Tensor, outer: Shape, own: Shape) -> Tensor:
    """A parameter as (batch axes, an item's `own` axes). Batch axes line up from the left.

    `outer` is the batch shape of the data.
    """
    inner = value.shape[-len(own) :]
    fits = len(inner) == len(own) and all(n in (1, m) for n, m in zip(inner, own, strict=True))
    if fits and tuple(value.shape) != outer:
        batch = tuple(value.shape[: -len(own)])
        if math.prod(batch) > 1 and len(batch) < len(outer) and _begins(outer, batch, True):
            raise InputError(
                f"a parameter of shape {tuple(value.shape)} could belong to either end of the "
                f"batch axes {outer}. Give it all {len(outer)} of them, with 1 where it is shared."
            )
        return paired(value, outer, len(own))
    if value.ndim > max(1, len(outer)) and min(value.shape[-2:]) >= _LEAST_MAP:
        raise InputError(
            f"a parameter of shape {tuple(value.shape)} is no map over this grid, which is {own}"
        )
    missing = max(0, len(outer) - value.ndim)
    return value.reshape(*value.shape, *[1] * (missing + len(own)))


def paired(tensor: Tensor, outer: Shape, ndim: int) -> Tensor:
    """With the axes of 1 that pair it with the data's first batch axes, if it fits only those.

    So `(B, views, bins)` goes with `(B, 1, views, bins)`, where broadcasting would give B² items.
    """
    batch, own = tuple(tensor.shape[:-ndim]), tensor.shape[-ndim:]
    if len(batch) < len(outer) and _begins(outer, batch) and not _begins(outer[::-1], batch[::-1]):
        return tensor.reshape(*batch, *[1] * (len(outer) - len(batch)), *own)
    return tensor


def flattened(tree: Any, outer: Shape, ndim: int, like: Tensor) -> tuple[Any, Shape]:
    """The tensors with one batch axis, of length 1 where it is shared, and the batch's shape."""
    shapes = [outer, *(tuple(each.shape[:-ndim]) for each in leaves(tree))]
    try:
        blank = like.new_empty(())  # torch.broadcast_shapes would import SymPy: a second
        batch = tuple(torch.broadcast_tensors(*(blank.expand(each) for each in shapes))[0].shape)
    except RuntimeError:
        raise InputError(
            f"the data, weights, x0 and parameters have batch shapes that do not fit together: "
            f"{sorted({shape for shape in shapes if shape})}. A parameter takes one value, "
            "one for each batch item, or a map over the pixels."
        ) from None
    if 0 in batch:
        raise InputError(f"the batch is empty: its shape is {batch}")
    if math.prod(batch) > math.prod(outer) > 1:
        raise InputError(
            f"the weights, x0 and parameters have the batch shape {batch} and the data has "
            f"{outer}, which would pair every item with every other. If an axis of 1 is a "
            "network's channel, drop it with [:, 0], or give the sinogram one too. For trials "
            "on a batch, expand the data to that shape."
        )

    def flatten(tensor: Tensor) -> Tensor:
        inner = tensor.shape[-ndim:]
        shared = math.prod(tensor.shape[:-ndim]) == 1
        return (tensor if shared else tensor.expand(*batch, *inner)).reshape(-1, *inner)

    same = math.prod(batch) == math.prod(outer) and len(outer) > 0
    return map_tensors(flatten, tree), outer if same else batch


def by_slices(function: Callable[..., Any], *stacks: Tensor) -> Any:
    """`function` on a few slices at a time, for one that makes many channels of each pixel.

    The first stack ends in `(H, W)`. The result is a tensor or a tuple of them.
    """
    pixels = _BLOCK.get(stacks[0].device.type, 1 << 23)
    size = max(1, pixels // math.prod(stacks[0].shape[-2:]))
    if size >= len(stacks[0]):
        return function(*stacks)
    results = [function(*block) for block in zip(*(t.split(size) for t in stacks), strict=True)]
    columns = zip(*map(leaves, results), strict=True)
    return rebuild(results[0], [torch.cat(column) for column in columns])


def _begins(outer: Shape, batch: Shape, and_ends: bool = False) -> bool:
    fits = all(n in (1, m) for n, m in zip(batch, outer, strict=False))
    return fits and (not and_ends or _begins(outer[::-1], batch[::-1]))
