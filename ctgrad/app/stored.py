"""A config that `--config-path` or `resume=` names. Someone may have sent it, so it is data.

Unless the command says `trust=true`, nothing in its folder can name code to run: no class outside
ctgrad, no resolver, and no setting of Hydra's own, such as a callback or a logging handler.
"""

import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ctgrad.app.settings import CONFIGS, Config
from ctgrad.app.targets import is_ours
from ctgrad.errors import InputError
from ctgrad.migrations import upgraded_config

MODEL_FORMAT = 1
OF_A_METHOD = ("algo", "regularizer", "data_term", "weights")
_NAME = "ctgrad_stored"
_LARGEST = 1 << 24  # bytes of a config
_MOST_NODES = 1 << 21  # of one, with its aliases expanded
_RESOLVER = re.compile(r"(?<!\\)((?:\\\\)*)(\$\{(?![\w.]+\}))")  # not escaped, and no plain key
_HARMLESS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir", "hydra.job.name")
_TRUST = "If you trust whoever wrote it, add trust=true to the command."


def opened(folder: Path, name: str, trusted: bool) -> list[str]:
    """The flags with which Hydra runs this config."""
    path = folder / f"{name.removesuffix('.yaml')}.yaml"
    config = _load(path)
    if "defaults" in config:  # a tree of groups that somebody wrote, which Hydra must read itself
        if not trusted:
            _check_tree(folder)
        return ["--config-path", str(folder), "--config-name", name]
    own = config.pop("hydra", {})
    if not trusted:
        config, own = _untrusted(config, path), {}
    settings = _load(CONFIGS / "config.yaml")["hydra"]
    defaults = ["_self_", {"override hydra/job_logging": "none"}]
    node = OmegaConf.merge(
        {"defaults": defaults, "hydra": settings}, upgraded_config(config), {"hydra": own}
    )
    ConfigStore.instance().store(_NAME, node)
    return ["--config-name", _NAME]


def read_model(folder: Path) -> Config:
    """The `model.json` of a training's folder."""
    path = folder / "model.json"
    if not path.is_file():
        mend = "a command runs one model" if "," in str(folder) else "name a training's folder"
        raise InputError(f"{folder} holds no model.json: {mend}")
    try:
        record = json.loads(path.read_bytes()) if path.stat().st_size <= _LARGEST else {}
        if record["format"] > MODEL_FORMAT:
            raise InputError(
                f"{path} has format {record['format']}, and this ctgrad reads formats up to "
                f"{MODEL_FORMAT}. Upgrade ctgrad."
            )
        record["method"] = {name: record["method"][name] for name in OF_A_METHOD}
        ranges = record["trained_for"]["ranges"]
        ranges |= {name: [float(low), float(high)] for name, (low, high) in ranges.items()}
        if not all(isinstance(record["method"][name], dict) for name in OF_A_METHOD[:-1]):
            raise TypeError("its method is no mapping")
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None
    return record


def of_model(folder: Path, named: Collection[str], trusted: bool) -> list[str]:
    """The overrides that choose a model's method, less the parts that the command has `named`."""
    method = {k: v for k, v in read_model(folder)["method"].items() if k not in named}
    method = method if trusted else _untrusted(method, folder / "model.json")
    overrides = ["weights=photons"] * (method.pop("weights", None) == "photons")
    for group, node in method.items():
        ConfigStore.instance().store(_NAME, node, group)
        overrides.append(f"{group}={_NAME}")
    return overrides


def _untrusted(config: Config, path: Path) -> Config:
    for key, value in _leaves(config):
        if "_target_" in f"{key} {value}" and value is not None and not is_ours(value):
            raise InputError(f"{path} would run {value}, which is not ctgrad's. {_TRUST}")
        if key.split(".")[1:2] == ["defaults"]:
            raise InputError(f"{path} would load other configs, through {key}. {_TRUST}")
    return _as_data(config)


def _load(path: Path) -> Config:
    if not path.is_file():
        raise InputError(f"there is no config {path}")
    try:
        if path.stat().st_size > _LARGEST:
            raise InputError(f"{path} is larger than a config may be, {_LARGEST >> 20} MB")
        text = path.read_text(encoding="utf-8-sig")
        _count(yaml.compose(text, yaml.SafeLoader), {}, path)
        config: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (
        yaml.YAMLError,
        OmegaConfBaseException,
        UnicodeError,
        RecursionError,
        AssertionError,
    ) as error:
        raise InputError(f"{path} is no config: {' '.join(str(error).split())[:300]}") from None
    if not isinstance(config, dict):
        raise InputError(f"{path} is no config: it must be a mapping of keys")
    return config


def _count(node: Any, known: dict[int, int], path: Path) -> int:
    """The nodes that a YAML document expands to. Aliases can make a small file enormous."""
    if isinstance(node, yaml.CollectionNode) and id(node) not in known:
        parts = (part for each in node.value for part in (each if type(each) is tuple else [each]))
        known[id(node)] = 1 + sum(_count(part, known, path) for part in parts)
        if known[id(node)] > _MOST_NODES:
            raise InputError(f"{path} expands to more than {_MOST_NODES:,} values")
    return known.get(id(node), 1)


def _as_data(node: Any) -> Any:
    """With each resolver escaped, so that it stays text."""
    if isinstance(node, dict):
        return {name: _as_data(value) for name, value in node.items()}
    if isinstance(node, list):
        return [_as_data(value) for value in node]
    return _RESOLVER.sub(r"\1\\\2", node) if isinstance(node, str) else node


def _check_tree(folder: Path) -> None:
    """Whatever could run code must stand in ctgrad's own configs in just that form."""
    ours = {entry for _, entry in _sensitive(CONFIGS)}
    for path, entry in _sensitive(folder):
        if entry not in ours:
            raise InputError(f"{path} could run code through `{entry}`. {_TRUST}")


def _sensitive(folder: Path) -> Iterator[tuple[Path, str]]:
    for path in folder.rglob("*"):
        if path.is_symlink():
            yield path, "a link"
        if path.suffix != ".yaml" or not path.is_file():
            continue
        place, text = path.relative_to(folder), path.read_text("utf-8-sig", "replace")
        packages = [line.strip() for line in text.splitlines() if "@package" in line]
        inside = "hydra" in f"{place} {packages}"
        for key, value in _leaves(_load(path)):
            entry = re.sub(r"\.\d+\b", "", f"{place} {packages} " * inside + key) + f": {value}"
            plain = _RESOLVER.search(str(value).replace("${now:", "")) is None
            own_class = key.endswith("_target_") and (value is None or is_ours(value))
            risky = "_target_" in entry and not own_class
            elsewhere = key.startswith("defaults") and (".." in entry or "${" in entry)
            if not plain or risky or elsewhere or ("hydra" in entry and key not in _HARMLESS):
                yield path, entry


def _leaves(node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict | list):
        for name, value in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _leaves(value, f"{key}.{name}" if key else str(name))
    else:
        yield key, node
