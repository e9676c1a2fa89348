"""TIFF, PNG, BMP and JPEG files."""

import struct
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.stored import Contents, Index, Stored, check_memory
from ctgrad.scans.readers.units import millimetres

_LUMA = np.array([0.299, 0.587, 0.114])


def read_picture(path: Path, key: str | None) -> Contents:
    """Grey levels as they are stored, in 8 or 16 bits."""
    from PIL import Image

    try:
        picture = Image.open(path)
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} claims more than memory may hold: {error}") from None
    with picture:
        notes = []
        if picture.format == "PNG" and picture.mode.startswith("RGB"):
            with path.open("rb") as file:
                if file.read(25)[24] == 16:
                    notes.append("warning: 16-bit colour is read as 8 bits: save it as grey")
        coloured = picture.mode == "P" or len(picture.getbands()) > 1
        values = np.asarray(picture.convert("RGB") if coloured else picture)
    if coloured:
        values = _grey(values, notes)
    return Contents(Stored.of(path, "", values), notes)


def read_tiff(path: Path, key: str | None) -> Contents:
    """One page or many. Only the rows asked for are read, unless the pages are compressed."""
    import tifffile

    with tifffile.TiffFile(path, is_ome=False) as file:  # OME's series may span other files
        pages: list[Any] = [page.aspage() for page in file.pages]
        _check_complete(path, file, pages)
        series, first = file.series[0], pages[0]
        dtype = np.dtype(first.dtype).newbyteorder(file.byteorder)
        if first.samplesperpixel > 1:
            notes: list[str] = []
            check_memory(str(path), series.shape, 8 + dtype.itemsize)
            values = series.asarray()
            if not file.is_shaped or (dtype == np.uint8 and series.axes == "YXS"):
                values = _grey(np.moveaxis(values, series.axes.index("S"), -1), notes)
            return Contents(Stored.of(path, "", values), notes)
        pages = [page for page in pages if not page.is_reduced] or pages
        if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
            raise InputError(f"the pages of {path} differ in size or type: save them apart")
        whole = len(file.series) == 1
        shape = series.shape if whole else (len(pages), *first.shape)
        claimed = (file.imagej_metadata or {}).get("images", 0)
        if claimed > np.prod(shape[:-2]):
            raise InputError(f"{path} is truncated: it claims {claimed} pages. Copy it again.")
        offset, spacing = series.dataoffset if whole else None, _spacing(file, len(shape))
        indices = np.array([page.index for page in pages])
        plain = [page.dataoffsets[0] if page.is_final else None for page in pages]

    def fetch(index: Index) -> np.ndarray:
        if offset is not None:
            return np.memmap(path, dtype, "r", offset, shape)[index]
        with tifffile.TiffFile(path) as file:
            check_memory(str(path), first.shape, dtype.itemsize)
            parts = [
                np.array(
                    _decode(path, file, int(indices[n]))[index[-2:]]
                    if plain[n] is None
                    else np.memmap(path, dtype, "r", plain[n], first.shape)[index[-2:]]
                )
                for n in np.arange(len(indices)).reshape(shape[:-2])[index[:-2]].ravel()
            ]
        return np.stack(parts)

    return Contents(Stored(path, "", tuple(shape), dtype, fetch), spacing=spacing)


def _check_complete(path: Path, file: Any, pages: list[Any]) -> None:
    """tifffile ends its list of pages where a file is cut, and raises nothing."""
    handle, linked = file.filehandle, True
    if pages:
        handle.seek(file.pages.next_page_offset)
        last = handle.read(file.tiff.offsetsize)
        linked = len(last) < file.tiff.offsetsize or struct.unpack(file.tiff.offsetformat, last)[0]
    parts = (zip(page.dataoffsets, page.databytecounts, strict=True) for page in pages)
    if linked or any(start + size > handle.size for part in parts for start, size in part):
        raise InputError(f"{path} is truncated: it ends before its last page. Copy it again.")


def _decode(path: Path, file: Any, index: int) -> np.ndarray:
    """A compressed page. Pillow has the codecs, such as LZW, for which tifffile needs a plug-in."""
    from PIL import Image

    try:
        return file.pages[index].asarray()
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
    try:
        with Image.open(path) as picture:
            picture.seek(index)
            return np.asarray(picture)
    except Image.UnidentifiedImageError:
        raise InputError(f"the compression of {path} needs: pip install imagecodecs") from None


def _spacing(file: Any, ndim: int) -> tuple[float, ...] | None:
    """From ImageJ's calibration, or from a resolution per cm. Dots per inch are for printing."""
    page, imagej = file.pages[0], file.imagej_metadata or {}
    scale = millimetres(str(imagej.get("unit"))) or {3: 10.0, 4: 1.0}.get(page.resolutionunit)
    if not scale or not all(page.resolution) or ndim > 3 or (ndim == 3 and not imagej):
        return None
    across, down = (scale / dots for dots in page.resolution)
    return (scale * float(imagej.get("spacing", 1)), down, across)[-ndim:]


def _grey(values: np.ndarray, notes: list[str]) -> np.ndarray:
    if values.shape[-1] < 3 or (values[..., 1:3] == values[..., :1]).all():
        return values[..., 0]
    notes.append("warning: the picture is in colour, and only its brightness is used")
    return values[..., :3] @ _LUMA
