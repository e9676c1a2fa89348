"""One reader for each format."""

from collections.abc import Sequence
from pathlib import Path

from ctgrad.errors import InputError
from ctgrad.scans.readers import binary, matlab
from ctgrad.scans.stored import Contents, reading


def read_file(
    path: Path,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    offset: int = 0,
) -> Contents:
    readers = {".npy": binary.read_npy, ".npz": binary.read_npz, ".mat": matlab.read_matlab}
    if not path.exists():
        raise InputError(f"{path} does not exist: check data.path")
    with reading(path):
        if shape is not None:
            return binary.read_raw(path, shape, dtype, offset)
        if path.suffix not in readers:
            raise InputError(f"{path} is none of {', '.join(readers)}")
        return readers[path.suffix](path, key)
