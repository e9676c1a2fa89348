"""One run. A stack goes through in slabs of slices, which the ranks share out among themselves."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctgrad.app import choosing, methods, model
from ctgrad.app.devices import RANK, RANKS, joined, pick_device, wait_for_all
from ctgrad.app.runs import outputs, resources, summary
from ctgrad.app.runs.dry_run import dry_run
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.outcome import Outcome, solve
from ctgrad.app.runs.streamed import StreamedRun
from ctgrad.app.runs.watch import Watcher, bar, board, deferred_signals, stop_if_asked
from ctgrad.app.settings import Config
from ctgrad.app.sources import Source, open_source
from ctgrad.app.trained import describe_weights
from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.metal.weighted import for_slices
from ctgrad.operators.projector import Projector
from ctgrad.operators.sharded import ShardedProjector
from ctgrad.operators.support import cropped_to
from ctgrad.solvers.engine.base import Report, Solver
from ctgrad.solvers.engine.loop import Progress

_SLAB = 8  # slices: one for each lane of the CPU kernels, so more would only take memory


def run(config: Config, path: Path, labels: Config | None = None) -> dict[str, Any]:
    """Reconstruct into the folder `path`, and return the metrics. `labels` are added to them."""
    device = pick_device(config["device"])
    solver = methods.build_solver(config)  # its mistakes show before any data is read
    outputs.formats(config)
    source = open_source(config)
    if config["dry_run"]:
        dry_run(source, device, path)
        return {}
    algo, notes = choosing.chosen(config, source, device)
    source.config, source.notes = source.config | {"algo": algo}, source.notes + notes
    streamed = resources.in_slabs(source, device)
    (resources.slabs if streamed else resources.check_memory)(source, device)
    resources.check_disk(source, path)
    with joined(device, path) as path:
        folder = RunFolder(path, config)
        if config["resume"] and (done := folder.finished()):
            summary.say([f"{path} is finished already"] if RANK == 0 else [])
            return done
        if RANK == 0:
            folder.claim()
            summary.say([*summary.describe(source), *_about_weights(solver, source, device)])
        wait_for_all()
        try:
            if RANK == 0 and choosing.wants_score(config, in_sweep=bool(labels)):
                y, A = choosing.sample(config, source, device)
                (score,) = choosing.scores(methods.build_solver(source.config), y[None], None, A)
                labels = (labels or {}) | {"cross_validation": score}
            whole = (StreamedRun if streamed else _Run)(source, folder, device)
            return whole.complete(labels or {})
        except BaseException:
            folder.abandon()
            raise


def _about_weights(solver: Solver, source: Source, device: torch.device) -> list[str]:
    config = source.config
    if config["model"] is None:
        return describe_weights(solver, config["state_dict"])
    sample = choosing.sample(config, source, device)
    return [f"trained values from {config['model']}", *model.warnings(config["model"], *sample)]


class _Run:
    def __init__(self, source: Source, folder: RunFolder, device: torch.device) -> None:
        self.source, self.folder, self.device, config = source, folder, device, source.config
        self.solver, self.name = methods.build_solver(config), config["algo"]["name"]
        self.period = number("output.checkpoint_seconds", config["output"]["checkpoint_seconds"])
        self.stack = source.slices > 1
        self.A = self.shared = Projector(source.beam, source.support, config["backend"])
        if RANKS > 1 and not self.stack:
            self.shared = ShardedProjector(source.beam, source.support, config["backend"])
        self.operator = self.shared_operator = methods.build_operator(config, self.A, device)
        if self.shared is not self.A:
            self.shared_operator = methods.build_operator(config, self.shared, device)
        size = min(
            resources.batch_size(source, device), _SLAB if device.type == "cpu" else source.slices
        )
        size = min(size, -(-source.slices // RANKS))
        self.slabs = [range(source.slices)[n : n + size] for n in range(0, source.slices, size)]
        self.writer = board(folder.path) if RANK == 0 and config["output"]["tensorboard"] else None

    def complete(self, labels: Config) -> dict[str, Any]:
        try:
            with deferred_signals() as self.signals:
                outcome = self._solve_stack() if self.stack else self._solve(self.slabs[0])[0]
            if RANK:
                return {}
            metrics = labels | (self._gather() if self.stack else self._keep(outcome))
            return self._finish(outcome, metrics)
        finally:
            if self.writer is not None:
                self.writer.close()

    def _solve(self, slab: range) -> list[Outcome]:
        name = f"state-{slab.start}-{slab.stop}"
        resume = self.folder.stored(name)
        if resume is not None and RANK == 0:
            summary.say([f"going on from iteration {resume['iteration']}"])

        def save(progress: Progress) -> None:
            if self.stack or RANK == 0:
                self.folder.store(name, progress.snapshot(lasting=False))
            if self.signals and not self.stack and RANK == 0:
                self._save_unfinished(progress)
            stop_if_asked(self.signals, self.folder.path)

        writer = self.writer if self.source.shown in slab else None
        with bar(self.solver.iterations, self.name) as progress:
            watcher = Watcher(progress, writer, self.period, save, self.signals)
            problems = self.source.load(slab, self.device)
            solver = for_slices(self.solver, slab, self.source.slices, self.source.grid)
            outcomes = solve(solver, self.shared, self.shared_operator, problems, watcher, resume)
        # What follows is one rank's work.
        return [
            replace(each, A=self.A, operator=self.operator).on(self.source.grid)
            for each in outcomes
        ]

    def _solve_stack(self) -> Any:
        """Store each of this rank's slabs, then return the shown slice's outcome."""
        mine, shown = self.slabs[RANK::RANKS], self.source.shown
        with bar(len(mine), "slabs", "slab") as progress:
            for slab in mine:
                if not (self.folder.checkpoint / f"{_stored(slab)}.pt").exists():
                    self._store(slab, self._solve(slab), shown)
                progress.update()
                stop_if_asked(self.signals, self.folder.path)
        wait_for_all()
        if RANK:
            return None
        report = self._slab(next(slab for slab in self.slabs if shown in slab))["shown"]
        data = self.source.load(range(shown, shown + 1), self.device)[0]
        A = Projector(self.A.beam, self.source.grid, self.A.backend)
        return Outcome(data, A, Report(**report), 0.0, self.operator)

    def _store(self, slab: range, outcomes: list[Outcome], shown: int) -> None:
        contents = {
            "images": torch.stack([each.report.image for each in outcomes]),
            "metrics": [each.metrics() for each in outcomes],
            "warnings": [summary.warnings(each) for each in outcomes],
            "shown": asdict(outcomes[shown - slab.start].report) if shown in slab else None,
        }
        self.folder.store(_stored(slab), contents)
        (self.folder.checkpoint / f"state-{slab.start}-{slab.stop}.pt").unlink(missing_ok=True)

    def _slab(self, slab: range) -> dict[str, Any]:
        found = self.folder.stored(_stored(slab))
        if found is None:
            raise InputError(f"the ranks do not share the folder {self.folder.path}")
        return found

    def _gather(self) -> dict[str, Any]:
        """Join the slabs in one file. The stack's measures are the means over its slices."""
        each: list[dict[str, Any]] = []

        def images(slab: range) -> np.ndarray:
            stored = self._slab(slab)
            each.extend(stored["metrics"])
            for index, lines in zip(slab, stored.get("warnings", ()), strict=False):
                summary.say(f"slice {index}: {line}" for line in lines)
            return stored["images"].numpy()

        shape = (self.source.slices, *self.source.grid.shape)
        self.folder.save_image(shape, map(images, self.slabs))
        joins: dict[str, Any] = {"iterations": max, "converged": all, "seconds": sum}
        joins |= dict.fromkeys(("backend", "device"), min)
        columns = {name: [slice_[name] for slice_ in each] for name in each[0]}
        return {name: joins.get(name, _mean)(values) for name, values in columns.items()}

    def _keep(self, outcome: Outcome) -> dict[str, Any]:
        image = outcome.report.image.numpy()
        self.folder.save_image(image.shape, [image])
        return outcome.metrics()

    def _finish(self, outcome: Outcome, metrics: dict[str, Any]) -> dict[str, Any]:
        baseline = outputs.present(self.folder, outcome, self.writer)
        metrics |= {} if self.stack else baseline
        outputs.export(self.folder, self.source, outcome.data.water)
        if self.writer is not None:
            outputs.log_metrics(self.writer, metrics)
        config = self.source.config | {"device": self.folder.config["device"]}
        used = config if self.stack else methods.filled(config, outcome.report.parameters)
        self.folder.finish(used, metrics)
        results = summary.results(self.name, metrics, self.solver)
        findings = summary.findings(outcome) + summary.warnings(outcome) * (not self.stack)
        summary.say([*findings, *results, f"written to {self.folder.path}"])
        return metrics

    def _save_unfinished(self, progress: Progress) -> None:
        images = cropped_to(progress.image(), self.A.grid, self.source.grid).cpu().numpy()
        shape = (*[self.source.energies] * bool(self.source.energies), *self.source.grid.shape)
        self.folder.save_image(shape, [images])
        metrics = {"iterations": progress.iteration, "converged": False, "interrupted": True}
        self.folder.finish(self.source.config, metrics)


def _stored(slab: range) -> str:
    return f"slab-{slab.start}-{slab.stop}"


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)
