"""The first and the last energy bin, and the maps of the basis materials."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ctgrad.app.figures import pictures
from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.settings import Config
from ctgrad.app.sources import energies


def panels(outcome: Outcome, config: Config) -> list[Callable[[Any], None]]:
    image, data = outcome.report.image, config["data"]
    if image.ndim == outcome.A.grid.ndim:
        return []
    shown = []
    for index in sorted({0, len(image) - 1}):
        span = ", {:g} to {:g} keV".format(*data["edges"][index:]) if data.get("edges") else ""
        shown.append((image[index], f"bin {index + 1}{span}", "1/mm", "gray"))
    maps = energies.material_maps(image, outcome.data.sinogram, outcome.A, data)
    if maps is not None:
        shown += [(m, name, "mg/mL", "magma") for m, name in zip(maps, data["basis"], strict=True)]
    return [partial(_map, pictures.middle(each), *rest) for each, *rest in shown]


def _map(image: np.ndarray, title: str, unit: str, colours: str, axes: Any) -> None:
    top = float(np.quantile(image, 0.998)) or 1.0
    pictures.scale_bar(
        axes, pictures.show(axes, image, title, vmin=0, vmax=top, cmap=colours), unit
    )
