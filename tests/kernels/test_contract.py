"""What every back end on the CPU must do, on every kind of geometry."""

import copy
import pickle

import pytest
import torch

from ctgrad import FanBeam, Grid, InputError, ParallelBeam, Projector, fbp
from ctgrad.kernels import ops
from tests.marks import slow
from tests.scenes import MAPS, SCENES, distance, noise

backends = pytest.mark.parametrize("backend", ["reference", "cpu"])
scenes = pytest.mark.parametrize("scene", SCENES)


def maps(A):
    """Each map, with the shape that it takes."""
    return [(A, A.grid.shape), (A.T, A.sinogram_shape)]


@backends
@scenes
@pytest.mark.parametrize("name", ["project", "backproject_transpose"])
def test_transpose_is_exact(backend, scene, name):
    A = Projector(*SCENES[scene], backend=backend)
    x, y = noise(*A.grid.shape), noise(*A.sinogram_shape, seed=1)
    forward = A.system().apply(name, x)
    back = A.system().apply(ops._TRANSPOSES[name], y)
    assert abs((forward * y).sum() - (x * back).sum()) < 1e-13 * forward.norm() * y.norm()


@scenes
@pytest.mark.parametrize("batch", [(), (3,), (2, 5)])
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-5), (torch.float64, 1e-11)])
def test_cpu_matches_the_reference(scene, batch, dtype, limit):
    tuned, plain = (Projector(*SCENES[scene], backend=b).system() for b in ("cpu", "reference"))
    beam, grid = SCENES[scene]
    for name in MAPS:
        shape = grid.shape if name in ("project", "backproject_transpose") else beam.shape
        source = noise(*batch, *shape, dtype=dtype)
        assert distance(tuned.apply(name, source), plain.apply(name, source)) < limit, name


@pytest.mark.parametrize("shape", [(40, 40), (33, 70), (1, 5), (38, 7, 9)])
@pytest.mark.parametrize("threads", [1, 3])
def test_images_of_several_bands_and_slabs(shape, threads, request):
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(threads)
    beam = (
        ParallelBeam(16, 90, rows=40, tilt=0.3) if len(shape) == 3 else FanBeam(40, 90, 1.5, 70, 99)
    )
    tuned, plain = (Projector(beam, Grid(shape), backend=b) for b in ("cpu", "reference"))
    for (fast, size), (exact, _) in zip(maps(tuned), maps(plain), strict=True):
        assert distance(fast(noise(2, *size)), exact(noise(2, *size))) < 1e-11


@backends
@pytest.mark.parametrize("scene", ["fan", "cone"])
def test_strided_tensors_equal_their_copies(backend, scene):
    for apply, shape in maps(Projector(*SCENES[scene], backend=backend)):
        transposed = noise(*shape[::-1]).permute(*reversed(range(len(shape))))
        sliced = noise(*shape[:-1], 2 * shape[-1] + 1)[..., 1::2]
        for strided in (transposed, sliced, noise(shape[-1]).expand(2, *shape)):
            assert torch.equal(apply(strided), apply(strided.contiguous()))
        leaf = noise(*shape).requires_grad_()
        result = apply(leaf)
        expanded = noise(result.shape[-1]).expand(result.shape)
        both = [torch.autograd.grad(result, leaf, g, True)[0] for g in (expanded, expanded.clone())]
        assert torch.equal(*both)


@backends
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float16, 2e-3), (torch.bfloat16, 2e-2)])
def test_half_precision_and_autocast_keep_the_dtype(backend, dtype, limit):
    A = Projector(*SCENES["fan"], backend=backend).to(dtype)
    for apply, shape in [*maps(A), (lambda y: fbp(y, A), A.sinogram_shape)]:
        exact = noise(*shape)
        assert apply(exact.to(dtype)).dtype == dtype
        assert distance(apply(exact.to(dtype)), apply(exact)) < limit
        with torch.autocast("cpu", dtype):
            inside = apply(exact.float())
        assert inside.dtype == torch.float32
        assert distance(inside, apply(exact)) < 1e-5


