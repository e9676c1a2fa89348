"""The Triton kernels against the reference: under the interpreter, and on a GPU if there is one.

Triton decides on import whether to interpret, so the interpreter gets a process of its own. The
functions without `test_` run there, or here on the GPU.
"""

import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from unittest import mock

import pytest
import torch

from ctgrad import FSPDHG, ConeBeam, FanBeam, Grid, MetalMasks, ParallelBeam, Projector, find_metal
from ctgrad.kernels import backends
from ctgrad.kernels.layout import Layout
from ctgrad.phantoms import Ellipse
from tests.scenes import SCENES, distance, noise

pytestmark = pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")

PAIRS = [("project", "project_transpose"), ("backproject_transpose", "backproject")]
HARD = {
    "source beside the grid": (FanBeam([0.1, 0.7, 2.0], 31, 3.0, 8.6, 17), Grid((12, 12))),
    "wide arc": (FanBeam([0.3, 4.0], 40, 1.0, 11, 16, curved=True), Grid((9, 12))),
    "bins wider than pixels": (ParallelBeam([0.2, 1.0], 4, 4.5), Grid((14, 13))),
    "diagonal rays": (ParallelBeam([math.pi / 4], 9, rows=7, tilt=0.2), Grid((4, 6, 6))),
    "wide cone": (ConeBeam([0.4, 2.0], 9, 9, 4.0, 7, 11), Grid((9, 6, 7))),
    "separable helix": (
        ConeBeam([0.4, 2.0, 3.1], 14, 13, 1.1, 20, 33, center=5.2, pitch=6.0),
        Grid((35, 5, 6), (0.4, 0.7, 0.7)),
    ),
    "one pixel": (FanBeam([0.3], 1, 1.0, 10, 20), Grid((1, 1))),
}


def interpret():
    os.environ["TRITON_INTERPRET"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="module", params=["interpreter", "gpu"])
def run(request):
    """Calls `function(device, *arguments)` where the kernels can run."""
    if request.param == "gpu":
        if not torch.cuda.is_available():
            pytest.skip("needs a GPU")
        yield lambda function, *arguments: function("cuda", *arguments)
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), interpret) as pool:
        yield lambda function, *arguments: pool.submit(function, "cpu", *arguments).result()


def kernels(backend, device, beam, grid):
    layout = Layout(beam.kind, beam.shape, grid)
    return backends.load(backend)(beam.to_vectors(), layout, torch.device(device))


def compare(device, scene, dtype, batch, limit):
    """All four maps against the float64 reference, and the dot test for both pairs."""
    beam, grid = scene
    tested, reference = kernels("triton", device, *scene), kernels("reference", "cpu", *scene)
    x, y = noise(batch, *grid.shape).to(dtype), noise(batch, *beam.shape, seed=1).to(dtype)
    for pair in PAIRS:
        results = []
        for name, source in zip(pair, (x, y), strict=True):
            result = getattr(tested, name)(source.to(device))
            assert (result.dtype, result.device.type) == (dtype, device)
            results.append(result.cpu().double())
            error = distance(results[-1], getattr(reference, name)(source.double()))
            assert error < limit, f"{name} is off by {error:.1e}"
        gap = (results[0] * y).sum() - (x * results[1]).sum()
        assert gap.abs() < limit * results[0].norm() * y.double().norm() / 10, pair


@pytest.mark.parametrize("scene", [*SCENES, *HARD])
def test_matches_the_reference_and_passes_the_dot_test(run, scene):
    run(compare, (SCENES | HARD)[scene], torch.float64, 1, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["parallel, symmetric", "curved", "vectors 3D, steep"])
def test_single_precision_in_four_lanes(run, scene):
    run(compare, SCENES[scene], torch.float32, 3 if "steep" in scene else 1, 1e-5)


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float16, 1e-3), (torch.bfloat16, 8e-3)])
def test_half_precision_is_summed_in_float32(run, dtype, limit):
    run(compare, SCENES["vectors"], dtype, 2, limit)
    run(long_sum, dtype)


def long_sum(device, dtype):
    """A sum of ones would stall at 256 in bfloat16. With a large first term it does in both."""
    x = torch.ones(1, 17, 1, dtype=dtype, device=device)
    x[0, 0] = 2048
    assert kernels("triton", device, ParallelBeam([0.0], 1), Grid((17, 1))).project(x) == 2064


def split_every_way(device):
    """The tiles of a GPU, views in parts, and a batch that takes two launches."""
    from ctgrad.kernels import triton

    scene = ParallelBeam(0.2 * torch.arange(16.0) ** 1.1, 35, 1.5), Grid((5, 9))
    with (
        mock.patch.multiple(triton.sweep, LINES=4, THREADS=1 << 18),
        mock.patch.object(triton, "_MOST_ITEMS", 4),
    ):
        compare(device, scene, torch.float32, 5, 1e-5)


@pytest.mark.slow
def test_work_that_is_split_over_tiles_views_and_launches(run):
    run(split_every_way)


def repeatable(device):
    beam, grid = SCENES["vectors"]
    tested = kernels("triton", device, beam, grid)
    x, y = (noise(3, *s, dtype=torch.float32).to(device) for s in (grid.shape, beam.shape))
    assert torch.equal(tested.project(x)[1:2], tested.project(x[1:2]))
    assert torch.equal(tested.project_transpose(y)[1:2], tested.project_transpose(y[1:2]))
    with_atomics = tested.backproject_transpose(x)
    torch.use_deterministic_algorithms(True)
    try:
        with mock.patch("ctgrad.kernels.triton.sweep.launch", side_effect=AssertionError):
            first, second = tested.backproject_transpose(x), tested.backproject_transpose(x)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first, second)
    assert distance(first, with_atomics) < 1e-5


def test_results_repeat_and_do_not_depend_on_the_batch(run):
    run(repeatable)


def solve(device):
    beam, grid = FanBeam(8, 27, 1.3, 50, 80), Grid((16, 16), 1.2)
    metal = sum(0.25 * Ellipse((x, 1), (1.3, 1.3)).chords(beam) for x in (-4, 3.5))
    y = (0.02 * Ellipse((0, 0.5), (8, 7)).chords(beam) + metal + 0.004 * noise(8, 27)).float()
    assert find_metal(y, Projector(beam, grid), 0.1).trace.any()
    solver = FSPDHG(iterations=6, tol=0, metal=MetalMasks(threshold=0.1))
    image = solver(y.to(device), Projector(beam, grid, "triton"))
    assert distance(image.cpu(), solver(y, Projector(beam, grid, "cpu"))) < 1e-4


@pytest.mark.slow
def test_fs_pdhg_matches_the_cpu(run):
    run(solve)
