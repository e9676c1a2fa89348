"""What only a GPU can show. These skip without one; so do the `gpu` cases of `test_triton.py`."""

from importlib.util import find_spec

import pytest
import torch

from ctgrad import PDHG, ConeBeam, FanBeam, Grid, ParallelBeam, Projector, fbp
from ctgrad.kernels import backends
from tests.scenes import SCENES, distance, noise

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

PLAIN = {
    "parallel": (ParallelBeam(90, 150, 0.6), Grid((60, 64), 0.9)),
    "fan": (FanBeam(120, 160, 0.9, 200, 300), Grid((60, 64), 0.9)),
    "cone": (ConeBeam(60, 80, 90, 0.9, 200, 300), Grid((30, 36, 40), 0.9)),
}


def on_gpu(*shape):
    return noise(*shape, dtype=torch.float32).cuda()


@pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
@pytest.mark.parametrize("scene", SCENES)
def test_auto_picks_triton(scene):
    assert Projector(*SCENES[scene]).backend_on("cuda") == "triton"


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("scene", PLAIN)
def test_images_and_gradients_match_the_cpu(backend, scene):
    A, results = Projector(*PLAIN[scene], backend), []
    for device in ("cuda", "cpu"):
        y = noise(2, *A.sinogram_shape, dtype=torch.float32).to(device).requires_grad_()
        image = fbp(y, A) + A.T(y) / A.norm(y) ** 2
        results.append([image, *torch.autograd.grad(A(image).square().sum(), y)])
    for result, expected in zip(*results, strict=True):
        assert distance(result.cpu(), expected) < 1e-4


@pytest.mark.parametrize("backend", ["astra", "tomosipo", "torch_radon"])
@pytest.mark.parametrize("scene", PLAIN)
def test_other_libraries_agree_on_a_smooth_object(backend, scene):
    pytest.importorskip(backend)
    A, expected = Projector(*PLAIN[scene], backend), Projector(*PLAIN[scene], "reference")
    x = torch.cat([backends._blob(A.grid), backends._blob(A.grid).flip(-1)]).cuda()
    assert distance(A(x), expected(x)) < 0.02
    assert distance(A.T(expected(x)), expected.T(expected(x))) < 0.05


def test_nothing_waits_for_the_device_after_the_first_use():
    A, y = Projector(*PLAIN["cone"]), on_gpu(60, 80, 90)
    A(fbp(y, A) + A.T(y))
    torch.cuda.set_sync_debug_mode("error")
    try:
        result = A(fbp(y, A) + A.T(y))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert result.isfinite().all()


def test_a_cuda_graph_replays_it():
    """Capture fails for a kernel that goes to any stream but the current one."""
    A, x = Projector(*PLAIN["fan"]), on_gpu(60, 64)
    expected, graph = 2 * A.T(A(x)), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = A.T(A(x))
    x.mul_(2)
    graph.replay()
    assert distance(result, expected) < 1e-6


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_tensor_on_another_gpu_than_the_current_one():
    A, y, solver = Projector(*PLAIN["fan"]), on_gpu(120, 160), PDHG(iterations=5, tol=0)
    image = solver(y.to("cuda:1"), A)
    assert image.device == torch.device("cuda:1")
    assert distance(image.cpu(), solver(y, A).cpu()) < 1e-4


def test_a_scan_of_more_than_two_billion_rays():
    if torch.cuda.mem_get_info()[0] < 20e9:
        pytest.skip("needs 20 GB of free memory on the GPU")
    A = Projector(ConeBeam(torch.arange(530) * 0.01, 2048, 2048, 0.01, 40, 70), Grid((4, 4, 4)))
    x = on_gpu(4, 4, 4).half()
    y = A(x)
    assert distance(y[-2:], A[-2:](x)) < 2e-3
    y[:-2] = 0
    y *= 1e-4
    assert distance(A.T(y), A[-2:].T(y[-2:])) < 2e-3
