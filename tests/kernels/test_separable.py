"""The separable cone kernels against the reference, on each kind of sampling and of processor."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch

from ctgrad import ConeBeam, Grid, ParallelBeam, Projector, VectorBeam
from ctgrad.kernels.cpu import separable
from ctgrad.kernels.layout import Layout
from tests.scenes import SPATIAL, distance, noise

HELIX = ConeBeam(
    np.linspace(-7, 8, 9), 37, 44, 0.9, 60, 90, 20.3, center_row=11.2, pitch=14, yaw=0.1
)
DOWN = HELIX.to_vectors() * torch.tensor([1, 1, 1, -1])[:, None]
SCANS = {
    "helix": (HELIX, Grid((70, 21, 35), (0.6, 1, 0.7))),
    "rows run down": (VectorBeam(DOWN, 44, 37), Grid((40, 21, 19), 1.0, (3, -2, 1))),
    "fine rows": (ConeBeam(5, 90, 30, 1.5, 60, 90, row_size=0.2), Grid((19, 20, 20))),
    "coarse rows": (
        ConeBeam(5, 7, 30, 1.5, 160, 190, row_size=4.0),
        Grid((50, 9, 20), (0.5, 1, 1)),
    ),
    "2 to 5 rows a slice": (ConeBeam(5, 90, 30, 1.5, 40, 60, row_size=0.45), Grid((37, 20, 20))),
    "2 to 5 slices a row": (ConeBeam(5, 13, 30, 1.5, 40, 60), Grid((55, 20, 20), (0.3, 1, 1))),
    "on the slices": (ParallelBeam(8, 31, rows=33), Grid((33, 20, 20))),
    "deep": (ParallelBeam(3, 9, rows=170, row_size=1.7), Grid((300, 5, 6))),
}


def applies(beam, grid):
    return Layout(beam.kind, beam.shape, grid).separable(beam.to_vectors())


def errors(name, dtype):
    beam, grid = SCANS[name]
    ours, reference = (Projector(beam, grid, backend).system() for backend in ("cpu", "reference"))
    x, y = noise(2, *grid.shape, dtype=dtype), noise(2, *beam.shape, dtype=dtype)
    maps = {"project": x, "project_transpose": y, "backproject": y}
    return [distance(ours.apply(*each), reference.apply(*each)) for each in maps.items()]


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_they_equal_the_reference(name, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(separable.Separable, "_block", lambda *_, **__: 2)
    assert applies(*SCANS[name])
    assert max(errors(name, dtype)) < tolerance


def test_other_orbits_keep_the_general_kernel():
    assert [name for name in SPATIAL if applies(*SPATIAL[name])] == [
        "cone",
        "cone, curved",
        "parallel 3D",
    ]
    assert not applies(ConeBeam(4, 60, 9, 2.0, 20, 30), Grid((40, 8, 8)))  # rays step along z


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are instructions of x86")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_with_other_vector_instructions(name, features, tmp_path):
    code = "from tests.kernels.test_separable import *\n"
    code += "assert max(max(errors(n, torch.float32)) for n in SCANS) < 1e-5"
    cpu = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=os.environ | cpu, check=True)


@pytest.mark.slow
def test_a_panel_of_real_size():
    """Offsets into a block of views pass what a fixed-point position can hold."""
    beam, grid = ConeBeam(3, 500, 600, 0.1, 60, 90, center=303.3), Grid((40, 6, 6), 0.15)
    ours, reference = (Projector(beam, grid, backend).system() for backend in ("cpu", "reference"))
    y = noise(*beam.shape, dtype=torch.float32)
    for name in ("project_transpose", "backproject"):
        assert distance(ours.apply(name, y), reference.apply(name, y)) < 1e-4
