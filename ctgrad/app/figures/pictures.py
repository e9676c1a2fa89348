"""Images on axes, in windows that suit them."""

import contextlib
import io
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.metal.finding.segmentation import background_level
from ctgrad.scans import atomic

_warming: list[threading.Thread] = []
_LONGEST = 768  # pixels: no panel shows more


class Window(NamedTuple):
    name: str
    low: float
    high: float
    water: float | None = None  # with this, `low` and `high` are in HU

    @property
    def unit(self) -> str:
        return "HU" if self.water else "1/mm"

    def convert(self, image: np.ndarray) -> np.ndarray:
        return 1000 * (image / self.water - 1) if self.water else image


def windows(image: np.ndarray, water: float | None) -> tuple[Window, Window]:
    """A wide window, and a narrow one about soft tissue or whatever most of the object is."""
    background = background_level(image) or 1.0
    if water and 0.7 < background / water < 1.3:
        return Window("wide", -1000, 2500, water), Window("soft tissue", -200, 250, water)
    matter = np.append(image[image > background / 2], 0)  # however small a part of the image
    top = max(float(np.quantile(matter, 0.999)), 1.2 * background)
    return Window("wide", 0, top), Window("narrow", 0.75 * background, 1.25 * background)


def middle(image: Tensor | np.ndarray, ndim: int = 2) -> np.ndarray:
    """The middle one along each axis before the last `ndim`."""
    while image.ndim > ndim:
        image = image[len(image) // 2]
    return np.asarray(image.detach().cpu() if isinstance(image, Tensor) else image)


def scaled(image: np.ndarray) -> np.ndarray:
    """From 0 to 1 in the wide window."""
    return np.clip(image / windows(image, None)[0].high, 0, 1)


def cuts(image: np.ndarray, grid: Grid, at: Sequence[int] | None = None) -> list[tuple[Any, float]]:
    """An image, or three orthogonal slices of a volume, each with its pixels' height over width."""
    if grid.ndim == 2:
        return [(image, grid.spacing[0] / grid.spacing[1])]
    (z, y, x), (deep, high, wide) = at or [n // 2 for n in grid.shape], grid.spacing
    return [
        (image[z], high / wide),
        (image[::-1, y], deep / wide),
        (image[::-1, :, x], deep / high),
    ]


def show(axes: Any, image: np.ndarray, title: str, aspect: Any = 1.0, **style: Any) -> Any:
    step = -(-max(image.shape) // _LONGEST)
    if step > 1:
        height, width = (max(1, n // step) for n in image.shape)
        image = image[: height * step, : width * step]
        image = image.reshape(height, len(image) // height, width, -1).mean((1, 3))
    axes.set_title(title, fontsize=10, y=1.0, parse_math=False)
    axes.set_axis_off()
    return axes.imshow(image, aspect=aspect, **{"cmap": "gray", **style})


def scale_bar(axes: Any, shown: Any, unit: str) -> None:
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes([1.02, 0.05, 0.035, 0.9]))
    bar.ax.tick_params(labelsize=8)
    bar.ax.set_title(unit, fontsize=8, loc="left", y=1.0)


def warm_up() -> None:
    """Load Matplotlib and its fonts beside other work. `canvas` waits for that."""
    if not _warming:
        _warming.append(threading.Thread(target=_draw_nothing))
        _warming[0].start()


def _draw_nothing() -> None:
    with contextlib.suppress(
        Exception
    ):  # the real figure then meets the same fault, and reports it
        from matplotlib.figure import Figure

        figure = Figure((1, 1))
        figure.add_subplot().imshow([[0, 1]])
        figure.savefig(io.BytesIO(), format="png")


def canvas(rows: int, columns: int, title: str, size: float = 3.4) -> tuple[Any, Any]:
    """A figure and its grid of cells, without pyplot, so that no display is needed."""
    for thread in _warming:
        thread.join()
    from matplotlib.figure import Figure

    width, height = columns * size + 1.3, rows * size + 1.0
    figure = Figure((width, height), dpi=100)
    figure.suptitle(title, y=1 - 0.15 / height, fontsize=12, parse_math=False)
    edges = {"left": 0.85 / width, "right": 1 - 0.95 / width}
    edges |= {"bottom": 0.5 / height, "top": 1 - 0.75 / height}
    return figure, figure.add_gridspec(rows, columns, wspace=0.3, hspace=0.2, **edges)


def save(figure: Any, path: Path) -> None:
    with atomic(path) as partial:
        figure.savefig(partial, pil_kwargs={"compress_level": 3})
