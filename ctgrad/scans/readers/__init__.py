"""One reader for each format, chosen by a file's first bytes and else by its suffix."""

import difflib
from collections.abc import Callable, Sequence
from pathlib import Path

from ctgrad.errors import InputError
from ctgrad.scans.readers import (
    binary,
    bruker,
    ct_pd,
    folders,
    hdf5,
    matlab,
    medical,
    metaimage,
    mrc,
    nikon,
    pictures,
    text,
    waygate,
    zeiss,
)
from ctgrad.scans.readers.stored import Contents, reading

Reader = Callable[[Path, str | None], Contents]

SIGNATURES: dict[bytes | tuple[bytes, ...], Reader] = {
    b"\x93NUMPY": binary.read_npy,
    b"PK\x03\x04": binary.read_npz,
    b"MATLAB 7.3": matlab.read_matlab_hdf5,
    b"MATLAB 5.0": matlab.read_matlab,
    b"\x89HDF\r\n": hdf5.read_hdf5,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): pictures.read_tiff,
    b"\x89PNG": pictures.read_picture,
}
SUFFIXES: dict[str | tuple[str, ...], Reader] = {
    ".npy": binary.read_npy,
    ".npz": binary.read_npz,
    ".mat": matlab.read_matlab,
    (".h5", ".hdf5", ".hdf", ".nxs", ".nx"): hdf5.read_hdf5,
    folders.TIFFS: pictures.read_tiff,
    (".png", ".bmp", ".jpg", ".jpeg"): pictures.read_picture,
    (".csv", ".tsv", ".txt", ".dat", ".asc"): text.read_text,
    ".xtekct": nikon.read_xtekct,
    ".log": bruker.read_skyscan,
    ".pca": waygate.read_pca,
    ".txrm": zeiss.read_txrm,
    mrc.SUFFIXES: mrc.read_mrc,
    (".mha", ".mhd"): metaimage.read_metaimage,
    medical.NIFTI: medical.read_nifti,
}
_KEYED = (binary.read_npz, matlab.read_matlab, matlab.read_matlab_hdf5, hdf5.read_hdf5)
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read_file(
    path: Path,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    offset: int = 0,
) -> Contents:
    """What a file or a folder holds. With a `shape`, the file is raw binary."""
    with reading(path):
        check_exists(path, "data.path")
        reader = _read_folder if path.is_dir() else reader_for(path)
        if shape is not None and reader in (None, text.read_text):
            return binary.read_raw(path, shape, dtype, offset)
        if reader is None:
            raise InputError(_unknown(path))
        if shape is not None or dtype is not None or offset:
            raise InputError(
                f"data.shape, data.dtype and data.offset are for raw binary, and {path} states "
                "its own: leave them out"
            )
        if key is not None and reader not in (*_KEYED, _read_folder):
            raise InputError(f"{path} holds one array, with no name: leave out data.key")
        return reader(path, key)


def check_exists(path: Path, setting: str) -> None:
    """Refuse a path that is missing, empty, or a pipe or a device, on which reading would wait."""
    if not path.exists():
        names = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        close = "".join(
            f" Is it {name}?" for name in difflib.get_close_matches(path.name, names, 1)
        )
        raise InputError(f"{path.absolute()} does not exist: check {setting}.{close}")
    if not path.is_dir() and not (path.is_file() and path.stat().st_size):
        raise InputError(f"{path} is empty, or not an ordinary file: check {setting}")


def reader_for(path: Path) -> Reader | None:
    with path.open("rb") as file:
        start = file.read(16)
    if medical.is_dicom(path):  # its preamble may be a TIFF header
        return medical.read_dicom
    for signature, reader in SIGNATURES.items():
        if start.startswith(signature):
            return reader
    if path.suffix.lower() in (".pkl", ".pickle", ".pt", ".pth", ".joblib") or (
        start.startswith(_PICKLES) and path.suffix.lower() in (".npy", ".npz")
    ):
        raise InputError(f"{path} {binary.PICKLE}")
    name = path.name.lower()
    return next((reader for suffix, reader in SUFFIXES.items() if name.endswith(suffix)), None)


def _unknown(path: Path) -> str:
    with path.open("rb") as file:
        if file.read(2) in _PICKLES:
            return f"{path} {binary.PICKLE} If it is raw binary, give data.shape and data.dtype."
    known = [one for group in SUFFIXES for one in ([group] if isinstance(group, str) else group)]
    return (
        f"{path} is in none of the known formats ({' '.join(known)} .dcm). If it is raw binary "
        f"({path.stat().st_size:,} bytes), give data.shape=[views,bins] and data.dtype."
    )


def _read_folder(folder: Path, key: str | None) -> Contents:
    files = folders.files_in(folder)
    logs = [f for f in files if f.suffix.lower() in (".xtekct", ".pca") or bruker.is_skyscan(f)]
    tiffs = any(file.suffix.lower() in folders.TIFFS for file in files)
    scans = [file for file in files if file.name.lower().endswith((".txrm", *mrc.SUFFIXES))]
    whole = logs or ([] if tiffs else scans)
    if len(whole) > 1 and key is None:
        listed = ", ".join(file.name for file in whole)
        raise InputError(f"{folder} has several geometries: {listed}. Point data.path at one.")
    if whole and key is None:
        return read_file(whole[0])
    if not all(folders.field_named(file.stem) for file in folders.pictures_in(folder)) or (
        key and folders.pictures_in(folder)
    ):
        return folders.read_pictures(folder, key)
    if dicoms := [file for file in files if medical.is_dicom(file)]:
        raw = ct_pd.is_ct_pd(dicoms[0]) or ct_pd.is_ct_pd(dicoms[-1])
        return (ct_pd.read_ct_pd if raw else medical.read_dicom_series)(folder, dicoms, key)
    inner = [each for each in folders.folders_in(folder) if not folders.field_named(each.name)]
    if len(inner := [each for each in inner if folders.pictures_in(each)]) == 1:
        return folders.with_fields_of(folder, _read_folder(inner[0], key))
    if folders.pictures_in(folder):
        return folders.read_pictures(folder, key)
    listed = ", ".join(sorted(other.name for other in folder.iterdir())[:8]) or "nothing"
    raise InputError(
        f"{folder} has no TIFF, PNG or DICOM files. Point data.path at what is in it: {listed}"
    )
