"""What the two watches report: each moment at which their verdict on a channel changes."""

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._numeric.jit import inlined

ALARM_DTYPE = np.dtype([("sample", "<i8"), ("channel", "u1"), ("kind", "S8"), ("value", "<f8")])
Alarms = NDArray[np.void]

# The kinds of change. Only the first raises an alarm, so that a fault that comes and goes rings
# once.
BEGUN = 0
BEGUN_AGAIN = 1
ENDED = 2
VERDICT_DTYPE = np.dtype([*ALARM_DTYPE.descr, ("change", "u1")])
Verdicts = NDArray[np.void]


@inlined
def note_verdict(row: Floats, at: int, channel: int, kind: int, value: float, change: int) -> None:
    """Fill one of the rows that `as_verdicts` reads."""
    row[0] = at
    row[1] = channel
    row[2] = kind
    row[3] = value
    row[4] = change


def as_verdicts(rows: list[list[float]], kinds: tuple[str, ...]) -> Verdicts:
    """The rows that a watch's kernel has written, in which a kind is an index into `kinds`."""
    named = [
        (sample, channel, kinds[int(kind)], value, change)
        for sample, channel, kind, value, change in rows
    ]
    return np.array(named, VERDICT_DTYPE)


def alarms_among(verdicts: Verdicts) -> Alarms:
    """The changes of verdict that raise an alarm."""
    return np.array([row[:-1] for row in verdicts.tolist() if row[-1] == BEGUN], ALARM_DTYPE)
