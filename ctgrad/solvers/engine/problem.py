"""A solver's inputs, checked and brought to one form: every tensor has one leading batch axis."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.operators.projector import Projector, check_tensor
from ctgrad.parameters import PerIteration, Schedule, Values, leaves, map_tensors, readable

_LEAST_MAP = 8  # a parameter with this many values along its last two axes is no grid of trials


class Problem(NamedTuple):
    """What stays fixed while a solver steps. A batch axis of length 1 is shared by all items."""

    A: Projector
    y: Tensor
    weights: Any  # W in ‖W (A x − y)‖². None until `prepare` chooses, if the caller gave none.
    x0: Any  # likewise
    values: Values  # the solver's parameters, and whatever it derives from them

    @property
    def grid(self) -> Grid:
        return self.A.grid

    def having(self, **entries: Any) -> "Problem":
        """With more `values`."""
        return self._replace(values=self.values.replace(**entries))

    def select(self, items: Tensor) -> "Problem":
        """Some of the batch."""
        return map_tensors(lambda t: t if t.ndim == 0 or len(t) == 1 else t[items], self)

    def at(self, iteration: int) -> "Problem":
        """With each per-iteration parameter at its value for `iteration`."""
        return map_tensors(lambda each: each[min(iteration, len(each) - 1)], self, Schedule)

    @property
    def scheduled(self) -> bool:
        return len(leaves(self.values, Schedule)) > 0


def pose(
    y: Tensor, A: Projector, weights: Tensor | None, x0: Tensor | None, given: Values, channels: int
) -> tuple[Problem, tuple[int, ...]]:
    """The problem and its batch shape, to which the inputs and the parameters all broadcast.

    The last `channels` leading axes belong to each item, and are not part of the batch.
    """
    if y.ndim < A.grid.ndim + channels:
        raise InputError(
            f"this regularizer joins energy bins, so it needs (..., energy bins, "
            f"{', '.join(map(str, A.sinogram_shape))}); got {tuple(y.shape)}"
        )
    ndim = A.grid.ndim + channels
    outer, data = tuple(y.shape[:-ndim]), tuple(y.shape[-ndim:])
    image = (*data[:channels], *A.grid.shape)
    if x0 is not None:
        check_tensor("x0", x0, A.grid.shape)
    for name, tensor, shape in (
        ("sinogram", y, data),
        ("weights", weights, data),
        ("x0", x0, image),
    ):
        _check_input(name, tensor, shape)
    inputs = [
        t if t is None else t.to(y)[(None,) * max(0, ndim - t.ndim)] for t in (y, weights, x0)
    ]
    given = map_tensors(lambda value: _place(value, outer, image), given)
    shapes = [t.shape[:-ndim] for t in leaves((inputs, given))]
    try:
        blank = y.new_empty(())  # torch.broadcast_shapes would import SymPy, which takes a second
        batch = tuple(torch.broadcast_tensors(*(blank.expand(each) for each in shapes))[0].shape)
    except RuntimeError:
        raise InputError(
            f"the sinogram, weights, x0 and parameters have batch shapes that do not fit together: "
            f"{sorted({tuple(shape) for shape in shapes if shape})}. A parameter takes one value, "
            f"one for each batch item, or a map that ends in {image}."
        ) from None
    if 0 in batch:
        raise InputError(f"the batch is empty: its shape is {batch}")
    if math.prod(outer) > 1 and any(tuple(shape) == (*outer, 1) for shape in shapes):
        raise InputError(
            f"the weights, x0 or a parameter have the batch shape {(*outer, 1)} and the sinogram "
            f"has {outer}, which would pair every item with every other. If that axis of 1 is a "
            "network's channel, drop it with [:, 0], or give the sinogram one too."
        )

    def flatten(tensor: Tensor) -> Tensor:
        inner = tensor.shape[-ndim:]
        shared = math.prod(tensor.shape[:-ndim]) == 1
        return (tensor if shared else tensor.expand(*batch, *inner)).reshape(-1, *inner)

    y, weights, x0 = map_tensors(flatten, inputs)  # type: ignore[assignment]
    size = math.prod(batch)
    x0 = x0 if x0 is None else x0.expand(size, *image)
    return Problem(A, y.expand(size, *data), weights, x0, map_tensors(flatten, given)), batch


@contextmanager
def blaming_maps(solver: Any, grid: Grid) -> Iterator[None]:
    """Explain a clash of shapes that comes from a map where a solver needs one value an item."""
    try:
        yield
    except RuntimeError as error:
        names = list(_maps(solver, grid))
        if not names or "must match the size" not in str(error):
            raise
        raise InputError(
            f"{type(solver).__name__} was given {' and '.join(names)} as a map over pixels, but "
            "only a parameter that acts on the image, such as a regularizer's strength or a "
            "bound, can be one. Give the others one value for each batch item."
        ) from error


def _maps(solver: nn.Module, grid: Grid) -> Iterator[str]:
    for module in solver.modules():
        for name in getattr(module, "_ranges", ()):
            value = getattr(module, name)
            value = value.values if isinstance(value, PerIteration) else value
            if isinstance(value, Tensor) and value.shape[-2:] == grid.shape[-2:]:
                yield name


def _place(value: Tensor, outer: tuple[int, ...], image: tuple[int, ...]) -> Tensor:
    """A parameter as (batch axes, image axes). Values for each item line up from the left."""
    inner = value.shape[-len(image) :]
    fits = len(inner) == len(image) and all(n in (1, m) for n, m in zip(inner, image, strict=True))
    if fits and tuple(value.shape) != outer:
        return value
    if value.ndim > max(1, len(outer)) and min(value.shape[-2:]) >= _LEAST_MAP:
        raise InputError(
            f"a parameter of shape {tuple(value.shape)} is no map over this grid, which is {image}"
        )
    missing = max(0, len(outer) - value.ndim)
    return value.reshape(*value.shape, *[1] * (missing + len(image)))


def _check_input(name: str, tensor: Any, shape: tuple[int, ...]) -> None:
    if tensor is None:
        return
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(tensor).__name__}")
    if any(n not in (1, m) for n, m in zip(tensor.shape[::-1], shape[::-1], strict=False)):
        raise InputError(f"{name} of shape {tuple(tensor.shape)} do not fit (..., {str(shape)[1:]}")
    if readable(tensor) and not tensor.isfinite().all():
        bad = (~tensor.isfinite()).nonzero()
        raise InputError(
            f"{len(bad)} values of the {name} are NaN or infinite, the first at index "
            f"{tuple(bad[0].tolist())}. Replace them, and give such rays a weight of 0."
        )
