"""A layer that the user has trained, as a method of the command line."""

import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad import weights
from ctgrad.app.targets import arguments_of
from ctgrad.errors import InputError
from ctgrad.parameters import PerIteration, Tunable, store
from ctgrad.solvers.engine.base import Report, Solver


class Network(Solver):
    """Any module that maps a batch of sinograms to images, as `module(y, A)` or `module(y)`.

    Args:
        make: builds the module for an operator.
    """

    def __init__(self, make: Callable[[nn.Module], nn.Module]) -> None:
        super().__init__(0, 0.0, "unroll")
        self.make = make

    def solve(self, y: Tensor, A: Any, *args: Any, **kwargs: Any) -> Report:
        return Report.direct(called(self.make(A).to(y.device).eval(), y, A), A.grid.ndim)


def takes_operator(module: nn.Module) -> bool:
    second = list(arguments_of(module.forward).values())[1:2]
    return any(each.default is each.empty for each in second)


def called(module: nn.Module, y: Tensor, A: Any) -> Tensor:
    image = module(y, A) if takes_operator(module) else module(y)
    shape = (*y.shape[: -A.grid.ndim], *A.grid.shape)
    if not isinstance(image, Tensor) or image.squeeze().shape != tuple(n for n in shape if n > 1):
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise InputError(f"{type(module).__name__} must return {shape}; it returned {found}")
    return image.reshape(shape)


def load_weights(module: nn.Module, path: str) -> None:
    """Load a state dict. A parameter of ours that it holds needs no placeholder in the config."""
    state = _read(Path(path))
    for name, tensor in state.items():
        _make_room(module, name, tensor)
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        reason = " ".join(str(error).split()[5:])[:400]
        raise InputError(
            f"state_dict={path} does not fit this method: {reason} Name the algo and the "
            "regularizer that it was trained with."
        ) from None


def describe_weights(solver: Solver, path: str | None) -> list[str]:
    """What a run says of its `state_dict`."""
    if path is None:
        return []
    names = [name.removesuffix(".values") for name in solver.state_dict()]
    lines = [f"trained values from {path}" + f": {', '.join(names)}" * (0 < len(names) < 6)]
    steps = {len(each.values) for each in solver.modules() if isinstance(each, PerIteration)}
    if steps and (solver.iterations not in steps or solver.tol > 0):
        lines.append(
            f"warning: it was trained for {max(steps)} iterations. To run it as trained, set "
            f"algo.iterations={max(steps)} algo.tol=0"
        )
    return lines


def _read(path: Path) -> Mapping[str, Tensor]:
    if path.suffix == ".npz":
        return weights.read(path, "Copy them again from the training's folder.")
    if not path.is_file():
        raise InputError(f"state_dict={path} is no file")
    mend = "Store it with torch.save(layer.state_dict(), path)."
    try:
        state = torch.load(path, "cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError, OSError):
        raise InputError(
            f"{path} is damaged, or holds objects that loading would have to run. {mend}"
        ) from None
    state = state.get("state_dict", state) if isinstance(state, Mapping) else state
    if not isinstance(state, Mapping) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(f"{path} holds no state dict. {mend}")
    return state


def _make_room(module: nn.Module, key: str, tensor: Tensor) -> None:
    path, _, name = key.removesuffix(".values").rpartition(".")
    owner = dict(module.named_modules()).get(path)
    if isinstance(owner, Tunable) and name in owner.declared:
        delattr(owner, name)
        store(owner, name, PerIteration(tensor) if key.endswith(".values") else tensor)