@backends
@pytest.mark.parametrize("shape", [(8, 8), (7, 7), (6, 9)])
def test_axis_aligned_views_are_row_and_column_sums(backend, shape):
    x = noise(*shape)
    down = Projector(ParallelBeam([0, torch.pi], shape[1], 0.7), Grid(shape, (1.3, 0.7)), backend)
    along = Projector(ParallelBeam([torch.pi / 2], shape[0], 1.3), down.grid, backend)
    torch.testing.assert_close(down(x), 1.3 * torch.stack([x.sum(0), x.sum(0).flip(0)]))
    torch.testing.assert_close(along(x)[0], 0.7 * x.sum(1).flip(0))


@backends
@pytest.mark.parametrize("scene", ["curved", "cone"])
def test_gradients_of_first_and_second_order(backend, scene):
    A = Projector(*SCENES[scene], backend=backend)
    for apply, shape in [*maps(A), (lambda y: fbp(y, A), A.sinogram_shape)]:
        leaf = noise(*shape).requires_grad_()
        assert torch.autograd.gradcheck(apply, leaf, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(lambda x, f=apply: f(x) ** 3, leaf, fast_mode=True)


@backends
def test_vmap_and_functional_gradients(backend):
    A = Projector(*SCENES["fan"], backend=backend)
    x = noise(11, 3, 18)
    torch.testing.assert_close(torch.vmap(A, in_dims=1)(x), A(x.movedim(1, 0)))
    gradients = torch.vmap(torch.func.grad(lambda x: A(x).square().sum() / 2), in_dims=1)(x)
    torch.testing.assert_close(gradients, A.T(A(x.movedim(1, 0))))


def test_compiles_without_a_graph_break_and_follows_the_projector():
    def pipeline(x, A):
        return fbp(A(x), A) + A.T(A(x)) / A.norm(x)

    compiled = torch.compile(pipeline, fullgraph=True, backend="aot_eager")
    for center in (11.0, 13.5):
        A = Projector(FanBeam(9, 25, 1.4, 40, 70, center), Grid((11, 18)))
        x = noise(2, 11, 18).requires_grad_()
        results = [run(x, A) for run in (compiled, pipeline)]
        torch.testing.assert_close(*results)
        torch.testing.assert_close(*(torch.autograd.grad(r.square().sum(), x) for r in results))


def test_the_operator_is_registered_as_torch_asks():
    A = Projector(*SCENES["fan"])
    arguments = (noise(2, 11, 18).requires_grad_(), *A.system(), "project")
    assert set(torch.library.opcheck(torch.ops.ctgrad.linear, arguments).values()) == {"SUCCESS"}


@scenes
def test_norm_is_a_close_upper_bound(scene):
    A = Projector(*SCENES[scene])
    matrix = A(torch.eye(A.grid.size).reshape(-1, *A.grid.shape)).flatten(1)
    assert 1 - 1e-5 <= A.norm() / torch.linalg.matrix_norm(matrix, 2) < 1.1


@pytest.mark.parametrize("method", ["fork", slow("spawn")])
def test_copies_and_workers_after_first_use(method):
    A = Projector(FanBeam(64, 300, 1.0, 200, 300), Grid((64, 64)))
    x = noise(64, 64, dtype=torch.float32)
    expected = A(x)
    for other in (copy.deepcopy(A), pickle.loads(pickle.dumps(A)), A.to(torch.float64)):
        assert torch.equal(other(x), expected)
    loader = torch.utils.data.DataLoader(
        [x], None, collate_fn=A, num_workers=1, multiprocessing_context=method, timeout=120
    )
    assert torch.equal(next(iter(loader)), expected)


def test_old_geometries_leave_the_cache(monkeypatch):
    monkeypatch.setattr(ops, "_CACHED_NUMBERS", 40_000)
    monkeypatch.setattr(ops, "_entries", type(ops._entries)())
    for step in range(30):
        Projector(ParallelBeam([step / 7], 9), Grid((5, 5)))(noise(5, 5))
    assert len(ops._entries) < 11


def test_wrong_tensors_are_named():
    A = Projector(*SCENES["fan"])
    with pytest.raises(InputError, match=r"\(25, 11\).*transposed"):
        A.T(torch.zeros(25, 11))
    with pytest.raises(InputError, match="floating-point tensor, not ndarray"):
        A(torch.zeros(11, 18).numpy())
    assert A(torch.zeros(0, 11, 18)).shape == (0, 11, 25)
