"""A geometry for each batch item."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.errors import InputError
from ctgrad.operators.linear import LinearOperator, check_tensor


class PerItem(LinearOperator):
    """What `Projector` makes of a list of beams. They go with the first batch axis.

    An input without a batch axis is shared by all of them.
    """

    def __init__(self, projectors: Sequence[Any]) -> None:
        super().__init__(projectors[0].grid)
        self.sinogram_shape: tuple[int, ...] = projectors[0].sinogram_shape
        for index, each in enumerate(projectors):
            if each.sinogram_shape != self.sinogram_shape:
                raise InputError(
                    f"the beams of a batch must have one shape, but the first has "
                    f"{self.sinogram_shape} and beam {index} has {each.sinogram_shape}"
                )
        self.items: Any = nn.ModuleList(projectors)

    def forward(self, image: Tensor) -> Tensor:
        check_tensor("image", image, self.grid.shape)
        return self.each(lambda x, A: A(x), image)

    def T(self, sinogram: Tensor) -> Tensor:
        check_tensor("sinogram", sinogram, self.sinogram_shape)
        return self.each(lambda y, A: A.T(y), sinogram)

    def norm(self, like: Tensor | None = None) -> Tensor:
        """The largest of its items'."""
        return torch.stack([each.norm(like) for each in self.items]).max()

    def each(self, function: Callable[[Tensor, Any], Tensor], tensor: Tensor) -> Tensor:
        """`function(item, projector)` for each item, stacked."""
        pairs = zip(self.paired(tensor), self.items, strict=True)
        return torch.stack([function(item, A) for item, A in pairs])

    def paired(self, tensor: Tensor) -> Tensor:
        """Images or sinograms with one entry for each geometry along their first axis."""
        check_tensor("input", tensor, ())
        if tensor.ndim <= self.grid.ndim:
            return tensor.expand(len(self.items), *tensor.shape)
        if len(tensor) != len(self.items):
            raise InputError(
                f"this projector has a geometry for each of {len(self.items)} items, and the first "
                f"axis of {tuple(tensor.shape)} has {len(tensor)}"
            )
        return tensor

    def __getitem__(self, views: Any) -> "PerItem":
        """The same views of each item: `A[::4]`. One item's projector is `A.items[i]`."""
        return PerItem([each[views] for each in self.items])
