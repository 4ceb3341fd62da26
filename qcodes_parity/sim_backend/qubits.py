"""The qubits of many shots under one set of controls: their pulses and their quantum jumps.

Pulses come as masks, in `(shots, samples)` arrays that end up holding the states. `kinds` is
`(shots, 3)`, and names the row of the pulse table that each qubit's pulses have in each shot.
"""

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Complexes, Floats, Indices
from qcodes_parity.encoding import QUBIT_FLIPS
from qcodes_parity.sim_backend import _qubit_kernels, light, physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chain import Chain
from qcodes_parity.sim_backend.device import Device
from qcodes_parity.sim_backend.pulses import PulseTable, SentPulses

_MASKS = np.array(QUBIT_FLIPS, np.uint8)
NO_PULSES = SentPulses(*np.empty((3, 0), np.int64))


class Qubits:
    """Qubits that feel neither the photons nor each other, so that pulses can be judged at once."""

    def __init__(
        self, device: Device, chain: Chain, table: PulseTable, rng: np.random.Generator
    ) -> None:
        self._device = device
        self._chain = chain
        self._rng = rng
        self._dt = 1 / device.digitizer.sample_rate
        self._drives = physics.drives(device, chain.bias, table)

    def send(self, masks: States, kinds: Indices) -> SentPulses:
        """Leave in `masks` the pulses that are known to succeed, and return the undecided ones."""
        pulses = self._device.pulses
        if (pulses.duration is not None or pulses.error) and masks.any():
            shots, samples = _nonzero(masks)
            masks[shots, samples] &= random_masks(
                self._rng, len(shots), self._chances(kinds[shots])
            )
        return NO_PULSES

    def prepared(self, wanted: ArrayLike, kinds: Indices) -> States:
        """The states in which shots really begin, after missed pulses and preparation errors."""
        states = self._pulsed_from_rest(np.array(wanted, np.uint8), kinds)
        chances = [qubit.preparation_error for qubit in self._device.qubits]
        return states ^ random_masks(self._rng, len(states), chances)

    def jump(
        self, start: States, masks: States, sent: SentPulses, fields: Complexes | None = None
    ) -> None:
        """Turn `masks`, as `send` left them, into the state in each sample.

        Args:
            start: The `(shots,)` states before the first sample.
            masks: The flips that are certain. The states are written over them.
            sent: What `send` returned.
            fields: The `(2 channels, shots)` fields at the start; by default at rest in 000.
        """
        _qubit_kernels.jump(self._rng, start, self._rates(), masks)

    def _pulsed_from_rest(self, masks: States, kinds: Indices) -> States:
        if self._device.pulses.duration is None and not self._device.pulses.error:
            return masks
        return masks & random_masks(self._rng, len(masks), self._chances(kinds))

    def _chances(self, kinds: Indices) -> Floats:
        count = len(self._drives.qubit)
        return _qubit_kernels.flip_chances(self._drives, np.arange(count), np.zeros(count))[kinds]

    def _rates(self) -> Floats:
        """The rates per sample in the dark, as `_qubit_kernels.jump` takes them."""
        rates = [[q.excitation, q.decay, q.return_rate, q.leakage] for q in self._device.qubits]
        return self._dt * np.array(rates)


class CoupledQubits(Qubits):
    """Qubits whose pulses and jumps depend on the photons, and on each other, at that moment."""

    def send(self, masks: States, kinds: Indices) -> SentPulses:
        shots, samples = _nonzero(masks)
        moments, qubits = np.nonzero(masks[shots, samples][:, None] & _MASKS)
        masks[shots, samples] = 0
        return SentPulses(shots[moments], samples[moments], kinds[shots[moments], qubits])

    def jump(
        self, start: States, masks: States, sent: SentPulses, fields: Complexes | None = None
    ) -> None:
        self._evolve(start, masks, sent, fields, self._dt, self._rates())

    def _pulsed_from_rest(self, masks: States, kinds: Indices) -> States:
        # One sample in which no time passes for the qubits.
        states = masks.reshape(-1, 1)
        sent = self.send(states, kinds)
        self._evolve(np.zeros(len(masks), np.uint8), states, sent, None, 0.0, np.zeros((3, 4)))
        return states.ravel()

    def _evolve(
        self,
        start: States,
        masks: States,
        sent: SentPulses,
        fields: Complexes | None,
        dt: float,
        rates: Floats,
    ) -> None:
        chain = self._chain
        if fields is None:
            fields = np.repeat(chain.steady[:, :1], len(start), axis=1)
        _qubit_kernels.jump_in_light(
            self._rng,
            start,
            rates,
            light.couplings(self._device, chain.bias, dt),
            fields,
            chain.steady,
            chain.decay_in_a_sample[0],
            chain.kerr,
            self._drives,
            sent.shot * masks.shape[1] + sent.sample,
            sent.kind,
            masks,
        )


def random_masks(rng: np.random.Generator, count: int, chances: ArrayLike) -> States:
    """`count` masks, in which each qubit's bit is set with that qubit's chance."""
    return (rng.random((count, 3)) < np.asarray(chances)) @ _MASKS


def _nonzero(masks: States) -> tuple[Indices, Indices]:
    """As `np.nonzero`, which is many times slower on bytes in two dimensions."""
    return np.divmod(np.flatnonzero(masks != 0), masks.shape[1])
