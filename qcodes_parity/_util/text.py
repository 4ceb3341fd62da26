"""The one place where a text file's encoding is worked out."""

import codecs
from pathlib import Path

from qcodes_parity.errors import FileFormatError

# The largest file that is read whole. A choice: it keeps a wrong file from filling the memory.
MAX_SETTINGS_BYTES = 16 << 20
_BYTES_TO_JUDGE = 1 << 16
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_encoding(path: Path) -> str:
    """The name of the codec that reads a text file, judged from the file's start."""
    with path.open("rb") as file:
        head = file.read(_BYTES_TO_JUDGE)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        if _is_ascii_in_utf16(high_bytes=head[1::2], head=head):
            return "utf-16-le"
        if _is_ascii_in_utf16(high_bytes=head[::2], head=head):
            return "utf-16-be"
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


def _is_ascii_in_utf16(high_bytes: bytes, head: bytes) -> bool:
    """In such text nearly every high byte is zero, and so about half of all the bytes are."""
    return high_bytes.count(0) > 0.9 * len(high_bytes) and head.count(0) < 0.6 * len(head)
