"""A training from start to end: validation, checkpoints, the baselines and the files."""

import importlib.util
import shlex
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ctgrad.app import methods, model
from ctgrad.app.devices import RANK, joined, pick_device, wait_for_all
from ctgrad.app.figures import training as figure
from ctgrad.app.runs import summary
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.metrics import sign
from ctgrad.app.runs.watch import bar, board, deferred_signals, log_image, stop_if_asked
from ctgrad.app.settings import Config
from ctgrad.app.targets import is_ours
from ctgrad.app.training import baselines
from ctgrad.app.training.state import Training, checked
from ctgrad.app.training.tasks import open_task
from ctgrad.errors import DivergenceError, InputError
from ctgrad.geometry.checks import number

_VALIDATIONS = 10  # after the first, evenly spread
_EXTRA = ("lightning", "pytorch_optimizer")


def run(config: Config, path: Path, labels: Config | None = None) -> dict[str, Any]:
    """Train into the folder `path`, and return the metrics. `labels` are added to them."""
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise InputError(f"train= needs {' and '.join(missing)}: pip install 'ctgrad[train]'")
    device, keys = pick_device(config["device"]), checked(config["train"])
    with joined(device, path) as path:
        folder = RunFolder(path, config)
        if config["resume"] and (done := folder.finished()):
            summary.say([f"{path} is finished already"] * (RANK == 0))
            return done
        if RANK == 0 and not config["dry_run"]:
            folder.claim()
        wait_for_all()
        try:
            scratch = None if config["dry_run"] else folder.checkpoint
            task = open_task(config | {"train": keys}, device, scratch)
            used = methods.sized(task.source.config, task.source.grid.ndim)
            return _Run(Training(used, task, device), folder, device).complete(labels or {})
        except BaseException:
            folder.abandon()
            raise


class _Run:
    def __init__(self, training: Training, folder: RunFolder, device: torch.device) -> None:
        self.training, self.task, self.folder, self.device = training, training.task, folder, device
        self.config, self.name = training.config, training.config["algo"]["name"]
        self.period = number(
            "output.checkpoint_seconds", self.config["output"]["checkpoint_seconds"]
        )
        self.writer: Any = None

    def complete(self, labels: Config) -> dict[str, Any]:
        training, names = self.training, self.training.names
        what = ", ".join(names) if len(names) < 8 else f"{training.size:,} weights"
        self._say(*summary.describe(self.task.source), f"training {what} of {self.name}")
        if self.config["dry_run"]:
            return {}
        if (stored := self.folder.stored("training")) is not None:
            training.restore(stored)
            self._say(f"going on from step {training.step}")
        if RANK == 0 and self.config["output"]["tensorboard"]:
            self.writer = board(self.folder.path)
        try:
            self._train()
            return {} if RANK else self._finish(labels)
        finally:
            if self.writer is not None:
                self.writer.close()

    def _train(self) -> None:
        from ctgrad.app.training.loop import fit

        training = self.training
        with deferred_signals() as self.signals, bar(100, self.name, "%") as self.bar:
            try:
                if not training.history:
                    self._validate()
                training.start_clock()
                self.saved_at = time.monotonic()
                if training.done < 1:
                    fit(training, self.device, self._after_step)
            except DivergenceError as error:
                kept = f" The last good weights are in {self.folder.path}." * bool(training.history)
                raise DivergenceError(
                    f"training failed in step {training.step + 1}: {error}. Lower train.rate, "
                    f"which is {training.keys['rate']:g}.{kept}"
                ) from None
            if training.done < 1:
                self._save()
                stop_if_asked(self.signals or [2], self.folder.path)

    def _after_step(self, loss: float) -> bool:
        training, before = self.training, self.training.done
        stop = training.advance(bool(self.signals))
        self.bar.set_postfix_str(f"step {training.step}, loss {loss:.3g}", refresh=False)
        self.bar.update(int(100 * training.done) - self.bar.n)
        if self.writer is not None:
            self.writer.add_scalar("train/loss", loss, training.step)
        due = int(training.done * _VALIDATIONS + 1e-9) > int(before * _VALIDATIONS + 1e-9)
        if due:
            self._validate()
        if due or time.monotonic() - self.saved_at >= self.period:
            self._save()
        return stop or training.done == 1

    def _save(self) -> None:
        if RANK == 0 and self.training.parts:
            self.folder.store("training", self.training.snapshot())
        self.saved_at = time.monotonic()

    def _validate(self) -> None:
        """Weights are written only once they have given a finite score."""
        training, metric = self.training, self.task.metric
        training.module.eval()
        measures, images = self.task.validate(training)
        training.module.train()
        if not all(each.isfinite().all() for each in images):
            raise DivergenceError("its images are NaN or infinite")
        history = training.history
        history.append({"step": training.step, "seconds": training.seconds, **measures})
        if sign(metric) * measures[metric] <= sign(metric) * history[training.best][metric]:
            training.best = len(history) - 1
        if RANK:
            return
        best = training.best == len(history) - 1
        model.write(self.folder.path, self.config, training.module, training.conditions, best)
        self.bar.write(f"step {training.step}: {summary.label(metric)} {measures[metric]:.4g}")
        if self.writer is not None:
            for name, value in measures.items():
                self.writer.add_scalar(f"validation/{name}", value, training.step)
            log_image(self.writer, "validation/image", images[0], training.step)

    def _finish(self, labels: Config) -> dict[str, Any]:
        training, task, path = self.training, self.task, self.folder.path
        training.module.load_state_dict(model.best_weights(path))
        training.module.eval()
        found = baselines.measured(task) | {self.name: task.validate(training)}
        metrics = labels | {
            "iterations": training.step,
            "converged": True,
            "seconds": training.seconds,
            "backend": task.validation[0].projector.backend_on(self.device),
            "device": str(self.device),
            "best_step": training.history[training.best]["step"],
            **found[self.name][0],
            **{name: found[name][0] for name in ("fbp", "tv")},
            "history": training.history,
        }
        images: dict[str, list[Tensor]] = {name: each[1] for name, each in found.items()}
        if self.config["output"]["figure"]:
            figure.draw(images, task.validation, metrics, task.metric, path / "figure.png")
        if self.writer is not None:
            reference = task.validation[0].reference
            shown = {name: each[0] for name, each in images.items()} | {"reference": reference}
            for name, image in shown.items():
                if image is not None:
                    log_image(self.writer, name, image, training.step)
        used = self.config | {"train": training.keys, "device": self.folder.config["device"]}
        self.folder.finish(used, metrics)
        command = f"ctgrad model={shlex.quote(str(path))} data=file data.path=…"
        if (target := self.config["algo"].get("_target_")) and not is_ours(target):
            command += " trust=true, with this command's --config-dir"
        self._say(*summary.trained(self.name, metrics), f"written to {path}. To use it: {command}")
        return metrics

    def _say(self, *lines: str) -> None:
        summary.say(lines if RANK == 0 else ())
