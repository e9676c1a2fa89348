"""Trained values from a file into the method that they belong to."""

import pickle
from collections.abc import Collection, Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from ctgrad import weights
from ctgrad.errors import InputError
from ctgrad.parameters import PerIteration, Tunable, store

BOUNDS = ("lower", "upper")  # of a solver. They are not trained unless they are named.


def load_weights(module: nn.Module, path: str | Path, keep: Collection[str] = ()) -> list[str]:
    """Give a method what `train=` wrote, or a stored state dict. Neither file can run code.

    A solver's trained numbers need no placeholder, as they would for `load_state_dict`.

    Args:
        module: built as it was for the training.
        path: `best.npz` or `last.npz`, or a file of `torch.save(module.state_dict(), path)`.
        keep: a solver's numbers that stay as they are, such as `"regularizer.strength"`.

    Returns:
        The names in `keep` for which the file has a value.

    Example:
        >>> torch.save({"regularizer.strength": torch.tensor(0.5)}, "layer.pt")
        >>> solver = ctgrad.PDHG(ctgrad.TV())
        >>> _ = ctgrad.learning.load_weights(solver, "layer.pt")
        >>> solver.regularizer.strength.item()
        0.5
    """
    state = dict(_read(Path(path)))
    kept = [name for name in state if name.removesuffix(".values") in keep]
    for name in kept:
        del state[name]
    for name, tensor in state.items():
        _make_room(module, name, tensor)
    try:
        module.load_state_dict({k: v for k, v in module.state_dict().items() if k in keep} | state)
    except RuntimeError as error:
        reason = " ".join(str(error).split()[5:])[:400]
        raise InputError(
            f"{path} does not fit this method: {reason} Name the algo and the regularizer that it "
            "was trained with."
        ) from None
    return [name.removesuffix(".values") for name in kept]


def _read(path: Path) -> Mapping[str, Tensor]:
    if path.suffix == ".npz":
        return weights.read(path, "Copy them again from the training's folder.")
    if not path.is_file():
        raise InputError(f"the weights {path} are no file")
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
        if name not in BOUNDS and tensor.ndim == key.endswith(".values"):
            trains = getattr(dict(module.named_parameters()).get(key), "requires_grad", False)
            tensor = nn.Parameter(tensor, trains) if tensor.is_floating_point() else tensor
        delattr(owner, name)
        store(owner, name, PerIteration(tensor) if key.endswith(".values") else tensor)
