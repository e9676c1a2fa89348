"""DICOM and NIfTI images.

Our x, y and z are the patient's left, front and feet. That is a right-handed frame in which a
slice looks as it does on a radiologist's screen.
"""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.c_arm import state_sweep
from ctgrad.scans.readers.stored import Contents, Index, Stored, check_memory, reading

NIFTI = (".nii", ".nii.gz")
_AIR = -1000.0
_IMPLIED = {"PhotometricInterpretation": "MONOCHROME2", "SamplesPerPixel": 1}  # if left out


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() == ".dcm"


def read_dicom(path: Path, key: str | None) -> Contents:
    """One file, of one frame or of many."""
    return read_dicom_series(path, [path], None)


def read_dicom_series(path: Path, files: Sequence[Path], key: str | None) -> Contents:
    """Slices as they are stored, in the order of their positions. `key` is a series's number."""
    import pydicom

    headers = {}
    for file in files:
        with reading(file):
            headers[file] = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    headers = one_series(
        path, {f: header for f, header in headers.items() if "Rows" in header}, key
    )
    slices = [
        (file, frame)
        for file, header in headers.items()
        for frame in range(min(int(header.get("NumberOfFrames") or 1), file.stat().st_size))
    ]
    first = headers[slices[0][0]]
    if len({(header.Rows, header.Columns) for header in headers.values()}) > 1:
        raise InputError(f"the slices in {path} differ in size: take the odd ones out")
    pixels = [_tag(each, 0, "PixelMeasuresSequence", "PixelSpacing") for each in headers.values()]
    if all(pixels) and not np.allclose(np.array(pixels, float), np.array(pixels[0], float), 1e-3):
        raise InputError(f"the slices in {path} differ in pixel size: take the odd ones out")
    if first.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{path} is in colour: a screen shot, perhaps, and not the scan's values")
    slices, step = _ordered(path, slices, headers)
    hounsfield = first.get("Modality") == "CT" and first.get("RescaleType", "HU") in ("HU", "")

    def fetch(index: Index) -> np.ndarray:
        wanted = slices[index[0]] if len(slices) > 1 else slices
        return np.stack([_pixels(f, n, headers[f], hounsfield)[index[-2:]] for f, n in wanted])

    shape = (len(slices), first.Rows, first.Columns)[len(slices) == 1 :]
    spacing = (step, *map(float, pixels[0]))[-len(shape) :] if pixels[0] else None
    stored = Stored(path, "", shape, np.dtype("float32"), fetch)
    unit = "hu" if hounsfield else None
    contents = Contents(stored, spacing=spacing, unit=unit, dicom_frames=slices)
    if len(headers) == 1 < len(slices) and first.get("PositionerPrimaryAngleIncrement"):
        state_sweep(contents, first)
    return contents


def read_nifti(path: Path, key: str | None) -> Contents:
    """Turned by the nearest quarter turns into our frame. A single slice keeps its plane."""
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    if any(size > 1 for size in image.shape[3:]):
        raise InputError(f"{path} holds {image.shape[3:]} volumes: save one of them by itself")
    check_memory(str(path), image.shape, 12)
    values = image.get_fdata(dtype=np.float32).reshape((*image.shape, 1, 1)[:3])
    values, order = in_our_frame(values.T, image.affine)
    scale = {"meter": 1e3, "micron": 1e-3}.get(image.header.get_xyzt_units()[0], 1.0)
    steps = nibabel.affines.voxel_sizes(image.affine)[::-1][order] * scale
    spacing = tuple(float(f"{s:.7g}") for s, n in zip(steps, values.shape, strict=True) if n > 1)
    return Contents(Stored.of(path, "", values.squeeze()), spacing=spacing)


