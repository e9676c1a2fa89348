"""A folder of CT images as phantoms, grouped by patient."""

import copy
import math
import os
import tempfile
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn import functional
from torch.utils.data import Dataset

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry import Grid
from ctgrad.geometry.checks import count, number
from ctgrad.learning.random_phantoms import generator
from ctgrad.phantoms.image import ASSUMED_WIDTH, UNITS, from_values, guessed_unit
from ctgrad.phantoms.phantom import Phantom
from ctgrad.scans.images import Image, as_image
from ctgrad.scans.readers import check_exists, medical, read_file
from ctgrad.scans.readers.stored import reading

_FORMATS = {
    "NIfTI": medical.NIFTI,
    "TIFF": (".tif", ".tiff"),
    "NumPy": (".npz", ".npy"),
    "MetaImage": (".mha", ".mhd"),
    "PNG": (".png",),
}


class _Entry(NamedTuple):
    offset: int  # in the file of all images
    grid: Grid
    patient: str


class ImageFolder(Dataset[Phantom]):
    """Each slice of some DICOM, NIfTI, TIFF or NumPy files, as a `Phantom`.

    The files are read and checked once, into one temporary file, so memory does not grow with the
    folder. A patient is DICOM's patient ID, or else a file. Files of single slices that lie in
    several folders have a patient for each outermost folder that tells them apart.

    Args:
        path: a folder, whose subfolders count too, or one file.
        key: the array to take, in files that hold several.
        unit: `"hu"`, `"attenuation"` in 1/mm, or `"density"`, where each image's largest value is
            solid `material`. `"auto"` tells the first two apart, and refuses other values.
        spacing: the pixel size in mm. By default it is what each file states.
        material: of an image of attenuation or density.
        energy: in keV, at which an image of attenuation holds.
        volumes: whether an item is a whole volume, and not a slice.
        largest: an image with twice as many pixels across, or more, is stored smaller.
        scratch: the folder for the temporary file; the system's by default.

    Example:
        >>> for name in ("first", "second"):
        ...     np.savez(name, hu=np.zeros((3, 16, 16)), spacing=0.8)
        >>> training, validation = ctgrad.learning.ImageFolder(".").split(0.5)
        >>> len(training), len(validation)
        (3, 3)
    """

    def __init__(
        self, path: str | Path, key: str | None = None, unit: str = "auto",
        spacing: float | Sequence[float] | None = None, *, material: str = "water",
        energy: float = 70.0, volumes: bool = False, largest: int | None = None,
        scratch: str | Path | None = None,
    ) -> None:  # fmt: skip
        check_choice("unit", unit, [each for each in UNITS if each != "labels"])
        self.path, self.material, self.energy = Path(path).expanduser(), material, energy
        self.notes: list[str] = []
        self._entries: list[_Entry] = []
        check_exists(self.path, "data.path")
        units: dict[str, Path] = {}
        with tempfile.NamedTemporaryFile(dir=scratch, prefix="images-", delete=False) as store:
            self._file = _Scratch(Path(store.name))
            for file, patient, image in _images(self.path, key, volumes):
                units.setdefault(_unit(file, image) if unit == "auto" else unit, file)
                if len(units) > 1:
                    kinds = " and ".join(f"{name} is in {each}" for each, name in units.items())
                    raise InputError(f"the images are of mixed kinds: {kinds}. Keep one kind.")
                for values, grid in self._items(file, image, spacing, volumes, largest):
                    self._entries.append(_Entry(store.tell(), grid, patient))
                    store.write(np.ascontiguousarray(values, np.float32).data)
        (self.unit,), self.notes = units, list(dict.fromkeys(self.notes))
        self.widths = np.array([max(each.grid.extent[-2:]) for each in self._entries])

    @property
    def patients(self) -> list[str]:
        return sorted({each.patient for each in self._entries})

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> Phantom:
        offset, grid, _ = self._entries[index]
        values = np.fromfile(self._file.path, np.float32, grid.size, offset=offset)
        image = torch.from_numpy(values.reshape(grid.shape))
        return from_values(image, grid.spacing, self.unit, self.material, self.energy)

    def grid_of(self, index: int) -> Grid:
        """The shape and the pixel size of an item."""
        return self._entries[index].grid

    def split(self, share: float, seed: int = 0) -> tuple["ImageFolder", "ImageFolder"]:
        """For training and for validation, which gets about `share` of the patients."""
        patients = self.patients
        if not 0 < number("the share for validation", share) < 1:
            raise InputError(f"the share for validation must lie between 0 and 1; got {share}")
        if len(patients) < 2:
            raise InputError(
                f"{self.path} has only one patient, {patients[0]!r}, so none can be kept for "
                "validation. DICOM files are told apart by their PatientID. Add more patients, or "
                "set train.validation=0 to validate on the training images."
            )
        size = min(max(1, round(share * len(patients))), len(patients) - 1)
        chosen = set(generator(count("seed", seed, least=0)).permutation(patients)[:size])
        kept = np.array([each.patient in chosen for each in self._entries])
        return self._part(~kept), self._part(kept)

    def _part(self, chosen: np.ndarray) -> "ImageFolder":
        part = copy.copy(self)
        part._entries = [self._entries[index] for index in chosen.nonzero()[0]]
        part.widths = self.widths[chosen]
        return part

    def _items(
        self, file: Path, image: Image, spacing: Any, volumes: bool, largest: int | None
    ) -> Iterator[tuple[np.ndarray, Grid]]:
        values, ndim = image.values, 2 + volumes
        if values.ndim < ndim:
            raise InputError(f"{file} is one slice, and a cone beam needs volumes")
        spacing = spacing or image.spacing
        if spacing is None:
            spacing = ASSUMED_WIDTH / max(values.shape[-2:])
            self.notes.append(
                f"warning: images that state no pixel size are taken to be {ASSUMED_WIDTH:g} mm "
                "wide: data.spacing sets it"
            )
        own = Grid(values.shape[-ndim:], spacing[-ndim:] if np.ndim(spacing) else spacing)
        shrink = max(1, max(own.shape[-2:]) // (largest or math.inf))
        for each in values.reshape(-1, *own.shape):
            if np.ptp(each) or not np.ptp(values):  # a volume may end in slices of air alone
                yield _shrunk(each, own, int(shrink))


class _Scratch:
    """A file that goes with its last user. A worker's copy leaves it alone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        weakref.finalize(self, _remove, path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)


def _shrunk(values: np.ndarray, grid: Grid, factor: int) -> tuple[np.ndarray, Grid]:
    if factor == 1:
        return values, grid
    shape = [max(1, n // factor) for n in grid.shape]
    small = functional.interpolate(torch.from_numpy(values)[None, None], shape, mode="area")
    return small[0, 0].numpy(), Grid(
        shape, [a / b for a, b in zip(grid.extent, shape, strict=True)]
    )


def _unit(file: Path, image: Image) -> str:
    unit = guessed_unit(image.values, image.unit)
    if unit == "density":
        raise InputError(
            f"{file} states no unit, and its values, from {image.values.min():g} to "
            f"{image.values.max():g}, are neither Hounsfield units nor attenuation in 1/mm. Set "
            "data.unit to hu, attenuation or density."
        )
    return unit


def _images(path: Path, key: str | None, volumes: bool) -> Iterator[tuple[Path, str, Image]]:
    """Each file or DICOM series, its patient and its image."""
    files = _files(path)
    if medical.is_dicom(files[0]):
        yield from _series(path, files, volumes)
        return
    top = Path(os.path.commonpath([file.parent for file in files]))
    for file in files:
        image = as_image(read_file(file, key))
        owner = top / file.relative_to(top).parts[0] if image.values.ndim == 2 else file
        yield file, owner.relative_to(path.parent).as_posix(), image


def _files(path: Path) -> list[Path]:
    kinds = defaultdict(list)
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        hidden = any(part.startswith((".", "__MACOSX")) for part in file.relative_to(path).parts)
        if file.is_file() and not hidden:
            kind = next(
                (k for k, ends in _FORMATS.items() if file.name.lower().endswith(ends)), None
            )
            with reading(file):
                kinds[kind or ("DICOM" if medical.is_dicom(file) else None)].append(file)
    others = kinds.pop(None, [])
    if len(kinds) > 1:
        kinds.pop("PNG", None)  # previews
    if len(kinds) > 1:
        listed = ", ".join(f"{len(each)} {kind} ({each[0].name})" for kind, each in kinds.items())
        raise InputError(f"the images in {path} are of mixed kinds: {listed}. Keep one kind.")
    if not kinds:
        seen = ", ".join(Counter(file.suffix or file.name for file in others)) or "nothing"
        raise InputError(
            f"{path} has no DICOM, {', '.join(_FORMATS)} images. It holds: {seen[:200]}"
        )
    return next(iter(kinds.values()))


def _series(path: Path, files: list[Path], volumes: bool) -> Iterator[tuple[Path, str, Image]]:
    """Scouts, dose reports and screen shots lie in the same folders, and are passed over."""
    import pydicom

    groups = defaultdict(list)
    for file in files:
        with reading(file):
            header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        scout = "LOCALIZER" in header.get("ImageType", ())
        shot = str(header.get("SOPClassUID", "")).startswith("1.2.840.10008.5.1.4.1.1.7")
        if "Rows" in header and not (scout or shot):
            patient = str(header.get("PatientID") or header.get("StudyInstanceUID") or file.parent)
            groups[patient, header.get("SeriesInstanceUID") if volumes else file].append(file)
    if not groups:
        raise InputError(f"{path} has DICOM files, but none of them is a slice")
    for (patient, _), group in groups.items():
        with reading(group[0]):
            image = as_image(medical.read_dicom_series(group[0], group, None))
        yield group[0], patient, image
