"""One job of the command line. Importing this imports torch, so it waits for a valid config."""

import contextlib
import gc
import math
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from numba.core import event

from ctgrad.app import arguments, console
from ctgrad.app.devices import RANK, RANKS, free_gpu
from ctgrad.app.runs import single
from ctgrad.app.runs.folder import RunFolder, locked, write_json
from ctgrad.app.settings import Config
from ctgrad.app.sweeps import experiment, report, sweep
from ctgrad.app.sweeps.points import axes
from ctgrad.errors import InputError

MARK = ".started"  # tells a multirun's own jobs from those of an earlier one in its folder


class _Compiling(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not _Compiling.said and RANK == 0:
            print("compiling the CPU kernels, which only a first run does", file=sys.stderr)
        _Compiling.said = True

    def on_end(self, _: Any) -> None:
        pass


def run(config: Config, path: Path, overrides: list[str], labels: Config) -> dict[str, Any]:
    """A run, a batched sweep, an experiment or a training. Returns its metrics."""
    gc.freeze()  # torch's objects stay, so neither later imports nor the exit need to visit them
    compares, trains = config["experiment"].get("methods"), config["train"]["name"] != "none"
    if trains and (compares or config["sweep"]):
        raise InputError("a training is no part of an experiment or a batch. Use --multirun.")
    if RANKS > 1 and not trains and (compares or axes(config)):
        raise InputError("torchrun shares out one run. For a sweep, use --multirun.")
    report.check_metric(config)
    lock = locked(path) if RANK == 0 else contextlib.nullcontext()
    with lock, event.install_listener("numba:compile", _Compiling()):
        if trains:
            from ctgrad.app.training import run as training

            return training.run(config, path, labels)
        if compares:
            stored = "experiment" not in HydraConfig.get().runtime.choices
            experiment.run(config, path, overrides, stored)
            return {}
        return (sweep if axes(config) else single).run(config, path, labels)


def of_sweep(
    make: Callable[[], Config], path: Path, overrides: list[str],
    explain: Callable[[Exception], str | None],
) -> float:  # fmt: skip
    """One job of a multirun. It returns its metric, which is what a search optimises."""
    labels = {"overrides": arguments.values_of(overrides)}
    console.say([f"job {path.name}: {' '.join(overrides)}"] if RANK == 0 else [])
    try:
        if RANK == 0:
            (path / MARK).touch()
        config = make()
        metrics = None if config["output"]["overwrite"] else RunFolder(path, config).finished()
        if metrics is not None:
            (path / "error.json").unlink(missing_ok=True)  # of another request, refused here
            console.say([f"{path} is finished already"] if RANK == 0 else [])
        else:
            with free_gpu(config["device"], Path(HydraConfig.get().sweep.dir)) as device:
                metrics = run(config | {"device": device}, path, overrides, labels)
        return metrics[report.ranking_metric(config["metric"], metrics)] if metrics else math.nan
    except KeyboardInterrupt as stop:
        stop.args = ("finished work is kept. To go on, run the same command again.",)
        raise
    except Exception as error:  # it is listed in the report, and the other jobs go on
        message = explain(error) or "".join(traceback.format_exception(error, limit=-1))
        if RANK == 0:
            write_json(path / "error.json", labels | {"error": message})
        print(f"job {path.name} failed: {message}", file=sys.stderr)
        return math.nan


def started(path: Path) -> list[Path]:
    """The folders of the jobs that have started since this was last called.

    Only the first rank has any, so it alone writes the report.
    """
    marks = [] if RANK else list(path.rglob(MARK))
    for mark in marks:
        mark.unlink(missing_ok=True)
    return [mark.parent for mark in marks]


def write_report(path: Path, metric: str) -> None:
    """Once all jobs of a multirun have ended."""
    jobs = started(path)
    ours = [each for job in jobs for each in report.folders_under(job)]
    failed = any((job / "error.json").exists() for job in jobs)
    if not report.write(path, metric, ours) and failed:
        raise InputError("every job of the sweep failed")
