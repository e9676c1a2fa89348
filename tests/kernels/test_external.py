"""Other libraries as back ends: ASTRA's CPU projectors for real, and CUDA code by stand-ins."""

import contextlib
import importlib
import sys
from collections import OrderedDict

import numpy as np
import pytest
import torch

import ctgrad
from ctgrad import BackendError, ConeBeam, FanBeam, Grid, ParallelBeam, Projector, fbp
from ctgrad.kernels import backends, ops
from ctgrad.kernels.layout import Layout
from tests.geometry.test_foreign import centroids, spot
from tests.kernels import stand_ins
from tests.kernels.test_exact import BEAMS, ELLIPSE, GRID, painted
from tests.scenes import IRREGULAR, OBLONG, SCENES, SPATIAL, VOLUME, distance, noise

astra = pytest.importorskip("astra")

STRAIGHT = [name for name, beam in BEAMS.items() if beam.kind != "curved"]


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    """So that no later test takes a stand-in for the library."""
    monkeypatch.setattr(ops, "_entries", OrderedDict())
    yield
    backends.resolve.cache_clear()


def assert_like_the_reference(beam, grid, backend, limit=1e-5):
    A, expected = Projector(beam, grid, backend), Projector(beam, grid, "reference")
    x, y = noise(3, *grid.shape), noise(3, *beam.shape)
    assert distance(A(x), expected(x)) < limit
    assert distance(A.T(y), expected.T(y)) < limit


@pytest.mark.parametrize("name", STRAIGHT)
def test_astra_gives_the_exact_integrals_on_oblong_pixels(name):
    result = Projector(BEAMS[name], GRID, "astra")(painted(ELLIPSE, GRID))
    assert distance(result, ELLIPSE.chords(BEAMS[name])) < 0.015


@pytest.mark.parametrize("scene", ["parallel", "parallel, symmetric"])
def test_astra_has_our_ray_model_for_parallel_beams(scene):
    assert_like_the_reference(*SCENES[scene], "astra", 1e-4)


@pytest.mark.parametrize("scene", ["parallel", "fan", "vectors"])
def test_astra_on_the_cpu_has_an_exact_transpose_and_autograd(scene):
    A = Projector(*SCENES[scene], "astra")
    x, y = noise(2, 3, 18, 11).mT.requires_grad_(), noise(2, 3, *A.sinogram_shape, seed=1)
    forward = A(x)
    assert forward.dtype == torch.float64
    assert abs((forward * y).sum() - (x * A.T(y)).sum()) < 1e-6 * forward.norm() * y.norm()
    assert torch.equal(torch.autograd.grad(forward, x, y)[0], A.T(y))
    assert torch.equal(forward[1, 2], A(x[1, 2]))


@pytest.mark.parametrize("solve", [fbp, ctgrad.CGLS(iterations=5), ctgrad.FSPDHG(iterations=10)])
def test_reconstructions_through_astra_match_ours(solve):
    beam, grid = ParallelBeam(40, 60, 1.0), Grid((36, 44), 1.2)
    y = 0.02 * ELLIPSE.chords(beam).float()
    theirs, ours = (solve(y, Projector(beam, grid, backend)) for backend in ("astra", "cpu"))
    assert distance(theirs, ours) < 1e-3


@pytest.mark.parametrize("backend", ["astra", "tomosipo"])
def test_without_a_gpu_or_with_a_curved_detector_it_says_what_to_do(monkeypatch, backend):
    pytest.importorskip(backend)
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(BackendError, match=r"needs an NVIDIA GPU.*backend=auto"):
        Projector(*SCENES["cone"], backend)(noise(*VOLUME.shape))
    with pytest.raises(BackendError, match=r"cannot express a curved detector.*backend=auto"):
        Projector(*SCENES["curved"], backend)(noise(12, 12))


@pytest.mark.parametrize("scene", SPATIAL)
def test_the_axes_handed_to_astra_in_3d(monkeypatch, scene):
    stand_ins.astra_gpu(monkeypatch)
    refused = pytest.raises(BackendError, match="cannot express a curved detector")
    with refused if SCENES[scene][0].kind == "curved" else contextlib.nullcontext():
        assert_like_the_reference(*SCENES[scene], "astra")


