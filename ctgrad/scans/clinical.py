"""CT images in Hounsfield units, and the reduction of their metal artifacts without raw data."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.metal import reconstructed
from ctgrad.metal.reconstructed import WATER
from ctgrad.metal.weighted import for_slices
from ctgrad.operators.projector import Projector
from ctgrad.scans.images import Image, as_image
from ctgrad.scans.readers import medical, read_file
from ctgrad.scans.writers.atomic import atomic
from ctgrad.scans.writers.derived import write_derived_dicom, write_derived_nifti
from ctgrad.scans.writers.images import check_free
from ctgrad.solvers.engine.base import Solver

_LOWEST = -1024.0  # HU: most scanners store nothing below this but padding
_DARKEST = -200.0  # HU: air or a dark streak takes every image in HU below this
_SLAB = 8  # slices that are corrected at once


class Slices:
    """An image or a volume in HU, as a stack of slices.

    Attributes:
        suffix: of the file that `write` makes: that of DICOM or NIfTI like the source, or `.npy`.
    """

    def __init__(
        self,
        source: str | Path | np.ndarray | Tensor,
        spacing: float | Sequence[float] | None = None,
        key: str | None = None,
    ) -> None:
        self.path = Path(source).expanduser() if isinstance(source, str | Path) else None
        self.frames: Sequence[tuple[Path, int]] = ()
        if self.path is None:
            image = _of_array(source)
        else:
            contents = read_file(self.path, None if key is None else str(key))
            image, self.frames = as_image(contents), contents.dicom_frames
        self.shape, self.notes = image.values.shape, list(image.notes)
        self.values = image.values.reshape(-1, *self.shape[-2:])
        if image.unit != "hu" and (self.frames or self.values.min() > _DARKEST):
            raise InputError(
                f"{self.path or 'the image'} is not a CT image in Hounsfield units, in which air "
                f"is −1000: its values run from {self.values.min():.4g} to {self.values.max():.4g}"
                ". Convert it to HU, or use data=file if it is a sinogram."
            )
        if spacing is None and image.spacing is None:
            self.notes.append(
                "no pixel size is stated, so it is taken to be 1 mm: set data.spacing"
            )
        steps = Grid(self.shape, spacing if spacing is not None else image.spacing or 1.0).spacing
        self.grid, self.spacing = Grid(self.shape[-2:], steps[-2:]), steps
        nifti = self.path is not None and self.path.name.lower().endswith(medical.NIFTI)
        self.suffix = ".dcm" if self.frames else ".nii.gz" if nifti else ".npy"

    def attenuation(self, slices: range) -> Tensor:
        """In 1/mm, with air for padding."""
        planes = [np.where(_padding(self.values[n]), -1000, self.values[n]) for n in slices]
        return WATER * (torch.from_numpy(np.stack(planes)) / 1000 + 1)

    def hounsfield(self, attenuation: np.ndarray) -> np.ndarray:
        """The whole corrected stack in HU. What did not change is the source's, bit for bit."""
        result = self.values.copy()
        for n, (plane, new) in enumerate(
            zip(result, attenuation.reshape(result.shape), strict=True)
        ):
            change = (new - self.attenuation(range(n, n + 1))[0].numpy()) * (1000 / WATER)
            changed = (plane + change).clip(_LOWEST, plane.max())
            plane[:] = np.where(_padding(plane) | (change == 0), plane, changed)
        return result.reshape(self.shape)

    def check_output(self, path: Path, overwrite: bool) -> None:
        folder = len({file for file, _ in self.frames}) > 1
        suffixes = medical.NIFTI if self.suffix == ".nii.gz" else (self.suffix,)
        if not (folder or path.name.lower().endswith(suffixes)):
            raise InputError(f"the result has the source's format, so end {path} in {self.suffix}")
        if self.path is not None and self.path.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{path} would replace the source: choose another name")
        check_free(path, overwrite, folder)

    def write(self, path: Path, hounsfield: np.ndarray, method: str, overwrite: bool) -> None:
        self.check_output(path, overwrite)
        with atomic(path) as partial:
            if self.frames:
                write_derived_dicom(partial, hounsfield, self.frames, method)
            elif self.path is not None and self.suffix == ".nii.gz":
                write_derived_nifti(partial, hounsfield, self.path, method)
            else:
                with partial.open("wb") as file:
                    np.save(file, hounsfield)


def correct_metal(
    source: str | Path | np.ndarray | Tensor,
    output: str | Path | None = None,
    *,
    solver: Solver | None = None,
    spacing: float | Sequence[float] | None = None,
    key: str | None = None,
    device: torch.device | str = "cpu",
    overwrite: bool = False,
) -> np.ndarray:
    """Reduce the metal artifacts of CT images that have no raw data, and return them in HU.

    Slices without metal come back unchanged. This is research software, and no medical device.

    Args:
        source: a DICOM file or folder, a NIfTI or other image file, or an `(H, W)` or `(D, H, W)`
            array, in HU.
        output: where to write the result: a derived DICOM series, NIfTI or `.npy`, like the source.
        solver: a metal method, by default `NMAR(margin=2, spread=0.4)`. Its `MetalMasks` may hold
            an outline, a margin, or a threshold in 1/mm, where 0.02 is 0 HU and 0.08 the default.
        spacing: in mm, if the source states none.
        key: picks a series or an array, if the source holds several.
        device: where the slices are corrected.
        overwrite: whether `output` may replace a file that exists.

    Example:
        >>> image = np.full((64, 64), -1000.0)
        >>> image[12:52, 8:56], image[30:34, 20:24] = 40, 3071
        >>> tuple(ctgrad.scans.correct_metal(image, spacing=2.0).shape)
        (64, 64)
    """
    solver = reconstructed.default_solver() if solver is None else solver
    reconstructed.check_solver(solver)
    stack, target = Slices(source, spacing, key), output and Path(output).expanduser()
    if isinstance(target, Path):
        stack.check_output(target, overwrite)
    A, count = Projector(reconstructed.virtual_scanner(stack.grid), stack.grid), len(stack.values)
    result = np.empty_like(stack.values)
    for first in range(0, count, _SLAB):
        slab = range(first, min(count, first + _SLAB))
        own, images = for_slices(solver, slab, count, A.grid), stack.attenuation(slab).to(device)
        result[slab] = reconstructed.correct(own, images, A).image.cpu().numpy()
    result = stack.hounsfield(result)
    if isinstance(target, Path):
        stack.write(target, result, type(solver).__name__, overwrite)
    return result


def _of_array(source: object) -> Image:
    values = source.detach().cpu().float().numpy() if isinstance(source, Tensor) else source
    if not isinstance(values, np.ndarray) or values.ndim not in (2, 3) or not values.size:
        found = getattr(values, "shape", type(values).__name__)
        raise InputError(f"an image is a path, or an array of (H, W) or (D, H, W); got {found}")
    if not np.isfinite(values).all():
        raise InputError("the image has NaN or infinite values: replace them")
    return Image(values.astype(np.float32), None, None, [])


def _padding(plane: np.ndarray) -> np.ndarray:
    """What stands for the world outside the field of view: one low value, as in the corners."""
    corners = plane[:: max(1, len(plane) - 1), :: max(1, plane.shape[1] - 1)]
    value = corners.min()
    if value > -1000 or (corners == value).sum() < 2:
        return np.zeros(plane.shape, bool)
    rows, columns = (np.linspace(-1, 1, size) for size in plane.shape)
    return (plane == value) & ((value < _LOWEST) | (np.hypot(rows[:, None], columns) > 1))
