"""The file from which an interrupted study resumes."""

import json
import logging
import time
from functools import partial

from qcodes_parity._util.files import PathLike, as_path, check_target, require_version, write_text
from qcodes_parity._util.interrupts import describe_error
from qcodes_parity._util.text import read_text
from qcodes_parity.errors import FileFormatError
from qcodes_parity.montecarlo.tally import Tally

FORMAT = "qcodes-parity study"
FORMAT_VERSION = 1
# In seconds. A choice: a longer interval writes less often, and loses more work in a crash.
_SAVE_INTERVAL = 2.0

_log = logging.getLogger(__name__)


class Checkpoint:
    """The tallies so far, each under its plan's key. Without a `path`, nothing is saved.

    Tallies of other plans in the file are kept, so that several studies can share one file.
    """

    def __init__(self, path: PathLike | None) -> None:
        self._path = None if path is None else as_path(path)
        self._saved = time.monotonic()
        self.tallies: dict[str, Tally] = {}
        if self._path is None:
            return
        check_target(self._path, overwrite=True)
        if self._path.exists():
            try:
                data = json.loads(read_text(self._path))
                if data["format"] != FORMAT:
                    raise KeyError("format")
                version = data["format_version"]
                tallies = data.get("tallies")
            except (ValueError, KeyError, TypeError):
                raise FileFormatError(f"{self._path} exists, and is not a {FORMAT} file") from None
            require_version(self._path, version, FORMAT_VERSION)
            self.tallies = {key: Tally.from_json(tally) for key, tally in tallies.items()}

    def record(self, key: str, tally: Tally) -> None:
        self.tallies[key] = tally
        if time.monotonic() > self._saved + _SAVE_INTERVAL:
            self.save()

    def save(self) -> None:
        """Write the tallies. If the file fails, the study goes on and keeps them in another."""
        if self._path is not None and self.tallies:
            tallies = {key: tally.to_json() for key, tally in self.tallies.items()}
            data = {"format": FORMAT, "format_version": FORMAT_VERSION, "tallies": tallies}
            write = partial(write_text, text=json.dumps(data), overwrite=True)
            try:
                write(self._path)
            except OSError as error:
                from qcodes_parity.storage.rescue import rescue  # storage is slow to import

                self._path = rescue(error, self._path, write)
                _log.warning("the checkpoint could not be written: %s", describe_error(error))
        self._saved = time.monotonic()
