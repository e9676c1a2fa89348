"""Every Triton kernel as it is compiled for a GPU, run on the CPU. That is no run on a GPU."""

import shutil

import pytest
import torch

from ctgrad import ConeBeam, FanBeam, Grid, Projector, fbp
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.reference import Kernels
from tests.scenes import distance, noise

sweep = pytest.importorskip("ctgrad.kernels.triton.sweep")
if sweep.INTERPRETED or not shutil.which("gcc"):
    pytest.skip("needs gcc, and no TRITON_INTERPRET", allow_module_level=True)

from ctgrad.kernels import triton as backend  # noqa: E402
from ctgrad.kernels.triton import forward  # noqa: E402
from tests.kernels import ptx  # noqa: E402

pytestmark = pytest.mark.slow
SCANS = {
    "curved fan in four lanes": (FanBeam(24, 45, 0.9, 60, 90, curved=True), Grid((35, 35), 0.6)),
    "cone": (ConeBeam(5, 19, 37, 0.9, 60, 90, center=17.2), Grid((35, 5, 34), 0.6)),
    "curved helix": (
        ConeBeam(5, 19, 37, 1.9, 40, 60, center_row=7.5, pitch=5, curved=True),
        Grid((35, 5, 34), 0.6),
    ),
    "tilted cone": (ConeBeam(5, 19, 37, 0.9, 60, 90, roll=0.1, tilt=0.2), Grid((7, 5, 34), 0.6)),
}


@pytest.fixture(autouse=True)
def on_the_cpu(monkeypatch):
    monkeypatch.setattr(sweep, "launch", ptx.launch)
    monkeypatch.setattr(backend, "INTERPRETED", True)


def kernels(scan):
    beam, grid = SCANS[scan]
    given = beam.to_vectors(), Layout(beam.kind, beam.shape, grid), torch.device("cpu")
    sources = noise(1, *grid.shape).float(), noise(1, *beam.shape).float()
    return backend.TritonKernels(*given), Kernels(*given), *sources


@pytest.mark.parametrize("scan", SCANS)
def test_all_four_maps_match_the_reference(scan):
    ours, reference, x, y = kernels(scan)
    maps = {"project": x, "project_transpose": y, "backproject": y, "backproject_transpose": x}
    errors = {k: distance(getattr(ours, k)(v), getattr(reference, k)(v)) for k, v in maps.items()}
    assert max(errors.values()) < 2e-5, errors


@pytest.mark.parametrize("pitch", [6.0, -4.0])
def test_helical_fbp_matches_the_reference(pitch, monkeypatch):
    beam = ConeBeam(torch.arange(-50, 50) * 0.4, 6, 20, 1.5, 60, 90, center_row=2.2, pitch=pitch)
    A, y = Projector(beam, Grid((22, 5, 9), 1.1), "reference"), noise(*beam.shape).float()
    expected = fbp(y, A)
    monkeypatch.setattr(A, "backend_on", lambda _: "triton")
    assert 0 < distance(fbp(y, A), expected) < 2e-5


def test_a_write_past_the_end_would_be_seen(monkeypatch):
    def cut_short(kernel, programs, first, result, *rest):
        short = result[:, :-1] if kernel is forward.project else result
        ptx.launch(kernel, programs, first, short, *rest)

    ours, _, x, _ = kernels("cone")
    monkeypatch.setattr(sweep, "launch", cut_short)
    with pytest.raises(AssertionError, match="out of bounds"):
        ours.project(x)
