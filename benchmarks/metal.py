"""poly_mar without its texture, beside NMAR and FS-PDHG with their defaults, on our own simulator.

About 5 minutes. With CTGRAD_SAMPLE_DATA set, it also puts implants into the sample slices.
Names on the command line pick cases.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from timing import NCAT, table

from ctgrad import FSPDHG, NMAR, Grid, PolyMAR, Projector, phantoms
from ctgrad.app.runs.metrics import compare
from ctgrad.phantoms import Ellipse, Part, Phantom, Rectangle
from ctgrad.physics import PoissonNoise, Spectrum
from ctgrad.scans import read_image

Case = tuple[Phantom, float, float, float]  # and its pixel size, kVp and photons


def rod(metal: str, x: float, y: float, *radii: float, angle: float = 0.0) -> Part:
    return Part(Ellipse((x, y), (radii[0], radii[-1]), angle), metal)


def bar(metal: str, x: float, y: float, *radii: float, angle: float = 0.0) -> Part:
    return Part(Rectangle((x, y), radii, angle), metal)


def cases() -> Iterator[tuple[str, Case]]:
    yield "ncat", (phantoms.thorax(), 1.4, 120, 1e5)
    yield "head", (phantoms.head(), 0.9, 120, 1e9)
    yield "skull", (phantoms.skull(), 0.9, 120, 1e9)
    if "CTGRAD_SAMPLE_DATA" not in os.environ:
        return
    folder, bodies = Path(os.environ["CTGRAD_SAMPLE_DATA"], "slices"), {}
    for name, spacing in (("abdomen", 1.5), ("head", 0.95)):
        image = read_image(folder / f"{name}.dcm")
        body = phantoms.from_hounsfield(torch.from_numpy(image.values), image.spacing or 1.0)
        bodies[name] = body, spacing
    labels = torch.from_numpy(read_image(folder / "ncat_labels.png").values)
    materials = ["air", "lung", "soft_tissue", "spongy_bone", "bone"]
    bodies["NCAT"] = phantoms.from_labels(labels, 350 / 1024, materials), 1.4
    mixed = [rod("titanium", -20, -70, 5), bar("steel", 25, -70, 6, 3, angle=0.4)]
    mixed += [rod("gold", 10, 30, 2), rod("titanium", -100, -20, 8, 4, angle=1)]
    fillings = [rod("gold", -25, 30, 2), rod("gold", 20, 35, 2.5, 1.5), rod("gold", 5, -30, 1.5)]
    screws = [bar("titanium", x, 62, 2.5, 15, angle=-x / 60) for x in (-14, 14)]
    for body, what, kvp, implants in (
        ("abdomen", "2 steel rods", 120, [rod("steel", -45, -20, 7), rod("steel", 50, -25, 8, 5)]),
        ("abdomen", "titanium bar", 80, [bar("titanium", 15, -45, 3, 18, angle=0.3)]),
        ("abdomen", "2 titanium screws", 140, screws),
        ("head", "3 gold beads", 140, fillings),
        ("head", "steel bar", 100, [bar("steel", 20, 0, 2, 12, angle=0.7)]),
        ("NCAT", "titanium, steel and gold", 100, mixed),
        ("NCAT", "gold rod", 80, [rod("gold", 0, 20, 4)]),
    ):
        phantom, spacing = bodies[body]
        yield (
            f"{body} slice, {what}, {kvp} kVp",
            (phantom.with_implants(implants), spacing, kvp, 1e5),
        )


def row(name: str, phantom: Phantom, spacing: float, kvp: float, photons: float) -> list[object]:
    A = Projector(NCAT[0], Grid((256, 256), spacing))
    settings = A.beam, A.grid, Spectrum.tube(kvp), PoissonNoise(photons)
    scan, cells = phantoms.simulate(phantom, *settings), []
    for solver in (NMAR(), FSPDHG(), PolyMAR(texture=0.0, view_step=1)):
        arrays = [each.numpy() for each in (solver(scan.sinogram, A), *scan[1:])]
        errors = compare(*arrays[:2], 2, *arrays[2:])
        cells.append("{hu_rmse_near_metal:.1f} / {hu_rmse_far_from_metal:.1f}".format(**errors))
    return [name, *cells]


if __name__ == "__main__":
    print("HU RMSE near metal / far from it")
    header = ["scan", "NMAR", "FS-PDHG", "poly_mar"]
    wanted = sys.argv[1:] or [""]
    table(header, (row(n, *case) for n, case in cases() if any(word in n for word in wanted)))
