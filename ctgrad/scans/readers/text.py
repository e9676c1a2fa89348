"""Tables of numbers as people and spreadsheets save them."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.stored import Contents, Stored, check_memory
from ctgrad.scans.units import angle_unit, to_radians

ANGLE_NAME = re.compile(r"angle|theta|θ|rotation|winkel|(?<![a-z])(deg|rad)(ree|ian)?s?\b|°", re.I)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_NUMERAL = re.compile(r"[+-]?([\d.,' ]*\d[.,]?([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_COMMENT = re.compile(r"[#%!]|//")
_PLAIN = {
    **str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"),
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")),
}

Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass
class Table:
    """Numbers by line and column, the text above them, and the columns' names if it has those."""

    values: np.ndarray
    header: str
    names: list[str]
    notes: list[str]


def decode(path: Path) -> str:
    """A file's text in UTF-8, 16 or 32. Other code pages agree on digits, and read as Latin-1."""
    check_memory(f"the text in {path}", [path.stat().st_size], 16)
    data = path.read_bytes()
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif abs(odd - even) > len(data[:2000]) / 4:
        text = data.decode("utf-16-le" if odd > even else "utf-16-be")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(
            f"{path} is not text: it is corrupt or, if raw binary, needs data.shape and data.dtype"
        )
    return re.sub(r"\r+\n?", "\n", text).translate(_PLAIN)


def read_text(path: Path, key: str | None) -> Contents:
    """A sinogram. A first line or column that rises evenly holds labels, not readings."""
    table = read_table(path)
    values, stated, notes = table.values, {}, table.notes
    if table.names and ANGLE_NAME.search(table.names[0]) and values.shape[1] > 2:
        unit = unit_in(table.names[0])
        stated["angles"], found = to_radians(values[:, 0], unit, "the first column")
        return Contents(Stored.of(path, "", values[:, 1:]), notes + found, "views_bins", stated)
    for name in ("line", "column"):
        if min(values.shape) > 2 and _is_label(values[0, 1:], values[1, 1:]):
            warning = "" if is_counter(values[0, 1:] - 1) else "warning: "
            notes.append(
                f"{warning}the first {name} ({values[0, 1]:g}, {values[0, 2]:g} … "
                f"{values[0, -1]:g}) holds labels, and is left out"
            )
            values = values[1:]
        values = values.T
    return Contents(Stored.of(path, "", values), notes, None, stated)


def read_table(path: Path) -> Table:
    """Every number in a text file. What cannot be read one way only is refused, with its line."""
    lines, comments = [], []
    for number, line in enumerate(decode(path).split("\n"), 1):
        if _COMMENT.match(line.lstrip(' \t"')) and not re.match(r"\W*#(N/A|\w+[!?]|DIV)", line):
            comments.append(line)
        elif re.search(r"[^\s,;|\"\[\]]", line):
            lines.append((number, _bare(line)))
    delimiter = _delimiter(path, [line for _, line in lines])
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    rows = [row for row in rows if row[1]]
    if not rows:
        raise InputError(f"{path} holds no numbers")
    start = _first_data_row(rows)
    above, rows = rows[:start], rows[start:]
    if not rows:
        raise InputError(
            f"{path} holds no table of numbers: line {lines[-1][0]} is {lines[-1][1][:60]!r}"
        )
    notes = [f"skipped the header {lines[0][1][:60]!r}"] if above else []
    names = above[-1][1] if above else _split(_COMMENT.sub("", "".join(comments[-1:])), delimiter)
    header = " ".join([*comments, *(line for _, line in lines[:start])])
    header += " °" * ("°" in lines[-1][1])
    while len(rows[0][1]) > 1 and not any(_is_numeral(cell) for _, c in rows for cell in c[:1]):
        header += " " + rows[0][1][0]  # a column of labels, or an empty one
        rows, names = [(number, cells[1:]) for number, cells in rows], names[1:]
    values = _numbers(path, rows, delimiter, notes)
    return Table(values, header, names if len(names) == values.shape[1] else [], notes)


def unit_in(text: str) -> str:
    """The unit of angle that a header names, if it names just one."""
    words = re.findall(r"(?<![a-z])(?:deg(?:r[eé]e?)?|rad(?:ian)?)s?(?![a-z])|°(?!c)", text.lower())
    units = {angle_unit(word) for word in words}
    return units.pop() if len(units) == 1 else "auto"


def is_counter(values: np.ndarray) -> bool:
    """Whether these are 0, 1, 2 … or 1, 2, 3 …"""
    return values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def _is_even(values: np.ndarray, tolerance: float = 0.02) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return len(steps) > 1 and bool(np.ptp(steps) < tolerance * np.abs(steps).min())


def _is_label(first: np.ndarray, second: np.ndarray) -> bool:
    return len(first) > 3 and _is_even(first) and not _is_even(second, 0.5)


def _bare(line: str) -> str:
    """A line without the brackets of a list, a comment after its numbers, or a counter's colon."""
    line = re.sub(r"(?<=\d)\s+(#|%|//)\s.*", "", line) if re.search("[#%/]", line) else line
    return re.sub(r"^\s*(\d+):\s+", "\\1\t", line.strip(" []").rstrip(" \t,;]"))


