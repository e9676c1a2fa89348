"""A run's figure: reference, FBP, result and error in two windows, then the method's own panels."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

from ctgrad.app.figures import pictures
from ctgrad.app.figures.panels import masks, panels
from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.settings import Config
from ctgrad.geometry import Grid

_SAMPLE = 1 << 21  # voxels from which the windows are chosen


def draw(outcome: Outcome, baseline: Tensor | None, config: Config, path: Path) -> None:
    """`baseline` is the FBP, where there is one. Of energy bins, the middle one is shown."""
    grid, data = outcome.A.grid, outcome.data
    name = config["algo"]["name"]
    before = "FBP" if data.original is None else "original"
    named = {"reference": data.reference, before: baseline, name: outcome.report.image}
    images = {k: pictures.middle(v, grid.ndim) for k, v in named.items() if v is not None}
    other = "reference" if "reference" in images else before if baseline is not None else None
    extra = panels(outcome, config)
    water = None if data.water is None else float(pictures.middle(data.water, 0))
    main = images.get("reference", images[name])
    step = max(1, round((main.size / _SAMPLE) ** (1 / grid.ndim)))
    main = main[(slice(None, None, step),) * grid.ndim]
    windows, at = pictures.windows(main, water), _densest(main, step) if grid.ndim == 3 else None
    cuts = {label: pictures.cuts(image, grid, at) for label, image in images.items()}
    planes = ["", "", ""] if grid.ndim == 2 else [", axial", ", coronal", ", sagittal"]
    rows = [(windows[0], n) for n in range(len(cuts[name]))] + [(windows[1], 0)]
    columns = max(len(images) + (other is not None), 2)
    across = columns if other else 1  # an image on its own shows two windows in a row
    used = -(-len(rows) * across // columns)
    figure, cells = pictures.canvas(used - (-len(extra) // columns), columns, _title(config))
    for row, (window, plane) in enumerate(rows):
        for column, (label, each) in enumerate(cuts.items()):
            axes, (image, aspect) = figure.add_subplot(cells[row * across + column]), each[plane]
            heading = f"{label}{planes[plane]}, {window.name}"
            limits = {"vmin": window.low, "vmax": window.high}
            shown = pictures.show(axes, window.convert(image), heading, aspect, **limits)
        pictures.scale_bar(axes, shown, window.unit)
        if window is windows[0]:
            masks.outline(axes, outcome, at, plane)
        if other is not None:
            error = window.convert(cuts[name][plane][0]) - window.convert(cuts[other][plane][0])
            axes, reach = figure.add_subplot(cells[row, -1]), (window.high - window.low) / 4
            style = {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
            shown = pictures.show(axes, error, f"{name} − {other}", aspect, **style)
            pictures.scale_bar(axes, shown, window.unit)
    for index, panel in enumerate(extra):
        panel(figure.add_subplot(cells[used * columns + index]))
    pictures.save(figure, path)


def draw_cuts(planes: Iterable[np.ndarray], grid: Grid, config: Config, path: Path) -> None:
    """Three orthogonal slices in two windows, of a volume that passes by slice by slice."""
    (deep, high, wide), (z, y, x) = grid.spacing, (n // 2 for n in grid.shape)
    coronal, sagittal = (np.zeros((grid.shape[0], n), np.float32) for n in grid.shape[:0:-1])
    for index, plane in enumerate(planes):
        coronal[-1 - index], sagittal[-1 - index] = plane[y], plane[:, x]
        if index == z:
            axial = plane
    cuts = {
        "axial": (axial, high / wide),
        "coronal": (coronal, deep / wide),
        "sagittal": (sagittal, deep / high),
    }
    values = np.concatenate([image.ravel() for image, _ in cuts.values()])
    figure, cells = pictures.canvas(2, 3, _title(config))
    for row, window in enumerate(pictures.windows(values, config["data"].get("water"))):
        for column, (name, (image, aspect)) in enumerate(cuts.items()):
            axes, limits = (
                figure.add_subplot(cells[row, column]),
                {"vmin": window.low, "vmax": window.high},
            )
            shown = pictures.show(
                axes, window.convert(image), f"{name}, {window.name}", aspect, **limits
            )
        pictures.scale_bar(axes, shown, window.unit)
    pictures.save(figure, path)


def _title(config: Config) -> str:
    data = Path(config["data"].get("path") or config["data"]["name"]).name
    return f"{config['algo']['name']} on {data}"


def _densest(volume: np.ndarray, step: int) -> list[int] | None:
    """The middle of the densest thing, if it stands out as metal does."""
    if volume.max() < 4 * pictures.background_level(volume):
        return None
    points = np.argwhere(volume > 0.8 * volume.max())
    return (step * points[np.abs(points - np.median(points, 0)).sum(1).argmin()]).tolist()
