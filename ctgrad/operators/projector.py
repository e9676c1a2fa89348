"""The X-ray transform."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.checks import is_learnable
from ctgrad.kernels import backends
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant

MAX_RAYS = 1 << 40


class Projector(nn.Module):
    """`A(x)` gives the line integrals of images in 1/mm, and `A.T(y)` is its exact transpose.

    Both take any leading batch axes, keep the device and the dtype, and are differentiable to any
    order. Fields of `beam` that are `nn.Parameter`s become parameters of this module.

    Args:
        grid: by default, the field of view at the detector's resolution.
        backend: `"auto"` picks the fastest for the device of each tensor.
    """

    def __init__(self, beam: Beam, grid: Grid | None = None, backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(beam, Beam) or not isinstance(grid, Grid | None):
            raise InputError("a Projector takes a beam and then a Grid")
        check_choice("backend", backend, backends.BACKENDS)
        self.grid = beam.default_grid() if grid is None else grid
        self.backend = backend
        self.sinogram_shape = beam.shape
        self._beam = beam
        self._vectors = beam.to_vectors().detach()  # not a buffer: `.half()` must not round it
        layout = Layout(beam.kind, beam.shape, self.grid)
        self._layout = layout.encode()
        self._overhang = _check_and_measure(self._vectors, layout)
        wide = (*beam.shape[:-1], beam.shape[-1] + 2 * self._overhang)
        self._wide_layout = Layout(beam.kind, wide, self.grid).encode()  # for FBP
        self._beyond_fbp = layout.beyond_fbp(self._vectors)
        self._bin_at_axis, self._ray_section = beam.resolution()[0], math.prod(beam.resolution())
        self._learnable = any(is_learnable(value) for value in vars(beam).values())
        for name, value in vars(beam).items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)

    @property
    def beam(self) -> Beam:
        return self._beam._with(**self._parameters) if self._parameters else self._beam

    def forward(self, image: Tensor) -> Tensor:
        check_tensor("image", image, self.grid.shape)
        return self._system().apply("project", image)

    def T(self, sinogram: Tensor) -> Tensor:
        """The transpose of `forward`."""
        check_tensor("sinogram", sinogram, self.sinogram_shape)
        return self._system().apply("project_transpose", sinogram)

    def norm(self, like: Tensor | None = None) -> Tensor:
        """An upper bound on ‖A‖, within a few percent, with the device and the dtype of `like`."""
        return self._system().constant(_norm, (), torch.empty(0) if like is None else like)

    def backend_on(self, device: torch.device | str) -> str:
        """The back end that serves tensors on `device`."""
        device = torch.empty(0, device=device).device
        return backends.resolve(self.backend, device, self._beam.kind, self.grid.ndim)

    def __getitem__(self, views: Any) -> "Projector":
        """The projector of some of the views: `A[::4]`."""
        return Projector(self.beam[views], self.grid, self.backend)

    def extra_repr(self) -> str:
        beam = repr(self.beam)
        return f"{beam if len(beam) < 300 else beam[:150] + ' … ' + beam[-140:]}, {self.grid}"

    def _system(self) -> System:
        vectors = self.beam.to_vectors() if self._learnable else self._vectors
        return System(vectors, self._layout, self.backend)


def check_tensor(name: str, tensor: Any, shape: tuple[int, ...]) -> None:
    """Refuse anything but a real floating-point tensor that ends in `shape`."""
    if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
        found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
        raise InputError(
            f"the {name} must be a floating-point tensor, not {found}: "
            f"use torch.as_tensor({name}).float()"
        )
    if tuple(tensor.shape[-len(shape) :]) != shape:
        swapped = tuple(tensor.shape[-len(shape) :]) == shape[::-1]
        raise InputError(
            f"the {name} has shape {tuple(tensor.shape)}, but the geometry needs "
            f"(..., {', '.join(map(str, shape))}){'. It looks transposed' if swapped else ''}"
        )


def _check_and_measure(vectors: Tensor, layout: Layout) -> int:
    """Refuse an impossible scan. Returns by how many bins the grid's shadow passes the detector."""
    grid = layout.grid
    if len(layout.sinogram) != grid.ndim:
        raise InputError(f"a {len(layout.sinogram)}D beam cannot scan the {grid.ndim}D {grid}")
    if math.prod(layout.sinogram) > MAX_RAYS:
        raise InputError(f"a scan has at most 2^40 rays; got {layout.sinogram}")
    half = vectors.new_tensor(grid.shape) / 2
    if layout.kind != "parallel" and (grid.to_index(vectors[:, 0]).abs() < half).all(-1).any():
        extent = " × ".join(f"{length:g}" for length in grid.extent)
        raise InputError(
            f"the source passes through the grid, which is {extent} mm, "
            f"at {vectors[:, 0, :2].norm(dim=-1).min():g} mm from the axis. Check that "
            "source_to_axis and the spacing are in mm, or use a smaller grid."
        )
    shadow, ends = layout.shadow(vectors), vectors.new_tensor(layout.detector[::-1]) / 2
    if not ((shadow[:, 0] < ends) & (shadow[:, 1] > -ends)).all(-1).any():
        raise InputError("no ray meets the grid. Check center, bin_size and the grid's size.")
    return math.ceil((shadow[..., 0].abs().max() - ends[0]).clamp(0, layout.detector[-1]))


@constant
def _norm(system: System, like: Tensor) -> Tensor:
    """Power iteration. AᵀA has no negative entry, so the largest ratio (AᵀA x) / x bounds it."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    image = like.new_ones(Layout.decode(system.layout).grid.shape, dtype=dtype)
    for _ in range(3):
        previous = image / image.max()
        image = system.apply("project_transpose", system.apply("project", previous))
    return (image / previous.clamp_min(1e-6)).max().sqrt()
