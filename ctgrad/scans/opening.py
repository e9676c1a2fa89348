"""From a path to a `Scan`: the order of the axes, the flats and the darks."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.checks import count
from ctgrad.scans.appearance import true_view_axis
from ctgrad.scans.readers import read_file
from ctgrad.scans.readers.stored import Contents, Stored, by, field_of
from ctgrad.scans.readers.units import to_radians
from ctgrad.scans.scan import AXES, Frames, Scan


def open_scan(
    path: str | Path,
    *,
    key: str | None = None,
    layout: str | None = None,
    shape: Sequence[int] | None = None,
    dtype: str | None = None,
    offset: int = 0,
    flats: str | Path | None = None,
    darks: str | Path | None = None,
    views: int | None = None,
    angles_unit: str = "auto",
) -> Scan:
    """Open a file or a folder, and read as little of it as its format allows.

    Args:
        path: a file or a folder.
        key: the array to take, where the file holds several.
        layout: the stored order of the axes, such as `bins_views` or `rows_views_bins`. By default
            what the file states, or else `views_bins` or `views_rows_bins`. An array that is
            plainly the other way round is refused unless this is given.
        shape: of raw binary, with the fastest axis last.
        dtype: of raw binary; float32 by default.
        offset: the bytes of header in raw binary.
        flats: a path, the key of an array in the same file, or `none`. By default they are looked
            for.
        darks: likewise.
        views: the number of angles, if it is known.
        angles_unit: `deg` or `rad`, to overrule the unit of the angles that the file lists.

    Example:
        >>> beam = ctgrad.ParallelBeam(angles=24, bins=32)
        >>> np.save("scan.npy", ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(beam) / 50)
        >>> ctgrad.scans.open_scan("scan.npy", layout="views_bins").shape
        (24, 1, 32)
    """
    path = Path(path).expanduser()
    contents = read_file(path, None if key is None else str(key), shape, dtype, offset)
    check_choice("geometry.angles_unit", angles_unit, ("auto", "deg", "rad"))
    if contents.angles is not None:
        listed, unit, source = contents.angles
        unit = unit if angles_unit == "auto" else angles_unit
        contents.stated["angles"], found = to_radians(listed, unit, source)
        contents.notes += found
    data, kinds = contents.data, contents.frames
    axes = _axes(data, layout or contents.layout or _layout_by_angles(contents))
    if kinds is not None and len(kinds) != Frames(data, axes).shape[0]:
        raise InputError(
            f"image_key marks {len(kinds)} frames, and {data} has {Frames(data, axes).shape[0]}: "
            "the scan is incomplete, or data.layout is wrong"
        )
    projections = Frames(data, axes, None if kinds is None else np.flatnonzero(kinds == 0))
    notes = [f"{data}: {by(data.shape)} {data.dtype.name}, as {_spell(axes)}", *contents.notes]
    for name, setting, mended in (
        ("angles", "geometry.angles_file", views),
        ("flats", "data.flats", flats),
        ("darks", "data.darks", darks),
    ):
        if name in contents.missing and mended is None:
            raise InputError(f"{contents.missing[name]} Or give {setting}.")
    stated = dict(contents.stated)
    if views is not None:
        _check_views(projections, count("the number of angles", views))
    if "angles" in stated and len(stated["angles"]) != projections.shape[0]:
        if views is None:
            _check_views(projections, len(stated["angles"]))
        notes.append(f"the file's {len(stated.pop('angles'))} angles do not fit, and are not used")
    if contents.unused and "kind" not in stated:
        notes.append(f"also in the file, and not used: {', '.join(contents.unused[:12])}")
    counted = views is not None or "angles" in stated
    if contents.layout is None and (not counted or projections.shape[0] in projections.shape[1:]):
        notes += _check_order(projections, insisted=layout is not None)
    if contents.unit == "hu":
        notes.append("warning: this is a CT image, not a scan. To simulate one, use data=image")
    fields: list[Frames | None] = []
    for kind, name, given, own in (
        (1, "flats", flats, contents.flats),
        (2, "darks", darks, contents.darks),
    ):
        frames = None
        if given is not None and given != "none":
            own = _find(name, str(given), path, projections, shape is not None, offset)
        if given != "none" and own is not None:
            frames = _field(name, own, projections)
        elif given != "none" and kinds is not None and (kinds == kind).any():
            frames = Frames(data, axes, np.flatnonzero(kinds == kind))
        if frames is not None:
            same = frames.stored.path == data.path
            source = (same and frames.stored.name) or str(frames.stored)
            notes.append(f"{frames.shape[0]} {name} from {source}")
        elif given is None:
            notes += _overlooked(name, path)
        fields.append(frames)
    laid_out = bool(layout or contents.layout)
    known = contents.air, contents.hardening, laid_out, contents.unit == "counts"
    return Scan(
        projections, stated, notes, fields[0], fields[1], *known, settings=contents.settings
    )


def _overlooked(name: str, path: Path) -> list[str]:
    """A hint at flats or darks that lie beside the scan, or in its folder."""
    with suppress(OSError):
        for other in sorted([*path.parent.iterdir(), *(path.iterdir() if path.is_dir() else ())]):
            if other != path and field_of(other.stem) == name:
                return [f"warning: {other} is not used. If it holds the {name}, give data.{name}"]
    return []


def _spell(axes: Sequence[str]) -> str:
    return "_".join(filter(None, axes))


def _axes(data: Stored, layout: str | None) -> tuple[str, ...]:
    """A name for each stored axis. Axes of length 1 that the layout has no name for get none."""
    long = sum(size > 1 for size in data.shape)
    if long not in (2, 3):
        raise InputError(
            f"{data} has shape {data.shape}, and a scan has 2 or 3 axes: views, (rows,) bins"
        )
    names = str(layout or ("views_bins" if long == 2 else "views_rows_bins")).split("_")
    if sorted(names) not in (["bins", "views"], sorted(AXES)):
        raise InputError(
            "data.layout must be views_bins, bins_views or, for 3 axes, an order such as "
            f"views_rows_bins or rows_views_bins; got {layout!r}"
        )
    if len(names) == len(data.shape):
        return tuple(names)
    if len(names) < long:
        raise InputError(
            f"{data} is {by(data.shape)}, so data.layout must name 3 axes, as in views_rows_bins "
            f"or rows_views_bins; got {layout}"
        )
    left = (name for name in names if long == 3 or name != "rows")
    return tuple(next(left) if size > 1 else "" for size in data.shape)


def _layout_by_angles(contents: Contents) -> str | None:
    """The layout that follows when just one axis is as long as the file's list of angles."""
    sizes = [size for size in contents.data.shape if size > 1]
    views = len(contents.stated.get("angles", ()))
    if sizes.count(views) != 1 or len(sizes) not in (2, 3):
        return None
    names = ["rows", "bins"][3 - len(sizes) :]
    names.insert(sizes.index(views), "views")
    return "_".join(names)


