"""The kernels as `torch.library` operators: differentiable to any order, vmappable, compilable.

An operator's arguments describe the geometry in full, so a compiled graph holds no hidden state.
What a back end prepares for a geometry is cached under those arguments.
"""

import math
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctgrad.kernels import backends
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.reference import Kernels

_TRANSPOSES = {
    "project": "project_transpose",
    "project_transpose": "project",
    "backproject": "backproject_transpose",
    "backproject_transpose": "backproject",
    "gridding": "gridding_transpose",
    "gridding_transpose": "gridding",
}
_CACHED_NUMBERS = 1 << 23  # the cache lets go of old geometries when their rays exceed this
_IN_USE = 16  # times as many are kept for projectors that still exist
_ENTRY_COST = 4096  # of any geometry, in the same unit


class System(NamedTuple):
    """A geometry and a back end, in the form that the operators take."""

    vectors: Tensor  # float64, on the CPU
    layout: str  # `Layout.encode()`
    backend: str

    def apply(self, name: str, tensor: Tensor) -> Tensor:
        """One of the maps of `Kernels`, over any leading axes."""
        if not torch.compiler.is_compiling():
            return _Linear.apply(tensor, *self, name)
        if self.vectors.requires_grad:
            return _outside_graph()(tensor, *self, name)
        return torch.ops.ctgrad.linear(tensor, *self, name)

    def project(self, image: Tensor) -> Tensor:
        return self.apply("project", image)

    def transpose(self, sinogram: Tensor) -> Tensor:
        return self.apply("project_transpose", sinogram)

    def constant(self, name: str, shape: Sequence[int], like: Tensor) -> Tensor:
        """The value of a `@constant` function, computed once, on `like`'s device and dtype."""
        like = torch.empty(0, dtype=like.dtype, device=like.device)
        if self.vectors.requires_grad:
            return self.compute(name, like).to(like)
        return torch.ops.ctgrad.constant(like, *self, name, shape)

    def compute(self, name: str, like: Tensor) -> Tensor:
        """The value of a `@constant` function, past the cache."""
        return _CONSTANTS[name](self, like)


Constant = Callable[[System, Tensor], Tensor]
_CONSTANTS: dict[str, Constant] = {}


def constant(function: Constant) -> str:
    """Register a function of the geometry alone. Returns the name for `System.constant`."""
    _CONSTANTS[function.__name__] = function
    return function.__name__


@dataclass
class _Entry:
    kernels: Kernels
    constants: dict[tuple[str, torch.dtype], Tensor]
    cost: int
    user: weakref.ref[Tensor]  # the vectors of a projector that has asked for it


_entries: OrderedDict[tuple[Any, ...], _Entry] = OrderedDict()
_lock = threading.RLock()


