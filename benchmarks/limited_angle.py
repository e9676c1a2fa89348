"""A model that was trained on `data=discs`, on the measured Helsinki discs cut to a short arc.

python benchmarks/limited_angle.py FOLDER. It prints the Matthews correlation with the organisers'
segmentation, beside that of the untrained methods.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from measured import SCANS, matthews, opened
from timing import table

import ctgrad
from ctgrad.app import stored
from ctgrad.app.targets import build
from ctgrad.learning import load_weights

ARCS = 90, 60, 30


def rows(folder: Path) -> Iterator[list[object]]:
    keys = stored.read_model(folder)["method"]
    prior = (
        {"regularizer": build(keys["regularizer"], "prior")} if keys["regularizer"]["class"] else {}
    )
    model = build(keys["algo"] | prior, "algo")
    load_weights(model, str(folder / "best.npz"))
    grid = ctgrad.Grid((128, 128), 4 * 0.14832)
    scans = {name: opened(*SCANS[name][:2]) for name in ("ta", "tb")}
    for label, method in {"FBP": ctgrad.fbp, "PDHG()": ctgrad.PDHG(), "trained": model}.items():
        found = [
            matthews(method(y[: 2 * arc + 1], ctgrad.Projector(A.beam[: 2 * arc + 1], grid)), name)
            for name, (y, A) in scans.items()
            for arc in ARCS
        ]
        yield [label, *found, sum(found) / len(found)]


if __name__ == "__main__":
    with torch.no_grad():
        columns = [f"{name}, {arc}°" for name in ("ta", "tb") for arc in ARCS]
        table(["Method", *columns, "Mean"], rows(Path(sys.argv[1])))