def _delimiter(path: Path, lines: list[str]) -> str:
    """What parts the cells, judged by the lines of numbers. A space stands for any blank space."""
    numeric = [line for line in lines if not re.search(r"[^\W\d]{2}", line[:200])]
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in (numeric or lines)[-200:]]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    for delimiter, pattern in ((";", ";"), ("|", r"\|"), (",", r",\s|\s,"), ("\t", "\t")):
        if mostly(pattern):
            return delimiter
    if mostly(r"\S\s+\S") or not any("," in line for line in sample):
        return " "
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?°?", line) for line in sample):
        return ","
    # Lines such as 1,5 are one number or two. Two, if a header says so or the first ones count.
    names = lines[-len(numeric) - 1].split(",") if 0 < len(numeric) < len(lines) else []
    pairs = [line.split(",") for line in numeric if re.fullmatch(r"\d+,(0|[1-9]\d*)", line)]
    if len(pairs) < max(2, len(numeric)):
        return " "
    first, second = np.array(pairs, float).T
    steps = np.diff(second)
    if len(names) == 2 and any(map(ANGLE_NAME.search, names)) and not names[1].startswith(" "):
        return ","
    if not is_counter(first) or not ((steps > 0).all() or (steps < 0).all()):
        return " "
    if len(pairs) < 3 or _is_even(np.array([".".join(pair) for pair in pairs], float)):
        raise InputError(
            f"{path}: {numeric[-1]!r} may be one number with a decimal comma, or two. Use decimal "
            "points, or add a header such as index,angle."
        )
    return ","


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = line.replace('"', "").split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().lstrip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell.removesuffix("°").strip()))


def _first_data_row(rows: list[Row]) -> int:
    """How many lines are titles and headers. A line of numbers with a typing error is not one."""
    width = len(rows[-1][1])
    counters = [list(map(str, range(first, first + width - 1))) for first in (0, 1)]
    labelled = width > 1 and not _is_numeral(rows[-1][1][0])

    def is_text(cells: list[str]) -> bool:
        numerals = sum(map(_is_numeral, cells))
        if width == 1:
            return _is_title(cells)
        if len(rows) > 1 and width > 2 and cells[1:] in counters:
            return not _is_numeral(cells[0])
        if len(cells) != width:
            return not cells or (numerals < len(cells) and _is_title(cells))
        return numerals == 0 or (2 * numerals <= width and not labelled and _is_title(cells[:1]))

    start = next((n for n, (_, cells) in enumerate(rows) if not is_text(cells)), len(rows))
    # Scanners' logs have a table of one line above the real one.
    after = rows[start + 1][1] if 0 < start < len(rows) - 2 else []
    if len(after) == width > 1 and not any(map(_is_numeral, after)):
        return start + 2
    return start


def _is_title(cells: list[str]) -> bool:
    text = " ".join(cells)
    if re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}( [\d:]+)?", text):  # a date
        return True
    words = [cell for cell in cells if not _is_numeral(cell)]
    return any(re.search(r"^[^\d+.,#-]|[^\W\d]{4}|^-+$", word) for word in words)


def _numbers(path: Path, rows: list[Row], delimiter: str, notes: list[str]) -> np.ndarray:
    thousands, decimal = _marks(path, rows, delimiter)
    if decimal == ",":
        notes.append("commas are read as decimal points")
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([ '{thousands}]\d{{3}})+(\{decimal}\d*)?")
    values = np.empty((len(rows), len(rows[0][1])))
    for row, (number, cells) in zip(values, rows, strict=True):
        numbers = []
        for column, cell in enumerate(cells, 1):
            text = cell
            if decimal == "," or not _NUMBER.fullmatch(text):
                text = text.removesuffix("°").strip().lower().replace("d", "e")
                if grouped.fullmatch(text):
                    text = re.sub(f"[ '{thousands}]", "", text)
                if thousands in text or not _NUMBER.fullmatch(text := text.replace(",", ".")):
                    found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                    raise InputError(
                        f"{path}, line {number}, column {column}: {found}. Mend it, or start the "
                        "line with # to leave it out."
                    )
            numbers.append(float(text))
        if len(numbers) != len(row):
            raise InputError(
                f"{path}, line {number} has {len(numbers)} numbers, and line {rows[0][0]} has "
                f"{len(row)}. Is the file truncated? Start a line with # to leave it out."
            )
        row[:] = numbers
    return values


def _marks(path: Path, rows: list[Row], delimiter: str) -> tuple[str, str]:
    """The mark that parts thousands, and the decimal one."""
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    grouped = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
    if not commas:
        return ",", "."
    points = sum("." in cell for _, cells in rows for cell in cells)
    if not all(grouped.fullmatch(cell) for _, cell in commas):
        return (".", ",") if points <= len(commas) else (",", ".")
    if points or any(cell.count(",") > 1 for _, cell in commas):
        return ",", "."
    if delimiter == ";":
        return ".", ","
    raise InputError(
        f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may part thousands or "
        "decimals. Save the file with decimal points and no separators of thousands."
    )
