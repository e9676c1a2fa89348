"""HDF5: Data Exchange, NeXus (NXtomo and its looser kin), and plain datasets."""

import re
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.hdf5_tree import Series, Tree, attribute
from ctgrad.scans.readers.named import ANGLES, gather, group
from ctgrad.scans.readers.stored import Contents, choose, field_of, role
from ctgrad.scans.readers.units import angle_unit, millimetres

_EXCHANGE_AXES = {"theta": "views", "y": "rows", "x": "bins"}
_EXCHANGE_PIXELS = (
    "/measurement/instrument/detector/actual_pixel_size_{}",
    "/measurement/instrument/detection_system/objective/resolution",
)


def read_hdf5(path: Path, key: str | None) -> Contents:
    with Tree.open(path) as tree:
        if key is None or not any(
            f"{each}/".endswith(f"/{key.strip('/')}/") for each in tree.datasets
        ):
            tree.join_series()
        name = _choose(tree, key)
        shapes = {other: dataset.shape for other, dataset in tree.datasets.items()}
        aliases = [other for other in shapes if tree.datasets[other] == tree.datasets[name]]
        keyed = [other for other in aliases if _is_keyed(tree, other)]
        exchange = bool(re.fullmatch(r"/exchange\w*/data", name))

        def unit_of(angles: str) -> str:
            unit = angle_unit(attribute(tree.datasets[angles], "units"))
            return "deg" if unit == "auto" and exchange and _spans_degrees(tree, angles) else unit

        contents = gather(path, shapes, name, tree.stored, unit_of)
        for other in tree.broken:
            what = "angles" if ANGLES.fullmatch(role(other)) else field_of(role(other))
            if what and group(other) == group(name):
                contents.missing[what] = tree.why_broken(other)
        if isinstance(tree.datasets[name], Series):
            _add_series(contents, tree.datasets[name], name)
        if keyed:
            _add_frames(contents, tree, group(keyed[0]))
        if exchange:
            _add_exchange(contents, tree, name)
        elif keyed:
            _add_nexus(contents, tree, max(keyed, key=lambda n: "/instrument/" in n), aliases)
        if tree.broken and not contents.missing:
            contents.notes.append(
                f"{len(tree.broken)} other links are broken: {next(iter(tree.broken))} …"
            )
        sizes = np.ravel(tree.datasets[name].attrs.get("element_size_um", ()))
        if sizes.dtype.kind in "fiu" and len(sizes) >= len(shapes[name]) > 0:
            contents.spacing = tuple(float(size) / 1e3 for size in sizes[-len(shapes[name]) :])
        return contents


def _choose(tree: Tree, key: str | None) -> str:
    """The dataset that `key` or the file's convention names. Several names of one count once."""
    if key is not None:
        for name in tree.broken:
            if f"/{key.strip('/')}/".startswith(name + "/"):
                raise InputError(tree.why_broken(name))
        return choose(tree.path, {n: data.shape for n, data in tree.datasets.items()}, key)
    for is_scan in (lambda n: n == "/exchange/data", lambda n: _is_keyed(tree, n), lambda n: True):
        names = {data: name for name, data in reversed(tree.datasets.items()) if is_scan(name)}
        shapes = {name: data.shape for data, name in reversed(names.items())}
        if any(len(shape) > 1 and not field_of(role(n)) for n, shape in shapes.items()):
            return choose(tree.path, shapes, None)
        lost = [name for name in tree.broken if is_scan(name)]
        if lost:
            raise InputError(" ".join(tree.why_broken(name) for name in lost[:3]))
    return choose(tree.path, shapes, None)


def _is_keyed(tree: Tree, name: str) -> bool:
    marks = group(name) + "image_key"
    return role(name) == "data" and (marks in tree.datasets or marks in tree.broken)


def _spans_degrees(tree: Tree, name: str) -> bool:
    """Data Exchange prescribes degrees, but files in radians exist."""
    return bool(np.ptp(tree.stored(name).exact()) > 2 * np.pi + 0.01)


