"""A solver's inputs, checked and brought to one form: every tensor has one leading batch axis."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple

from torch import Tensor, nn
from typing_extensions import TypeVar

from ctgrad.batching import flattened, paired, placed
from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.operators.filters import box_blur, fill_in, noise_level
from ctgrad.operators.linear import check_tensor
from ctgrad.operators.projector import ForwardModel, Projector
from ctgrad.parameters import (
    PerIteration,
    Schedule,
    Tunable,
    Values,
    at_iteration,
    leaves,
    map_tensors,
    readable,
)

V = TypeVar("V", bound=Values, default=Any)
_REACH = 4  # bins on each side, over which noise is averaged
_SIGNED = (
    0.01  # of a sinogram's energy: less that is negative comes from the errors of a flat field
)


class Problem(NamedTuple, Generic[V]):
    """What stays fixed while a solver steps. A batch axis of length 1 is shared by all items."""

    A: ForwardModel
    y: Tensor  # a ray of weight 0 holds what its neighbours suggest, and not what was given
    weights: Any  # W in ‖W (A x − y)‖². None until `prepare` chooses, if the caller gave none.
    x0: Any  # likewise
    values: V  # the solver's parameters, and whatever it derives from them

    @property
    def grid(self) -> Grid:
        return self.A.grid

    def having(self, **entries: Any) -> "Problem[V]":
        """With more `values`."""
        return self._replace(values=self.values.replace(**entries))

    def select(self, items: Tensor) -> "Problem[V]":
        """Some of the batch."""
        return map_tensors(lambda t: t if t.ndim == 0 or len(t) == 1 else t[items], self)

    def at(self, iteration: int) -> "Problem[V]":
        """With each per-iteration parameter at its value for `iteration`."""
        return at_iteration(self, iteration)

    @property
    def scheduled(self) -> bool:
        return len(leaves(self.values, Schedule)) > 0


def pose(
    y: Tensor, A: ForwardModel, weights: Tensor | None, x0: Tensor | None, given: Values,
    channels: int,
) -> tuple[Problem[Any], tuple[int, ...]]:  # fmt: skip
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
    for name, tensor, shape in (("weights", weights, data), ("x0", x0, image)):
        check_input(name, tensor, shape)
    inputs = [
        t if t is None else paired(t.to(y)[(None,) * max(0, ndim - t.ndim)], outer, ndim)
        for t in (y, weights, x0)
    ]
    of_rays = given.entries.get("data_term")
    given = map_tensors(lambda each: placed(each, outer, image), given.replace(data_term=None))
    of_rays = map_tensors(lambda each: _placed_on_rays(each, outer, data), of_rays)
    tree, batch = flattened((*inputs, given.replace(data_term=of_rays)), outer, ndim, y)
    (flat, weights, x0, given), size = tree, math.prod(batch)
    flat = flat.expand(size, *data)
    if weights is not None and not (readable(weights) and weights.all()):
        flat = fill_in(flat, weights == 0, A.grid.ndim)
    if readable(flat) and not flat.detach().sum().isfinite():
        check_input("sinogram", y if weights is None else y.where(_used(weights, y), 0), data)
    return Problem(A, flat, weights, x0 if x0 is None else x0.expand(size, *image), given), batch


def warn_if_signed(problem: Problem[Any], lower: Any) -> None:
    """An image with no negative pixel has no negative line integral, beyond the noise."""
    y, A = problem.y.detach(), problem.A
    if not (
        isinstance(lower, int | float) and lower >= 0 and isinstance(A, Projector) and readable(y)
    ):
        return
    lines = y.reshape(len(y), -1, y.shape[-1])
    lines = lines[:, :: max(1, lines.shape[1] // 64) | 1]
    means = box_blur(lines, _REACH)
    noise = 2 * noise_level(lines, 2)[:, None, None] / math.sqrt(2 * _REACH + 1)
    negative = (means + noise).clamp_max(0).square().sum((1, 2))
    if (negative > _SIGNED * means.square().sum((1, 2))).any():
        warnings.warn(
            f"much of the sinogram is negative, as that of a residual or of an image in HU is, and "
            f"the bound lower={lower:g} clips the image. For a signed image set lower=None "
            "(algo.lower=null).",
            stacklevel=4,
        )


def _used(weights: Tensor, y: Tensor) -> Tensor:
    """The rays of `y` that count in some item, for flattened weights."""
    own, used = y.shape[1 - weights.ndim :], weights != 0
    same = len(used) * math.prod(own) == y.numel()
    return used.expand(-1, *own).reshape(y.shape) if same else used.any(0)


def _placed_on_rays(value: Tensor, outer: tuple[int, ...], data: tuple[int, ...]) -> Tensor:
    """A data term's parameter may also have one value for each cell of the detector."""
    cells = 0 < value.ndim < len(data) and tuple(value.shape) == data[-value.ndim :] != outer
    return placed(value[(None,) * (len(data) - value.ndim)] if cells else value, outer, data)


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
        for name in module.declared if isinstance(module, Tunable) else ():
            value = getattr(module, name)
            value = value.values if isinstance(value, PerIteration) else value
            if isinstance(value, Tensor) and value.shape[-2:] == grid.shape[-2:]:
                yield name


def check_input(name: str, tensor: Any, shape: tuple[int, ...]) -> None:
    if tensor is None:
        return
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(tensor).__name__}")
    if any(n not in (1, m) for n, m in zip(tensor.shape[::-1], shape[::-1], strict=False)):
        raise InputError(f"{name} of shape {tuple(tensor.shape)} do not fit (..., {str(shape)[1:]}")
    if readable(tensor) and not tensor.isfinite().all():
        bad = (~tensor.isfinite()).nonzero()
        other_way = " A solver also takes a weight of 0 for such rays." * (name == "sinogram")
        raise InputError(
            f"{len(bad)} values of the {name} are NaN or infinite, the first at index "
            f"{tuple(bad[0].tolist())}. Replace them.{other_way}"
        )
