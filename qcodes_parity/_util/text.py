"""The one place where a text file's encoding is worked out."""

import codecs
from pathlib import Path

from qcodes_parity.errors import FileFormatError

MAX_SETTINGS_BYTES = 16 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(1 << 16)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > 0.9 * len(zeros) and head.count(0) < 0.6 * len(head):
                return encoding
        raise FileFormatError(f"{path} is not a text file")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # numbers and keys read the same in every legacy code page
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """The whole of a settings file."""
    if path.stat().st_size > MAX_SETTINGS_BYTES:
        raise FileFormatError(f"{path} is over the limit of {MAX_SETTINGS_BYTES >> 20} MB")
    return path.read_text(encoding=text_encoding(path), errors="replace")
