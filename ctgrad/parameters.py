"""Parameters that may be numbers or tensors, learned, per item, per pixel or per iteration."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.migrations import upgrade

Range = Literal["any number", "above 0", "at least 0", "from 0 to 1"]
STATE_FORMAT = 1  # raise it when a stored parameter changes its meaning


class PerIteration(nn.Module):
    """A parameter with one value for each iteration, along the first axis. The last one repeats.

    `PerIteration(nn.Parameter(torch.ones(10)))` learns ten values.

    Args:
        values: a tensor, an `nn.Parameter` or a list, of shape `(iterations, ...)`.

    Example:
        >>> strength = ctgrad.PerIteration(torch.nn.Parameter(torch.ones(10)))
        >>> solver = ctgrad.PDHG(ctgrad.TV(strength=strength), iterations=10, tol=0)
        >>> [each.shape for each in solver.parameters()]
        [torch.Size([10])]
    """

    values: Tensor

    def __init__(self, values: Tensor | Sequence[float]) -> None:
        super().__init__()
        if not isinstance(values, Tensor):
            if any(tensor.requires_grad for tensor in leaves(values)):
                raise InputError(
                    "PerIteration would copy these values and lose their gradients. "
                    "Give it one tensor, with the iterations along its first axis."
                )
            values = torch.tensor(values, dtype=torch.float64)
        if values.ndim == 0 or len(values) == 0:
            raise InputError("PerIteration needs a first axis with at least one value")
        store(self, "values", values)


Value = float | Tensor | PerIteration


class Schedule(list[Tensor]):
    """The values of a `PerIteration` parameter. `Problem.at` picks one."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "a parameter that is used once, before the first iteration, cannot be PerIteration"
        )

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(Tensor, name):
            self.__torch_function__()
        raise AttributeError(name)


class Values:
    """Named tensors, read as attributes. They may nest, and are never changed in place.

    Like a `TypedDict`, a subclass only declares names and types, for the reader and for mypy. Each
    solver, regularizer and data term has one. A user's own needs none.
    """

    def __init__(self, entries: dict[str, Any]) -> None:
        self.entries = entries

    if not TYPE_CHECKING:  # so that mypy refuses a name that is not declared

        def __getattr__(self, name: str) -> Any:
            if name == "entries" or name not in self.entries:
                raise AttributeError(name)
            return self.entries[name]

    def replace(self, **entries: Any) -> Self:
        return type(self)({**self.entries, **entries})

    def fill(self, **defaults: Any) -> Self:
        """Set the entries that were left to be chosen automatically."""
        return self.replace(**{k: v for k, v in defaults.items() if self.entries.get(k) is None})


def map_tensors(function: Callable[..., Any], tree: Any, leaf: type = Tensor) -> Any:
    """Apply `function` to each `leaf` in nested values, tuples, lists and dictionaries."""
    if isinstance(tree, leaf):
        return function(tree)
    if isinstance(tree, Values):
        return Values(map_tensors(function, tree.entries, leaf))
    if isinstance(tree, dict):
        return {key: map_tensors(function, value, leaf) for key, value in tree.items()}
    if isinstance(tree, tuple | list):
        parts = [map_tensors(function, part, leaf) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return tree


def leaves(tree: Any, leaf: type = Tensor) -> list[Any]:
    """Each `leaf` of a tree, in order."""
    found: list[Any] = []
    map_tensors(lambda each: found.append(each), tree, leaf)
    return found


def at_iteration(tree: Any, iteration: int) -> Any:
    """With each per-iteration parameter at its value for `iteration`."""
    return map_tensors(lambda each: each[min(iteration, len(each) - 1)], tree, Schedule)


def rebuild(tree: Any, tensors: Sequence[Tensor]) -> Any:
    """A tree of the same form that holds `tensors`."""
    remaining = list(tensors)
    return map_tensors(lambda _: remaining.pop(0), tree)


class Tunable(nn.Module):
    """A module with numeric parameters. None means that the value is chosen automatically."""

    _version = STATE_FORMAT  # torch stores it with every `state_dict`

    def __init__(self) -> None:
        super().__init__()
        self._ranges: dict[str, Range] = {}

    def declare(self, allowed: Range, **values: Value | None) -> None:
        """Check parameters and keep them as attributes, for `state_dict` and `.to()` to find."""
        for name, value in values.items():
            _check(name, value, allowed)
            self._ranges[name] = allowed
            store(self, name, value)

    @property
    def declared(self) -> tuple[str, ...]:
        """The names of its own parameters."""
        return tuple(self._ranges)

    def broadcasting(self, x: Tensor) -> Any:
        """`given`, for parameters that broadcast against `x` as torch's tensors do."""
        values = self.given(x)
        for name in self._ranges:
            if isinstance(value := values.entries[name], Tensor) and _crosses(value, x):
                raise InputError(
                    f"{name} has shape {tuple(value.shape)} and the input {tuple(x.shape)}, which "
                    "would pair every item with every other. Give both the same number of axes."
                )
        return values

    def given(self, like: Tensor) -> Any:
        """The `Values` of the parameters, as tensors like `like`. A child's are under its name.

        A value that training pushed out of its range is reflected back into it, which unlike
        clamping leaves it a gradient.
        """
        entries: dict[str, Any] = {
            name: _read(name, getattr(self, name), allowed, like)
            for name, allowed in self._ranges.items()
        }
        for name, child in self.named_children():
            if isinstance(child, Tunable):
                entries[name] = child.given(like)
        return Values(entries)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade(self)

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self._ranges}
        return ", ".join(f"{k}={v:g}" for k, v in values.items() if isinstance(v, float))

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:  # type: ignore[override]
        if metadata.get("version", STATE_FORMAT) > STATE_FORMAT:
            raise InputError(
                f"this state_dict has format {metadata['version']}, and this ctgrad reads formats "
                f"up to {STATE_FORMAT}. Upgrade ctgrad."
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)


