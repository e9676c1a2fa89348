"""A composed config as plain nested dictionaries, whose keys are named by dotted paths."""

import contextlib
import copy
import difflib
import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from ctgrad.app.manual import CONFIGS as CONFIGS
from ctgrad.app.manual import choices as choices
from ctgrad.errors import InputError
from ctgrad.migrations import (
    ADDED_CORRECTIONS,
    ADDED_KEYS,
    NEUTRAL_FILE_KEYS,
    NEUTRAL_KEYS,
    upgraded_config,
)

Config = dict[str, Any]

FORMAT = 1  # of config.yaml, metrics.json and the checkpoint folder
MOST_POINTS = 10_000  # of a batched sweep
GROUPS = (
    *("data", "geometry", "noise", "operator", "data_term", "regularizer", "algo"),
    *("train", "experiment"),
)
_PATHS = (
    "data.path",
    "data.reference",
    "geometry.angles_file",
    "geometry.vectors_file",
    "geometry.matrices_file",
    "algo.metal.outline",
    "state_dict",
    "model",
)
_NOT_THE_RESULT = ("output", "resume", "dry_run", "device", "memory_gb", "metric", "compile")
_NEEDED = (
    *("seed", "device", "backend", "memory_gb", "metric", "grid.size", "grid.spacing"),
    *(f"output.{name}" for name in ("formats", "figure", "masks", "arrays", "tensorboard")),
    "output.checkpoint_seconds",
)
_COUNTS = ("iterations", "steps", "grid.size", ".angles", ".bins", ".rows", ".binning", "seed")


def plain(composed: DictConfig) -> Config:
    """Resolved and checked, with paths that hold from any folder."""
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    if config.get("format") != FORMAT:
        raise InputError(
            f"this ctgrad reads configs of format {FORMAT}, not {config.get('format')}. If a later "
            "version wrote this one, upgrade ctgrad."
        )
    config = upgraded_config(config)
    _check_structure(config)
    for group in ("data", "data_term", "regularizer", "algo"):  # a user's own may have no name
        own = str(config[group].get("_target_")).rpartition(".")[2]
        config[group].setdefault("name", own)
    if config["data"].get("_target_") and "source" not in config["data"]:
        raise InputError("a phantom of your own needs `defaults: [/shared/phantom@_here_, _self_]`")
    counts = {key: _whole(value) for key, value in flat(config) if key.endswith(_COUNTS)}
    config = changed(config, {key: value for key, value in counts.items() if has(config, key)})
    for key in (*_PATHS, "data.flats", "data.darks"):  # the last two may name arrays instead
        value = get(config, key)
        if value is not None and (key in _PATHS or Path(str(value)).expanduser().exists()):
            config = changed(config, {key: str(Path(str(value)).expanduser().absolute())})
    return config


def get(config: Config, key: str, default: Any = None) -> Any:
    node: Any = config
    for name in key.split("."):
        try:
            node = node[int(name) if isinstance(node, list) else name]
        except (LookupError, TypeError, ValueError):
            return default
    return node


def has(config: Config, key: str) -> bool:
    return get(config, key, ...) is not ...


def changed(config: Config, values: Mapping[str, Any]) -> Config:
    """A copy with other values at some keys, each of which must exist."""
    config = copy.deepcopy(config)
    for key, value in values.items():
        if not has(config, key):
            close = difflib.get_close_matches(key, [name for name, _ in flat(config)], 1)
            hint = f"Did you mean {close[0]}?" if close else "`--cfg job` lists them all."
            raise InputError(f"there is no key {key} in this config. {hint}")
        above, _, name = key.rpartition(".")
        parent: Any = get(config, above) if above else config
        parent[int(name) if isinstance(parent, list) else name] = value
    return config


def flat(node: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every dotted key and its value."""
    for name, value in node.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def fingerprint(config: Config) -> str:
    """The same for two configs that ask for the same result from the same files."""
    asked = copy.deepcopy({k: v for k, v in config.items() if k not in _NOT_THE_RESULT})
    of_files = NEUTRAL_FILE_KEYS if asked["data"].get("source") == "file" else {}
    for key, value in (ADDED_KEYS | NEUTRAL_KEYS | of_files).items():
        if get(asked, key, ...) == value:
            parent, name = _place(asked, key)
            del parent[name]
    if asked["geometry"].get("kind") == "cone" and asked["geometry"].get("curved") is False:
        del asked["geometry"]["curved"]
    for name in ADDED_CORRECTIONS:  # the same command is the same request
        if asked["data"].get(name, ...) in (None, "auto"):
            del asked["data"][name]
    for key in _PATHS:
        with contextlib.suppress(OSError, TypeError):
            status = Path(get(config, key)).stat()
            asked[key] = [status.st_size, status.st_mtime_ns]
    return digest(asked)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def save(config: Config, path: Path) -> None:
    write_text(path, OmegaConf.to_yaml(_literal(config)))


def write_text(path: Path, text: str) -> None:
    from ctgrad.scans import atomic  # it brings torch, which a typing mistake should not wait for

    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def _place(config: Config, key: str) -> tuple[Config, str]:
    """The section that holds a key, and its name there. A section that is none is a blank one."""
    above, _, name = key.rpartition(".")
    parent = get(config, above) if above else config
    return parent if isinstance(parent, dict) else {}, name


def _check_structure(config: Config) -> None:
    for name in (*GROUPS, "grid", "output", "sweep"):
        if not isinstance(config.get(name), dict):
            mend = f"Set its keys one by one, as {name}.KEY=VALUE: `--cfg job` lists them."
            if name in GROUPS:
                mend = f"A saved config keeps its {name}. {mend}"
            raise InputError(f"{name} is a section, and cannot be {config.get(name)!r}. {mend}")
    for key in _NEEDED:
        if not has(config, key):
            raise InputError(f"{key} cannot be removed: give it a value, or leave it as it is")
    for key in ("data.path", "geometry.vectors_file", "geometry.matrices_file"):
        if get(config, key, ...) in (None, ""):
            raise InputError(f"{key} is needed: add {key}=…")
    for key in ("dry_run", "resume", "output.overwrite", "compile"):
        if get(config, key) not in (True, False):
            raise InputError(f"{key} must be true or false; got {get(config, key)!r}")


def _whole(value: Any) -> Any:
    """A count may be typed as 1e3 or 10.0."""
    if isinstance(value, list):
        return [_whole(each) for each in value]
    return int(value) if isinstance(value, float) and value % 1 == 0 and value < 2**53 else value


def _literal(node: Any) -> Any:
    """Text that looks like an interpolation stays text when the file is read again."""
    if isinstance(node, dict):
        return {name: _literal(value) for name, value in node.items()}
    if isinstance(node, list | tuple):
        return [_literal(value) for value in node]
    return node.replace("${", r"\${") if isinstance(node, str) else node
