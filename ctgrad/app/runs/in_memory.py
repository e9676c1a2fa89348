"""Problems that fit in memory: one, which the ranks solve together, or a stack of slices."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from ctgrad.app import methods
from ctgrad.app.devices import RANK, RANKS
from ctgrad.app.runs import outputs, resources, summary
from ctgrad.app.runs.driver import Result, Run, joined
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.outcome import Outcome, solve
from ctgrad.app.runs.watch import Watcher, bar, stop_if_asked
from ctgrad.app.sources import Data, Source
from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.metal.weighted import for_slices
from ctgrad.operators.projector import Projector
from ctgrad.operators.sharded import ShardedProjector
from ctgrad.operators.support import cropped_to
from ctgrad.solvers.engine.base import Report
from ctgrad.solvers.engine.loop import Progress

_SLAB = 8  # slices: one for each lane of the CPU kernels, so more would only take memory


class WholeRun(Run[range]):
    def __init__(self, source: Source, folder: RunFolder, device: torch.device) -> None:
        config = source.config
        self.period = number("output.checkpoint_seconds", config["output"]["checkpoint_seconds"])
        super().__init__(source, folder, device)
        self.together = RANKS > 1 and source.slices == 1
        self.operator = methods.build_operator(config, self.A, device)
        self.inverted: tuple[Any, Any] = self.A, self.operator
        if self.together:
            shared = ShardedProjector(source.beam, source.support, config["backend"])
            self.inverted = shared, methods.build_operator(config, shared, device)

    def _mine(self) -> Sequence[range]:
        return [range(1)]

    def _load(self, part: range) -> list[Data]:
        return self.source.load(part, self.device)

    def _solve(self, part: range) -> None:
        (self.outcome,) = self._outcomes(part)

    def _gather(self) -> Result:
        outcome, report = self.outcome, self.outcome.report
        self.folder.save_image(tuple(report.image.shape), [report.image.numpy()])
        metrics = outcome.metrics() | outputs.present(self.folder, outcome, self.writer)
        lines = summary.findings(outcome) + summary.warnings(summary.unexplained(report))
        return Result(metrics, [report.parameters], outcome.data.water, lines)

    def _outcomes(self, slab: range) -> list[Outcome]:
        name = f"state-{slab.start}-{slab.stop}"
        resume = self.folder.stored(name)
        if resume is not None and RANK == 0:
            summary.say([f"going on from iteration {resume['iteration']}"])

        def save(progress: Progress) -> None:
            if RANK == 0 or not self.together:
                self.folder.store(name, progress.snapshot(lasting=False))
            if self.signals and self.source.slices == 1 and not self.together:
                self._save_unfinished(progress)
            stop_if_asked(self.signals, self.folder.path)

        writer = self.writer if self.source.shown in slab else None
        with bar(self.solver.iterations, self.name) as progress:
            watcher = Watcher(progress, writer, self.period, save, self.signals, not self.together)
            problems = self.pipeline.read()
            solver = for_slices(self.solver, slab, self.source.slices, self.source.grid)
            outcomes = solve(solver, *self.inverted, problems, watcher, resume)
        # What follows is one rank's work.
        return [
            replace(each, A=self.A, operator=self.operator).on(self.source.grid)
            for each in outcomes
        ]

    def _save_unfinished(self, progress: Progress) -> None:
        images = cropped_to(progress.image(), self.A.grid, self.source.grid).cpu().numpy()
        shape = (*[self.source.energies] * bool(self.source.energies), *self.source.grid.shape)
        self.folder.save_image(shape, [images])
        metrics = {"iterations": progress.iteration, "converged": False, "interrupted": True}
        self.folder.finish(self.source.config, metrics)


class StackRun(WholeRun):
    """Each slab of slices is stored once it is solved."""

    overlaps = True

    def _mine(self) -> Sequence[range]:
        slices = range(self.source.slices)
        size = min(resources.batch_size(self.source, self.device), -(-len(slices) // RANKS))
        size = min(size, _SLAB) if self.device.type == "cpu" else size
        self.slabs = [slices[n : n + size] for n in slices[::size]]
        done = {path.stem for path in self.folder.checkpoint.glob("slab-*.pt")}
        return [slab for slab in self.slabs[RANK::RANKS] if _name(slab) not in done]

    def _solve(self, part: range) -> None:
        outcomes, shown = self._outcomes(part), self.source.shown
        reports = [each.report for each in outcomes]
        contents = {
            "images": torch.stack([each.image for each in reports]),
            "metrics": [each.metrics() for each in outcomes],
            "warnings": [summary.warnings(summary.unexplained(each)) for each in reports],
            "shown": asdict(reports[shown - part.start]) if shown in part else None,
        }

        def store() -> None:
            self.folder.store(_name(part), contents)
            (self.folder.checkpoint / f"state-{part.start}-{part.stop}.pt").unlink(missing_ok=True)

        self.pipeline.write(store)

    def _gather(self) -> Result:
        metrics, lines, shown = list[dict[str, Any]](), list[str](), list[Report]()

        def images() -> Iterator[np.ndarray]:
            for slab in self.slabs:
                if (stored := self.folder.stored(_name(slab))) is None:
                    raise InputError(f"the ranks do not share the folder {self.folder.path}")
                metrics.extend(stored["metrics"])
                shown.extend([Report(**stored["shown"])] if stored["shown"] else [])
                for index, warnings in zip(slab, stored.get("warnings", ()), strict=False):
                    lines.extend(f"slice {index}: {line}" for line in warnings)
                yield stored["images"].numpy()

        source = self.source
        self.folder.save_image((source.slices, *source.grid.shape), images())
        (data,) = source.load(range(source.shown, source.shown + 1), self.device)
        A = Projector(self.A.beam, source.grid, self.A.backend)
        outcome = Outcome(data, A, shown[0], 0.0, self.operator)
        outputs.present(self.folder, outcome, self.writer)
        return Result(joined(metrics), [{}], data.water, lines + summary.findings(outcome))


def _name(slab: range) -> str:
    return f"slab-{slab.start}-{slab.stop}"
