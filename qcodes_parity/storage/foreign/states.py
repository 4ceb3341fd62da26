"""Each shot's state, from an array beside the shots, another file, or a list that repeats."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qcodes_parity._util.files import as_path
from qcodes_parity._util.text import read_text
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.formats import binary_contents
from qcodes_parity.trackers.events import Masks


def read_states(given: str, flag: str, beside: Path, shots: int, run_id: int | None) -> Masks:
    """`given` names an array in the file `beside`, or a file, or is a list such as "000,111"."""
    sources = _arrays_in(beside, run_id) or {}
    if given.strip("/") in sources:
        values = sources[given.strip("/")].values
    elif as_path(given).is_file():
        own = _arrays_in(as_path(given))
        if own is not None and len(own) != 1:
            raise FileFormatError(f"{flag}: {given} must hold one array, but has {', '.join(own)}")
        values = (
            next(iter(own.values())).values if own else _written(read_text(as_path(given)), flag)
        )
    elif re.fullmatch(r"([01]{3}|[IX]{3})(,([01]{3}|[IX]{3}))*", given):
        cycle = _written(given, flag)
        values = np.resize(cycle, shots) if shots % len(cycle) == 0 else cycle
    else:
        raise FileFormatError(
            f"{flag} takes an array of {beside.name} ({', '.join(sources) or 'it has none'}), a "
            f"file, or states that repeat, such as 000,111; got {given!r}"
        )
    if values.size == 3 * shots and values.shape[-1] == 3 and np.isin(values, (0, 1)).all():
        values = values @ [4, 2, 1]
    if values.size != shots or not np.isin(values, range(8)).all():
        raise FileFormatError(
            f"{flag} must give each of the {shots} shots a mask from 0 to 7, with qubit 1 = 4, or "
            f"three bits; {given} has shape {values.shape} and reaches {values.max(initial=0)}"
        )
    return values.ravel().astype(np.uint8)


def has_array(path: Path, name: str, run_id: int | None) -> bool:
    return name in (_arrays_in(path, run_id) or {})


def _arrays_in(path: Path, run_id: int | None = None) -> dict[str, Any] | None:
    """None if the file is text."""
    contents = binary_contents(path, run_id)
    return None if contents is None else contents.arrays


def _written(text: str, flag: str) -> np.ndarray:
    masks = []
    for word in re.findall(r"[^\s,;\"]+", text):
        if re.fullmatch(r"[01]{3}", word):
            masks.append(int(word, 2))
        elif word in Encoding.__members__ or re.fullmatch(r"[0-7]", word):
            masks.append(int(Encoding[word] if word.isalpha() else word))
        elif masks:  # before any state it is a heading
            raise FileFormatError(f"{flag}: {word!r} is no state; write it like 101, XIX or 5")
    return np.array(masks, int)
