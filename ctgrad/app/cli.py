"""The entry point: `ctgrad …`, or `python run.py …` in a checkout."""

import argparse
import contextlib
import difflib
import gc
import math
import os
import re
import sys
import textwrap
import threading
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ctgrad.app import arguments, settings
from ctgrad.app.devices import RANK, RANKS, free_gpu
from ctgrad.app.runs import single, summary
from ctgrad.app.runs.folder import RunFolder, locked, write_json
from ctgrad.app.runs.metrics import sign
from ctgrad.app.settings import Config
from ctgrad.app.sweeps import experiment, report, sweep
from ctgrad.app.sweeps.points import FAILURES, axes
from ctgrad.errors import InputError

_RESOLVERS: dict[str, Any] = {
    "ctgrad_workers": lambda: torch.cuda.device_count() or min(4, os.cpu_count() or 1),
    "ctgrad_choices": lambda group: "\n  ".join(
        textwrap.wrap(" ".join(settings.choices(group)), 96)
    ),
    "ctgrad_direction": lambda metric: "minimize" if sign(metric) > 0 else "maximize",
}
_MARK = ".started"  # tells a multirun's own jobs from those of an earlier one in its folder
_ELSEWHERE = {
    "data.path": "to add data=file for a scan, or data=image for an image",
    "iterations": "algo.iterations",
    **dict.fromkeys(("output.dir", "output.path", "output.folder"), "hydra.run.dir"),
}


def main() -> None:
    """Run the command line. A user's mistake ends in a few lines, and no traceback."""
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then hands its errors on
    gc.freeze()  # torch's objects stay, so neither later imports nor the exit need to visit them
    for name, resolver in _RESOLVERS.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)
    with _brief_errors(), _quiet_threads(), _lazy_help():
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
    if context.mode != RunMode.MULTIRUN:
        with _brief_errors():
            _dispatch(settings.plain(composed), path, overrides, {})
        return None
    labels = {"overrides": arguments.values_of(overrides)}
    try:
        (path / _MARK).touch()
        config = settings.plain(composed)
        metrics = None if config["output"]["overwrite"] else RunFolder(path, config).finished()
        if metrics is not None:
            (path / "error.json").unlink(missing_ok=True)  # of another request, refused here
            summary.say([f"{path} is finished already"])
        else:
            with free_gpu(config["device"], Path(context.sweep.dir)) as device:
                metrics = _dispatch(config | {"device": device}, path, overrides, labels)
        return metrics[report.ranking_metric(config["metric"], metrics)] if metrics else math.nan
    except KeyboardInterrupt as stop:
        stop.args = ("finished work is kept. To go on, run the same command again.",)
        raise
    except Exception as error:  # it is listed in the report, and the other jobs go on
        message = explain(error) or "".join(traceback.format_exception(error, limit=-1))
        write_json(path / "error.json", labels | {"error": message})
        print(f"job {path.name} failed: {message}", file=sys.stderr)
        return math.nan


class SweepReport(Callback):
    """Writes the report once all jobs of a multirun have ended."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _marked(Path(config.hydra.sweep.dir))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        path = Path(config.hydra.sweep.dir)
        jobs = _marked(path)
        ours = [each for job in jobs for each in report.folders_under(job)]
        failed = any((job / "error.json").exists() for job in jobs)
        try:
            if not report.write(path, config.metric, ours) and failed:
                sys.exit("error: every job of the sweep failed")
        except InputError as error:
            sys.exit(f"error: {error}")  # Hydra would turn any other exception into a warning


def _marked(path: Path) -> list[Path]:
    """The folders of the jobs that have started since this was last called."""
    marks = list(path.rglob(_MARK))
    for mark in marks:
        mark.unlink(missing_ok=True)
    return [mark.parent for mark in marks]


def explain(error: Exception) -> str | None:
    """What to tell the user, or None for an error that is no mistake of theirs."""
    text = str(error).strip()
    if isinstance(error, FAILURES):
        return text
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in text:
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
        return f"there is no {group}={name}. Choose from: {', '.join(settings.choices(group))}"
    return "\n".join(text.split("Config search path")[0].strip().splitlines()[:8])


def _unknown_key(key: str, cause: BaseException | None) -> str:
    parent = getattr(cause, "parent_node", None)
    known = [str(name) for name in parent] if isinstance(parent, DictConfig) else []
    missing = str(getattr(cause, "key", key))
    close = difflib.get_close_matches(missing, known, 1)
    hint = f" Did you mean {key.replace(missing, close[0])}?" if close else ""
    if key in _ELSEWHERE:
        return f"unknown key {key}. Did you mean {_ELSEWHERE[key]}?"
    beside = f" The keys there are: {', '.join(known)}." if known else ""
    return f"unknown key {key}.{hint}{beside}"


def _dispatch(config: Config, path: Path, overrides: list[str], labels: Config) -> dict[str, Any]:
    compares, trains = config["experiment"].get("methods"), config["train"]["name"] != "none"
    if trains and (compares or config["sweep"]):
        raise InputError("a training is no part of an experiment or a batch. Use --multirun.")
    if RANKS > 1 and not trains and (compares or axes(config)):
        raise InputError("torchrun shares out one run. For a sweep, use --multirun.")
    report.check_metric(config)
    with locked(path) if RANK == 0 else contextlib.nullcontext():
        if trains:
            from ctgrad.app.training import run as training

            return training.run(config, path, labels)
        if compares:
            stored = "experiment" not in HydraConfig.get().runtime.choices
            experiment.run(config, path, overrides, stored)
            return {}
        return (sweep if axes(config) else single).run(config, path, labels)
