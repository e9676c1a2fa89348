"""Sinograms saved as text."""

from pathlib import Path

import numpy as np

from ctgrad.scans.readers.stored import Contents, Stored
from ctgrad.scans.readers.tables import is_counter, is_even, read_table, unit_in


def read_text(path: Path, key: str | None) -> Contents:
    """A column headed as angles gives them. A first line or column of labels is left out."""
    table = read_table(path)
    values, notes, column = table.values, table.notes, table.angle_column()
    angles, layout = None, None
    if column is not None and values.shape[1] > 2:
        unit, source = unit_in(table.names[column]), f"the column {table.names[column]!r}"
        angles, layout = (values[:, column], unit, source), "views_bins"
        values = np.delete(values, column, 1)
    for name in ("line", "column"):
        if min(values.shape) > 2 and _is_label(values[0, 1:], values[1, 1:]):
            warning = "" if is_counter(values[0, 1:] - 1) else "warning: "
            notes.append(
                f"{warning}the first {name} ({values[0, 1]:g}, {values[0, 2]:g} … "
                f"{values[0, -1]:g}) holds labels, and is left out"
            )
            values = values[1:]
        values = values.T
    return Contents(Stored.of(path, "", values), notes, layout, angles=angles)


def _is_label(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether `first` rises or falls evenly, or at least all the way, and `second` does not."""

    def steady(values: np.ndarray) -> bool:
        return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())

    if len(first) > 3 and is_even(first):
        return not is_even(second, 0.5)
    wide = np.isfinite([first, second]).all() and np.ptp(first) > 10 * np.ptp(second)
    return len(first) > 16 and bool(wide) and steady(first) and not steady(second)
