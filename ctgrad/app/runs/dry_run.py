"""Show what a run would do, and draw the scanner."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctgrad.app import methods
from ctgrad.app.figures import pictures
from ctgrad.app.runs import resources, summary
from ctgrad.app.sources import Source
from ctgrad.errors import InputError
from ctgrad.geometry import Beam, Grid
from ctgrad.operators.projector import Projector

_LARGE_GRID = 0.3  # the time of a sample there, over that in a small one
_ITERATION = 3.0  # adjoints: a projection, an adjoint and the rest


def dry_run(source: Source, device: torch.device, folder: Path) -> None:
    at_once = min(source.slices, resources.batch_size(source, device))
    needed, parts = (
        at_once * resources.memory_needed(source),
        f", for {at_once} slices at a time" * (source.slices > 1),
    )
    A, work = Projector(source.beam, source.support), 1.0
    if resources.in_slabs(source, device):
        slabs, overlapped = resources.slabs(source, device), resources.overlaps(source, device)
        needed = max(resources.slab_memory(each, A, source.config, overlapped) for each in slabs)
        needed += resources.scratch(source.config, device)
        parts = f", for each of {len(slabs)} slabs"
        work = sum(len(slab.solved) for slab in slabs) / A.grid.shape[0]
    allowed = resources.memory_allowed(source.config, device)
    keys = {k: v for k, v in source.config["geometry"].items() if not isinstance(v, list | None)}
    figure, cells = pictures.canvas(1, 2, "the set-up, seen from +z", size=5)
    _draw_scanner(figure.add_subplot(cells[0]), source.beam, source.grid)
    _draw_angles(figure.add_subplot(cells[1]), source.beam)
    pictures.save(figure, folder / "setup.png")
    summary.say(
        [
            *summary.describe(source),
            "geometry: " + ", ".join(f"{name}={value}" for name, value in keys.items()),
            f"memory needed: about {summary.size(needed)} of {summary.size(allowed)} on {device}"
            + parts,
            f"disk needed for the output: {summary.size(resources.disk_needed(source))}",
            f"time: {_time(source, A, device, work)}, without reading and writing",
            f"nothing was reconstructed. The set-up is drawn in {folder / 'setup.png'}",
        ]
    )


def _time(source: Source, A: Projector, device: torch.device, work: float) -> str:
    """From the speed of the kernels on a part of the scan: a few views, and a small grid."""
    sizes = [min(n, 64 if A.grid.ndim == 3 else 256) for n in A.grid.shape]
    box = [slice((n - m) // 2, (n + m) // 2) for n, m in zip(A.grid.shape, sizes, strict=True)]
    few = A.beam[:: max(1, A.sinogram_shape[0] // 16)]
    try:
        part = Projector(few, A.grid.part(box), source.config["backend"])
    except InputError:
        return "unknown"
    direct, image = methods.is_fbp(source.config), torch.ones(part.grid.shape, device=device)
    y, seconds = part(image), []
    for _ in range(3):
        start = time.perf_counter()
        part.T(y).sum().item()
        seconds.append(time.perf_counter() - start)
    scale = A.grid.size * A.sinogram_shape[0] / (part.grid.size * few.views)
    once = min(seconds) * scale * work * source.slices * max(1, source.energies) * _LARGE_GRID
    if direct:
        return f"roughly {summary.duration(once)}"
    iterations = source.config["algo"].get("iterations") or 1
    longest = summary.duration(_ITERATION * once * iterations)
    return f"roughly {longest} if all {iterations} iterations run"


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
