"""The command line as a Hydra app, and what it says of a user's mistakes."""

import argparse
import contextlib
import difflib
import importlib
import logging
import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ctgrad.app import arguments, manual, settings
from ctgrad.errors import FAILURES, InputError


def _late(module: str) -> Any:
    """A module that imports torch. A typing mistake is reported before any of them is needed."""
    return importlib.import_module(module)


_RESOLVERS: dict[str, Any] = {
    "ctgrad_workers": lambda: _late("torch").cuda.device_count() or min(4, os.cpu_count() or 1),
    "ctgrad_gpus": lambda: _late("torch").cuda.device_count(),
    "ctgrad_help": manual.text,
    "ctgrad_choices": manual.listed,
    "ctgrad_direction": lambda metric: (
        "minimize" if _late("ctgrad.app.runs.metrics").sign(metric) > 0 else "maximize"
    ),
}
_ELSEWHERE = {
    "data.path": "to add data=file for a scan, or data=image for an image",
    "iterations": "algo.iterations",
    "algo.strength": "regularizer.strength",
    "regularizer.strength": "algo.strength",
    "strength": "regularizer.strength",
    **dict.fromkeys(("output.dir", "output.path", "output.folder"), "hydra.run.dir"),
}
# What other libraries call our methods:
_KNOWN_AS = {
    "sirt": "sart",
    "art": "sart",
    "fdk": "fbp",
    "tv": "pdhg",
    "admm": "tv_adm",
    "mar": "poly_mar",
}
_NOISY = ("hydra", "hydra_plugins", "matplotlib")  # whose logs are not about the user's run


def main() -> None:
    """Run the command line. A user's mistake ends in a few lines, and no traceback."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then hands its errors on
    for name in _NOISY:
        logging.getLogger(name).setLevel(logging.ERROR)
    for name, resolver in _RESOLVERS.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)
    with _brief_errors(), _quiet_threads(), _plain_warnings(), _lazy_help():
        sys.argv[1:] = arguments.rewrite(sys.argv[1:])
        hydra.main(str(settings.CONFIGS), "config", version_base="1.3")(task)()


@contextlib.contextmanager
def _lazy_help() -> Iterator[None]:
    """From Python 3.14 on, argparse checks each help text at once, and one of Hydra's is no
    text."""
    parser: Any = argparse.ArgumentParser
    check = getattr(parser, "_check_help", None)
    if check is not None:
        parser._check_help = lambda *_: None
    try:
        yield
    finally:
        if check is not None:
            parser._check_help = check


@contextlib.contextmanager
def _quiet_threads() -> Iterator[None]:
    """TensorBoard's thread hands a failed write on to the run, which reports it."""
    usual = threading.excepthook
    threading.excepthook = lambda at: None if isinstance(at.exc_value, OSError) else usual(at)
    try:
        yield
    finally:
        threading.excepthook = usual


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """As the run's own lines are, without a file and its source."""
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        yield
    finally:
        warnings.formatwarning = usual


@contextlib.contextmanager
def _brief_errors() -> Iterator[None]:
    """With CTGRAD_TRACEBACK set, every error keeps its traceback."""
    try:
        yield
    except KeyboardInterrupt as stop:
        print(f"\ninterrupted: {str(stop) or 'finished work is kept'}", file=sys.stderr)
        sys.exit(128 + getattr(stop, "signal_number", 2))
    except Exception as error:
        message = explain(error)
        if message is None or os.environ.get("CTGRAD_TRACEBACK"):
            raise
        sys.exit(f"error: {message}")


def task(composed: DictConfig) -> float | None:
    """One job. It returns its metric, which is what a search optimises."""
    context = HydraConfig.get()
    path, overrides = Path(context.runtime.output_dir), list(context.overrides.task)
    if context.mode == RunMode.MULTIRUN:
        from ctgrad.app import jobs

        return jobs.of_sweep(lambda: settings.plain(composed), path, overrides, explain)
    with _brief_errors():
        config = settings.plain(composed)
        from ctgrad.app import jobs

        jobs.run(config, path, overrides, {})
    return None


class SweepReport(Callback):
    """Writes the report once all jobs of a multirun have ended."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        from ctgrad.app import jobs

        jobs.started(Path(config.hydra.sweep.dir))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from ctgrad.app import jobs

        try:
            jobs.write_report(Path(config.hydra.sweep.dir), config.metric)
        except InputError as error:
            sys.exit(f"error: {error}")  # Hydra would turn any other exception into a warning


def explain(error: Exception) -> str | None:
    """What to tell the user, or None for an error that is no mistake of theirs."""
    text = str(error).strip()
    if isinstance(error, FAILURES):
        return text
    if type(error).__name__.endswith("MemoryError") or "can't allocate memory" in text:
        return "out of memory. Lower memory_gb or grid.size, or use data.binning or data.rows."
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed: add {error.full_key}=…"
    if isinstance(error, OSError) and (error.strerror or "written" in text):
        mend = "Check that path, and that hydra.run.dir is a folder with room that you may write to"
        return f"{error.filename or 'cannot write'}: {error.strerror or text}. {mend}."
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return None
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return _unknown_key(unknown[1], error.__cause__)
    if "BasicSweeper does not support" in text:
        return "an interval needs a search: add hydra/sweeper=search"
    if missing := re.search(r"Could not find '(\w+)/([^']*)'", text):
        group, name = missing.groups()
        known = manual.choices(group)
        close = difflib.get_close_matches(_KNOWN_AS.get(name.lower(), name.lower()), known, 1)
        hint = f" Did you mean {group}={close[0]}?" if close else ""
        return f"there is no {group}={name}.{hint} Choose from: {', '.join(known)}"
    return "\n".join(text.split("Config search path")[0].strip().splitlines()[:8])


def _unknown_key(key: str, cause: BaseException | None) -> str:
    parent = getattr(cause, "parent_node", None)
    known = [str(name) for name in parent] if isinstance(parent, DictConfig) else []
    missing = str(getattr(cause, "key", key))
    close = difflib.get_close_matches(missing, known, 1)
    hint = f" Did you mean {key.replace(missing, close[0])}?" if close else ""
    if key.startswith("train.") and known == ["name"]:
        return f"unknown key {key}. Did you mean to add train=supervised or train=self_supervised?"
    if key in _ELSEWHERE:
        return f"unknown key {key}. Did you mean {_ELSEWHERE[key]}?"
    beside = f" The keys there are: {', '.join(known)}." if known else ""
    return f"unknown key {key}.{hint}{beside}"
