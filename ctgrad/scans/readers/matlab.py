"""MATLAB files. The fields of a struct are named `struct.field`."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.geometry.checks import number
from ctgrad.scans.readers.hdf5_tree import Tree, attribute
from ctgrad.scans.readers.named import gather
from ctgrad.scans.readers.stored import Contents, Stored, check_memory
from ctgrad.scans.readers.units import millimetres


def read_matlab(path: Path, key: str | None) -> Contents:
    """Versions 4 to 7, which are read whole."""
    from scipy.io import loadmat, whosmat

    # Sparse matrices, which some data sets ship as their projector, are left in the file.
    dense = {n: shape for n, shape, kind in whosmat(path, appendmat=False) if kind != "sparse"}
    for name, shape in dense.items():
        check_memory(f"{name} in {path}", shape, 8)
    variables = loadmat(path, appendmat=False, simplify_cells=True, variable_names=list(dense))
    values = dict(_flatten("", variables))
    texts = {name: value for name, value in values.items() if isinstance(value, str)}
    arrays = {name: value for name, value in values.items() if name not in texts}
    shapes = {name: array.shape for name, array in arrays.items()}
    return _interpret(path, shapes, texts, key, lambda name: Stored.of(path, name, arrays[name]))


def read_matlab_hdf5(path: Path, key: str | None) -> Contents:
    """Version 7.3: HDF5 with the axes reversed."""
    with Tree.open(path) as tree:
        texts, shapes, places = {}, {}, {}
        for place, dataset in tree.datasets.items():
            name = place.strip("/").replace("/", ".")
            if name.startswith("#") or "MATLAB_empty" in dataset.attrs or _is_sparse(dataset):
                continue
            if attribute(dataset, "MATLAB_class") == "char":
                texts[name] = "".join(map(chr, dataset[:100].ravel()))
            else:
                shapes[name], places[name] = dataset.shape[::-1], place

        def stored(name: str) -> Stored:
            inner = tree.stored(places[name])
            return Stored(
                path, name, shapes[name], inner.dtype, lambda index: inner.fetch(index[::-1]).T
            )

        return _interpret(path, shapes, texts, key, stored)


def _is_sparse(dataset: Any) -> bool:
    return "MATLAB_sparse" in dataset.parent.attrs


def _interpret(
    path: Path,
    shapes: Mapping[str, tuple[int, ...]],
    texts: Mapping[str, str],
    key: str | None,
    stored: Callable[[str], Stored],
) -> Contents:
    """The scan among the variables, with its geometry if it is a Helsinki `CtData` struct."""
    contents = gather(path, shapes, key, stored)
    prefix = contents.data.name.removesuffix("sinogram") + "parameters."
    lengths = {
        "source_to_axis": ["distanceSourceOrigin"],
        "source_to_detector": ["distanceSourceDetector"],
        "bin_size": ["pixelSizePost", "pixelSize"],  # after binning, and before
    }
    if prefix + "distanceSourceOrigin" not in shapes:
        return contents
    scale = millimetres(texts.get(prefix + "distanceUnit", "mm"))
    for ours, theirs in lengths.items():
        name = next((prefix + name for name in theirs if prefix + name in shapes), None)
        if name and scale:
            contents.stated[ours] = scale * number(name, stored(name).exact().flat[0], True)
    if prefix + "angles" in shapes:
        angles = stored(prefix + "angles")
        contents.angles = (angles.exact().ravel(), "deg", angles.name)
    planar = sum(size > 1 for size in contents.data.shape) == 2
    contents.stated["kind"] = "fan" if planar else "cone"
    contents.layout = None if planar else "bins_views_rows"
    contents.notes.append(f"geometry from {prefix[:-1]}")
    return contents


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Every text and every real array, by its dotted name. Cells count from 1."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else value.ravel()
        value = {str(index): cell for index, cell in enumerate(cells, 1)}
    if isinstance(value, dict):
        for field, inner in value.items():
            if not field.startswith("__"):
                yield from _flatten(f"{name}.{field}" if name else field, inner)
    elif isinstance(value, str):
        yield name, value
    elif np.asarray(value).dtype.kind in "fiub" and np.size(value):
        yield name, np.asarray(value)