def _add_series(contents: Contents, series: Series, name: str) -> None:
    """Each view may have its angle as an attribute."""
    first, *_, last = series.members
    contents.notes.insert(0, f"{len(series.members)} datasets, from {first} to {last}")
    for label in filter(lambda each: ANGLES.fullmatch(each.lower()), series.attrs):
        angles = [np.ravel(each.attrs.get(label, np.nan))[0] for each in series.members.values()]
        unit = angle_unit(label.lower().rpartition("_")[2])
        contents.angles = contents.angles or (np.array(angles, float), unit, f"{label} of {name}")


def _add_frames(contents: Contents, tree: Tree, detector: str) -> None:
    """Sort the frames by `image_key`. `image_key_control` also marks alignment frames, by −1."""
    if detector + "image_key" in tree.broken:
        raise InputError(tree.why_broken(detector + "image_key"))
    names = [detector + "image_key_control", detector + "image_key"]
    marks = tree.stored(next(name for name in names if name in tree.datasets))
    contents.frames = marks.exact().ravel()
    if not (contents.frames == 0).any():
        raise InputError(f"{marks} marks no frame as a projection: pick another scan")
    # The detector may list the fields of its own calibration too.
    contents.flats = None if (contents.frames == 1).any() else contents.flats
    contents.darks = None if (contents.frames == 2).any() else contents.darks
    if unused := int((~np.isin(contents.frames, (0, 1, 2))).sum()):
        contents.notes.append(f"{unused} frames are marked invalid or for alignment, and left out")


def _add_exchange(contents: Contents, tree: Tree, name: str) -> None:
    axes = attribute(tree.datasets[name], "axes").split(":")
    if len(axes) == len(contents.data.shape) and set(axes) <= set(_EXCHANGE_AXES):
        contents.layout = "_".join(_EXCHANGE_AXES[axis] for axis in axes)
    contents.stated["kind"] = "parallel"
    contents.notes.insert(0, "Data Exchange, taken as a parallel beam")
    _add_pixels(contents, tree, _EXCHANGE_PIXELS)


def _add_nexus(contents: Contents, tree: Tree, name: str, aliases: list[str]) -> None:
    entry = name.split("instrument/")[0] if "/instrument/" in name else group(group(name)[:-1])
    contents.layout = "views_rows_bins" if len(contents.data.shape) == 3 else "views_bins"
    contents.stated["kind"] = "parallel"
    contents.notes.insert(0, "NeXus, taken as a parallel beam")
    _add_pixels(contents, tree, (entry + "sample/{}_pixel_size", group(name) + "{}_pixel_size"))
    # Without NXtomo's field, the angles are the axis that is plotted with the frames.
    standard = [entry + "sample/rotation_angle", entry + "data/rotation_angle"]
    beside = {
        dataset: other
        for other, dataset in tree.datasets.items()
        if group(other) in map(group, aliases)
        and dataset.shape == contents.data.shape[:1]
        and re.search("theta|angle|rot", role(other))
    }
    found = [other for other in standard if other in tree.datasets][:1] or list(beside.values())
    if len(found) == 1:
        unit = angle_unit(attribute(tree.datasets[found[0]], "units"))
        angles = tree.stored(found[0]).exact().ravel()
        if contents.frames is not None and len(angles) == len(contents.frames):
            angles = angles[contents.frames == 0]  # those of flats and darks may be NaN
        contents.angles = (angles, unit, found[0])
    elif found:
        contents.missing["angles"] = f"{tree.path} has several angles: {', '.join(found)}."
    elif lost := [other for other in standard if other in tree.broken]:
        contents.missing["angles"] = tree.why_broken(lost[0])


def _add_pixels(contents: Contents, tree: Tree, places: tuple[str, ...]) -> None:
    for ours, axis in (("bin_size", "x"), ("row_size", "y")):
        name = next((n for place in places if (n := place.format(axis)) in tree.datasets), None)
        if name is None:
            continue
        size, unit = tree.stored(name).exact().flat[0], attribute(tree.datasets[name], "units")
        if (scale := millimetres(unit)) and 0 < size < np.inf:
            contents.stated[ours] = float(size * scale)
            contents.notes.append(f"{ours} from {name}: {size:g} {unit}")
        else:
            contents.notes.append(
                f"warning: {name} is {size:g} in {unit or 'no stated unit'}, and is not used: "
                f"set geometry.{ours} in mm"
            )
