"""Keeping what has been measured when the file that was meant for it cannot be written."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from qcodes_parity._util.files import kept_as, note_kept, unused

_FOLDER_AT_HOME = "qcodes-parity-rescued"


def save_or_rescue(path: Path, save: Callable[[Path], object]) -> None:
    """Call `save(path)`. If that fails, save elsewhere, and raise with a note that says where.

    This is for results that took instrument time and that the caller will not get otherwise.
    """
    try:
        save(path)
    except OSError as error:
        rescue(error, path, save)
        raise


def rescue(error: OSError, path: Path, save: Callable[[Path], object]) -> Path | None:
    """Call `save` on other paths until one works, and say where in a note on `error`.

    `error` is the failure to write `path`. If it says that the content has been kept under another
    name already, nothing more is saved.

    Returns:
        Where the content is now, or None if no place would take it.
    """
    if kept_as(error) is None:
        for place in _other_places(path):
            with suppress(OSError):
                save(place)
                note_kept(error, path, place)
                break
        else:
            error.add_note("it could not be saved in the home folder or the temporary one either")
    return kept_as(error)


def _other_places(path: Path) -> Iterator[Path]:
    """Free names: beside `path`, in the user's home folder, and in a new temporary folder."""
    with suppress(OSError):
        yield unused(path.with_stem(f"{path.stem}-new"))
    with suppress(OSError, RuntimeError):  # a service's account may have no home
        folder = Path.home() / _FOLDER_AT_HOME
        folder.mkdir(exist_ok=True)
        yield unused(folder / path.name)
    with suppress(OSError):
        yield Path(tempfile.mkdtemp(prefix=f"{_FOLDER_AT_HOME}-")) / path.name
