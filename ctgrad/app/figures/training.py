"""A training's figure: validation scans by each method in two windows, and the learning curve."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from ctgrad.app.figures import pictures
from ctgrad.learning.batches import Batch

_NAMES = {"fbp": "FBP", "tv": "tuned TV"}


def draw(
    images: Mapping[str, Sequence[Tensor]], scans: Sequence[Batch], metrics: Mapping[str, Any],
    metric: str, path: Path,
) -> None:  # fmt: skip
    """`images` has each method's, with the trained one last."""
    *_, trained = images
    columns: dict[str, Any] = {_NAMES.get(name, name): each for name, each in images.items()}
    if scans[0].reference is not None:
        columns = {"reference": [each.reference for each in scans], **columns}
    title = "on its own scan" if scans[0].reference is None else "on scans that it has not seen"
    figure, cells = pictures.canvas(3, len(columns), f"{trained} {title}")
    for row in range(2):
        index = min(row, len(scans) - 1)
        shown = {label: pictures.middle(each[index]) for label, each in columns.items()}
        water = scans[index].water
        main = shown.get("reference", shown[trained])
        window = pictures.windows(main, None if water is None else water.item())[row]
        for column, (label, image) in enumerate(shown.items()):
            axes, limits = (
                figure.add_subplot(cells[row, column]),
                {"vmin": window.low, "vmax": window.high},
            )
            drawn = pictures.show(axes, window.convert(image), f"{label}, {window.name}", **limits)
        pictures.scale_bar(axes, drawn, window.unit)
    axes, history = figure.add_subplot(cells[2, :]), metrics["history"]
    axes.plot(*([each[name] for each in history] for name in ("step", metric)), "o-", label=trained)
    for colour, (name, label) in enumerate(_NAMES.items(), 1):
        axes.axhline(metrics[name][metric], color=f"C{colour}", linestyle="--", label=label)
    axes.set(xlabel="step", ylabel=metric)
    axes.grid(alpha=0.3)
    axes.legend()
    pictures.save(figure, path)
