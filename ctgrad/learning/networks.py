"""The two networks that papers on learned reconstruction compare with."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.checks import count
from ctgrad.operators.linear import check_tensor
from ctgrad.operators.per_item import PerItem
from ctgrad.operators.projector import Projector, need_projector
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.start import rough_image

SIZES = ("published", "small")


class _Scaled(nn.Module):
    """A network that sees each scan in units of its object's typical attenuation."""

    def __init__(self, size: str, ndim: int) -> None:
        super().__init__()
        check_choice("size", size, SIZES)
        if ndim not in (2, 3):
            raise InputError(f"ndim must be 2 or 3; got {ndim!r}")
        self.small, self.ndim = size == "small", ndim

    def forward(self, y: Tensor, A: Projector) -> Tensor:
        """Images in 1/mm from line integrals, which may have leading batch axes."""
        if isinstance(A, PerItem):
            return A.each(self.forward, y)
        check_tensor("sinogram", y, ())
        A = need_projector(A, type(self).__name__, y)
        check_tensor("sinogram", y, A.sinogram_shape)
        if A.grid.ndim != self.ndim:
            raise InputError(
                f"this {type(self).__name__} is for {self.ndim}D scans, and this one is "
                f"{A.grid.ndim}D. Of a volume's image, data.slice picks one slice."
            )
        flat = y.reshape(-1, 1, *A.sinogram_shape).to(next(self.parameters()).dtype)
        unit = statistics.attenuation(flat, A)
        image = unit * self.reconstruct(flat / unit, A)
        return image.reshape(*y.shape[: -self.ndim], *A.grid.shape).to(y.dtype)

    def reconstruct(self, y: Tensor, A: Projector) -> Tensor:
        raise NotImplementedError

    def convolution(self, inputs: int, outputs: int, size: int = 3) -> Any:
        kind = nn.Conv2d if self.ndim == 2 else nn.Conv3d
        return kind(inputs, outputs, size, padding=size // 2)

    def channels_last(self) -> None:
        layout = torch.channels_last if self.ndim == 2 else torch.channels_last_3d
        self.to(memory_format=layout)  # type: ignore[call-overload]


class LearnedPrimalDual(_Scaled):
    """Adler and Öktem, "Learned primal-dual reconstruction". Call it as `network(y, A)`.

    Args:
        size: `"published"` has 10 iterations of 32 channels, and starts from zero. `"small"` is for
            a CPU: it has 6 of 24, starts from FBP, and backprojects by FBP, which trains sooner.
        ndim: 2 for slices, and 3 for volumes.
        iterations: in place of that size's own.
        width: the hidden channels, likewise.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> ctgrad.learning.LearnedPrimalDual("small")(torch.rand(2, 24, 32), A).shape
        torch.Size([2, 32, 32])
    """

    memory = 5  # channels of the primal and of the dual variable

    def __init__(
        self, size: str = "published", ndim: int = 2, iterations: int | None = None,
        width: int | None = None,
    ) -> None:  # fmt: skip
        super().__init__(size, ndim)
        usual = (6, 24) if self.small else (10, 32)
        steps = range(usual[0] if iterations is None else count("iterations", iterations))
        width = usual[1] if width is None else count("width", width)
        self.duals = nn.ModuleList(self._update(self.memory + 2, width) for _ in steps)
        self.primals = nn.ModuleList(self._update(self.memory + 1, width) for _ in steps)
        self.channels_last()

    def _update(self, inputs: int, width: int) -> nn.Module:
        layers = [self.convolution(*pair) for pair in ((inputs, width), (width, width))]
        last = self.convolution(width, self.memory)
        for each in (*layers, last):
            nn.init.xavier_uniform_(each.weight, 0.1 if self.small and each is last else 1.0)
            nn.init.zeros_(each.bias)
        return nn.Sequential(layers[0], nn.PReLU(width, 0), layers[1], nn.PReLU(width, 0), last)

    def reconstruct(self, y: Tensor, A: Projector) -> Tensor:
        norm, by_fbp = A.norm(y), self.small and not A.sampling.beyond_fbp
        start = rough_image(y, A) if self.small else y.new_zeros(len(y), 1, *A.grid.shape)
        primal = start.expand(-1, self.memory, *A.grid.shape)
        dual = y.new_zeros(len(y), self.memory, *A.sinogram_shape)
        # About what a streak of unit height adds to a ray, so that both domains have one scale.
        ray = max(A.grid.extent[-2:]) / 8 if by_fbp else norm
        for dual_update, primal_update in zip(self.duals, self.primals, strict=True):
            projected = A(primal[:, 1:2])
            inputs = (
                ((projected - y) / ray, y / (8 * ray)) if by_fbp else (projected / norm, y / norm)
            )
            dual = dual + dual_update(torch.cat([dual, *inputs], 1))
            back = (
                rough_image(ray * dual[:, :1] + projected - y, A)
                if by_fbp
                else A.T(dual[:, :1]) / norm
            )
            primal = primal + primal_update(torch.cat([primal, back], 1))
        return primal[:, :1]


class FBPUNet(_Scaled):
    """FBP, and then a residual U-Net. Call it as `network(y, A)`.

    From Jin et al., "Deep convolutional neural network for inverse problems in imaging".

    Args:
        size: `"published"` has five levels from 64 channels, with batch normalisation. `"small"` is
            for a CPU: it has four from 16, and none.
        ndim: 2 for slices, and 3 for volumes.
        levels: in place of that size's own.
        width: the channels of the first level, likewise.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> ctgrad.learning.FBPUNet("small")(torch.rand(2, 24, 32), A).shape
        torch.Size([2, 32, 32])
    """

    def __init__(
        self, size: str = "published", ndim: int = 2, levels: int | None = None,
        width: int | None = None,
    ) -> None:  # fmt: skip
        super().__init__(size, ndim)
        usual = (4, 16) if self.small else (5, 64)
        levels = usual[0] if levels is None else count("levels", levels)
        width = usual[1] if width is None else count("width", width)
        widths = [width << level for level in range(levels)]
        up = nn.ConvTranspose2d if ndim == 2 else nn.ConvTranspose3d
        self.encoders = nn.ModuleList(map(self._block, [1, *widths], widths))
        self.ups = nn.ModuleList(up(2 * each, each, 2, 2) for each in widths[-2::-1])
        self.decoders = nn.ModuleList(self._block(2 * each, each) for each in widths[-2::-1])
        self.last = self.convolution(width, 1, 1)
        self.last.weight.data *= 0.1
        nn.init.zeros_(self.last.bias)
        self.channels_last()

    def _block(self, inputs: int, outputs: int) -> nn.Module:
        normalisation = nn.BatchNorm2d if self.ndim == 2 else nn.BatchNorm3d
        layers: list[nn.Module] = []
        for each in (inputs, outputs):
            layers.append(self.convolution(each, outputs))
            nn.init.kaiming_normal_(layers[-1].weight)  # type: ignore[arg-type]
            layers += [nn.Identity() if self.small else normalisation(outputs), nn.ReLU(True)]
        return nn.Sequential(*layers)

    def reconstruct(self, y: Tensor, A: Projector) -> Tensor:
        image, skips = rough_image(y, A, "ramp"), list[Tensor]()
        multiple = 1 << len(self.ups)
        x = functional.pad(image, [n for size in A.grid.shape[::-1] for n in (0, -size % multiple)])
        pool = functional.max_pool2d if self.ndim == 2 else functional.max_pool3d
        for encoder in self.encoders:
            skips.append(encoder(pool(skips[-1], 2) if skips else x))
        x = skips.pop()
        for up, decoder in zip(self.ups, self.decoders, strict=True):
            x = decoder(torch.cat([skips.pop(), up(x)], 1))
        return image + self.last(x)[(..., *map(slice, A.grid.shape))]
