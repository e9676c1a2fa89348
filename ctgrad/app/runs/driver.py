"""What every run does: solve its parts, which the ranks share out, and then write the results."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import torch

from ctgrad.app import methods
from ctgrad.app.devices import RANK, wait_for_all
from ctgrad.app.figures import pictures
from ctgrad.app.runs import outputs, summary
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.pipeline import Pipeline
from ctgrad.app.runs.watch import board, deferred_signals, stop_if_asked
from ctgrad.app.settings import Config
from ctgrad.app.sources import Source
from ctgrad.operators.projector import Projector

Part = TypeVar("Part")
_JOINS: dict[str, Any] = {
    "iterations": max,
    "converged": all,
    "seconds": sum,
    "backend": min,
    "device": min,
}


@dataclass
class Result:
    """Of all parts, once `reconstruction.npy` is written."""

    metrics: dict[str, Any]
    parameters: list[dict[str, torch.Tensor]]  # what the solver chose for each problem
    water: torch.Tensor | None
    lines: list[str] = field(default_factory=list)  # what the method found, and its warnings


class Run(Generic[Part]):
    """A subclass says what its parts are. One that fits in memory has a single part."""

    overlaps = False  # whether there is memory to read one part and write another beside a solve

    def __init__(self, source: Source, folder: RunFolder, device: torch.device) -> None:
        self.source, self.folder, self.device, config = source, folder, device, source.config
        self.solver, self.name = methods.build_solver(config).to(device), config["algo"]["name"]
        self.A = Projector(source.beam, source.support, config["backend"])
        self.writer = board(folder.path) if RANK == 0 and config["output"]["tensorboard"] else None
        self.signals: list[int] = []

    @torch.no_grad()
    def complete(self, labels: Config) -> dict[str, Any]:
        try:
            if RANK == 0 and self.source.config["output"]["figure"]:
                pictures.warm_up()
            parts = self._mine()
            with (
                deferred_signals() as self.signals,
                Pipeline(self._load, parts, self.overlaps) as self.pipeline,
            ):
                self._solve_all(parts)
            wait_for_all()
            return {} if RANK else self._finish(self._gather(), labels)
        finally:
            if self.writer is not None:
                self.writer.close()

    def _mine(self) -> Sequence[Part]:
        """The parts that are left for this rank."""
        raise NotImplementedError

    def _load(self, part: Part) -> Any:
        """Its data, on the device."""
        raise NotImplementedError

    def _solve(self, part: Part) -> None:
        """Solve it, and keep what `_gather` needs."""
        raise NotImplementedError

    def _gather(self) -> Result:
        """Write the image, its figure and its arrays."""
        raise NotImplementedError

    def _solve_all(self, parts: Sequence[Part]) -> None:
        start, said = time.monotonic(), 0.0
        for number, part in enumerate(parts, 1):
            self._solve(part)
            spent = time.monotonic() - start
            if RANK == 0 and number < len(parts) and (number == 1 or spent > said + 10):
                left, said = summary.duration(spent * (len(parts) - number) / number), spent
                summary.say([f"slab {number} of {len(parts)}, about {left} left"])
            if number < len(parts):
                stop_if_asked(self.signals, self.folder.path)

    def _finish(self, result: Result, labels: Config) -> dict[str, Any]:
        metrics = labels | result.metrics
        outputs.export(self.folder, self.source, result.water)
        if self.writer is not None:
            outputs.log_metrics(self.writer, metrics)
        config = self.source.config | {"device": self.folder.config["device"]}
        self.folder.finish(methods.filled(config, _shared(result.parameters)), metrics)
        results = summary.results(self.name, metrics, self.solver)
        found = any(line.endswith("metal found") for line in result.lines)
        if found and self.name == "fs_pdhg":
            results.append("for the tissue beside the metal, algo=poly_mar gives a better image")
        summary.say([*result.lines, *results, f"written to {self.folder.path}"])
        return metrics


def joined(each: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The metrics of several parts. A measure is the mean of theirs."""
    columns = {name: [part[name] for part in each] for name in each[0]}
    return {name: _JOINS.get(name, _mean)(values) for name, values in columns.items()}


def _shared(each: list[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    """The values that all parts have in common. A repeated run chooses the others anew."""
    return {
        name: value
        for name, value in each[0].items()
        if value.numel() == 1
        and all(torch.allclose(other.get(name, -value), value, 1e-4, 0) for other in each)
    }


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)
