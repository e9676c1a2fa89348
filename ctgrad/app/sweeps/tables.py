"""Tables as CSV and as Markdown, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ctgrad.app.settings import write_text

Rows = Sequence[Sequence[Any]]


def write_csv(path: Path, header: Sequence[str], rows: Rows) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([[_inert(cell) for cell in row] for row in (header, *rows)])
    write_text(path, text.getvalue())


def markdown(header: Sequence[str], rows: Rows) -> str:
    """With columns that line up, so that it reads in a terminal too."""
    cells = [[_escaped(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) for row in cells)
    return "".join(f"| {line} |\n" for line in lines)


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless a quote comes first."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _escaped(cell: Any) -> str:
    text = f"{cell:.4g}" if isinstance(cell, float) else "" if cell is None else str(cell)
    return re.sub(r"([\\|<>`*\[\]&])", r"\\\1", " ".join(text.split()))
