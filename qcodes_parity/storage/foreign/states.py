"""Each shot's state, from an array beside the shots, another file, or a list that repeats.

A state is written as three bits (101), as an encoding (XIX), or as a mask with qubit 1 = 4 (5).
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qcodes_parity._util.files import as_path
from qcodes_parity._util.text import read_text
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.formats import binary_contents
from qcodes_parity.trackers.events import Masks

_LIST_OF_STATES = re.compile(r"([01]{3}|[IX]{3})(,([01]{3}|[IX]{3}))*")


def read_states(given: str, flag: str, beside: Path, shots: int, run_id: int | None) -> Masks:
    """The mask of each shot's state.

    Args:
        given: The name of an array in the file `beside`, or a file, or a list such as "000,111".
        flag: The option that gave it, for messages.
        beside: The file of the shots.
        shots: How many shots there are.
        run_id: The run, if `beside` is a QCoDeS database.
    """
    arrays = _arrays_in(beside, run_id) or {}
    if given.strip("/") in arrays:
        values = arrays[given.strip("/")].values
    elif as_path(given).is_file():
        values = _values_in_own_file(given, flag)
    elif _LIST_OF_STATES.fullmatch(given):
        cycle = _states_in_text(given, flag)
        values = np.resize(cycle, shots) if shots % len(cycle) == 0 else cycle
    else:
        raise FileFormatError(
            f"{flag} takes an array of {beside.name} ({', '.join(arrays) or 'it has none'}), a "
            f"file, or states that repeat, such as 000,111; got {given!r}"
        )
    has_three_for_each_shot = values.size == 3 * shots and values.shape[-1] == 3
    if has_three_for_each_shot and np.isin(values, (0, 1)).all():
        values = values @ np.array(QUBIT_FLIPS)
    if values.size != shots or not np.isin(values, range(8)).all():
        raise FileFormatError(
            f"{flag} must give each of the {shots} shots a mask from 0 to 7, with qubit 1 = 4, or "
            f"three bits; {given} has shape {values.shape} and reaches {values.max(initial=0)}"
        )
    return values.ravel().astype(np.uint8)


def has_array(path: Path, name: str, run_id: int | None) -> bool:
    return name in (_arrays_in(path, run_id) or {})


def _arrays_in(path: Path, run_id: int | None = None) -> dict[str, Any] | None:
    """The file's arrays by name; None if the file is text."""
    contents = binary_contents(path, run_id)
    return None if contents is None else contents.arrays


def _values_in_own_file(given: str, flag: str) -> np.ndarray:
    """The only array of a binary file, or the states in a text file."""
    path = as_path(given)
    arrays = _arrays_in(path)
    if arrays is None:
        return _states_in_text(read_text(path), flag)
    if len(arrays) != 1:
        raise FileFormatError(f"{flag}: {given} must hold one array, but has {', '.join(arrays)}")
    [array] = arrays.values()
    return array.values


def _states_in_text(text: str, flag: str) -> np.ndarray:
    masks = []
    for word in re.findall(r"[^\s,;\"]+", text):
        if re.fullmatch(r"[01]{3}", word):
            masks.append(int(word, 2))
        elif word in Encoding.__members__:
            masks.append(int(Encoding[word]))
        elif re.fullmatch(r"[0-7](\.0*(e\+00)?)?", word):  # numpy.savetxt writes 4.000e+00
            masks.append(int(word[0]))
        elif masks:  # words before the first state are a heading
            raise FileFormatError(f"{flag}: {word!r} is no state; write it like 101, XIX or 5")
    return np.array(masks, int)