def in_our_frame(volume: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And the axis that each new one was. `affine` is NIfTI's, so it starts with the last axis."""
    from nibabel import orientations

    ours = orientations.axcodes2ornt("LPI")
    turn = orientations.ornt_transform(orientations.io_orientation(affine), ours)
    return orientations.apply_orientation(volume.T, turn).T, 2 - np.argsort(turn[:, 0])[::-1]


def one_series(path: Path, headers: dict[Path, Any], key: str | None) -> dict[Path, Any]:
    if not headers:
        raise InputError(f"{path} holds no DICOM image: it is truncated, or not an image")

    def names(header: Any) -> tuple[str, str]:
        return str(header.get("SeriesNumber")), str(header.get("SeriesInstanceUID"))

    chosen = {f: header for f, header in headers.items() if key is None or key in names(header)}
    if len({names(header) for header in chosen.values()}) != 1:
        series = Counter(map(names, headers.values()))
        short = len({number for number, _ in series}) == len(series)
        listed = ", ".join(f"{name[not short]} ({n} files)" for name, n in series.items())
        raise InputError(f"{path} holds these DICOM series: {listed}. Pick one with data.key.")
    return chosen


def _tag(header: Any, frame: int, sequence: str, name: str) -> Any:
    """An element, from the functional groups if the file has many frames."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own, *header.get("SharedFunctionalGroupsSequence", [])):
        if groups.get(sequence) and name in groups.get(sequence)[0]:
            return groups.get(sequence)[0].get(name)
    return header.get(name)


def _ordered(
    path: Path, slices: list[tuple[Path, int]], headers: dict[Path, Any]
) -> tuple[list[tuple[Path, int]], float]:
    """The slices by rising z, and their distance."""
    first = headers[slices[0][0]]
    plane = _tag(first, 0, "PlaneOrientationSequence", "ImageOrientationPatient")
    places = [
        _tag(headers[file], frame, "PlanePositionSequence", "ImagePositionPatient")
        for file, frame in slices
    ]
    several = len(headers) > 1 or "PerFrameFunctionalGroupsSequence" in first
    if not (plane and all(places) and several and len(slices) > 1):
        names = ("SpacingBetweenSlices", "SliceThickness")
        steps = [_tag(first, 0, "PixelMeasuresSequence", name) for name in names]
        by_number = sorted(slices, key=lambda one: headers[one[0]].get("InstanceNumber") or 0)
        return by_number, abs(float(steps[0] or steps[1] or 0))
    right, down = np.array(plane, float).reshape(2, 3)
    heights = np.array(places, float) @ np.cross(down, right)
    gaps = np.diff(np.sort(heights))
    if gaps.min() <= 0 or np.ptp(gaps) > 0.1 * np.median(gaps):
        raise InputError(
            f"the slices in {path} are from {gaps.min():.4g} to {gaps.max():.4g} mm apart: some "
            "are missing or doubled. Keep one evenly spaced run of them in the folder."
        )
    return [slices[n] for n in np.argsort(heights)], float(f"{gaps.mean():.7g}")


def _pixels(file: Path, frame: int, header: Any, hounsfield: bool) -> np.ndarray:
    import pydicom

    with reading(file):
        try:
            plain = "TransferSyntaxUID" in header.file_meta and all(map(header.get, _IMPLIED))
            source = file if plain else whole_dataset(file)
            raw = pydicom.pixels.pixel_array(source, index=frame)
        except RuntimeError as error:
            if "missing dependencies" not in str(error):
                raise
            raise InputError(
                f"{file} is compressed as {header.file_meta.TransferSyntaxUID.name}: "
                "pip install 'pylibjpeg[all]'"
            ) from None
    return to_values(raw, frame, header, hounsfield)[0]


def rescale(header: Any, frame: int) -> tuple[float, float]:
    """The slope and the intercept that turn stored numbers into values."""
    slope, intercept = (
        _tag(header, frame, "PixelValueTransformationSequence", f"Rescale{name}")
        for name in ("Slope", "Intercept")
    )
    return float(slope or 1), float(intercept or 0)


def to_values(
    raw: np.ndarray, frame: int, header: Any, hounsfield: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A frame's values, with air for its padding, and where that padding is."""
    slope, intercept = rescale(header, frame)
    values, padded = raw.astype(np.float32) * slope + intercept, np.zeros(raw.shape, bool)
    if (padding := header.get("PixelPaddingValue")) is not None:
        ends = np.array([padding, header.get("PixelPaddingRangeLimit", padding)]).astype(raw.dtype)
        padded = (raw >= ends.min()) & (raw <= ends.max())
    if hounsfield and values[0, 0] < 2 * _AIR and values[0, 0] == values[-1, -1]:
        padded |= values == values[0, 0]  # padding that no element declares
    values[padded] = _AIR if hounsfield else 0
    return values, padded


def whole_dataset(file: Path) -> Any:
    """With its pixels. A file without a preamble has the default transfer syntax."""
    import pydicom

    dataset = pydicom.dcmread(file, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    for name, value in _IMPLIED.items():
        if not dataset.get(name):
            setattr(dataset, name, value)
    return dataset
