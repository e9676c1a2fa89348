"""The files of Leuschner et al., "LoDoPaB-CT, a benchmark dataset for low-dose computed tomography
reconstruction"."""

import bisect
import itertools
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid, ParallelBeam
from ctgrad.learning.batches import Batch, Batches, shuffled
from ctgrad.operators.projector import Projector
from ctgrad.scans.readers import check_exists
from ctgrad.scans.readers.stored import reading

_DENSEST = 81.35858  # 1/m: 3071 HU, which both kinds of file are divided by
_WATER = 0.02  # 1/mm
_WIDTH = 260.0  # mm
_KINDS = "observation", "ground_truth"

Pair = tuple[Tensor, Tensor]


class LoDoPaB(Dataset[Pair], Batches[Pair]):
    """Pairs of a sinogram and its true image in 1/mm, read from the files as they are asked for.

    `projector` is their geometry. The images keep the axes that they have in the files.

    Args:
        path: the folder with `observation_train_000.hdf5` and the others, or with their folders.
        part: `"train"`, `"validation"` or `"test"`.
        seed: of the order of `batch`.
        backend: of the projector.

    Example:
        >>> try:
        ...     sinogram, image = ctgrad.learning.LoDoPaB("lodopab", "test")[0]
        ... except ctgrad.InputError:
        ...     print("download it first")
        download it first
    """

    def __init__(
        self, path: str | Path, part: str = "train", seed: int = 0, backend: str = "auto"
    ) -> None:
        check_choice("part", part, ("train", "validation", "test"))
        folder, self.seed = Path(path).expanduser(), seed
        check_exists(folder, "data.path")
        found = [{f.name[len(k) :]: f for f in folder.rglob(f"{k}_{part}_*.hdf5")} for k in _KINDS]
        if not found[0] or found[0].keys() != found[1].keys():
            lone = sorted(found[0].keys() ^ found[1].keys()) or [f"_{part}_000.hdf5"]
            raise InputError(f"{folder} needs both observation{lone[0]} and ground_truth{lone[0]}")
        self._files = [(found[0][name], found[1][name]) for name in sorted(found[0])]
        shapes = [(_shape(scans), _shape(images)) for scans, images in self._files]
        (_, views, bins), (_, size, _) = shapes[0]
        for (file, _), (scans, images) in zip(self._files, shapes, strict=True):
            if (scans[1:], images) != ((views, bins), (scans[0], size, size)):
                raise InputError(f"{file} has the shape {scans}, and its images {images}")
        self._ends = list(itertools.accumulate(scans[0] for scans, _ in shapes))
        # ODL's first axis is x, which is a quarter turn from ours. Its angles are mid-interval.
        angles = (np.arange(views) + 0.5) * math.pi / views - math.pi / 2
        beam = ParallelBeam(angles, bins, _WIDTH * math.sqrt(2) / bins)
        self.projector = Projector(beam, Grid((size, size), _WIDTH / size), backend)

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, index: int) -> Pair:
        import h5py

        index = range(len(self))[index]
        file = bisect.bisect_right(self._ends, index)
        arrays = []
        for path in self._files[file]:
            with reading(path), h5py.File(path) as opened:
                arrays.append(opened["data"][index - self._ends[file]].astype(np.float32))
        return torch.from_numpy(arrays[0]) * _DENSEST, torch.from_numpy(arrays[1]) * _DENSEST / 1000

    def gather(self, step: int, items: range) -> Pair:
        scans, images = zip(*(self[shuffled(n, len(self), self.seed)] for n in items), strict=True)
        return torch.stack(scans), torch.stack(images)

    def finish(self, gathered: Pair, device: torch.device | str) -> Batch:
        y, image = (each.to(device) for each in gathered)
        return Batch(y, self.projector, image, y.new_full((len(y),), _WATER))


def _shape(path: Path) -> tuple[int, ...]:
    import h5py

    with reading(path), h5py.File(path) as opened:
        if getattr(opened.get("data"), "ndim", 0) != 3:
            raise InputError(f"{path} has no 3D array called data, so it is not of LoDoPaB-CT")
        return opened["data"].shape
