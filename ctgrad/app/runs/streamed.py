"""A volume that is larger than memory. It goes through in slabs, which the ranks share out.

Each slab is written straight into one file, and a small record then marks it as done. So a run that
is killed goes on from its last slab, with any number of ranks and under any cap.
"""

import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctgrad.analytic.fbp import fbp, partial_fbp
from ctgrad.analytic.filters import check_filter
from ctgrad.app import methods
from ctgrad.app.devices import RANK, RANKS, wait_for_all
from ctgrad.app.figures import figure
from ctgrad.app.runs import outputs, resources, summary
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.metrics import compare_by_slices
from ctgrad.app.runs.watch import bar, board, deferred_signals, stop_if_asked
from ctgrad.app.sources import Source
from ctgrad.metal.weighted import MetalSolver, for_slab
from ctgrad.operators.projector import Projector
from ctgrad.operators.slabs import Shadows, Slab
from ctgrad.operators.support import inner_box
from ctgrad.scans import atomic
from ctgrad.solvers.engine.loop import Progress
from ctgrad.solvers.tuning.statistics import view_step

_FILTERED = 3  # copies of a block of views that FDK holds: with its overhang, and as a spectrum


class StreamedRun:
    def __init__(self, source: Source, folder: RunFolder, device: torch.device) -> None:
        self.source, self.folder, self.device, config = source, folder, device, source.config
        self.solver, self.name = methods.build_solver(config).to(device), config["algo"]["name"]
        self.A = Projector(source.beam, source.support, config["backend"])
        self.box = inner_box(source.support, source.grid)
        self.volume, self.scratch = (
            folder.checkpoint / "volume.npy",
            resources.scratch(config, device),
        )
        self.step = view_step(self.A)  # of the sample that the noise and the residual come from

    @torch.no_grad()
    def complete(self, labels: dict[str, Any]) -> dict[str, Any]:
        if RANK == 0:
            self._make_volume()
        wait_for_all()
        slabs = [
            s for part in self._open() for s in resources.slabs(self.source, self.device, part)
        ]
        wait_for_all()  # each rank has seen the same records
        sample = self.source.load_sample(self.step, self.device)
        if not isinstance(self.solver, methods.FBP | MetalSolver):
            self.solver.measure_on(sample, self.step, self.A)
        with deferred_signals() as self.signals:
            self._solve_all(slabs[RANK::RANKS])
        wait_for_all()
        return {} if RANK else self._finish(labels, sample)

    def _solve_all(self, slabs: list[Slab]) -> None:
        work, done, start = sum(len(slab.solved) for slab in slabs), 0, time.monotonic()
        for number, slab in enumerate(slabs, 1):
            self._solve(slab)
            done += len(slab.solved)
            left = summary.duration((time.monotonic() - start) * (work - done) / done)
            reached = self._slices(slab).stop
            line = f"slab {number} of {len(slabs)}, up to slice {reached}: about {left} left"
            summary.say([line] * (RANK == 0))
            stop_if_asked(self.signals, self.folder.path)

    def _solve(self, slab: Slab) -> None:
        start, grid = time.perf_counter(), self.A.grid.part([_slice(slab.kept)])
        record: dict[str, Any] = {"iterations": 0, "converged": True}
        if not slab.views:
            image = torch.zeros(grid.shape, device=self.device)
        elif isinstance(self.solver, methods.FBP) and self.A.sampling.beyond_fbp:
            image = self._helical(slab, self.solver)
        elif isinstance(self.solver, methods.FBP):
            image = self._fdk(Projector(self.A.beam, grid, self.A.backend), self.solver)
        else:
            image, record = self._iterate(slab)
        record["seconds"] = time.perf_counter() - start
        kept, planes = self._slices(slab), image[:, self.box[1], self.box[2]]
        with self.volume.open("r+b") as file:
            file.seek(
                -4 * (self.source.grid.shape[0] - kept.start) * planes[0].numel(), os.SEEK_END
            )
            file.writelines(plane.cpu().numpy().astype("<f4").tobytes() for plane in planes)
            file.flush()
            os.fsync(file.fileno())
        record["sample"] = self._projected(image, slab.kept).cpu()
        self.folder.store(f"slices-{kept.start}-{kept.stop}", record)

    def _slices(self, slab: Slab) -> range:
        """Counted in the result, and not in the support."""
        return range(slab.kept.start - self.box[0].start, slab.kept.stop - self.box[0].start)

    def _fdk(self, A: Projector, settings: methods.FBP) -> Tensor:
        check_filter(settings.filter, settings.cutoff)
        views = range(A.sinogram_shape[0])
        y = self.source.load_part(views, range(*A.sampling.rows), self.scratch)
        image = torch.zeros(A.grid.shape, device=self.device)
        block = max(1, int(self.scratch / (4 * _FILTERED * y[0].numel())))
        with bar(len(views), self.name, "view") as progress:
            for first in views[::block]:
                part = y[first : first + block].to(self.device)
                image += partial_fbp(part, A, settings.filter, settings.cutoff, first)
                progress.update(len(part))
                stop_if_asked(self.signals, self.folder.path)
        return image

    def _helical(self, slab: Slab, settings: methods.FBP) -> Tensor:
        whole = resources.with_rebinning(slab, self.A)
        y = self.source.load_part(whole.views, whole.rows, self.scratch).to(self.device)
        return fbp(y, whole.projector(self.A), settings.filter, settings.cutoff)

    def _iterate(self, slab: Slab) -> tuple[Tensor, dict[str, Any]]:
        y = self.source.load_part(slab.views, slab.rows, self.scratch).to(self.device)
        solver = for_slab(self.solver, slab.solved, self.A.grid)
        with bar(solver.iterations, self.name) as progress:

            def watch(at: Progress) -> None:
                progress.update(at.iteration - progress.n)
                stop_if_asked(self.signals, self.folder.path)

            report = solver.solve(y, slab.projector(self.A), callback=watch)
        image = report.image.narrow(0, slab.kept.start - slab.solved.start, len(slab.kept))
        return image, {"iterations": report.iterations, "converged": report.converged}

    def _projected(self, image: Tensor, slices: range) -> Tensor:
        """What these slices add to the sample's views."""
        beam, grid = self.A.beam[:: self.step], self.A.grid.part([_slice(slices)])
        if not Shadows(beam, grid).seeing(1, len(slices) - 1)[0]:
            return image.new_zeros(beam.shape)
        return Projector(beam, grid, self.A.backend)(image)

    def _make_volume(self) -> None:
        if not self.volume.exists():
            for stale in self._records():
                stale.unlink()
            with atomic(self.volume) as partial:
                np.lib.format.open_memmap(partial, "w+", "<f4", self.source.grid.shape)

    def _records(self) -> list[Path]:
        return sorted(self.folder.checkpoint.glob("slices-*.pt"))

    def _open(self) -> Iterator[range]:
        """The runs of slices that are still to do."""
        done = sorted(tuple(map(int, path.stem.split("-")[1:])) for path in self._records())
        if done and RANK == 0:
            summary.say([f"going on after {len(done)} finished slabs"])
        ends = [0, *(end for pair in done for end in pair), self.source.grid.shape[0]]
        return filter(None, map(range, ends[::2], ends[1::2]))

    def _finish(self, labels: dict[str, Any], sample: Tensor) -> dict[str, Any]:
        records, misfit = [], -sample.cpu()
        for path in self._records():
            records.append(self.folder.stored(path.stem) or {})
            misfit += records[-1].pop("sample")
        metrics = labels | {
            "iterations": max(each["iterations"] for each in records),
            "converged": all(each["converged"] for each in records),
            "seconds": math.fsum(each["seconds"] for each in records),
            "backend": self.A.backend_on(self.device),
            "device": str(self.device),
            "residual": (misfit.norm() / sample.norm().cpu()).item(),
            "slabs": len(records),
        }
        if (reference := self.source.reference()) is not None:
            metrics |= compare_by_slices(planes(self.volume), reference.cpu().numpy())
        config = self.source.config
        self.folder.adopt_image(self.volume)
        if config["output"]["figure"]:
            volume = planes(self.folder.path / "reconstruction.npy")
            figure.draw_cuts(volume, self.source.grid, config, self.folder.path / "figure.png")
        outputs.export(self.folder, self.source, self.source.water())
        if config["output"]["tensorboard"]:
            with board(self.folder.path) as writer:
                outputs.log_metrics(writer, metrics)
        self.folder.finish(config | {"device": self.folder.config["device"]}, metrics)
        results = summary.results(self.name, metrics, self.solver)
        summary.say([*results, f"written to {self.folder.path}"])
        return metrics


def planes(path: Path) -> Iterator[np.ndarray]:
    """The slices of a stored volume, of which one is in memory at a time."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        depth, *shape = np.lib.format.read_array_header_1_0(file)[0]
        for _ in range(depth):
            yield np.fromfile(file, "<f4", math.prod(shape)).reshape(shape)


def _slice(indices: range) -> slice:
    return slice(indices.start, indices.stop)
