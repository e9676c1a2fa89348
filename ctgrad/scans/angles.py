"""Lists of angles."""

from pathlib import Path

import numpy as np

from ctgrad.errors import InputError, check_choice
from ctgrad.scans.readers import check_exists, read_file, reader_for
from ctgrad.scans.readers.stored import by, reading
from ctgrad.scans.readers.tables import Table, is_counter, read_table, unit_in
from ctgrad.scans.readers.text import read_text
from ctgrad.scans.readers.units import to_radians


def read_angles(path: str | Path, unit: str = "auto") -> tuple[np.ndarray, list[str]]:
    """Angles in radians from a text file or a file of one array, and notes on how they were read.

    The file has a row or a column, a counter and a column, or a column named as angles. Nikon's
    `_ctdata.txt` gives the turn of the object, so its sign is changed. Its `.ang` is used as it is.

    Args:
        path: a text file, or any file of one array.
        unit: `deg`, `rad`, or `auto` for the unit in the header, and without one, degrees if the
            angles span more than 4π.

    Example:
        >>> np.savetxt("angles.txt", [0, 90, 180], header="angle (deg)")
        >>> ctgrad.scans.read_angles("angles.txt")[0].round(2).tolist()
        [0.0, 1.57, 3.14]
    """
    check_choice("geometry.angles_unit", unit, ("auto", "deg", "rad"))
    path = Path(path).expanduser()
    table = read_numbers(path, "geometry.angles_file")
    angles, name = _pick(path, table)
    stated = unit_in(name) if unit_in(name) != "auto" else unit_in(table.header)
    notes = table.notes
    if "auto" not in (unit, stated) and unit != stated:
        notes.append(f"warning: the header says {stated}, and geometry.angles_unit={unit} is used")
    angles, found = to_radians(angles, stated if unit == "auto" else unit, str(path))
    if path.name.lower().endswith("_ctdata.txt"):
        return -angles, [*notes, *found, "these are turns of the object, so their sign is changed"]
    return angles, notes + found


def read_numbers(path: str | Path, setting: str) -> Table:
    """From text of any suffix, or from a file of one array."""
    path = Path(path).expanduser()
    with reading(path):
        check_exists(path, setting)
        if path.is_dir():
            raise InputError(f"{setting} must be a file, and {path} is a folder")
        if reader_for(path) in (None, read_text) or path.suffix.lower() == ".log":
            return read_table(path)
        data = read_file(path).data
        return Table(np.atleast_2d(data.exact()), data.name, [], [])


def _pick(path: Path, table: Table) -> tuple[np.ndarray, str]:
    """The angles, and the name of their column."""
    values, column = table.values, table.angle_column()
    if table.lacks_angles():
        raise InputError(f"{path} has only a counter: its column of angles is empty")
    if column is not None and len(values) > 1:
        return values[:, column], table.names[column]
    values = np.delete(values, table.worded, 1)
    if max(values.shape) == values.size:
        return values.ravel(), ""
    for pair in (values.T, values):
        if pair.ndim == 2 and len(pair) == 2 and is_counter(pair[0]):
            return pair[1], ""
    raise InputError(
        f"{path} has {by(values.shape)} numbers, and it is unclear which are the angles. Keep one "
        "row or one column, or head just one column with 'angle'."
    )
