"""The contract that every sequencer must keep, judged by the parity signals themselves."""

from collections.abc import Sequence

import numpy as np

from qcodes_parity._model.questions import true_answer
from qcodes_parity._model.shots import PulseSweep, Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.abilities import can_sweep_pulses, can_tune_qubits
from qcodes_parity.drivers.asking import resonator_tones
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.experiments.shots.asker import Asker
from qcodes_parity.results import Summary
from qcodes_parity.testing.contract import expect, judge

# The mean of r over a window has a noise of 0.4, so the median of all shots is good to 0.04.
_WINDOW_TAUS = 6
_REPETITIONS = 200
# A window also lasts this many ring-up times, 1 / (pi kappa), which leave 5 % of a change.
_WINDOW_RING_UPS = 3
# How far r must lie towards its expected level. Decay and ringing pull a level inwards, but leave
# its sign. Before any pulse they do not act, so more is asked there.
_LEAST_LEVEL = 0.3
_LEAST_LEVEL_AT_REST = 0.7
# A pulse is spoilt by detuning it by this many Hz. That is beyond the bandwidth of a 20 ns pulse,
# and short of the two-photon line at half a transmon's anharmonicity.
_DETUNING = 70e6
# Or by dividing its amplitude by this, which leaves a 4 % chance of a flip.
_WEAKENING = 8


def check_sequencer(
    readout: ParityReadout, calibration: Calibration, *, final_readout: bool = True
) -> Summary:
    """Test that the readout's sequencer keeps the promises of `drivers.Sequencer`.

    The pumps are switched on meanwhile, and no bias moves. The digitizer must take records, and the
    qubits must last for some 20 tau.

    Args:
        readout: The chain that holds the sequencer.
        calibration: A calibration of the present settings. If the sequencer is not to be trusted
            yet, calibrate from the stream, with a readout that has no sequencer.
        final_readout: Whether the sequencer is meant to offer a final readout.

    Returns:
        A check for each promise. `passed` says whether all hold, and `failures` which do not.

    Raises:
        ValueError: If the readout has no sequencer, or is not set as `calibration` needs.
    """
    contract = _Contract(readout, calibration)
    name = readout.sequencer.name
    promises = [contract.stops, contract.preparation, contract.flips, contract.reloading]
    if final_readout:
        asks_questions = resonator_tones(readout.sequencer) is not None
        promises.append(contract.answers if asks_questions else contract.readouts)
    if can_tune_qubits(readout.sequencer):
        promises.append(contract.tuning)
    if can_sweep_pulses(readout.sequencer):
        promises.append(contract.sweeps)
    with readout.hold("a contract test") as hold:
        calibration.require(readout)
        readout.pulses.use(calibration.qubit_curves)
        hold.switch_pumps_on()
        return judge(f"Contract of the sequencer {name}", promises)


