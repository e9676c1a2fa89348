"""The X-ray transform."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Beam, Grid
from ctgrad.geometry.checks import is_learnable
from ctgrad.kernels import backends
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.ops import System, constant
from ctgrad.migrations import upgrade
from ctgrad.operators.lanczos import scrambled
from ctgrad.operators.linear import LinearOperator, adjoint_by_autograd, check_tensor, example
from ctgrad.operators.per_item import PerItem
from ctgrad.operators.sampling import measure
from ctgrad.parameters import readable


class ForwardModel(LinearOperator):
    """An operator from images to sinograms that have as many axes. This is the whole protocol:

    `A(x)`, `A.T(y)`, `A.norm(like)`, `A[views]`, `A.grid`, `A.sinogram_shape` and
    `A.as_projector()`. `fitted` gives all of it to any linear module.
    """

    grid: Grid
    sinogram_shape: tuple[int, ...]

    def as_projector(self, like: Tensor | None = None) -> "Projector | None":
        """The plain projector that this operator equals, if there is one.

        With one, automatic values follow from its geometry. Without one, they are measured.
        """
        return None

    def _output_like(self, like: Tensor) -> Tensor:
        return like.new_zeros(()).expand(*like.shape[: -self.grid.ndim], *self.sinogram_shape)


class Projector(ForwardModel):
    """`A(x)` gives the line integrals of images in 1/mm, and `A.T(y)` is its exact transpose.

    Both take any leading batch axes, keep the device and the dtype, and are differentiable to any
    order. Fields of `beam` that are `nn.Parameter`s become parameters of this module.

    A subclass that overrides `forward` gets `T` and `norm` as any `LinearOperator` does.

    Args:
        beam: a `ParallelBeam`, `FanBeam`, `ConeBeam` or `VectorBeam`. A list of beams of one shape
            gives each item along the first batch axis its own.
        grid: by default, the field of view at the detector's resolution.
        backend: `"auto"` picks the fastest for the device of each tensor.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = A(torch.rand(4, 32, 32))  # a batch of four
        >>> y.shape, A.T(y).shape
        (torch.Size([4, 24, 32]), torch.Size([4, 32, 32]))
    """

    altered = False  # whether a subclass has overridden `forward`

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        beams = arguments[0] if arguments else named.get("beam")
        if cls is not Projector or not isinstance(beams, list | tuple):
            return super().__new__(cls)
        if not beams:
            raise InputError("a Projector needs at least one beam")
        first = Projector(
            beams[0], *arguments[1:], **{k: named[k] for k in named.keys() - {"beam"}}
        )
        return PerItem([first, *(Projector(each, first.grid, first.backend) for each in beams[1:])])

    def __init__(self, beam: Beam, grid: Grid | None = None, backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(beam, Beam) or not isinstance(grid, Grid | None):
            raise InputError("a Projector takes a beam and then a Grid")
        check_choice("backend", backend, backends.BACKENDS)
        self.grid = beam.default_grid() if grid is None else grid
        self.backend = backend
        self.sinogram_shape = beam.shape
        self._beam = beam
        self._learnable = any(is_learnable(value) for value in vars(beam).values())
        with torch.inference_mode(False):  # it may be trained through later
            self._vectors = beam.to_vectors().detach()  # no buffer: `.half()` must not round it
        self.lay_out()
        for name, value in vars(beam).items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)

    def __init_subclass__(cls, **options: Any) -> None:
        """What a parent knows of its own `forward` does not hold for a new one."""
        super().__init_subclass__(**options)
        depth = {
            name: next(n for n, each in enumerate(cls.__mro__) if name in vars(each))
            for name in ("forward", "T", "norm")
        }
        cls.altered = cls.forward is not Projector.forward
        if depth["T"] > depth["forward"]:
            cls.T = _adjoint_of(cls.forward)  # type: ignore[method-assign]
        if depth["norm"] > depth["forward"]:
            cls.norm = LinearOperator.norm  # type: ignore[method-assign]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade(self)

    @property
    def beam(self) -> Beam:
        own = {name: value for name, value in self._parameters.items() if name in vars(self._beam)}
        return self._beam.replaced(**own) if own else self._beam

    def forward(self, image: Tensor) -> Tensor:
        check_tensor("image", image, self.grid.shape)
        return self.system().apply("project", image)

    def T(self, sinogram: Tensor) -> Tensor:
        """The transpose of `forward`."""
        check_tensor("sinogram", sinogram, self.sinogram_shape)
        return self.system().apply("project_transpose", sinogram)

    def norm(self, like: Tensor | None = None) -> Tensor:
        """An upper bound on ‖A‖, within a few percent, with the device and the dtype of `like`."""
        return self.system().constant(_norm, (), torch.empty(0) if like is None else like)

    def as_projector(self, like: Tensor | None = None) -> "Projector | None":
        """A subclass is tried on one image, with the device and the dtype of `like`."""
        if not self.altered:
            return self
        like, plain = example(self) if like is None else like, self._sibling(self.beam)
        if not readable(like):
            return None
        image = scrambled(self.grid.shape, like)[None]
        found, expected = self(image), plain(image)
        same = found.requires_grad == expected.requires_grad and torch.equal(found, expected)
        return plain if same else None

    def backend_on(self, device: torch.device | str) -> str:
        """The back end that serves tensors on `device`."""
        device = torch.empty(0, device=device).device
        return backends.resolve(self.backend, device, self._beam.kind, self.grid.ndim)

    def system(self) -> System:
        """The geometry as the kernels take it."""
        vectors = self.beam.to_vectors() if self._learnable else self._vectors
        return System(vectors, self._layout, self.backend)

    def frozen(self) -> "Projector":
        """With its geometry as it is now, and no gradient for that."""
        if not self._learnable:
            return self
        frozen = copy.copy(self)
        frozen._vectors, frozen._learnable = self.beam.to_vectors().detach(), False
        return frozen

    def __getitem__(self, views: Any) -> "Projector":
        """The projector of some of the views: `A[::4]`."""
        if self.as_projector() is None:
            return super().__getitem__(views)  # type: ignore[return-value]
        return self._sibling(self.beam[views])

    def extra_repr(self) -> str:
        beam = repr(self.beam)
        return f"{beam if len(beam) < 300 else beam[:150] + ' … ' + beam[-140:]}, {self.grid}"

    def _sibling(self, beam: Beam) -> "Projector":
        """A plain projector of this grid."""
        return Projector(beam, self.grid, self.backend)

    def _output_like(self, like: Tensor) -> Tensor:
        kind = LinearOperator if self.altered else ForwardModel
        return kind._output_like(self, like)

    def lay_out(self) -> None:
        """Work out how the beam samples the grid."""
        layout = Layout(self._beam.kind, self._beam.shape, self.grid)
        self._layout = layout.encode()
        self.sampling = measure(self._vectors, layout, self._beam.resolution(), not self._learnable)


def need_projector(A: Any, user: str, like: Tensor | None = None, mend: str = "") -> Projector:
    """The plain projector that `A` is, or an error that says that `user` needs one."""
    plain = A.as_projector(like) if isinstance(A, ForwardModel) else None
    if plain is None:
        name = type(getattr(A, "operator", A)).__name__
        mend = mend or "PDHG and CGLS take any operator."
        raise InputError(
            f"{user} needs a plain Projector, and got another operator ({name}). {mend}"
        )
    return plain


def inner_projector(A: nn.Module) -> Projector | None:
    """The first projector that an operator is made of."""
    return next((each for each in A.modules() if isinstance(each, Projector)), None)


def _adjoint_of(forward: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def adjoint(self: Projector, sinogram: Tensor) -> Tensor:
        """The adjoint of `forward`, by autograd."""
        check_tensor("sinogram", sinogram, ())
        like = sinogram.new_zeros(()).expand(*sinogram.shape[: -self.grid.ndim], *self.grid.shape)
        return adjoint_by_autograd(self, lambda image: forward(self, image), sinogram, like)

    return adjoint


@constant
def _norm(system: System, like: Tensor) -> Tensor:
    """Power iteration. AᵀA has no negative entry, so the largest ratio (AᵀA x) / x bounds it."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    image = like.new_ones(Layout.decode(system.layout).grid.shape, dtype=dtype)
    for _ in range(3):
        previous = image / image.max()
        image = system.apply("project_transpose", system.apply("project", previous))
    return (image / previous.clamp_min(1e-6)).max().sqrt()
