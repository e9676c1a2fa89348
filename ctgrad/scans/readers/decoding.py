"""The text of a file, whatever its encoding and its line ends."""

import codecs
import re
from pathlib import Path

from ctgrad.errors import InputError
from ctgrad.scans.readers.stored import check_memory

_PLAIN = {
    **str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"),
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")),
}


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
