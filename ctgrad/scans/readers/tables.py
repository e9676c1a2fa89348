"""Tables of numbers as people and spreadsheets save them."""

import csv
import re
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.decoding import decode
from ctgrad.scans.readers.units import angle_unit

_ANGLE = re.compile(r"angle|theta|θ|rotation|winkel|(?<![a-z])(deg|rad)(ree|ian)?s?\b|°(?!c)", re.I)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_NUMERAL = re.compile(r"[+-]?([\d.,' ]*\d[.,]?([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_COMMENT = re.compile(r"[#%!]|//|```")
_MISSING = re.compile(r"#.*|n/?a|null|none|missing|[-?]", re.I)  # where a number should be
_MEND = "Mend it, or start the line with # to leave it out."

Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass
class Table:
    """Numbers by line and column.

    Attributes:
        header: the text above them.
        names: of the columns, if it has those.
        worded: the inner columns that hold no numbers, and are NaN.
        trailing: whether every line ends in an empty cell.
    """

    values: np.ndarray
    header: str
    names: list[str]
    notes: list[str]
    worded: list[int] = field(default_factory=list)
    trailing: bool = False

    def lacks_angles(self) -> bool:
        """Whether the only numbers count the lines, beside a column that is meant for angles."""
        columns = np.delete(self.values, self.worded, 1)
        if columns.shape[1:] != (1,) or not is_counter(columns[:, 0]):
            return False
        counted = re.search(
            r"(?<![a-z])(proj\w*|index|idx|views?|frames?|n[or]?|number)[\s,;|\"]",
            self.header,
            re.I,
        )
        headed = counted and _ANGLE.search(self.header, counted.end())
        named = re.search(r"[,;\t|]\W*" + f"({_ANGLE.pattern})", self.header, re.I)
        return bool(headed or named or (self.trailing and len(columns) < 90))

    def angle_column(self) -> int | None:
        """The one column that is headed as angles."""
        named = [n for n, name in enumerate(self.names) if _ANGLE.search(name)]
        named = [n for n in named if n not in self.worded]
        if len(named) > 1:  # as in "angle index, angle"
            named = [n for n in named if not is_counter(self.values[:, n])] or named
        return named[0] if len(named) == 1 else None


def read_table(path: Path) -> Table:
    """Every number in a text file. What cannot be read one way only is refused, with its line."""
    lines, comments, open_ended = [], [], []
    for number, line in enumerate(decode(path).split("\n"), 1):
        if _COMMENT.match(line.lstrip(' \t"')) and not re.match(r"\W*#(N/A|\w+[!?]|DIV)", line):
            comments.append(line)
        elif re.search(r"[^\s,;|\"\[\]]", line):
            lines.append((number, _bare(line)))
            open_ended.append(bool(re.search(r'[,;\t:] *("")? *$', line)))
    delimiter = _delimiter(path, [line for _, line in lines])
    rows = [(number, _split(line, delimiter)) for number, line in lines]
    rows = [row for row in rows if row[1]]
    if not rows:
        raise InputError(f"{path} holds no numbers")
    columns = _numeric_columns(rows)
    if not columns:
        raise InputError(
            f"{path} holds no table of numbers: line {lines[-1][0]} is {lines[-1][1][:60]!r}"
        )
    start = _first_data_row(rows, columns)
    above, rows = rows[:start], rows[start:]
    skipped = [line for number, line in lines if number < rows[0][0]]
    notes = [f"skipped the header {' / '.join(skipped)[:80]!r}"] if above else []
    names = above[-1][1] if above else _split(_COMMENT.sub("", "".join(comments[-1:])), delimiter)
    if start > 1 and len(names) <= len(above[-2][1]) > columns[-1] > 0:  # names, then units
        names = [" ".join(pair) for pair in zip_longest(above[-2][1], names, fillvalue="")]
    header = " ".join([*comments, *skipped, *rows[0][1][: columns[0]], "°" * ("°" in lines[-1][1])])
    values = _numbers(path, rows, columns, delimiter, notes)[:, columns[0] :]
    fits = len(names) == len(rows[0][1]) if delimiter == " " else len(names) > columns[-1]
    if len(rows[0][1]) > len(columns):
        notes.append(f"{len(rows[0][1]) - len(columns)} columns hold no numbers")
    worded = sorted({*range(values.shape[1])} - {n - columns[0] for n in columns})
    return Table(
        values,
        header,
        names[columns[0] : columns[-1] + 1] * fits,
        notes,
        worded,
        all(open_ended[-len(rows) :]),
    )


def unit_in(text: str) -> str:
    """The unit of angle that a header names, if it names just one."""
    words = re.findall(r"(?<![a-z])(?:deg(?:r[eé]e?)?|rad(?:ian)?)s?(?![a-z])|°(?!c)", text.lower())
    units = {angle_unit(word) for word in words}
    return units.pop() if len(units) == 1 else "auto"


def is_counter(values: np.ndarray) -> bool:
    """Whether these are 0, 1, 2 … or 1, 2, 3 …"""
    return values[0] in (0, 1) and bool((values == values[0] + np.arange(len(values))).all())


def is_even(values: np.ndarray, tolerance: float = 0.02) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return len(steps) > 1 and bool(np.ptp(steps) < tolerance * np.abs(steps).min())


def _bare(line: str) -> str:
    """A line without the brackets of a list, a comment after its numbers, or a counter's colon."""
    line = re.sub(r"(?<=\d)\s+(#|%|//)\s.*", "", line) if re.search("[#%/]", line) else line
    return re.sub(r"^\s*(\d+):\s+", "\\1\t", line.strip(" []").rstrip(" \t,;]"))


def _delimiter(path: Path, lines: list[str]) -> str:
    """What parts the cells, judged by the lines of numbers. A space stands for any blank space."""
    numeric = [line for line in lines if not re.search(r"[^\W\d]{2}", line[:200])]
    for delimiter in ";,\t|":  # every cell is quoted
        if all(re.search(f'" *[{delimiter}] *"', line) for line in lines[-200:] or [""]):
            return delimiter
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in (numeric or lines)[-200:]]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    for delimiter, pattern in ((";", ";"), ("|", r"\|"), (",", r",\s|\s,"), ("\t", "\t")):
        if mostly(pattern):
            return delimiter
    # A comma that can part neither decimals nor thousands.
    if mostly(r",(?!\d{3}\b)[^\s,]*[,.]|,[^\W\d]|[^\W\d],"):
        return ","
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
    if len(names) == 2 and any(map(_ANGLE.search, names)) and not names[1].startswith(" "):
        return ","
    if not is_counter(first) or not ((steps > 0).all() or (steps < 0).all()):
        return " "
    if len(pairs) < 3 or is_even(np.array([".".join(pair) for pair in pairs], float)):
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


def _numeric_columns(rows: list[Row]) -> list[int]:
    """The columns that hold a number in any of the last lines. Others hold labels or remarks."""
    last = [cells for _, cells in rows[len(rows) // 2 :][-50:]]
    last = [cells for cells in last if not _is_title(cells[:1])] or last[-2:]
    return sorted({n for cells in last for n, cell in enumerate(cells) if _is_numeral(cell)})


def _first_data_row(rows: list[Row], columns: list[int]) -> int:
    """How many lines are titles and headers. A line of numbers with a typing error is not one."""
    width = len(columns)
    counters = [list(map(str, range(first, first + width - 1))) for first in (0, 1)]

    def is_text(cells: list[str]) -> bool:
        ours = [cells[n] for n in columns if n < len(cells)]
        numerals = sum(map(_is_numeral, ours))
        if width == 1:
            return not numerals and _is_title(ours or cells)
        if len(rows) > 1 and width > 2 and ours[1:] in counters:
            return not _is_numeral(ours[0])
        if len(ours) != width:
            return _is_title(cells)
        return not numerals or (2 * numerals <= width and _is_title(ours[:1]))

    start = next((n for n, (_, cells) in enumerate(rows) if not is_text(cells)), len(rows) - 1)
    # Scanners' logs have a table of one line above the real one.
    after = rows[start + 1][1] if 0 < start < len(rows) - 2 else []
    if len(after) >= width > 1 and not any(map(_is_numeral, after)):
        return start + 2
    return start


def _is_title(cells: list[str]) -> bool:
    text = " ".join(cells)
    if re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}( [\d:]+)?", text):  # a date
        return True
    words = [cell for cell in cells if not (_is_numeral(cell) or _MISSING.fullmatch(cell))]
    return any(re.search(r"^[^\d+.,#-]|[^\W\d]{4}|^-+$", word) for word in words)


def _numbers(
    path: Path, rows: list[Row], columns: list[int], delimiter: str, notes: list[str]
) -> np.ndarray:
    """The cells of `columns`, with NaN between them. Any other cell must be no number."""
    numeric, width = set(columns), columns[-1] + 1
    thousands, decimal = _marks(path, rows, delimiter)
    if decimal == ",":
        notes.append("commas are read as decimal points")
    grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}([ '{thousands}]\d{{3}})+(\{decimal}\d*)?")

    def parse(number: int, column: int, cell: str) -> float:
        text = cell
        if column not in numeric and not _is_numeral(cell):
            return np.nan
        if decimal == "," or not _NUMBER.fullmatch(text):
            text = text.removesuffix("°").strip().lower().replace("d", "e")
            if grouped.fullmatch(text):
                text = re.sub(f"[ '{thousands}]", "", text)
            if thousands in text or not _NUMBER.fullmatch(text := text.replace(",", ".")):
                found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                raise InputError(f"{path}, line {number}, column {column + 1}: {found}. {_MEND}")
        if column not in numeric:
            raise InputError(
                f"{path}, line {number} has a number in column {column + 1}, and the last lines "
                f"have none. {_MEND}"
            )
        return float(text)

    values = np.empty((len(rows), width))
    for row, (number, cells) in zip(values, rows, strict=True):
        numbers = [parse(number, column, cell) for column, cell in enumerate(cells)]
        if len(numbers) < width:
            raise InputError(
                f"{path}, line {number} has {len(numbers)} columns, and others have {width}. Is "
                f"the file truncated? {_MEND}"
            )
        row[:] = numbers[:width]
    return values


def _marks(path: Path, rows: list[Row], delimiter: str) -> tuple[str, str]:
    """The mark that parts thousands, and the decimal one."""
    marked = [(n, cell) for n, cells in rows for cell in cells if "," in cell or "." in cell]
    commas = [(number, cell) for number, cell in marked if "," in cell and _is_numeral(cell)]
    points = [(number, cell) for number, cell in marked if "." in cell and _is_numeral(cell)]
    grouped = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
    dotted = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", cell) for _, cell in points)
    if not commas and dotted and delimiter == ";" and len(points) > 3 * len(rows) > 3:
        raise InputError(
            f"{path}, line {points[0][0]}: the point in {points[0][1]!r} may part thousands or "
            "decimals. Save the file with commas between the cells, and no separators of thousands."
        )
    if not commas:
        return ",", "."
    if not all(grouped.fullmatch(cell) for _, cell in commas):
        return (".", ",") if dotted or len(points) <= len(commas) else (",", ".")
    if points or any(cell.count(",") > 1 for _, cell in commas):
        return ",", "."
    if delimiter == ";":
        return ".", ","
    raise InputError(
        f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may part thousands or "
        "decimals. Save the file with decimal points and no separators of thousands."
    )
