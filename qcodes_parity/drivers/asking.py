"""Sequencers that read out through the parity resonators, by playing `Question`s."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from qcodes_parity._model.questions import Question
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import ChipFrequency, Number, Settings

NO_READOUT_OF_EACH_QUBIT = (
    "its final readout goes through the parity resonators, and so cannot give the whole state of "
    "a single shot. Only the memory, injection and feedback experiments can use that readout"
)


class ResonatorTone(Settings):
    """A laboratory's numbers for the tone on one parity resonator's 00 line.

    Attributes:
        amplitude: As a share of the output's full scale.
        frequency: In Hz. By default each experiment finds it, starting from the calibration.
    """

    amplitude: Annotated[Number, Field(gt=0, le=1)]
    frequency: ChipFrequency | None = None


class AsksQuestions:
    """A sequencer whose `load` and `play_feedback` take `Question`s, if it is set up for them.

    Its `readouts` are then their answers. The members are private, since those of a public class
    would be kept for ever.
    """

    def _resonator_tones(self) -> tuple[ResonatorTone, ResonatorTone] | None:
        """The tones of resonators 12 and 23; None if it does not read out through those."""
        raise NotImplementedError

    def _tone_means(self) -> Complexes:
        """The `(shots, 2)` mean I + iQ of the tones, in the last questions that were recorded."""
        raise NotImplementedError


def resonator_tones(sequencer: object) -> tuple[ResonatorTone, ResonatorTone] | None:
    """The tones with which a sequencer reads out through the parity resonators, if it does."""
    if not isinstance(sequencer, AsksQuestions):
        return None
    return sequencer._resonator_tones()  # noqa: SLF001  # of this module's own class


def tone_means(sequencer: object) -> Complexes:
    """The `(shots, 2)` means from which the last answers came, as shares of full scale."""
    assert isinstance(sequencer, AsksQuestions)
    return sequencer._tone_means()  # noqa: SLF001  # of this module's own class


def question_of(shots: Sequence[Shot]) -> Question | None:
    """The first shot if the list is one of questions, whose tones and wait then hold for all."""
    if not (shots and isinstance(shots[0], Question)):
        return None
    first = shots[0]
    for shot in shots:
        if not isinstance(shot, Question) or (shot.tones, shot.wait) != (first.tones, first.wait):
            raise ValueError("the questions of one list must agree in their tones and their wait")
    return first
