"""A volume that is larger than memory. It goes through in slabs, which the ranks share out.

Each slab is written straight into one file, and a small record then marks it as done. So a run that
is killed goes on from its last slab, with any number of ranks and under any cap.
"""

import functools
import math
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ctgrad.analytic.fbp import fbp, partial_fbp
from ctgrad.analytic.filters import check_filter
from ctgrad.app import methods
from ctgrad.app.devices import RANK, RANKS, wait_for_all
from ctgrad.app.figures import figure
from ctgrad.app.runs import outputs, resources, summary
from ctgrad.app.runs.driver import Result, Run, joined
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.metrics import compare_by_slices
from ctgrad.app.runs.watch import bar, log_image, stop_if_asked
from ctgrad.app.sources import Source
from ctgrad.metal.weighted import MetalSolver, for_slab
from ctgrad.operators.projector import Projector
from ctgrad.operators.slabs import Shadows, Slab
from ctgrad.operators.support import inner_box
from ctgrad.scans import atomic
from ctgrad.solvers.engine.loop import Progress
from ctgrad.solvers.tuning.statistics import view_step

_FILTERED = 3  # copies of a block of views that FDK holds: with its overhang, and as a spectrum
_MEASURED = ("iterations", "converged", "seconds")


class MappedArrays(dict[str, Any]):
    """Arrays that are put together on the disk."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def put(self, name: str, shape: tuple[int, ...], where: Any, part: Tensor) -> None:
        values = part.cpu().numpy()
        if name not in self:
            self[name] = np.lib.format.open_memmap(
                self.folder / f"all-{name}.npy", "w+", values.dtype, shape
            )
        self[name][where] = values


class StreamedRun(Run[Slab]):
    def __init__(self, source: Source, folder: RunFolder, device: torch.device) -> None:
        super().__init__(source, folder, device)
        self.box, self.volume = (
            inner_box(source.support, source.grid),
            folder.checkpoint / "volume.npy",
        )
        self.scratch = resources.scratch(source.config, device)
        self.overlaps = resources.overlaps(source, device)
        self.step = view_step(self.A)  # of the sample that the noise and the residual come from

    def _mine(self) -> Sequence[Slab]:
        if RANK == 0:
            self._make_volume()
        wait_for_all()
        slabs = [
            s for part in self._open() for s in resources.slabs(self.source, self.device, part)
        ]
        wait_for_all()  # each rank has seen the same records
        self.sample = self.source.load_sample(self.step, self.device)
        if not isinstance(self.solver, methods.FBP | MetalSolver):
            self.solver.measure_on(self.sample, self.step, self.A)
        return slabs[RANK::RANKS]

    def _load(self, part: Slab) -> Tensor | None:
        if not part.views:
            return None
        if isinstance(self.solver, methods.FBP) and self.A.sampling.rebins:
            part = resources.with_rebinning(part, self.A)
        elif isinstance(self.solver, methods.FBP):
            rows = range(*self._projector(part).sampling.rows)
            part = part._replace(views=range(self.A.sinogram_shape[0]), rows=rows)
        return self.source.load_part(part.views, part.rows, self.scratch, self.device)

    def _solve(self, part: Slab) -> None:
        y, start, solver = self.pipeline.read(), time.perf_counter(), self.solver
        record: dict[str, Any] = {"iterations": 0, "converged": True}
        if y is None:
            image = torch.zeros(self._projector(part).grid.shape, device=self.device)
        elif isinstance(solver, methods.FBP) and self.A.sampling.rebins:
            A = resources.with_rebinning(part, self.A).projector(self.A)
            image = fbp(y, A, solver.filter, solver.cutoff)
        elif isinstance(solver, methods.FBP):
            image = self._fdk(y, self._projector(part), solver)
        else:
            image, record = self._iterate(y, part)
        del y
        planes = image[:, self.box[1], self.box[2]].cpu()
        record["seconds"] = time.perf_counter() - start
        record["sample"] = self._projected(image, part.kept).cpu()
        self.pipeline.write(functools.partial(self._store, self._slices(part), planes, record))

    def _store(self, kept: range, planes: Tensor, record: dict[str, Any]) -> None:
        with self.volume.open("r+b") as file:
            file.seek(
                -4 * (self.source.grid.shape[0] - kept.start) * planes[0].numel(), os.SEEK_END
            )
            file.writelines(np.ascontiguousarray(plane, "<f4").data for plane in planes.numpy())
            file.flush()
            os.fsync(file.fileno())
        self.folder.store(f"slices-{kept.start}-{kept.stop}", record)

    def _projector(self, slab: Slab) -> Projector:
        """Of the whole scan, onto the slices that are kept."""
        return Projector(self.A.beam, self.A.grid.part([_slice(slab.kept)]), self.A.backend)

    def _slices(self, slab: Slab) -> range:
        """Counted in the result, and not in the support."""
        return range(slab.kept.start - self.box[0].start, slab.kept.stop - self.box[0].start)

    def _fdk(self, y: Tensor, A: Projector, settings: methods.FBP) -> Tensor:
        check_filter(settings.filter, settings.cutoff)
        views = range(A.sinogram_shape[0])
        image = torch.zeros(A.grid.shape, device=self.device)
        block = max(1, int(self.scratch / (4 * _FILTERED * y[0].numel())))
        with bar(len(views), self.name, "view") as progress:
            for first in views[::block]:
                part = y[first : first + block]
                image += partial_fbp(part, A, settings.filter, settings.cutoff, first)
                progress.update(len(part))
                stop_if_asked(self.signals, self.folder.path)
        return image

    def _iterate(self, y: Tensor, slab: Slab) -> tuple[Tensor, dict[str, Any]]:
        solver = for_slab(self.solver, slab.solved, self.A.grid)
        with bar(solver.iterations, self.name) as progress:

            def watch(at: Progress) -> None:
                progress.update(at.iteration - progress.n)
                stop_if_asked(self.signals, self.folder.path)

            report = solver.solve(y, slab.projector(self.A), callback=watch)
        first = slab.kept.start - slab.solved.start
        own = slice(first, first + len(slab.kept))
        maps = {
            k: v[own, self.box[1], self.box[2]].cpu()
            for k, v in report.details.items()
            if v.shape == report.image.shape
        }
        record = {"iterations": report.iterations, "converged": report.converged}
        record["parameters"] = {k: v.cpu() for k, v in report.parameters.items() if v.numel() == 1}
        if "metal" in maps:
            record["metal"] = bool(maps["metal"].any()), bool(report.details["trace"].any())
        if "unexplained" in maps:
            record["unexplained"] = maps["unexplained"].nonzero() + torch.tensor(
                [self._slices(slab).start, 0, 0]
            )
        if self.source.config["output"]["arrays"]:
            record["maps"] = {name: each.clone() for name, each in maps.items()}
            record["history"] = {name: each.cpu() for name, each in report.history.items()}
        return report.image[own], record

    def _projected(self, image: Tensor, slices: range) -> Tensor:
        """What these slices add to the sample's views."""
        beam, grid = self.A.beam[:: self.step], self.A.grid.part([_slice(slices)])
        if not Shadows(beam, grid).seeing(1, len(slices) - 1)[0]:
            return image.new_zeros(beam.shape)
        return Projector(beam, grid, self.A.backend)(image)

    def _make_volume(self) -> None:
        if not self.volume.exists():
            for stale in self.folder.checkpoint.glob("slices-*.pt"):
                stale.unlink()
            with atomic(self.volume) as partial:
                np.lib.format.open_memmap(partial, "w+", "<f4", self.source.grid.shape)

    def _records(self) -> list[tuple[int, int]]:
        """The first slice and the end of each finished slab."""
        names = (path.stem.split("-") for path in self.folder.checkpoint.glob("slices-*.pt"))
        return sorted((int(first), int(stop)) for _, first, stop in names)

    def _open(self) -> Iterator[range]:
        """The runs of slices that are still to do."""
        done = self._records()
        if done and RANK == 0:
            summary.say([f"going on after {len(done)} finished slabs"])
        ends = [0, *(end for pair in done for end in pair), self.source.grid.shape[0]]
        return filter(None, map(range, ends[::2], ends[1::2]))

    def _gather(self) -> Result:
        records, misfit, config = [], -self.sample.cpu(), self.source.config
        arrays = MappedArrays(self.folder.checkpoint)
        for first, stop in self._records():
            records.append(self.folder.stored(f"slices-{first}-{stop}") or {})
            misfit += records[-1].pop("sample")
            for name, part in records[-1].pop("maps", {}).items():
                arrays.put(name, self.source.grid.shape, np.s_[first:stop], part)
        metrics: dict[str, Any] = joined(
            [{name: each[name] for name in _MEASURED} for each in records]
        ) | {
            "backend": self.A.backend_on(self.device),
            "device": str(self.device),
            "residual": (misfit.norm() / self.sample.norm().cpu()).item(),
            "slabs": len(records),
        }
        if (reference := self.source.reference()) is not None:
            metrics |= compare_by_slices(planes(self.volume), reference.cpu().numpy())
        self.folder.adopt_image(self.volume)
        image = self.folder.path / "reconstruction.npy"
        if config["output"]["figure"]:
            figure.draw_cuts(
                planes(image), self.source.grid, config, self.folder.path / "figure.png"
            )
        if config["output"]["arrays"]:
            self._save_arrays(arrays, [each["history"] for each in records if "history" in each])
        if self.writer is not None:
            log_image(self.writer, "image", np.load(image, mmap_mode="r"), metrics["iterations"])
        chosen = [each["parameters"] for each in records if "parameters" in each]
        return Result(metrics, chosen or [{}], self.source.water(), _about_metal(records))

    def _save_arrays(self, arrays: MappedArrays, histories: list[dict[str, Tensor]]) -> None:
        """The history is the mean of the slabs' own."""
        views, rows, bins = self.source.beam.shape
        step = max(1, int(self.scratch // (4 * views * bins)))
        for first in range(0, rows, step):
            part = self.source.load_part(
                range(views), range(rows)[first : first + step], self.scratch
            )
            arrays.put("sinogram", (views, rows, bins), np.s_[:, first : first + step], part)
        small = {"reference": self.source.reference(), "water": self.source.water()}
        for name in histories[0] if histories else ():
            small[name] = pad_sequence(
                [each[name] for each in histories], padding_value=torch.nan
            ).nanmean(1)
        outputs.save_details(self.folder, arrays | small)


def _about_metal(records: list[dict[str, Any]]) -> list[str]:
    found = [each["metal"] for each in records if "metal" in each]
    if not found:
        return []
    inside, traced = np.any(found, 0)
    left = [each["unexplained"] for each in records if "unexplained" in each]
    warnings = summary.warnings(torch.cat(left)) if left else []
    return ["metal found" if inside else summary.without_metal(traced), *warnings]


def planes(path: Path) -> Iterator[np.ndarray]:
    """The slices of a stored volume, of which one is in memory at a time."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        depth, *shape = np.lib.format.read_array_header_1_0(file)[0]
        for _ in range(depth):
            yield np.fromfile(file, "<f4", math.prod(shape)).reshape(shape)


def _slice(indices: range) -> slice:
    return slice(indices.start, indices.stop)
