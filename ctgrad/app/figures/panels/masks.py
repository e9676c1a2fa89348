"""The metal that was found, and the rays that meet it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctgrad.app.figures import pictures
from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.settings import Config

_OUTLINES = {
    "metal": ("lime", "metal found"),
    "undecided": ("gold", "undecided, shown as tissue"),
    "unexplained": ("red", "still reads as metal"),
}
_KINDS = {"trace": "tab:blue", "overlap": "tab:orange", "starved": "tab:red"}


def panels(outcome: Outcome, config: Config) -> list[Callable[[Any], None]]:
    details = outcome.report.details
    if not config["output"]["masks"] or "trace" not in details:
        return []
    labels = pictures.middle(details["metal"], outcome.A.grid.ndim)
    labels = labels.max(0) if labels.ndim == 3 else labels
    ndim = outcome.A.grid.ndim
    rays = {name: pictures.middle(details[name], ndim) for name in _KINDS}
    rays = {name: each.max(1) if ndim == 3 else each for name, each in rays.items()}
    return [partial(_pieces, labels), partial(_rays, rays)]


def outline(axes: Any, outcome: Outcome, at: list[int] | None, plane: int) -> None:
    """On a cut of the result: the metal's outline, what in it is in doubt, and what it misses."""
    grid, (height, width) = outcome.A.grid, axes.images[0].get_array().shape
    for name, (colour, label) in _OUTLINES.items():
        if name in outcome.report.details:
            mask = pictures.middle(outcome.report.details[name], grid.ndim) > 0
            cut = pictures.cuts(mask, grid, at)[plane][0]
            if cut.any() and not cut.all() and min(cut.shape) > 1:
                extent = (-0.5, width - 0.5, -0.5, height - 0.5)
                axes.contour(
                    cut, [0.5], colors=colour, linewidths=0.6, extent=extent, origin="lower"
                )
                axes.plot([], [], color=colour, linewidth=1, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower right", fontsize=7, handlelength=1, borderpad=0.3)


def _pieces(labels: np.ndarray, axes: Any) -> None:
    title = f"metal: {labels.max()} found"
    pictures.show(axes, labels, title, cmap="nipy_spectral", interpolation="nearest")


def _rays(masks: dict[str, np.ndarray], axes: Any) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    picture = np.zeros((*masks["trace"].shape, 3))
    for name, colour in _KINDS.items():
        picture[masks[name]] = to_rgb(colour)
    axes.imshow(picture, aspect="auto")
    axes.set_title("rays through metal", fontsize=10)
    axes.set_axis_off()
    axes.legend(handles=[Patch(color=c, label=name) for name, c in _KINDS.items()], fontsize=7)
