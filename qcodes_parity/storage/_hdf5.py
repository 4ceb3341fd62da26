"""Opening this package's HDF5 files, with a clear refusal of any other."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from qcodes_parity._files import require_version
from qcodes_parity.errors import FileFormatError

RUN_FORMAT, RESULTS_FORMAT = "qcodes-parity run", "qcodes-parity results"
VERSIONS = {RUN_FORMAT: 1, RESULTS_FORMAT: 1}


@contextmanager
def open_hdf5(path: Path, expected: str | None = None) -> Iterator[h5py.File]:
    with path.open("rb"):
        pass  # a missing or forbidden file gets Python's own error, not HDF5's
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise FileFormatError(f"{path} is truncated, in use or not HDF5: {error}") from None
    with file:
        if expected:
            if file_format(file) != expected:
                raise FileFormatError(f"{path} is not a {expected} file")
            require_version(path, file.attrs.get("format_version"), VERSIONS[expected])
        try:
            yield file
        except (KeyError, OSError, RuntimeError) as error:
            raise FileFormatError(f"{path} is damaged: {error}") from None


def format_of(path: Path) -> str | None:
    """What an HDF5 file says that it is; None for any other kind of file."""
    if not h5py.is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        return file_format(file)


def file_format(file: h5py.File) -> str:
    return text(file.attrs.get("format", ""))


def text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)
