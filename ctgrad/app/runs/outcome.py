"""Solve some problems as one batch, and measure the results."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctgrad.app import methods
from ctgrad.app.runs.metrics import compare
from ctgrad.app.sources import Data
from ctgrad.geometry import Grid
from ctgrad.metal import reconstructed
from ctgrad.operators.projector import Projector
from ctgrad.operators.support import cropped_to
from ctgrad.parameters import map_tensors
from ctgrad.solvers.engine.base import Report, Solver
from ctgrad.solvers.engine.loop import Progress


@dataclass(frozen=True)
class Outcome:
    """One solved problem. Its report is on the CPU."""

    data: Data
    A: Projector
    report: Report
    seconds: float  # its share of the batch's time
    operator: nn.Module  # what the solver inverted: `A`, unless the user has an operator
    residual: float | None = None  # if the image that was solved for has been cropped since
    cross_validation: float | None = None  # its error on left-out views, if that was asked for

    def on(self, grid: Grid) -> "Outcome":
        """Cropped from the solver's support to the grid of the result."""
        if grid == self.A.grid:
            return self
        crop = functools.partial(cropped_to, support=self.A.grid, grid=grid)
        details = {name: crop(value) for name, value in self.report.details.items()}
        report = replace(self.report, image=crop(self.report.image), details=details)
        A = Projector(self.A.beam, grid, self.A.backend)
        return replace(self, A=A, operator=A, report=report, residual=self._residual())

    def _residual(self) -> float:
        y = self.data.sinogram
        return (torch.dist(self.operator(self.report.image.to(y)), y) / y.norm()).item()

    def metrics(self) -> dict[str, Any]:
        report, sinogram = self.report, self.data.sinogram
        found: dict[str, Any] = {
            "iterations": report.iterations,
            "converged": report.converged,
            "seconds": self.seconds,
            "backend": self.A.backend_on(sinogram.device),
            "device": str(sinogram.device),
            "residual": self._residual() if self.residual is None else self.residual,
        }
        if self.cross_validation is not None:
            found["cross_validation"] = self.cross_validation
        if self.data.reference is None:
            return found
        return found | self.errors(report.image)

    def errors(self, image: Tensor) -> dict[str, float]:
        reference, water, metal = (as_array(each) for each in self.data[2:5])
        return compare(as_array(image), reference, self.A.grid.ndim, water, metal)


@torch.no_grad()
def solve(
    solver: Solver,
    A: Projector,
    operator: nn.Module,
    problems: Sequence[Data],
    callback: Callable[[Progress], None] | None = None,
    resume: dict[str, Any] | None = None,
) -> list[Outcome]:
    """One outcome for each problem. Energy bins that a solver does not join are solved apart."""
    sinograms = [each.sinogram for each in problems]
    y = torch.stack(sinograms) if len(sinograms) > 1 else sinograms[0][None]
    weights = [each.weights for each in problems if each.weights is not None]
    W, start = torch.stack(weights) if weights else None, time.perf_counter()
    lone = solver.channels > 0 and y.ndim == A.grid.ndim + 1  # so each problem is one energy bin
    y, W = map_tensors(lambda each: each[:, None] if lone else each, (y, W))
    if originals := [each.original for each in problems if each.original is not None]:
        report = reconstructed.correct(solver, torch.stack(originals), A, callback, resume, y)
    else:
        report = solver.to(y.device).solve(y, operator, W, None, callback, resume)
    report = replace(report, image=report.image[:, 0]) if lone else report
    reports = [methods.item(report, index) for index in range(len(problems))]
    seconds = (time.perf_counter() - start) / len(problems)
    pairs = zip(problems, reports, strict=True)
    return [Outcome(data, A, each, seconds, operator) for data, each in pairs]


def as_array(tensor: Tensor | None) -> Any:
    return None if tensor is None else np.asarray(tensor.detach().cpu())
