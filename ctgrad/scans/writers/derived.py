"""A changed image in the format of its source, with everything else that the source states."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers import medical

_STALE = ("SmallestImagePixelValue", "LargestImagePixelValue", "IconImageSequence")
_SERIES_OFFSET = 1000  # added to the series's number, so that a viewer lists it after the source


def write_derived_dicom(
    path: Path, hounsfield: np.ndarray, frames: Sequence[tuple[Path, int]], method: str
) -> None:
    """A new series of the same patient, study and frame of reference, with the same positions.

    `frames` names the file and the frame of each slice. Several files make `path` a folder.
    """
    from pydicom.uid import generate_uid

    files: dict[Path, dict[int, np.ndarray]] = defaultdict(dict)
    for (file, frame), plane in zip(
        frames, hounsfield.reshape(-1, *hounsfield.shape[-2:]), strict=True
    ):
        files[file][frame] = plane
    if len(files) > 1:
        path.mkdir()
    series, now = generate_uid(), datetime.now()
    for index, (file, planes) in enumerate(files.items(), 1):
        dataset = medical.whole_dataset(file)
        _set_pixels(dataset, planes, file)
        _mark_derived(dataset, series, now, method)
        target = path / f"{index:05}.dcm" if len(files) > 1 else path
        dataset.save_as(target, implicit_vr=False, little_endian=True, enforce_file_format=True)


def write_derived_nifti(path: Path, hounsfield: np.ndarray, source: Path, method: str) -> None:
    """Float32, with the source's axes and affine."""
    import nibabel
    from nibabel import orientations

    image: Any = nibabel.load(source)
    stored, ours = orientations.io_orientation(image.affine), orientations.axcodes2ornt("LPI")
    order = np.argsort(orientations.ornt_transform(stored, ours)[:, 0])
    values = hounsfield.reshape(np.array((*image.shape, 1, 1)[:3])[order][::-1]).T
    values = orientations.apply_orientation(values, orientations.ornt_transform(ours, stored))
    derived = type(image)(values.reshape(image.shape), image.affine, image.header)
    derived.set_data_dtype(np.float32)
    derived.header["descrip"] = f"HU, metal artifacts reduced by ctgrad {method}".encode()[:79]
    nibabel.save(derived, path)


def _set_pixels(dataset: Any, planes: dict[int, np.ndarray], file: Path) -> None:
    """Pixels that did not change keep their stored numbers, and so does padding."""
    from pydicom.uid import ExplicitVRLittleEndian

    if not dataset.file_meta.TransferSyntaxUID.is_little_endian:
        raise InputError(f"{file} is big-endian DICOM, which is retired: convert it first")
    raw = dataset.pixel_array.reshape(-1, dataset.Rows, dataset.Columns).copy()
    bits, signed = dataset.BitsStored, dataset.PixelRepresentation
    low, high = -signed * 2 ** (bits - 1), 2 ** (bits - signed) - 1
    for frame, plane in planes.items():
        slope, intercept = medical.rescale(dataset, frame)
        before, padding = medical.to_values(raw[frame], frame, dataset, True)
        stored = np.rint((plane - intercept) / slope).clip(low, high).astype(raw.dtype)
        _, taken_for_padding = medical.to_values(stored, frame, dataset, True)
        raw[frame] = np.where(padding | taken_for_padding | (plane == before), raw[frame], stored)
    raw = raw.clip(low, high)  # some files have stray bits above those that they say are used
    colours = dataset.get("PhotometricInterpretation", "MONOCHROME2")
    several = "NumberOfFrames" in dataset
    dataset.set_pixel_data(raw if several else raw[0], colours, bits, generate_instance_uid=False)
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    for name in _STALE:
        dataset.pop(name, None)


def _mark_derived(dataset: Any, series: str, now: datetime, method: str) -> None:
    from pydicom import Dataset, uid

    source = Dataset()
    source.ReferencedSOPClassUID = dataset.setdefault("SOPClassUID", uid.CTImageStorage).value
    source.ReferencedSOPInstanceUID = dataset.get("SOPInstanceUID")
    dataset.SourceImageSequence = [source]
    dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid()
    dataset.SeriesInstanceUID = series
    dataset.SeriesNumber = (int(dataset.get("SeriesNumber") or 0) + _SERIES_OFFSET) % 2**31
    kind = dataset.get("ImageType") or []
    enhanced = "SharedFunctionalGroupsSequence" in dataset  # such an image must stay PRIMARY
    rest = [] if isinstance(kind, str) else list(kind)[2:]
    dataset.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *(rest or ["AXIAL"])]
    dataset.SeriesDescription = f"MAR, research only: {dataset.get('SeriesDescription') or ''}"[:64]
    dataset.DerivationDescription = (
        f"Metal artifact reduction by ctgrad ({method}), from the images without their raw data. "
        "Research software, not a medical device: not for diagnosis."
    )
    dataset.InstanceCreationDate, dataset.InstanceCreationTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
