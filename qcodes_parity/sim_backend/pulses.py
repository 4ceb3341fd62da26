"""Pi pulses as data: their envelopes, and when each is sent."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes, Floats, Indices
from qcodes_parity.sim_backend.device import Pulses

# A shaped pulse is integrated in this many constant steps. A choice: more would follow its
# envelope more closely, and slow down every list of shots.
_STEPS_IN_A_SHAPED_PULSE = 32


@dataclass(frozen=True, kw_only=True)
class SweptShot(Shot):
    """A shot in which qubit 1, 2 or 3 has a pi pulse of its own frequency and amplitude."""

    qubit: int
    frequency: float
    amplitude: float


class PulseTable(NamedTuple):
    """Kinds of pulse. Each array has a row for each kind.

    Attributes:
        qubit: The index, from 0 to 2, of the qubit on whose line the pulse is sent.
        frequency: In Hz.
        angles: The angle by which each step turns a resonant qubit at its sweet spot. Its phase
            gives the axis. A short pulse is padded with zeros.
        step: The seconds that a step lasts. 0 marks a pulse that is in tune with any qubit.
    """

    qubit: Indices
    frequency: Floats
    angles: Complexes
    step: Floats


class SentPulses(NamedTuple):
    """Pulses whose success is yet to be decided, in the order of their shots and then of time.

    Attributes:
        shot: The index of each pulse's shot.
        sample: The sample at whose start it acts.
        kind: Its row in a `PulseTable`.
    """

    shot: Indices
    sample: Indices
    kind: Indices

    def within(self, shots: slice) -> Self:
        """The pulses of these shots, which are numbered anew from 0."""
        part = slice(*np.searchsorted(self.shot, [shots.start, shots.stop]))
        return type(self)(self.shot[part] - shots.start, self.sample[part], self.kind[part])


def envelope(shape: str, steps: int) -> Floats:
    """A pulse's height in the middle of each of its `steps`, with a peak of 1."""
    times = np.linspace(-1, 1, 2 * steps + 1)[1::2]
    if shape == "gaussian":
        return np.exp(-2 * times**2)  # two standard deviations to each side
    if shape == "cosine":
        return (1 + np.cos(np.pi * times)) / 2
    return np.ones(steps)


def pi_pulses(
    pulses: Pulses, qubits: Sequence[int], frequencies: Sequence[float], amplitudes: Sequence[float]
) -> PulseTable:
    """Pulses of the device's shape. An amplitude of 1 turns a qubit at its sweet spot by pi."""
    if pulses.duration is None:
        angles = np.full((len(qubits), 1), np.pi)
        step = 0.0
    else:
        heights = envelope(
            pulses.shape, 1 if pulses.shape == "square" else _STEPS_IN_A_SHAPED_PULSE
        )
        angles = np.pi * np.outer(amplitudes, heights / heights.sum())
        step = pulses.duration / len(heights)
    return PulseTable(
        np.array(qubits, np.int64),
        np.array(frequencies, float),
        angles.astype(complex),
        np.full(len(qubits), step),
    )


def sampled_pulses(pulses: Sequence[tuple[int, Complexes, float, float]]) -> PulseTable:
    """A table of a controller's waveforms, each as (qubit, angles, sample rate, carrier).

    A waveform's own rotation is moved into its frequency. Otherwise its steps would count as a
    staircase, which is weaker than the smooth wave that leaves a real output.
    """
    longest = max((len(angles) for _, angles, _, _ in pulses), default=1)
    count = len(pulses)
    table = PulseTable(
        np.zeros(count, np.int64),
        np.zeros(count),
        np.zeros((count, longest), complex),
        np.zeros(count),
    )
    for row, (qubit, angles, rate, carrier) in enumerate(pulses):
        rotation = np.angle(np.vdot(angles[:-1], angles[1:]))  # in radians per sample
        table.qubit[row] = qubit
        table.frequency[row] = carrier + rotation * rate / (2 * np.pi)
        table.angles[row, : len(angles)] = angles * np.exp(-1j * rotation * np.arange(len(angles)))
        table.step[row] = 1 / rate
    return table
