"""Events, or the last encodings of shots, as a CSV file that is written while they are found."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from qcodes_parity._util.files import new_file
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers.events import Events, Masks


class EventsCsv:
    """An open CSV file. Its column `index` is the sample of an event, or the number of a shot."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        file.write("tracker,index,encoding\n")

    def add_events(self, tracker: str, events: Events) -> None:
        for sample, mask in events.tolist():
            self._add(tracker, sample, mask)

    def add_shots(self, tracker: str, finals: Masks) -> None:
        for shot, mask in enumerate(finals.tolist()):
            self._add(tracker, shot, mask)

    def _add(self, tracker: str, index: int, mask: int) -> None:
        self._file.write(f"{tracker},{index},{Encoding(mask).name}\n")


@contextmanager
def events_csv(path: Path, overwrite: bool) -> Iterator[EventsCsv]:
    """A file to add rows to, which gets the name `path` only if the `with` block succeeds."""
    with new_file(path, overwrite) as scratch, scratch.open("w", encoding="utf-8") as file:
        yield EventsCsv(file)
