"""Closing the loop on a Qblox cluster, once it has shown that it sees the qubits as it should.

The drive sequencers compare integers from the feedback network with thresholds. If those integers
had another scale than is assumed, noise would draw pulses, and no flag would say so. Therefore the
loop first only listens, to the states 000 and 010, in which both parities are even and both odd:

1. Each drive sequencer adds up what it receives. That must equal the sum of the bins that the tone
   sequencers have stored, whose scale is known. The known scales of the network are tried in turn.
2. The stored bins must lie where the calibration says that those states do.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.drivers.sequencers.binning import Job, ToneSetting
from qcodes_parity.drivers.sequencers.lines import LinesWithTones
from qcodes_parity.drivers.sequencers.qblox_cluster import Runner
from qcodes_parity.drivers.sequencers.qblox_tasks import (
    CLOCK,
    DRIVES,
    TONES,
    Task,
    nanoseconds,
    repeated,
    tasks_of,
    tones_sounding,
)
from qcodes_parity.drivers.sequencers.schedule import Schedule
from qcodes_parity.encoding import CHANNELS, QUBIT_FLIPS, Encoding
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.feedback import q1asm, qblox_threshold
from qcodes_parity.feedback.export_q1asm import pulse_lag
from qcodes_parity.feedback.qblox_threshold import QbloxThreshold, Timing

_PROOF_STATES = (Encoding(0b000), Encoding(0b010))
# The resonators get three times 1 / (pi kappa) to settle, which leaves 5 % of the change. Where
# kappa is not known, that of the published device's narrower resonator is taken.
_SETTLING_TIMES = 3
_USUAL_KAPPA = 636e3
# The seconds of each shot that are averaged after that. A choice: short beside T1.
_AVERAGED = 2e-6
# The signal to average for each state, in units of tau. It gives r to 0.07.
_TAUS = 200
# A choice: more shots would make the proof last over a second.
_MOST_SHOTS = 2000
# How far r may lie from its expected level. That leaves 4 sigma beside 10 % of shots that start in
# another state, and is half of the way to the threshold between the parities.
_LEVEL_TOLERANCE = 0.5
# How far the network's mean may lie from that of the stored bins, in units of r. Both come from the
# same samples, so this allows only for rounding, which is at most 1 / 64.
_NETWORK_TOLERANCE = 0.03
_WORD = 1 << 32

Plan = Callable[[LinesWithTones, list[Shot], int], tuple[Schedule, tuple[ToneSetting, ...]]]


@dataclass(frozen=True)
class Loop:
    """The feedback loop of one controller and one code space.

    Attributes:
        lines: The laboratory's lines, with the loop's own `bin`.
        threshold: The controller, in the cluster's integers.
        code: The code space.
        plan: Gives the timing of shots with so many bins, and the tones' settings.
    """

    lines: LinesWithTones
    threshold: QbloxThreshold
    code: Encoding
    plan: Plan

    def job(self, shot: Shot, repetitions: int) -> Job:
        """Raises `ValueError` if the cluster cannot play this shot under feedback."""
        bins = max(round(shot.duration / self.threshold.dt), 1)
        # Any final readout waits for the last corrections.
        waiting_bins = math.ceil((self._delay + self._lag) / self.threshold.bin) + 1
        schedule, tones = self.plan(self.lines, [shot], bins + waiting_bins)
        return Job(schedule, bins, repetitions, tones)

    def correct(self, runner: Runner, job: Job, scale: int) -> tuple[Complexes, list[int]]:
        """Play the job with corrections, given the network's `scale` as `prove_scale` found it.

        Returns:
            The `(shots, tones)` mean I + iQ of the final readouts, and each qubit's pulse count.
        """
        tasks = self._tasks(job, scale, corrects=True)
        means = self._run(runner, job, tasks)
        counter = [qblox_threshold.PULSE_COUNT]
        pulses = [runner.registers(tasks[name].port, counter)[0] for name in DRIVES]
        return np.stack(means, axis=-1), pulses

    def prove_scale(self, runner: Runner, calibration: CalibrationData) -> int:
        """Listen to prepared states, and return which of `NETWORK_SCALES` the cluster has.

        Raises:
            AcquisitionError: If it has neither, or the states are not where they were calibrated.
        """
        dt = self.threshold.dt
        kappa = min(calibration.kappa or [_USUAL_KAPPA])
        settling = _SETTLING_TIMES / (math.pi * kappa) + max(calibration.latency, 0)
        skipped = math.ceil(settling / dt)
        averaged = math.ceil(_AVERAGED / dt)
        shots = min(math.ceil(_TAUS * calibration.tau.max() / (averaged * dt)), _MOST_SHOTS)
        middle = (skipped + averaged / 2) * dt

        misses = []
        for scale in qblox_threshold.NETWORK_SCALES:
            for state in _PROOF_STATES:
                job = self.job(Shot(state, (skipped + averaged) * dt), shots)
                stored, miss = self._listen(runner, job, scale)
                levels = expected_levels(calibration, state, middle)
                self._require_levels(stored[:, skipped:].mean(axis=(0, 1)), state, levels)
                if miss > _NETWORK_TOLERANCE:
                    misses.append(f"by {miss:.3g} if a nanosecond counts 2**{scale}")
                    break
            else:
                if scale != qblox_threshold.HARDWARE_SCALE:
                    logging.getLogger(__name__).warning(
                        "a nanosecond counts 2**%d in this feedback network. That is allowed for "
                        "here, but programs from `export q1asm` need the other shift",
                        scale,
                    )
                return scale
        raise AcquisitionError(
            "the feedback network does not carry the bins at a known scale, so no correction was "
            f"sent: in units of r, a drive's mean misses the stored one {', and '.join(misses)}"
        )

    @property
    def _delay(self) -> int:
        return nanoseconds(self.lines.acquisition_delay)

    @property
    def _lag(self) -> int:
        return pulse_lag(self.threshold, self._delay)

    def _listen(self, runner: Runner, job: Job, scale: int) -> tuple[Floats, float]:
        """Play the job with no corrections.

        Returns:
            The I of the stored bins as `(shots, bins, 2)` shares of full scale; and the most by
            which the mean that a drive received differs from theirs, in units of r.
        """
        tasks = self._tasks(job, scale, corrects=False)
        means = self._run(runner, job, tasks)
        stored = np.stack(means, axis=-1).real.reshape(job.repetitions, job.bins, 2)
        counts = self.threshold.full_scale_counts
        expected = np.rint(stored.sum(axis=(0, 1)) * counts).astype(np.int64)
        received = [runner.registers(tasks[name].port, qblox_threshold.SUMS) for name in DRIVES]
        # The registers wrap round, so only the difference's last 32 bits have a meaning.
        differences = (np.array(received) - expected + _WORD // 2) % _WORD - _WORD // 2
        counts_in_r = np.multiply(self.threshold.sizes, counts)
        return stored, float(abs(differences / counts_in_r).max()) / (job.repetitions * job.bins)

    def _require_levels(self, means: Floats, state: Encoding, levels: Floats) -> None:
        """`means` holds each channel's I, with its tone turned as it is under feedback."""
        threshold = self.threshold
        found = (means * self.code.parities - threshold.centres) / threshold.sizes
        for channel, r, level in zip(CHANNELS, found, levels, strict=True):
            if not abs(r - level) <= _LEVEL_TOLERANCE:
                raise AcquisitionError(
                    f"channel {channel} reads r = {r:.2f} in the state {int(state):03b}, where the "
                    f"calibration expects {level:.2f}, so no correction was sent. Feedback needs "
                    "the cluster's own tones switched on, and a recent calibration on this cluster"
                )

    def _run(self, runner: Runner, job: Job, tasks: dict[str, Task]) -> list[Complexes]:
        runner.route(qblox_threshold.EVENTS, [tasks[name].port for name in DRIVES])
        return runner.run(list(tasks.values()), job.repetitions * job.schedule.period / CLOCK.rate)

    def _tasks(self, job: Job, scale: int, corrects: bool) -> dict[str, Task]:
        """As `tasks_of`, but the tones send their bins to the drives.

        The drives either correct flips, or only add the bins up, which the tones then also store.
        """
        schedule = job.schedule
        threshold = self.threshold
        tasks = tasks_of(self.lines, job)
        # A qubit's only pulses of its own are one that prepares it, and one that asks a question.
        end = schedule.trigger + schedule.record
        (pulses,) = schedule.pulses
        prepared = tuple(next((t for t in starts if t < end), None) for starts in pulses)
        mapped = tuple(next((t for t in starts if t >= end), None) for starts in pulses)
        first_correction = schedule.trigger + self._delay + threshold.bin + self._lag
        timing = Timing(
            schedule.period, job.bins, job.repetitions, prepared, (first_correction,) * 3, mapped
        )
        for qubit, name in enumerate(DRIVES):
            if corrects:
                program = partial(threshold.drive_program, qubit, self.code, timing)
            else:
                program = partial(threshold.listening_program, qubit, timing)
            tasks[name] = replace(tasks[name], program=program)

        sounding = tones_sounding(self.lines, schedule)
        for channel, turn in enumerate(threshold.turns(self.code)):
            # Channel 23 listens one step later, since channel 12's value must arrive first.
            first_bin = schedule.trigger + self._delay + CLOCK.step * channel
            amplitude = turn * job.tones[channel].amplitude
            events = q1asm.tone_and_bins(
                sounding, amplitude, first_bin, job.bins, threshold.bin, kept=not corrects
            )
            program = partial(
                repeated(events, schedule.period, job.repetitions),
                first=threshold.sender(channel, scale),
                last=qblox_threshold.STOP_SENDING,
            )
            name = TONES[channel]
            tasks[name] = replace(tasks[name], program=program)
            if corrects:
                tasks[name] = replace(tasks[name], bins=1, is_fetched=False)
        return tasks


def expected_levels(calibration: CalibrationData, state: Encoding, time: float) -> Floats:
    """Each channel's mean r, `time` seconds after `state` was prepared.

    A parity's mean is the product of its qubits' mean z, each of which relaxes to its steady value.
    """
    up = np.array(calibration.rate_up or calibration.mu)
    down = np.array(calibration.rate_down or calibration.mu)
    steady = (down - up) / np.maximum(up + down, 1e-300)  # 0 if both rates are 0
    prepared = np.where(np.bitwise_and(int(state), QUBIT_FLIPS), -1, 1)
    z = steady + (prepared - steady) * np.exp(-(up + down) * time)
    return z[:2] * z[1:]
