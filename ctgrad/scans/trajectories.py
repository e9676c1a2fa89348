"""Where the source and the detector are in each view, from a file of vectors or of matrices."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ctgrad.errors import InputError
from ctgrad.geometry.checks import number
from ctgrad.geometry.foreign import from_matrices
from ctgrad.scans.angles import read_numbers
from ctgrad.scans.readers import check_exists
from ctgrad.scans.readers.decoding import decode
from ctgrad.scans.readers.stored import by, reading
from ctgrad.scans.readers.tables import is_counter

_TO_RTK = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])  # it turns about y


def read_vectors(keys: Mapping[str, Any]) -> np.ndarray:
    """As `VectorBeam` takes them. `keys` are those of `geometry`, over what the scan states."""
    if keys.get("vectors_file") is not None:
        return read_numbers(keys["vectors_file"], "geometry.vectors_file").values
    if keys.get("matrices_file") is None:
        if "vectors" not in keys:
            raise InputError("add geometry.vectors_file or geometry.matrices_file")
        return keys["vectors"]
    path, rows, bins = Path(keys["matrices_file"]).expanduser(), keys.get("rows"), keys["bins"]
    if rows is None:
        raise InputError("projection matrices need a detector with rows: add geometry.rows")
    if path.suffix.lower() == ".xml":
        matrices = np.linalg.inv(_panel(keys)) @ _rtk_matrices(path) @ _TO_RTK
    else:
        matrices = _matrices(path)
    try:
        return from_matrices(matrices, rows, bins, keys.get("bin_size")).to_vectors().numpy()
    except InputError as error:
        raise InputError(f"{path}: {error} (each matrix is read row by row)") from None


def _matrices(path: Path) -> np.ndarray:
    values = read_numbers(path, "geometry.matrices_file").values
    if values.ndim == 3 and values.shape[:2] == (3, 4):  # as MATLAB stacks them
        return np.moveaxis(values, 2, 0)
    counted = values.ndim == 2 and len(values) > 2 and is_counter(values[:, 0])
    values = values[:, 1:] if counted else values
    if values.shape[1:] not in ((4,), (12,), (3, 4)) or values.size % 12:
        raise InputError(
            f"{path} has {by(values.shape)} numbers{' beside its counter' * counted}. A view takes "
            "one line of 12 or three lines of 4, and an array is views × 3 × 4 or 3 × 4 × views."
        )
    return values.reshape(-1, 3, 4)


def _panel(keys: Mapping[str, Any]) -> np.ndarray:
    """From (bin, row, 1) to RTK's mm. Without a MetaImage's origin, 0 is in the middle."""
    if keys.get("bin_size") is None:
        raise InputError("RTK's geometry lacks the size of a pixel: add geometry.bin_size in mm")
    sizes = keys["bin_size"], keys.get("row_size") or keys["bin_size"]
    panel = np.diag([*(number("geometry.bin_size", each, positive=True) for each in sizes), 1.0])
    if "placement" not in keys:
        panel[:2, 2] = -panel[:2, :2] @ [(keys["bins"] - 1) / 2, (keys["rows"] - 1) / 2]
    return np.array(keys.get("placement", np.eye(3))) @ panel


def _rtk_matrices(path: Path) -> np.ndarray:
    with reading(path):
        check_exists(path, "geometry.matrices_file")
        text = decode(path).strip()
        if "<!ENTITY" in text:
            raise InputError(f"{path} defines XML entities, which RTK never writes")
        root = ElementTree.fromstring(text)
        views = [each.findtext("Matrix", "").split() for each in root.iter("Projection")]
        if root.tag != "RTKThreeDCircularGeometry" or {*map(len, views)} != {12}:
            raise InputError(f"{path} is not RTK's geometry, with a Matrix in each Projection")
        if any(float(each.text or 0) for each in root.iter("RadiusCylindricalDetector")):
            raise InputError(f"{path} has a cylindrical detector: give it as geometry=vectors")
        return np.array(views, float).reshape(-1, 3, 4)
