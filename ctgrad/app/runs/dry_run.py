"""Show what a run would do, and draw the scanner."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctgrad.app.figures import pictures
from ctgrad.app.runs import summary
from ctgrad.app.runs.outcome import batch_size, memory_allowed, memory_needed
from ctgrad.app.sources import Source
from ctgrad.geometry import Beam, Grid


def dry_run(source: Source, device: torch.device, folder: Path) -> None:
    at_once = min(source.slices, batch_size(source, device))
    needed, allowed = at_once * memory_needed(source), memory_allowed(source.config, device)
    keys = {k: v for k, v in source.config["geometry"].items() if not isinstance(v, list | None)}
    figure, cells = pictures.canvas(1, 2, "the set-up, seen from +z", size=5)
    _draw_scanner(figure.add_subplot(cells[0]), source.beam, source.grid)
    _draw_angles(figure.add_subplot(cells[1]), source.beam)
    pictures.save(figure, folder / "setup.png")
    summary.say(
        [
            *summary.describe(source),
            "geometry: " + ", ".join(f"{name}={value}" for name, value in keys.items()),
            f"memory needed: about {needed / 1e9:.2g} GB of {allowed / 1e9:.2g} GB on {device}"
            + f", for {at_once} slices at a time" * (source.slices > 1),
            f"output: {4e-6 * source.slices * source.grid.size:.3g} MB",
            f"nothing was reconstructed. The set-up is drawn in {folder / 'setup.png'}",
        ]
    )


def _draw_scanner(axes: Any, beam: Beam, grid: Grid) -> None:
    from matplotlib.patches import Rectangle

    height, width = grid.extent[-2:]
    axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, alpha=0.3, label="grid"))
    vectors = beam.to_vectors().numpy()[..., :2]
    origin, direction = (pictures.middle(each)[:, :2] for each in beam[0].rays())
    if beam.kind == "parallel":
        starts, ends = (origin + side * math.hypot(width, height) * direction for side in (-1, 1))
    else:
        ahead = vectors[0, 1] - vectors[0, 0]
        normal = np.array([-vectors[0, 2, 1], vectors[0, 2, 0]])
        reach = ahead @ normal / (direction @ normal)
        reach = np.full_like(reach, np.linalg.norm(ahead)) if beam.kind == "curved" else reach
        starts = np.broadcast_to(vectors[0, 0], direction.shape)
        ends = starts + reach[:, None] * direction
        axes.plot(*vectors[:, 0].T, ".", markersize=2, color="tab:orange", label="sources")
    for index in np.linspace(0, len(ends) - 1, 9).astype(int):
        axes.plot(*np.stack([starts[index], ends[index]]).T, color="gray", linewidth=0.5)
    axes.plot(*ends.T, color="tab:red", linewidth=3, label="detector, first view")
    axes.plot(*ends[0], "o", color="tab:red", label="bin 0")
    axes.plot(0, 0, "k+", label="axis")
    axes.set(xlabel="x, mm", ylabel="y, mm", aspect="equal")
    axes.legend(fontsize=7, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def _draw_angles(axes: Any, beam: Beam) -> None:
    across = beam.to_vectors().numpy()[:, 2]
    angles = np.degrees(np.unwrap(np.arctan2(across[:, 1], across[:, 0])))
    axes.plot(angles, ".", markersize=2)
    axes.set(xlabel="view", ylabel="angle, °")
    axes.grid(alpha=0.3)
