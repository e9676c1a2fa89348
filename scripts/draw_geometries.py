"""Draw each geometry with its keys: python scripts/draw_geometries.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

RAYS, DETECTOR, KEYS = "#e8a33d", "#222222", "#1f5fa8"


def key(axes, name, start, end, at):
    axes.annotate(
        "", start, end, arrowprops={"arrowstyle": "<->", "color": KEYS, "shrinkA": 0, "shrinkB": 0}
    )
    label(axes, name, at)


def label(axes, name, at, color=KEYS):
    axes.text(*at, name, color=color, family="monospace", size=9, ha="center", va="center")


def beam(axes, sources, pixels):
    """Points are complex numbers."""
    for source, pixel in np.broadcast(sources, pixels):
        axes.plot([source.real, pixel.real], [source.imag, pixel.imag], color=RAYS, lw=0.6)
    axes.plot(pixels.real, pixels.imag, "-", marker="o", ms=3, color=DETECTOR)
    axes.plot(0, 0, "+", color=DETECTOR)


def parallel(axes):
    bins = np.arange(-3, 5) * 0.7
    beam(axes, bins - 3j, bins + 3j)
    key(axes, "bin_size", (2.1, 3.4), (2.8, 3.4), (2.45, 3.9))
    key(axes, "center", (-2.1, 3.4), (0, 3.4), (-1, 3.9))
    axes.annotate(
        "",
        (2.6, -3.3),
        (0, -4),
        arrowprops={"arrowstyle": "->", "color": KEYS, "connectionstyle": "arc3,rad=.2"},
    )
    label(axes, "angles", (-1.2, -4))


def fan(axes):
    beam(axes, -4j, np.arange(-4, 5) * 0.6 + 3j)
    arc = -4j + 7j * np.exp(1j * np.linspace(-0.34, 0.34))
    axes.plot(arc.real, arc.imag, "--", color=KEYS, lw=1)
    label(axes, "curved", (-3.4, 2.4))
    key(axes, "source_to\n_axis", (-1.9, -4), (-1.9, 0), (-3.3, -2))
    key(axes, "source_to\n_detector", (2.8, -4), (2.8, 3), (4.2, -1))
    key(axes, "center", (-2.4, 3.4), (0, 3.4), (-1.2, 3.9))
    key(axes, "bin_size", (1.8, 3.4), (2.4, 3.4), (2.1, 3.9))


def cone(axes):
    beam(axes, -4 + 0j, 3 + np.arange(-3, 5) * 0.5j)
    axes.plot([0, 0], [-2.6, 4], ":", color=DETECTOR)
    label(axes, "z", (0, 4.4), DETECTOR)
    key(axes, "row_size", (3.4, 1.5), (3.4, 2), (3.8, 2.6))
    key(axes, "center_row", (3.4, -1.5), (3.4, 0), (3.6, -2.1))
    label(axes, "tilt_deg: top away\nroll_deg: about the ray\nyaw_deg: about z", (0, -3.6))


def helix(axes):
    turns = np.linspace(-1.5, 1.5, 200)
    axes.plot(-3.5 * np.cos(2 * np.pi * turns), 2.4 * turns, color="#999999", lw=0.8)
    beam(axes, -3.5 + 0j, 3 + np.arange(-3, 4) * 0.5j)
    key(axes, "pitch", (-3.9, 0), (-3.9, 2.4), (-4.2, 2.9))
    label(axes, "rows", (4, 0))


def laminography(axes):
    ahead = np.exp(0.7j)
    beam(axes, -4.5 * ahead, ahead * (3.8 + np.arange(-3, 4) * 0.45j))
    axes.plot([-3, 3], [0, 0], color="#999999", lw=4)
    axes.plot([1, 5], [2.45, 2.45], "--", color=KEYS, lw=1)
    key(axes, "slant_deg", (2, 0), (1.53, 1.29), (3.5, 0.5))
    label(axes, "panel=facing", (1.8, 4))
    label(axes, "level, fixed", (-0.9, 2.45))


def vectors(axes):
    across = 0.6 * np.exp(0.25j)
    beam(axes, 1 - 4j, -0.5 + 2.5j + np.arange(-4, 5) * across)
    label(axes, "1 source", (2.5, -4))
    label(axes, "2 middle", (-1.6, 3.1))
    key(axes, "3 step of a bin\n4 step of a row", (1.15, 3.3), (1.73, 3.45), (2.6, 4.2))


if __name__ == "__main__":
    panels = {
        "parallel, from above": parallel,
        "fan and cone, from above": fan,
        "cone, from the side": cone,
        "a helix, from the side": helix,
        "laminography, from the side": laminography,
        "vectors, in their order": vectors,
    }
    figure, every = plt.subplots(2, 3, figsize=(11, 7), layout="tight")
    for axes, (title, draw) in zip(every.flat, panels.items(), strict=True):
        draw(axes)
        axes.set(title=title, xlim=(-5.3, 5.3), ylim=(-4.8, 4.8), aspect=1)
        axes.axis("off")
    figure.savefig(Path(__file__).resolve().parents[1] / "docs/pictures/geometries.png", dpi=80)
