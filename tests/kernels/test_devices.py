"""No operator makes a tensor on the wrong device or reads a value back, shown without a GPU.

Meta tensors have no values to read. They do mix with CPU tensors where CUDA ones would not, so
`OneDevice` forbids that. Fake CUDA tensors stop at the projector's `torch.library` operators, so
the code behind those is run on meta tensors directly.
"""

import importlib
import inspect
import pkgutil
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import ctgrad
from ctgrad import ConeBeam, FanBeam, Grid, Projector, fbp
from ctgrad.kernels import ops
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.reference import Kernels
from tests.scenes import MAPS, SCENES

META = torch.device("meta")
scenes = pytest.mark.parametrize("scene", ["parallel", "curved", "cone", "parallel 3D"])


class OneDevice(TorchDispatchMode):
    """Refuses what CUDA refuses, and counts the copies from the host."""

    def __init__(self):
        super().__init__()
        self.uploads = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        given = [t for t in tree_leaves((arguments, options)) if torch.is_tensor(t)]
        if function.namespace != "ctgrad":  # whose geometry stays on the host
            assert len({t.device for t in given if t.ndim}) <= 1, f"{function} mixes devices"
        result = function(*arguments, **(options or {}))
        if function is torch.ops.aten._to_copy.default:
            self.uploads += result.is_meta and not arguments[0].is_meta
        return result


def test_the_guard_catches_both_faults():
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.empty(3, device=META)[torch.tensor([0, 1])]
    with OneDevice(), pytest.raises(RuntimeError, match="meta"):
        torch.empty(3, device=META).sum().item()


def four_maps(kernels, dtype):
    layout = kernels.layout
    x = torch.empty(5, *layout.grid.shape, dtype=dtype, device=META)
    y = x.new_empty(5, *layout.sinogram)
    for name, source, like in zip(MAPS, (x, y, y, x), (y, x, x, y), strict=True):
        result = getattr(kernels, name)(source)
        assert (result.device, result.shape, result.dtype) == (META, like.shape, dtype)


def arguments(scene):
    beam, grid = SCENES[scene]
    return beam.to_vectors(), Layout(beam.kind, beam.shape, grid)


@scenes
def test_the_reference_kernels(scene):
    with OneDevice():
        four_maps(Kernels(*arguments(scene), META), torch.float32)


@scenes
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_triton_sends_the_geometry_once_and_nothing_after(scene, dtype):
    triton = pytest.importorskip("ctgrad.kernels.triton")
    kernels = triton.TritonKernels(*arguments(scene), torch.device("cuda"))
    kernels.device = META
    with mock.patch.object(triton.sweep, "launch") as launch, OneDevice() as mode:
        four_maps(kernels, dtype)
        at_first = mode.uploads
        four_maps(kernels, dtype)
    assert mode.uploads == at_first > 0
    given = [each for call in launch.call_args_list for each in call.args if torch.is_tensor(each)]
    assert {each.device for each in given} == {META}


@scenes
@pytest.mark.parametrize("name", ops._CONSTANTS)
def test_constants_of_the_geometry(scene, name):
    with OneDevice():
        value = ops._CONSTANTS[name](Projector(*SCENES[scene]).system(), torch.empty(0).to(META))
    assert value.numel() > 0


@scenes
def test_the_projector_on_fake_cuda_tensors(scene):
    A = Projector(*SCENES[scene])
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(2, *A.grid.shape, device="cuda")
        results = A.T(A(x)), A.norm(x).expand(x.shape)
    assert {(each.device.type, each.shape) for each in results} == {("cuda", x.shape)}


@scenes
def test_projector_and_fbp_and_their_gradients_on_meta_tensors(scene):
    A = Projector(*SCENES[scene])
    x = torch.empty(2, *A.grid.shape, device=META, requires_grad=True)
    with OneDevice() as mode:
        (gradient,) = torch.autograd.grad((A.T(A(x)) + fbp(A(x), A)).square().sum(), x)
    assert (gradient.is_meta, mode.uploads) == (True, 0)


def find_operators():
    """Every module in `ctgrad.operators` with a transpose, other than the projectors."""
    found = {}
    for module in pkgutil.iter_modules(ctgrad.operators.__path__, "ctgrad.operators."):
        for name, kind in vars(importlib.import_module(module.name)).items():
            is_map = inspect.isclass(kind) and issubclass(kind, torch.nn.Module)
            if is_map and hasattr(kind, "T") and not issubclass(kind, Projector) and name[0] != "_":
                found[name] = kind
    return {n: k for n, k in found.items() if n not in ("LinearOperator", "ForwardModel", "Fitted")}


OPERATORS = find_operators()


@pytest.mark.parametrize("name", OPERATORS)
def test_every_other_operator(name):
    kind, blur = OPERATORS[name], ctgrad.operators.DetectorBlur()
    arguments = {
        "Product": (blur, blur),
        "OperatorSum": (blur, blur),
        "Diagonal": (torch.ones(16),),
        "Views": (slice(0, None, 2), (16, 16)),
        "PerItem": ([Projector(FanBeam(11, 25, n, 40, 70), Grid((16, 16))) for n in (1, 2, 3)],),
        "Matrix": (torch.ones(5, 256), (16, 16)),
    }.get(name, ())
    shaped = not arguments and "shape" in inspect.signature(kind).parameters
    K = (kind(shape=(16, 16)) if shaped else kind(*arguments)).to(META)
    x = torch.empty(3, 2, 16, 16, device=META, requires_grad=True)
    with OneDevice():
        back = K.T(K(x))
        assert torch.autograd.grad(back.square().sum(), x)[0].is_meta
    assert back.shape == x.shape


def test_a_default_device_leaves_the_geometry_on_the_host():
    """As after `torch.set_default_device("cuda")`."""

    def results():
        fan = FanBeam(11, 25, 1.4, 40, 70, center=11.9, curved=True), Grid((11, 18))
        for beam, grid in (fan, (ConeBeam(7, 9, 15, 1.7, 40, 70, tilt=0.03)[::2], None)):
            A = Projector(beam, grid)
            y = A(torch.ones(A.grid.shape, device="cpu"))
            yield from (y, fbp(y, A), ctgrad.PDHG(iterations=2)(y, A))

    with torch.device("meta"):
        inside = list(results())
    torch.testing.assert_close(inside, list(results()))
