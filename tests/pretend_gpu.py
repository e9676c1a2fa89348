"""A device that keeps real values on the CPU, but mixes with it no more than CUDA does.

It counts kernel launches and reads from the device. Registering it changes torch for good, so it is
used in a process of its own: `python -m tests.pretend_gpu` prints what each solver asks of it.
"""

import contextlib
import json
import sys
import traceback
import warnings
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import ctgrad
from ctgrad import phantoms, physics
from ctgrad.kernels import ops

NO_LAUNCH = ("empty", "new_empty", "detach", "alias", "_unsafe_view", "lift_fresh")
WAITS = ("_local_scalar", "nonzero", "masked_select", "_unique", "unique", "equal", "allclose")
WAITS += ("_linalg_eigh", "_linalg_svd", "_linalg_check", "bincount", "linalg_lstsq", "is_nonzero")
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class Pretended(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device="gpu:0", **layout
        )
        torch._C._set_conj(made, held.is_conj())
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Device.current.run(op, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on the GPU is no NumPy array")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"Pretended({self.held})"


class Device(TorchDispatchMode):
    current = None

    def __init__(self, float64):
        super().__init__()
        self.float64, self.launches, self.reads, self.locate = float64, Counter(), Counter(), False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return self.run(op, args, kwargs or {})

    def run(self, op, args, kwargs):
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        here = [each for each in tensors if isinstance(each, Pretended)]
        name, asked = op.overloadpacket.__name__, kwargs.get("device")
        stays = bool(here) if asked is None else _is_gpu(asked)
        if (here or name == "to") and op.has_kernel_for_dispatch_key(COMPOSITE):
            with self:
                return op._op_dk(COMPOSITE, *args, **kwargs)
        if not (here or stays):
            return op(*args, **kwargs)
        if op is torch.ops.ctgrad.constant.default:
            with _Constructors(), self:
                return ops._constant(*args)
        hosted = [each for each in tensors if not isinstance(each, Pretended) and each.ndim]
        moves = name == "copy_" or name.lstrip("_").startswith("index") or op.namespace == "ctgrad"
        if here and hosted and not moves:
            raise RuntimeError(f"Expected all tensors to be on the same device ({op})")
        masked = name.startswith("index") and any(each.dtype == torch.bool for each in tensors[1:])
        crosses = (name == "_to_copy" and bool(here) != stays) or (
            hosted and op.namespace == "aten"
        )
        if name.startswith(WAITS) or masked or crosses:
            self.reads[_caller()] += 1
        if not (op.is_view or name.startswith(NO_LAUNCH) or torch.Tag.inplace_view in op.tags):
            self.launches[_caller() if self.locate else name] += 1
        plain, options = tree_map(lambda each: getattr(each, "held", each), (args, kwargs))
        result = op(*plain, **options | ({"device": "cpu"} if _is_gpu(asked) else {}))
        if op._schema.is_mutable and result is plain[0] and result.shape == args[0].shape:
            return args[0]
        return tree_map(self._wrapped, result) if stays else result

    def _wrapped(self, value):
        if not isinstance(value, torch.Tensor):
            return value
        if not self.float64 and value.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device does not support float64")
        return Pretended(value)


class _Constructors(TorchFunctionMode):
    """These write into a new tensor's memory directly, which it does not have."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Pretended):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to("gpu:0")
        makes = function in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
        if makes and _is_gpu(kwargs.get("device")):
            return function(*args, **kwargs | {"device": "cpu"}).to("gpu:0")
        sets = function is torch.Tensor.__setitem__ and isinstance(args[0], Pretended)
        if sets and isinstance(args[2], int | float):
            return function(*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)


def _is_gpu(device):
    return device is not None and torch.device(device).type == "gpu"


def _caller():
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    ours = next((each for each in frames if "/ctgrad/" in each.f_code.co_filename), None)
    return (
        "?" if ours is None else f"{ours.f_code.co_filename.rsplit('/')[-1]}:{ours.f_code.co_name}"
    )


@contextlib.contextmanager
def pretending(float64):
    if not hasattr(torch, "gpu"):
        backend_registration._setup_privateuseone_for_python_backend("gpu")
        torch.autograd.set_multithreading_enabled(False)
        torch.gpu.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    Device.current = Device(float64)
    with warnings.catch_warnings(), _Constructors(), Device.current as device:
        warnings.filterwarnings("ignore", "No back end is tuned")
        yield device


def solvers():
    """Each solver with its defaults, a plainer PolyMAR, and SQS as it runs on energy bins."""
    kinds = {name: getattr(ctgrad, name) for name in ctgrad.__all__}
    kinds = {n: k for n, k in kinds.items() if isinstance(k, type) and issubclass(k, ctgrad.Solver)}
    del kinds["Solver"]
    return kinds | {
        "PolyMAR, unsettled": lambda **keys: ctgrad.PolyMAR(sinogram_steps=0, **keys),
        "SQS, low rank": lambda **keys: ctgrad.SQS(ctgrad.TV() + ctgrad.LowRank(), **keys),
    }


def measure(make, y, A, float64, locate):
    """The launches of one iteration with the loop's own, a step's reads, and the image's error."""
    counts, reads = [], Counter()
    with pretending(float64) as device:
        device.locate = locate
        for iterations in (2, 2, 3) if float64 else (3,):
            solver, device.launches = make(iterations=iterations, tol=1e-9), Counter()

            def watched(*arguments, step=solver.step):
                device.reads = Counter()
                state = step(*arguments)
                reads.clear()  # the first step may send a table
                reads.update(device.reads)
                return state

            solver.step = watched
            image = solver.solve(y.to("gpu:0"), A).image.cpu()
            counts.append(device.launches)
    expected = make(iterations=3, tol=1e-9)(y, A)
    each = counts[-1] - counts[-2] if float64 else Counter()
    error = float((image - expected).norm() / expected.norm())
    return {"launches": dict(each.most_common()), "reads": dict(reads), "error": error}


def main(float64, locate=False, only=()):
    A = ctgrad.Projector(ctgrad.FanBeam(240, 32, 28.0, 541, 949), ctgrad.Grid((16, 16), 22.4))
    noise = physics.PoissonNoise(1e5)
    y = phantoms.simulate(phantoms.thorax("steel"), A.beam, A.grid, noise=noise).sinogram
    for name, make in solvers().items():
        if not only or name in only:
            scan = torch.stack([y * (1 - 0.05 * n) for n in range(8)]) if "rank" in name else y
            print(json.dumps({"name": name} | measure(make, scan, A, float64, locate)), flush=True)


if __name__ == "__main__":
    main(
        "--no-float64" not in sys.argv,
        "--locate" in sys.argv,
        [a for a in sys.argv[1:] if a[0] != "-"],
    )
