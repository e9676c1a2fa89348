"""The network of `LearnedPDHG`: a small residual U-Net that remembers its last features."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

DETAILS, CONTEXT, OUTPUTS = 4, 5, 2  # channels
_FOLD = 2  # it works on so many times fewer rows and columns, each with more channels
_WIDTHS = 40, 48, 56
_MULTIPLE = _FOLD * 2 ** (len(_WIDTHS) - 1)
_LARGEST = 8.0  # of a remembered feature, so that no number of iterations can blow it up


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.second.weight.data *= 0.3

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(self.first(x).relu_())


class RecurrentUNet(nn.Module):
    """From images `(batch, channels, H, W)` and a memory, to `OUTPUTS` images and a new memory."""

    def __init__(self) -> None:
        super().__init__()
        top, steps = _WIDTHS[0], list(itertools.pairwise(_WIDTHS))
        self.details = nn.Conv2d(DETAILS * _FOLD**2, top, 3, padding=1)
        self.context = nn.Conv2d(CONTEXT, top, 1)
        self.keep = nn.Parameter(torch.full((top, 1, 1), 0.5))
        self.encoders = nn.ModuleList(map(_Block, _WIDTHS))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2) for fine, coarse in steps)
        self.up = nn.ModuleList(nn.ConvTranspose2d(coarse, fine, 2, 2) for fine, coarse in steps)
        self.decoder = _Block(top)
        self.tail = nn.Conv2d(top, OUTPUTS * _FOLD**2, 3, padding=1, bias=False)
        self.tail.weight.data *= 0.02
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def blank(self, like: Tensor) -> Tensor:
        """The first memory for images `(..., H, W)`. Its channels come last."""
        sides = [(n + -n % _MULTIPLE) // _FOLD for n in like.shape[-2:]]
        return like.new_zeros(*like.shape[:-2], *sides, _WIDTHS[0])

    def forward(self, details: Tensor, context: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """`context` varies slowly, and is seen at a lower resolution."""
        height, width = details.shape[-2:]
        if any(padding := (0, -width % _MULTIPLE, 0, -height % _MULTIPLE)):
            details, context = (functional.pad(t, padding, "replicate") for t in (details, context))
        x = self.details(functional.pixel_unshuffle(details, _FOLD))
        x = x + self.context(functional.avg_pool2d(context, _FOLD))
        levels = [self.encoders[0](torch.addcmul(x, self.keep, memory.movedim(-1, 1)))]
        for down, encoder in zip(self.down, self.encoders[1:], strict=True):  # type: ignore[arg-type]
            levels.append(encoder(down(levels[-1])))
        x = levels.pop()
        for up in reversed(self.up):
            x = levels.pop() + up(x)
        x = self.decoder(x)
        outputs = functional.pixel_shuffle(self.tail(x), _FOLD)[..., :height, :width]
        return outputs, functional.hardtanh(x, -_LARGEST, _LARGEST).movedim(1, -1).to(memory.dtype)
