"""Shots that end with a final readout through the two parity resonators.

A tone on a resonator's 00 line tells 00 from every other state of its two qubits. So a shot can
only be asked a *question*, "are you in this state?": pi pulses map that state to 000, and each
resonator then says whether its pair is in 00. The two replies are the shot's *answer*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.encoding import Encoding

# An answer is a mask, as every final readout is. Each of these bits is set if that resonator's pair
# is not in 00, so that 0 means "yes".
NO_FROM_PAIR = (0b100, 0b001)


class QuestionTone(NamedTuple):
    """The tone on one resonator's 00 line, and how its mean signal z is judged.

    The pair is not in 00 if z, turned by `rotation` degrees, has an I above `threshold`.

    Attributes:
        frequency: In Hz.
        pump: The frequency in Hz of that resonator's pump, which may go on sounding beside it.
    """

    frequency: float
    pump: float
    rotation: float = 0.0
    threshold: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Question(Shot):
    """A shot that is asked at its end whether it is in the state `asked`.

    Attributes:
        tones: Those of resonators 12 and 23.
        wait: Further seconds from the end of the shot to the pulses that map `asked` to 000.
    """

    readout: bool = True
    asked: Encoding
    tones: tuple[QuestionTone, QuestionTone]
    wait: float = 0.0


def true_answer(state: int, asked: int) -> int:
    """What a perfect readout answers for qubits in `state`."""
    mapped = state ^ asked
    return NO_FROM_PAIR[0] * bool(mapped & 0b110) + NO_FROM_PAIR[1] * bool(mapped & 0b011)


def answers(means: Complexes, tones: tuple[QuestionTone, QuestionTone]) -> NDArray[np.uint8]:
    """Threshold the two tones' `(..., 2)` mean I + iQ."""
    turned = means * np.exp(1j * np.radians([tone.rotation for tone in tones]))
    is_not_00 = turned.real > [tone.threshold for tone in tones]
    return (is_not_00 @ NO_FROM_PAIR).astype(np.uint8)
