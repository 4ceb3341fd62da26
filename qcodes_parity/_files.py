"""Care of users' files: written whole or not at all, never over another unasked, versioned."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

from qcodes_parity.errors import FileFormatError

PathLike = str | os.PathLike[str]


def check_target(path: Path, overwrite: bool) -> None:
    """Raise now if `path` cannot be written later."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or ask to overwrite it")
    probe = _beside(path)
    probe.touch(exist_ok=False)
    probe.unlink()


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch name to write to, which takes the place of `path` in one step."""
    check_target(path, overwrite)
    scratch = _beside(path)
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if overwrite:
            scratch.replace(path)
            return
        try:
            os.link(scratch, path)  # unlike a rename, fails if the name was taken meanwhile
        except OSError:
            check_target(path, overwrite)
            scratch.rename(path)  # a file system without hard links
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool) -> None:
    with new_file(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")


def require_version(where: object, found: object, newest: int) -> None:
    if not isinstance(found, Integral) or int(found) < 1:
        raise FileFormatError(f"{where} has no valid format version")
    if int(found) > newest:
        raise FileFormatError(
            f"{where} has format version {found}, newer than this release reads ({newest}); "
            "upgrade qcodes-parity"
        )


def unused(path: Path) -> Path:
    """`path`, or the first of name-2, name-3, ... that does not exist."""
    candidate, number = path, 1
    while candidate.exists():
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
