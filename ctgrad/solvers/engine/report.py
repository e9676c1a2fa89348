"""What a solve hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Report:
    """The outcome of a solve. For a batch, all but `image` gain the batch's axes too.

    Attributes:
        image: the reconstruction in 1/mm, `(..., H, W)` or `(..., D, H, W)`.
        iterations: how many were run: an int, or a tensor for a batch.
        converged: whether `tol` was met: a bool, or a tensor for a batch.
        history: `"change"` and `"objective"`, each `(iterations, ...)`, and NaN once an item has
            stopped.
        parameters: every value that was used by its dotted name, the automatic ones included.
        details: what else the method found, such as a metal mask or a spectrum.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.PDHG(iterations=5).solve(y, A).history["objective"].shape
        torch.Size([5])
    """

    image: Tensor
    iterations: Any  # an int, or a tensor for a batch
    converged: Any  # a bool, or a tensor for a batch
    history: dict[str, Tensor]  # "change" and "objective" by iteration; NaN once stopped
    parameters: dict[str, Tensor]  # every value that was used, the automatic ones included
    details: dict[str, Tensor]  # what else the method found, such as a metal mask or a spectrum

    @classmethod
    def direct(cls, image: Tensor, ndim: int) -> "Report":
        """Of a method without iterations, for a batch of images that have `ndim` axes each."""
        none = torch.zeros(image.shape[:-ndim], dtype=torch.long)
        history = dict.fromkeys(("change", "objective"), image.new_empty(0, *none.shape))
        return cls(image, none, none == 0, history, {}, {})


def joined(parts: Sequence[Report], batch: tuple[int, ...]) -> Report:
    """One report with these batch axes, from some that each have one flat batch axis."""

    def shaped(tensors: Sequence[Tensor], axis: int = 0) -> Tensor:
        whole = tensors[0] if len(tensors) == 1 else torch.cat(list(tensors), axis)
        return whole.reshape((*whole.shape[:axis], *batch, *whole.shape[axis + 1 :]))

    def padded(rows: Tensor) -> Tensor:
        missing = max(len(each.history["change"]) for each in parts) - len(rows)
        return torch.nn.functional.pad(rows, (0, 0, 0, missing), value=torch.nan)

    counts = (
        shaped([getattr(each, name) for each in parts]) for name in ("iterations", "converged")
    )
    iterations, converged = (each if batch else each.item() for each in counts)
    return Report(
        shaped([each.image for each in parts]),
        iterations,
        converged,
        {n: shaped([padded(each.history[n]) for each in parts], 1) for n in parts[0].history},
        {n: shaped([each.parameters[n] for each in parts]) for n in parts[0].parameters},
        {n: shaped([each.details[n] for each in parts]) for n in parts[0].details},
    )
