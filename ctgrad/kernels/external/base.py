"""What the back ends made of other libraries share."""

import contextlib
import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ctgrad.errors import BackendError
from ctgrad.kernels import backends
from ctgrad.kernels.reference import Kernels


class ExternalKernels(Kernels):
    """A library projects both ways in float32. FBP's backprojection stays with our own kernels."""

    dtypes = (torch.float32,)
    tolerance = 0.05  # their ray models are not quite Joseph's, nor their transposes exact

    def backproject(self, sinogram: Tensor) -> Tensor:
        return self._native.backproject(sinogram)

    def backproject_transpose(self, image: Tensor) -> Tensor:
        return self._native.backproject_transpose(image)

    @functools.cached_property
    def _native(self) -> Kernels:
        name = backends.resolve("auto", self.device, self.layout.kind, self.layout.grid.ndim)
        return backends.load(name)(self.vectors, self.layout, self.device)


def cannot_express(backend: str, what: str) -> BackendError:
    return BackendError(f"The {backend} back end cannot express {what}. Use backend=auto.")


@contextlib.contextmanager
def fenced(device: torch.device) -> Iterator[None]:
    """Run a library that ignores torch's streams: on `device`, with nothing else in flight."""
    if device.type != "cuda":
        yield
        return
    with torch.cuda.device(device):
        torch.cuda.synchronize()
        yield
        torch.cuda.synchronize()
