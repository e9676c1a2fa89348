"""What every kind of training data offers: the batch for a step, from a seed alone."""

import functools
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ctgrad.geometry.checks import count
from ctgrad.learning.random_phantoms import ENDLESS, generator
from ctgrad.operators.projector import Projector

G = TypeVar("G")


class Batch(NamedTuple):
    """Scans that share a geometry.

    Attributes:
        sinogram: line integrals, `(batch, views, bins)` or `(batch, views, rows, bins)`.
        projector: their `Projector`.
        reference: the true images in 1/mm, if they are known.
        water: its attenuation in each reference, if that is known.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y, A, reference, _ = ctgrad.learning.Batch(A(torch.ones(2, 32, 32)), A)
    """

    sinogram: Tensor
    projector: Projector
    reference: Tensor | None = None
    water: Tensor | None = None


class Batches(Generic[G]):
    """A batch is made in two parts, so that workers can do the first while a GPU trains."""

    def gather(self, step: int, items: range) -> G:
        """The part on the host. `items` are numbered from the start of the training."""
        raise NotImplementedError

    def finish(self, gathered: G, device: torch.device | str) -> Batch:
        """The part on the device."""
        raise NotImplementedError

    def batch(self, step: int, size: int, device: torch.device | str = "cpu") -> Batch:
        """The batch of `size` items for one step of a training."""
        return self.finish(_Steps(self, count("size", size), 1, 0, 1)[step], device)

    def loader(
        self, size: int, first: int = 0, parts: int = 1, rank: int = 0, ranks: int = 1,
        workers: int = 0,
    ) -> DataLoader[G]:  # fmt: skip
        """Endless gathered batches from step `first` on, for `finish`.

        Each step's `size` items are shared among the `ranks`, and each share comes in `parts`.
        """
        steps, order = _Steps(self, size, parts, rank, ranks), _From(first * parts)
        options = {"num_workers": workers, "collate_fn": _as_it_is, "generator": torch.Generator()}
        return DataLoader(steps, None, sampler=order, **options)  # type: ignore[arg-type]


def shuffled(item: int, length: int, seed: int) -> int:
    """The index of a training's nth item. Each index comes once in each epoch."""
    return (
        item % length
        if length == ENDLESS
        else int(_order(length, seed, item // length)[item % length])
    )


@functools.lru_cache(4)
def _order(length: int, seed: int, epoch: int) -> np.ndarray:
    return generator(seed, 0, epoch).permutation(length)


class _Steps(Dataset[G]):
    def __init__(self, of: Batches[G], size: int, parts: int, rank: int, ranks: int) -> None:
        self.of, self.size, self.parts, self.rank, self.ranks = of, size, parts, rank, ranks

    def __getitem__(self, index: int) -> G:
        (step, part), share = divmod(index, self.parts), self.size // (self.parts * self.ranks)
        first = step * self.size + (self.rank * self.parts + part) * share
        return self.of.gather(step, range(first, first + share))


class _From:
    def __init__(self, first: int) -> None:
        self.first = first

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.first, 1 << 62))


def _as_it_is(gathered: G) -> G:
    return gathered
