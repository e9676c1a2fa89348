"""From a mapping with a `class` or a `_target_` key to the object that it names."""

import functools
import importlib
import inspect
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object

import ctgrad
from ctgrad.errors import InputError

_HOMES = ("ctgrad", *(f"ctgrad.{n}" for n in ("learning", "operators", "phantoms", "published")))
_IMAGES = (".guide", ".support", ".outline")  # keys whose text is the path of an image
_NOT_ARGUMENTS = ("class", "name", "_target_", "_args_", "_partial_", "_convert_", "_recursive_")


def is_ours(target: object) -> bool:
    """Whether a `_target_` is a public module or phantom of ctgrad, and so safe to make."""
    package, _, name = str(target).rpartition(".")
    home = importlib.import_module(package) if package in _HOMES else None
    if home is None or name not in home.__all__:
        return False
    found = getattr(home, name)
    return package == "ctgrad.phantoms" or (
        isinstance(found, type) and hasattr(found, "state_dict")
    )


def names_one(node: Any) -> bool:
    return isinstance(node, dict) and bool(node.get("_target_") or node.get("class"))


def located(node: dict[str, Any], key: str) -> Callable[..., Any]:
    """`_target_` is an import path, as in Hydra. `class` is the name of a module of ctgrad."""
    if node.get("_target_"):
        return _imported(str(node["_target_"]), key)
    if not is_ours(f"ctgrad.{node.get('class')}"):
        raise InputError(
            f"{key}.class must name a module of ctgrad; got {node.get('class')!r}. For a class of "
            f"your own, use {key}._target_=module.Class"
        )
    return operator.attrgetter(node["class"])(ctgrad)


def build(node: Any, key: str, made: Any = None, **offered: Any) -> Any:
    """Call what a mapping names, or `made`, with its other keys, which may name objects too.

    Those of `offered` that it has an argument for are passed as well.
    """
    import torch  # only now, so that reading the command line does not wait for it

    from ctgrad.parameters import Value

    if isinstance(node, list):
        return [build(each, f"{key}.{n}") for n, each in enumerate(node)]
    if isinstance(node, str) and key.endswith(_IMAGES):
        image = torch.from_numpy(ctgrad.scans.read_image(node).values)
        return image if key.endswith(".guide") else (image > 0).float()
    if not names_one(node):
        return node
    made = made or located(node, key)
    given = {k: build(v, f"{key}.{k}") for k, v in node.items() if k not in _NOT_ARGUMENTS}
    for name, declared in arguments_of(made).items():
        if given.get(name, ...) is None and declared.annotation == Value:
            raise InputError(f"{key}.{name} has no automatic value, so it must be a number")
    given |= {name: value for name, value in offered.items() if name in arguments_of(made)}
    call = functools.partial(made, *build(node.get("_args_", []), f"{key}._args_"), **given)
    try:
        return call if node.get("_partial_") else call()
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except TypeError as error:
        raise InputError(f"{key} has a key or a value that it cannot use: {error}") from None


def arguments_of(made: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Its named arguments. A class that takes `**options` has its parents' as well."""
    found: dict[str, inspect.Parameter] = {}
    kinds = [vars(kind) for kind in made.__mro__] if isinstance(made, type) else []
    for each in [kind["__init__"] for kind in kinds if "__init__" in kind] or [made]:
        try:
            own = inspect.signature(each).parameters
        except ValueError:  # a built-in
            break
        found = dict(own) | found
        if not any(argument.kind == argument.VAR_KEYWORD for argument in own.values()):
            break
    return found


def _imported(target: str, key: str) -> Callable[..., Any]:
    if not is_ours(target):
        sys.path += [folder for folder in _own_folders() if folder not in sys.path]
    try:
        found = get_object(target)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"{key}._target_={target} cannot be imported ({type(cause).__name__}: {cause}). Its "
            "module must be installed, or lie in the current folder or in the --config-dir."
        ) from None
    if not callable(found):
        raise InputError(f"{key}._target_={target} is no class and no function")
    return found


def _own_folders() -> list[str]:
    """The current folder, and the config folder that the command names."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    return [str(Path.cwd()), *(each.path for each in sources if each.provider == "command-line")]