class _Contract:
    """Each public method is a promise, whose docstring the user reads; see `contract`."""

    def __init__(self, readout: ParityReadout, calibration: Calibration) -> None:
        self._readout = readout
        self._calibration = calibration
        ring_up_time = (
            1 / (np.pi * min(calibration.kappa or [np.inf])) if calibration.ringing else 0
        )
        seconds = max(_WINDOW_TAUS * calibration.tau.max(), _WINDOW_RING_UPS * ring_up_time)
        self._window_samples = max(round(seconds / calibration.dt), 1)
        self._window = self._window_samples * calibration.dt

    def stops(self) -> None:
        """it can be stopped at any time, also twice"""
        sequencer = self._readout.sequencer
        sequencer.stop()
        sequencer.load([Shot(Encoding.III, self._window)], 1)
        sequencer.stop()
        sequencer.stop()

    def preparation(self) -> None:
        """it prepares each state, playing the whole list in order and over again"""
        states = list(Encoding)
        levels = self._levels([Shot(state, 2 * self._window) for state in states])
        for state, (_, late) in zip(states, levels, strict=True):
            _expect_parities(late, state, f"prepared in {state.name}")

    def flips(self) -> None:
        """it flips the right qubit at the right time"""
        shots = [
            Shot(Encoding.III, 3 * self._window, ((self._window, mask),)) for mask in QUBIT_FLIPS
        ]
        for mask, (before, _, after) in zip(QUBIT_FLIPS, self._levels(shots), strict=True):
            _expect_parities(
                before, Encoding.III, f"before the flip {mask.name}", least=_LEAST_LEVEL_AT_REST
            )
            _expect_parities(after, mask, f"after the flip {mask.name}")

    def reloading(self) -> None:
        """each list replaces the one before"""
        for state in (Encoding.IXI, Encoding.III, Encoding.XII):
            ((_, late),) = self._levels([Shot(state, 2 * self._window)])
            _expect_parities(late, state, f"newly loaded with {state.name}")

    def readouts(self) -> None:
        """its final readouts come in order, with qubit 1 as 0b100, and after any flip"""
        flip = ((self._window / 2, Encoding.IIX),)
        shots = [Shot(state, self._window, flip, readout=True) for state in Encoding]
        readouts = self._readout.run_shots(shots, _REPETITIONS).readouts
        assert readouts is not None
        for shot, column in zip(shots, readouts.T, strict=True):
            usual = Encoding(int(np.bincount(column).argmax()))
            meant = Encoding(shot.prepare ^ Encoding.IIX)
            expect(usual == meant, f"a shot that should end in {meant.name} reads {usual.name}")

    def answers(self) -> None:
        """its final readout maps the state in question to 000, and each resonator tests for 00"""
        asker = Asker(self._readout, self._calibration)
        shots = asker.questions([Shot(state, self._calibration.dt) for state in Encoding])
        readouts = self._readout.run_shots(shots, _REPETITIONS).readouts
        assert readouts is not None
        for shot, column in zip(shots, readouts.T, strict=True):
            usual = int(np.bincount(column).argmax())
            meant = true_answer(shot.prepare, shot.asked)
            expect(
                usual == meant,
                f"{shot.prepare.name}, asked about {shot.asked.name}, answers {usual:03b} for "
                f"{meant:03b}",
            )

    def tuning(self) -> None:
        """a pi pulse takes the frequency and the amplitude that it is given, and keeps them"""
        pulses = self._readout.pulses
        pulses.follow()
        for k, state in enumerate((Encoding.XII, Encoding.IIX)):
            frequency, amplitude = pulses.tuning(k)
            shot = Shot(state, 2 * self._window)
            wrong = {
                "frequency": (frequency - _DETUNING, amplitude),
                "amplitude": (frequency, amplitude / _WEAKENING),
            }
            for what, tuning in wrong.items():
                with pulses.set_aside(k):
                    pulses.tune(k, *tuning)
                    kept = pulses.tuning(k)
                    expect(np.allclose(kept, tuning, rtol=1e-3), f"given {tuning}, it has {kept}")
                    ((_, late),) = self._levels([shot])
                _expect_parities(late, Encoding.III, f"with the wrong {what} for {state.name}")

    def sweeps(self) -> None:
        """a sweep gives each shot its own pi pulse, in order, and leaves the tuning as it was"""
        pulses = self._readout.pulses
        pulses.follow()
        for k, state in enumerate((Encoding.XII, Encoding.IIX)):
            right = pulses.tuning(k)
            frequency, amplitude = right
            detuned = (frequency - _DETUNING, amplitude)
            weak = (frequency, amplitude / _WEAKENING)
            tunings = (weak, right, right, detuned, right, weak)  # unlike its reverse, or a shift
            prepared = Shot(state, 2 * self._window)
            flipped = Shot(Encoding.III, 2 * self._window, ((0.0, state),))
            for shot in (flipped, prepared):
                levels = self._levels(PulseSweep(shot, 2 * k + 1, tunings))
                for number, (_, late) in enumerate(levels):
                    meant = state if tunings[number] == right else Encoding.III
                    _expect_parities(late, meant, f"in shot {number + 1} of the sweep {tunings}")
            kept = pulses.tuning(k)
            expect(kept == right, f"a sweep has changed the tuning from {right} to {kept}")
            ((_, late),) = self._levels([prepared])
            _expect_parities(late, state, f"prepared in {state.name} after a sweep")

    def _levels(self, shots: Sequence[Shot]) -> Floats:
        """Play the shots, and return the median of r in each window, as `(shots, windows, 2)`."""
        signal = self._readout.run_shots(shots, _REPETITIONS).signal
        r = self._calibration.apply(
            signal if self._calibration.channels[0].is_complex else signal.real
        )
        by_window = r.reshape(*r.shape[:2], -1, self._window_samples, 2)
        return np.median(by_window.mean(axis=3), axis=0)


def _expect_parities(r: Floats, state: Encoding, when: str, least: float = _LEAST_LEVEL) -> None:
    expect(np.all(r * state.parities > least), f"{when}, r is {r.round(2)}, not {state.parities}")