def _entry(system: System, device: torch.device) -> _Entry:
    key = system.vectors.numpy(force=True).tobytes(), system.layout, system.backend, device
    with _lock:
        if key not in _entries:
            layout = Layout.decode(system.layout)
            name = backends.resolve(system.backend, device, layout.kind, layout.grid.ndim)
            with torch.inference_mode(False):
                centred = layout.centred(system.vectors.detach().clone())
                kernels = backends.load(name)(*centred, device)
            rays = math.prod(layout.sinogram) if layout.grid.ndim == 2 else 64 * len(system.vectors)
            cost = min(rays + _ENTRY_COST, _CACHED_NUMBERS // 4)  # 3D keeps no table of rays
            _entries[key] = _Entry(kernels, {}, cost, weakref.ref(system.vectors))
            _make_room()
        _entries.move_to_end(key)
        if _entries[key].user() is None:
            _entries[key].user = weakref.ref(system.vectors)
        return _entries[key]


def _make_room() -> None:
    """Geometries whose projector is gone leave first, so ordered subsets stay."""
    held = sum(entry.cost for entry in _entries.values())
    for in_use, limit in ((False, _CACHED_NUMBERS), (True, _IN_USE * _CACHED_NUMBERS)):
        for key in list(_entries)[:-1]:
            if held > limit and (in_use or _entries[key].user() is None):
                held -= _entries.pop(key).cost


def _result_shape(tensor: Tensor, layout: str, name: str) -> tuple[int, ...]:
    decoded = Layout.decode(layout)
    to_sinogram = name in ("project", "backproject_transpose", "gridding_transpose")
    inner = decoded.sinogram if to_sinogram else decoded.grid.shape
    return (*tensor.shape[: tensor.ndim - len(inner)], *inner)


def _batch(tensor: Tensor, kernels: Kernels) -> Tensor:
    dtype = tensor.dtype if tensor.dtype in kernels.dtypes else torch.float32
    inner = tensor.shape[-kernels.layout.grid.ndim :]
    return tensor.detach().resolve_neg().to(dtype).reshape(-1, *inner).contiguous()


def _linear(tensor: Tensor, vectors: Tensor, layout: str, backend: str, name: str) -> Tensor:
    shape = _result_shape(tensor, layout, name)
    if not tensor.numel():
        return tensor.new_empty(shape)
    with torch.autocast(tensor.device.type, enabled=False):
        kernels = _entry(System(vectors, layout, backend), tensor.device).kernels
        batch, own = _batch(tensor, kernels), kernels.layout
        backends.check_dtype(backend, tensor.device, own.kind, own.grid.ndim, batch.dtype)
        result = getattr(kernels, name)(batch)
    return result.to(tensor.dtype).reshape(shape).detach()


def _constant(
    like: Tensor, vectors: Tensor, layout: str, backend: str, name: str, shape: Sequence[int]
) -> Tensor:
    system = System(vectors, layout, backend)
    with torch.autocast(like.device.type, enabled=False):
        entry = _entry(system, like.device)
        known = entry.constants
        if (name, like.dtype) not in known:
            value = system.compute(name, like).to(like).contiguous()
            if value.numel() > _CACHED_NUMBERS:
                return value
            known[name, like.dtype] = value
            entry.cost += value.numel() // 8  # a ray's table is the size of 8 such numbers
    return known[name, like.dtype].clone()


def _vmap(
    apply: Callable[..., Tensor], info: Any, dims: Any, tensor: Tensor, vectors: Tensor, *rest: str
) -> tuple[Tensor, int]:
    if dims[1] is None:
        return apply(tensor.movedim(dims[0], 0), vectors, *rest), 0
    tensors = [tensor] * info.batch_size if dims[0] is None else tensor.unbind(dims[0])
    pairs = zip(tensors, vectors.unbind(dims[1]), strict=True)
    return torch.stack([apply(*pair, *rest) for pair in pairs]), 0


class _Linear(torch.autograd.Function):
    """Each map is the backward pass of its transpose. This form also serves `torch.func`."""

    @staticmethod
    def forward(tensor: Tensor, vectors: Tensor, layout: str, backend: str, name: str) -> Tensor:
        return torch.ops.ctgrad.linear(tensor, vectors, layout, backend, name)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        tensor, vectors, ctx.layout, ctx.backend, ctx.name = inputs
        ctx.save_for_backward(tensor if ctx.needs_input_grad[1] else None, vectors)
        ctx.save_for_forward(None, vectors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        tensor, vectors = ctx.saved_tensors
        results: list[Tensor | None] = [None] * 5
        if gradient is not None and ctx.needs_input_grad[0]:
            system = System(vectors, ctx.layout, ctx.backend)
            results[0] = system.apply(_TRANSPOSES[ctx.name], gradient)
        if gradient is not None and ctx.needs_input_grad[1]:
            pair = (gradient, tensor) if ctx.name.endswith("_transpose") else (tensor, gradient)
            name = ctx.name.removesuffix("_transpose")
            results[1] = _GeometryGradient.apply(*pair, vectors, ctx.layout, name)
        return tuple(results)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, of_vectors: Tensor | None, *_: None) -> Tensor:  # type: ignore[override]
        if of_vectors is not None:
            raise NotImplementedError("the geometry has reverse-mode gradients only")
        return System(ctx.saved_tensors[1], ctx.layout, ctx.backend).apply(ctx.name, tangent)

    @staticmethod
    def vmap(info: Any, dims: Any, tensor: Tensor, vectors: Tensor, *rest: str) -> Any:  # type: ignore[override]
        return _vmap(_Linear.apply, info, dims, tensor, vectors, *rest)


class _GeometryGradient(torch.autograd.Function):
    """The gradient for the vectors. The reference serves it for every back end, block by block."""

    @staticmethod
    def forward(source: Tensor, target: Tensor, vectors: Tensor, layout: str, name: str) -> Tensor:
        kernels = Kernels(*Layout.decode(layout).centred(vectors.detach()), source.device)
        with torch.autocast(source.device.type, enabled=False):
            return kernels.vectors_gradient(name, _batch(source, kernels), _batch(target, kernels))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise NotImplementedError("the gradient for the geometry cannot be differentiated again")


def _outside_graph() -> Callable[..., Tensor]:
    return torch.compiler.disable(_Linear.apply)


# `torch.library.custom_op` would import the whole compiler on the first call, which takes seconds.
_library = torch.library.Library("ctgrad", "DEF")
_SYSTEM = "Tensor vectors, str layout, str backend, str name"
_library.define(f"linear(Tensor tensor, {_SYSTEM}) -> Tensor")
_library.define(f"constant(Tensor like, {_SYSTEM}, SymInt[] shape) -> Tensor")
_library.impl("linear", _linear, "CompositeExplicitAutograd")
_library.impl("constant", _constant, "CompositeExplicitAutograd")
torch.library.register_fake(
    "ctgrad::linear",
    lambda tensor, _, layout, __, name: tensor.new_empty(_result_shape(tensor, layout, name)),
    lib=_library,
)
torch.library.register_fake(
    "ctgrad::constant", lambda like, *rest: like.new_empty(rest[-1]), lib=_library
)
torch.library.register_autograd(
    "ctgrad::linear", _Linear.backward, setup_context=_Linear.setup_context, lib=_library
)
torch.library.register_vmap(
    "ctgrad::linear", lambda *args: _vmap(torch.ops.ctgrad.linear, *args), lib=_library
)