@pytest.mark.parametrize(
    "scene", [name for name in (*SPATIAL, "parallel", "fan") if SCENES[name][0].kind != "curved"]
)
def test_the_real_tomosipo_carries_our_tensors_to_astra(monkeypatch, scene):
    pytest.importorskip("tomosipo")
    configs = stand_ins.astra_gpu(monkeypatch)
    assert_like_the_reference(*SCENES[scene], "tomosipo")
    kernel = configs[max(configs)].get("ProjectionKernel")
    assert kernel == ("2d_weighting" if scene == "fan" else None)


@pytest.mark.parametrize("parallel", [False, True])
def test_tomosipo_projects_a_voxel_where_we_do(parallel):
    pytest.importorskip("tomosipo")
    from ctgrad.kernels.external.tomosipo import geometries

    panel = {"rows": 50, "bins": 60, "center": 27.2, "center_row": 26, "roll": 0.2, "pitch": 2.0}
    beam = ConeBeam(IRREGULAR, bin_size=1.0, source_to_axis=70, source_to_detector=120, **panel)
    beam = ParallelBeam(IRREGULAR, bin_size=0.6, row_size=0.7, **panel) if parallel else beam
    grid = Grid((14, 16, 20), (0.9, 1.2, 1.0))
    vg, pg = geometries(beam.to_vectors(), Layout(beam.kind, beam.shape, grid))
    point = vg.lower_left_corner[0] + np.array([8.5, 5.5, 13.5]) * vg.voxel_size
    found = centroids(Projector(beam, grid)(spot(grid.shape, (8, 5, 13))))
    np.testing.assert_allclose(found, pg.project_point(point), atol=0.08)


@pytest.fixture
def radon(monkeypatch):
    name = "ctgrad.kernels.external.torch_radon"
    monkeypatch.setitem(sys.modules, "torch_radon", stand_ins.TORCH_RADON)
    monkeypatch.delitem(sys.modules, name, raising=False)
    module = importlib.import_module(name)
    module.DEVICE, module.MOST_VIEWS, module._MOST_IMAGES = "cpu", {2: 7, 3: 7}, 2
    yield module
    del sys.modules[name]


FLAT, CUBIC = Grid((11, 18), 0.7), Grid((6, 9, 11), 1.3)
CENTRED = {
    "parallel": (ParallelBeam(IRREGULAR, 23, 0.9), FLAT),
    "fan": (FanBeam(IRREGULAR, 25, 1.4, 40, 70), FLAT),
    "cone": (ConeBeam(IRREGULAR, 9, 15, 1.7, 40, 70, row_size=1.9), CUBIC),
    "helix": (ConeBeam(np.linspace(-5, 8, 12), 9, 15, 1.7, 40, 70, pitch=3.0), CUBIC),
}


@pytest.mark.parametrize("scene", CENTRED)
def test_the_axes_and_units_handed_to_torch_radon(radon, scene):
    assert_like_the_reference(*CENTRED[scene], "torch_radon", 1e-4)


@pytest.mark.parametrize(
    ("beam", "grid", "words"),
    [
        (FanBeam(9, 25, 1.4, 40, 70, center=13), FLAT, "off-centre or tilted"),
        (ConeBeam(9, 9, 15, 1.7, 40, 70, roll=0.01), CUBIC, "off-centre or tilted"),
        (ConeBeam(9, 9, 15, 1.7, 40, 70, center_row=3), CUBIC, "off-centre or tilted"),
        (SCENES["vectors"][0], FLAT, "a path other than"),
        (FanBeam(9, 25, 1.4, 40, 70), OBLONG, "unequal spacings"),
        (FanBeam(9, 25, 1.4, 40, 70, curved=True), FLAT, "curved detector"),
        (ParallelBeam(9, 15, rows=7), CUBIC, "3D parallel"),
    ],
)
def test_torch_radon_refuses_what_it_cannot_express(radon, beam, grid, words):
    with pytest.raises(BackendError, match=f"cannot express .*{words}.*backend=auto"):
        Projector(beam, grid, "torch_radon")(noise(*grid.shape))


def test_torch_radon_needs_a_gpu_and_the_fork(radon, monkeypatch):
    radon.DEVICE = "cuda"
    with pytest.raises(BackendError, match="needs tensors on an NVIDIA GPU"):
        Projector(*CENTRED["fan"], "torch_radon")(noise(11, 18))
    monkeypatch.delattr(stand_ins.TORCH_RADON, "Volume2D")
    with pytest.raises(BackendError, match="carterbox fork"):
        Projector(*CENTRED["fan"], "torch_radon")(noise(11, 18))
