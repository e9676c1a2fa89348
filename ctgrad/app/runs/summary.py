"""What a run prints."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ctgrad.app.console import say as say
from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.sources import Source
from ctgrad.solvers.engine.base import Report, Solver

_SHOWN = {
    "psnr": "PSNR, dB",
    "ssim": "SSIM",
    "relative_error": "relative error",
    "rse": "RSE",
    "hu_rmse_outside_metal": "HU RMSE outside metal",
    "hu_rmse_near_metal": "HU RMSE near metal",
    "cross_validation": "error on unseen views",
}
_BASELINES = {"fbp": "FBP", "tv": "tuned TV"}


def describe(source: Source) -> list[str]:
    beam, grid = source.beam, source.grid
    axes = ["views", "rows", "bins"] if beam.ndim == 3 else ["views", "bins"]
    size = " × ".join(f"{n} {axis}" for n, axis in zip(beam.shape, axes, strict=True))
    size += f", {source.slices} slices" * (source.slices > 1)
    size += f", {source.energies} energy bins" * (source.energies > 0)
    spacing = " × ".join(f"{step:.4g}" for step in dict.fromkeys(grid.spacing))
    pixels = " × ".join(map(str, grid.shape))
    around = f", around {[round(at, 4) for at in grid.center]} mm" * any(grid.center)
    kind = source.config["geometry"]["kind"]
    kind = "virtual parallel" if source.config["data"]["source"] == "reconstructed" else kind
    return [*source.notes, f"{kind} beam of {size}; grid of {pixels} at {spacing} mm{around}"]


def findings(outcome: Outcome) -> list[str]:
    """What the method found in the scan."""
    details = outcome.report.details
    if "metal" not in details:
        return []
    pieces = int(details["metal"].max())
    if not pieces and outcome.data.original is not None:
        return ["no metal found, so the image is unchanged"]
    if pieces:
        return ["one piece of metal found" if pieces == 1 else f"{pieces} pieces of metal found"]
    return [without_metal(bool(details["trace"].any()))]


def without_metal(traced: bool) -> str:
    return "metal found outside the grid only" if traced else "no metal found, so every ray is used"


def unexplained(report: Report) -> Tensor:
    """The index of each pixel that still reads as metal without its rays."""
    return report.details.get(
        "unexplained", report.image.new_zeros([0] * report.image.ndim)
    ).nonzero()


def warnings(unexplained: Tensor) -> list[str]:
    if not len(unexplained):
        return []
    return [
        f"warning: the metal's outline leaves a trace unexplained: {len(unexplained)} pixels, the "
        f"first at {tuple(unexplained[0].tolist())}, still read as metal without its rays. "
        "Look at the outline in the figure, and set algo.metal.margin or algo.metal.outline."
    ]


def results(name: str, metrics: Mapping[str, Any], solver: Solver) -> list[str]:
    how = f"{metrics['seconds']:.1f} s on {metrics['device']}, back end {metrics['backend']}"
    iterative, short = solver.iterations > 1, solver.tol > 0 and not metrics["converged"]
    ending = (
        "converged in" if metrics["converged"] else "stopped at its limit of" if short else "ran"
    )
    lines = [
        f"{name} {ending} {metrics['iterations']} iterations: {how}"
        if iterative
        else f"{name}: {how}"
    ]
    if iterative and short:
        lines.append("  If the figure's curve of change is still falling, raise algo.iterations.")
    return lines + _measures(metrics)


def trained(name: str, metrics: Mapping[str, Any]) -> list[str]:
    how = f"{metrics['iterations']} steps in {duration(metrics['seconds'])} on {metrics['device']}"
    best = f"On the validation scans, with the weights of step {metrics['best_step']}:"
    return [f"{name} trained for {how}. {best}", *_measures(metrics)]


def label(metric: str) -> str:
    return _SHOWN[metric]


def _measures(metrics: Mapping[str, Any]) -> list[str]:
    lines = []
    for key, text in _SHOWN.items():
        if metrics.get(key) is not None:
            others = {name: metrics.get(each, {}).get(key) for each, name in _BASELINES.items()}
            beside = ", ".join(f"{name} {v:.4g}" for name, v in others.items() if v is not None)
            lines.append(
                f"  {text:<22} {metrics[key]:>9.4g}" + (f"   ({beside})" if beside else "")
            )
    return lines


def size(count: float) -> str:
    """Of bytes, in plain digits."""
    unit, name = (1e9, "GB") if count >= 1e8 else (1e6, "MB")
    digits = max(0, 1 - math.floor(math.log10(max(count, 1e3) / unit)))
    return f"{count / unit:,.{digits}f} {name}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
