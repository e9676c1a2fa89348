"""The relative change and the objective, by iteration."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torch import Tensor

from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.settings import Config

TITLES = {"change": "relative change", "objective": "objective"}


def panels(outcome: Outcome, config: Config) -> list[Callable[[Any], None]]:
    history = outcome.report.history
    return [partial(plot, {"": history[name]}, name) for name in TITLES if len(history[name]) > 1]


def plot(curves: Mapping[str, Tensor], name: str, axes: Any) -> None:
    for label, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, label=label)
    values = [value for curve in curves.values() for value in curve.tolist() if value > 0]
    if values and max(values) > 20 * min(values):
        axes.set_yscale("log")
        axes.minorticks_off()
        axes.yaxis.set_major_formatter("{x:.0e}")
    axes.set_title(TITLES[name], fontsize=10, y=1.0)
    axes.set_xlabel("iteration", fontsize=9, labelpad=1)
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.3)
    if any(curves):
        axes.legend(fontsize=8)
