"""Images to files that other viewers read with the right spacing and the right way round."""

import gzip
import mmap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry import Grid
from ctgrad.geometry.checks import number
from ctgrad.scans.writers.atomic import atomic
from ctgrad.scans.writers.dicom import write_dicom

_CLASSIC_TIFF = 2**32 - 2**25  # bytes; beyond it, a file must be a BigTIFF


def write_image(
    path: str | Path,
    image: np.ndarray | Tensor,
    spacing: float | Sequence[float],
    *,
    center: Sequence[float] | None = None,
    water: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write `(H, W)` or `(D, H, W)` in 1/mm, one slice at a time, completely or not at all.

    Args:
        path: ends in .npy, .tif, .h5, .nii or .nii.gz for float32, or in .dcm for DICOM in HU. A
            volume in DICOM is a folder of that name, which may also have no suffix.
        image: a tensor or an array, `(H, W)` or `(D, H, W)`, in 1/mm.
        spacing: in mm: one number, or one for each axis.
        center: of the image, as in `Grid`.
        water: the attenuation of water in 1/mm, for DICOM.
        overwrite: whether a file that exists may be replaced.

    Example:
        >>> ctgrad.scans.write_image("volume.nii", torch.rand(4, 8, 8), spacing=0.5)
    """
    path = Path(path).expanduser()
    if not isinstance(image, np.ndarray | Tensor) or image.ndim not in (2, 3):
        found = tuple(image.shape) if hasattr(image, "shape") else type(image).__name__
        raise InputError(f"an image to write is an array of (H, W) or (D, H, W); got {found}")
    grid, name = Grid(tuple(image.shape), spacing, center), path.name.lower()
    dicom = name.endswith(".dcm") or (not path.suffix and grid.ndim == 3)
    writer = next((writer for suffix, writer in WRITERS.items() if name.endswith(suffix)), None)
    if writer is None and not dicom:
        raise InputError(f"cannot write {path}: end its name in one of {' '.join(WRITERS)} .dcm")
    if dicom and water is None:
        raise InputError(
            "DICOM is in Hounsfield units: give water, the attenuation of water in 1/mm "
            "(about 0.02 at 70 keV)"
        )
    check_free(path, overwrite, folder=dicom and grid.ndim == 3)

    def slices() -> Iterator[np.ndarray]:
        for part in image if grid.ndim == 3 else [image]:
            plane = part.detach().cpu().float().numpy() if isinstance(part, Tensor) else part
            yield np.ascontiguousarray(plane, "<f4")
            if (
                isinstance(image, np.memmap)
                and image.mode == "r"
                and hasattr(mmap, "MADV_DONTNEED")
            ):
                getattr(image.base, "madvise", id)(mmap.MADV_DONTNEED)  # its pages need not stay

    try:
        with atomic(path) as partial:
            if writer is None:
                write_dicom(partial, slices, grid, number("water", water, positive=True))
            else:
                writer(partial, slices(), grid)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot write {path}: {reason}. Is the disk full?") from error


def check_free(path: Path, overwrite: bool, folder: bool) -> None:
    if not path.exists():
        return
    if path.is_dir() != folder or (folder and any(f.suffix != ".dcm" for f in path.iterdir())):
        raise InputError(f"{path} is not an earlier result, and is left alone: choose another name")
    if not overwrite and (not folder or any(path.iterdir())):
        raise InputError(f"{path} exists: choose another name, or ask to overwrite it")


def _write_npy(path: Path, slices: Iterator[np.ndarray], grid: Grid) -> None:
    header: Any = {"descr": "<f4", "fortran_order": False, "shape": grid.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(plane.tobytes() for plane in slices)


def _write_tiff(path: Path, slices: Iterator[np.ndarray], grid: Grid) -> None:
    import tifffile

    metadata: dict[str, Any] = {"unit": "mm", "axes": "ZYX"[-grid.ndim :]}
    if grid.ndim == 3:
        metadata["spacing"] = grid.spacing[0]
    described = tifffile.imagej_description(grid.shape, **metadata)
    tifffile.imwrite(
        path,
        slices,
        shape=grid.shape,
        dtype="float32",
        photometric="minisblack",
        resolution=(1 / grid.spacing[-1], 1 / grid.spacing[-2]),
        resolutionunit="none",
        description=described,
        metadata=None,
        bigtiff=4 * grid.size > _CLASSIC_TIFF,
    )


def _write_hdf5(path: Path, slices: Iterator[np.ndarray], grid: Grid) -> None:
    """A NeXus `NXdata` group with its axes, and the attribute from which Fiji takes the spacing."""
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs["default"] = "entry"
        entry = file.create_group("entry")
        entry.attrs.update(NX_class="NXentry", default="data")
        group = entry.create_group("data")
        group.attrs.update(NX_class="NXdata", signal="image", axes=list("zyx"[-grid.ndim :]))
        for name, centres in zip("xyz", grid.coordinates(), strict=False):
            group.create_dataset(name, data=centres.numpy().ravel()).attrs["units"] = "mm"
        image = group.create_dataset("image", grid.shape, "float32")
        microns = [1e3 * step for step in (grid.spacing[-1], *grid.spacing)[-3:]]
        image.attrs.update(units="1/mm", element_size_um=microns)
        for index, plane in enumerate(slices):
            image[index if grid.ndim == 3 else ...] = plane


def _write_nifti(path: Path, slices: Iterator[np.ndarray], grid: Grid) -> None:
    """Columns run to the patient's left, rows to the back and slices to the feet, as in DICOM."""
    import nibabel

    shape, steps = (*grid.shape[::-1], 1)[:3], np.array((*grid.spacing[::-1], grid.spacing[-1])[:3])
    affine = np.diag([*-steps, 1.0])
    affine[:3, 3] = steps * (np.array(shape) - 1) / 2
    x, y, z = (*grid.center[::-1], 0.0)[:3]
    affine[:3, 3] += (-x, y, -z)
    header = nibabel.Nifti1Header(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype("float32")
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = b"attenuation in 1/mm"
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        for plane in slices:
            file.write(plane.tobytes())


WRITERS: dict[str, Callable[[Path, Iterator[np.ndarray], Grid], None]] = {
    ".npy": _write_npy,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".nii": _write_nifti,
    ".nii.gz": _write_nifti,
}