def store(module: nn.Module, name: str, value: Any) -> None:
    """Keep a value where `state_dict` and `.to()` find it, if it is a tensor."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, float(value) if isinstance(value, numbers.Real) else value)


def _crosses(value: Tensor, x: Tensor) -> bool:
    """Whether the batch axis of one meets an axis of 1 in the other, as a channel axis makes it."""
    short, long = sorted((value.shape, x.shape), key=len)
    batch = len(short) > 2 and short[0] == long[0] > 1
    return batch and len(short) < len(long) and long[-len(short)] == 1


def _check(name: str, value: Any, allowed: Range) -> None:
    value = value.values if isinstance(value, PerIteration) else value
    if isinstance(value, Tensor):
        if value.is_complex() or not value.numel():
            raise InputError(f"{name} must hold at least one real number; got {value!r}")
        # A network's output is reflected into the range, in training and in evaluation alike.
        if value.grad_fn is not None or not (torch.is_grad_enabled() and readable(value)):
            return
        low, high = value.min().item(), value.max().item()
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        low = high = float(value)
    elif value is None:
        return
    else:
        raise InputError(f"{name} must be a number or a tensor; got {value!r}")
    within = {"above 0": low > 0, "at least 0": low >= 0, "from 0 to 1": low >= 0 and high <= 1}
    if not (within.get(allowed, True) and math.isfinite(low) and math.isfinite(high)):
        found = f"{low:g}" if not low < high else f"values from {low:g} to {high:g}"
        raise InputError(f"{name} must be finite and {allowed}; got {found}")


def _read(name: str, value: Any, allowed: Range, like: Tensor) -> Tensor | Schedule | None:
    if value is None:
        return None
    if isinstance(value, PerIteration):
        return Schedule(_reflect(value.values.to(like), allowed).unbind())
    if isinstance(value, Tensor):
        return _reflect(value.to(like), allowed)
    if not torch.compiler.is_compiling():
        _check(name, value, allowed)  # it may have been assigned since it was declared
    return like.new_full((), value)


def _reflect(value: Tensor, allowed: Range) -> Tensor:
    if allowed == "any number":
        return value
    value = torch.where(value < 0, -value, value)
    if allowed == "from 0 to 1":
        return torch.where(value > 1, (2 - value).clamp_min(0), value)
    return value.clamp_min(1e-30) if allowed == "above 0" else value


def readable(tensor: Tensor) -> bool:
    """Whether a tensor has values to look at: not while compiling or in vmap, nor a fake one."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    return not (wrapped or isinstance(tensor, torch._subclasses.FakeTensor))


def total(x: Tensor) -> Tensor:
    """The sum over all but the batch axis."""
    return x.flatten(1).sum(1)