def _check_views(projections: Frames, views: int) -> None:
    if projections.shape[0] == views:
        return
    mend = "Give one angle for each view in geometry.angles_file."
    for axis, size in zip(AXES[1:], projections.shape[1:], strict=True):
        if size == views:
            swap = {axis: "views", "views": axis}
            layout = _spell([swap.get(name, name) for name in projections.axes])
            mend = f"It has {views} {axis}, so it looks transposed: set data.layout={layout}"
    raise InputError(
        f"there are {views} angles, but {projections.stored} has {projections.shape[0]} views "
        f"when read as {_spell(projections.axes)}. {mend}"
    )


def _check_order(projections: Frames, insisted: bool) -> list[str]:
    """Notice a scan that is plainly transposed, from up to 64 rows of 32 to 64 views."""
    views, rows, _ = projections.shape
    sample = projections.read(
        slice(0, None, -(-rows // 64)), max(1, views // 32) if rows > 1 else 1
    )
    axis = true_view_axis(sample)
    if not axis:
        return []
    names = ["rows", "bins"] if rows > 1 else ["bins"]
    stored = [name for name in projections.axes if name in ("views", *names)]
    names.insert(stored.index(AXES[axis]), "views")
    message = (
        f"{projections.stored} looks transposed: read as {_spell(projections.axes)}, its first and "
        f"last views look like air, and its {AXES[axis]} like whole views. "
        f"Set data.layout={_spell(names)}"
    )
    if insisted:
        return [f"warning: {message}"]
    raise InputError(f"{message}, or data.layout={_spell(projections.axes)} to keep it as it is.")


def find_field(name: str, given: str, projections: Frames) -> Frames:
    """Images of the detector's size, such as a mask, that `data.name` names."""
    return _field(
        name, _find(name, given, projections.stored.path, projections, False, 0), projections
    )


def _find(name: str, given: str, path: Path, projections: Frames, raw: bool, offset: int) -> Stored:
    """Flats or darks by their path, by their path from the scan's folder, or by their key."""
    for place in (Path(given).expanduser(), path.parent / given):
        if not place.exists():
            continue
        if raw and place.suffix == path.suffix:
            shape = (-1, *projections.shape[1:])
            return read_file(place, None, shape, projections.stored.dtype.str, offset).data
        return read_file(place).data
    try:
        return read_file(path, given).data
    except InputError as error:
        reason = str(error).replace("data.key", f"data.{name}")
        raise InputError(f"data.{name}={given} is neither a file nor a key: {reason}") from None


def _field(name: str, stored: Stored, projections: Frames) -> Frames:
    """Flats or darks, stored as the projections are or as images, one frame or several."""
    sizes = [size for size in stored.shape if size > 1]
    ours = [
        axis for axis, n in zip(projections.axes, projections.stored.shape, strict=True) if n > 1
    ]
    for order in (ours, [axis for axis in AXES if axis in ours]):
        names = order if len(sizes) == len(order) else [axis for axis in order if axis != "views"]
        if len(names) == len(sizes):
            left = iter(names)
            frames = Frames(stored, tuple(next(left) if n > 1 else "" for n in stored.shape))
            if frames.shape[1:] == projections.shape[1:]:
                return frames
    raise InputError(
        f"the {name} ({stored}) are {by(stored.shape)}, but a projection has "
        f"{by(projections.shape[1:])} rows × bins. Check data.layout, or set data.{name} to "
        "others or to none."
    )
