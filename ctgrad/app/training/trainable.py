"""Which of a method's values are trained."""

from typing import Any

import torch
from torch import nn

from ctgrad.app.settings import Config
from ctgrad.errors import InputError
from ctgrad.learning.batches import Batches
from ctgrad.learning.loading import BOUNDS
from ctgrad.metal.weighted import MetalMasks
from ctgrad.parameters import PerIteration, Tunable
from ctgrad.solvers.engine.base import Solver

_BOUNDING = 64  # images


def make_trainable(module: nn.Module, keys: Config) -> list[str]:
    """Leave a gradient to the values that `train.parameters` names, and return their names.

    By default those are the weights that want one, or else all its weights, or else its numbers.
    """
    weights, numbers = dict(module.named_parameters()), _numbers(module)
    wanted = keys["parameters"]
    if wanted is None:
        usual = [name for name, value in numbers.items() if value and not name.endswith(BOUNDS)]
        chosen = (
            [name for name, each in weights.items() if each.requires_grad] or [*weights] or usual
        )
    else:
        chosen = []
        for prefix in wanted if isinstance(wanted, list) else [wanted]:
            prefix = str(prefix).removeprefix("algo.")
            found = [name for name in (*weights, *numbers) if f"{name}.".startswith(f"{prefix}.")]
            if not found:
                known = dict.fromkeys(
                    [*numbers, *(name.rpartition(".")[0] or name for name in weights)]
                )
                raise InputError(
                    f"train.parameters names {prefix}, which is no weight of this method and no "
                    f"number that is set. It has: {', '.join([*known][:20]) or 'none'}"
                )
            chosen += found
    if not chosen:
        raise InputError(
            f"{type(module).__name__} has nothing to train. Try algo=lpd, unet or pdhg."
        )
    for name, each in weights.items():
        each.requires_grad_(name in chosen)
    for name in set(chosen) - weights.keys():
        _learn(module, name, numbers[name], keys["per_iteration"])
    return list(dict.fromkeys(chosen))


def bound_by_images(module: nn.Module, batches: Batches[Any]) -> None:
    """Give a solver the largest value of each pixel in some true images as its upper bound.

    For objects of one size and material, that tells it their support and their density.
    """
    if isinstance(module, Solver) and "upper" in module.declared and module.upper is None:
        images = batches.batch(0, _BOUNDING).reference
        del module.upper
        module.register_buffer("upper", images.amax(0))  # type: ignore[union-attr]


def _numbers(module: nn.Module) -> dict[str, float | torch.Tensor]:
    """The declared values that are set, and that have a gradient."""
    found = {}
    for path, each in module.named_modules():
        for name in each.declared if isinstance(each, Tunable) else ():
            value = getattr(each, name)
            if isinstance(value, float) and not isinstance(each, MetalMasks):
                found[f"{path}.{name}".lstrip(".")] = value
    return found  # type: ignore[return-value]


def _learn(module: nn.Module, key: str, start: float | torch.Tensor, per_iteration: bool) -> None:
    path, _, name = key.rpartition(".")
    steps = max(
        (each.iterations for each in module.modules() if isinstance(each, Solver)), default=1
    )
    value = nn.Parameter(torch.full((steps,) if per_iteration else (), float(start)))
    owner = module.get_submodule(path)
    delattr(owner, name)
    setattr(owner, name, PerIteration(value) if per_iteration else value)
