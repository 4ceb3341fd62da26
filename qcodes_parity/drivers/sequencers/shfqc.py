"""A Zurich Instruments SHFQC as sequencer, digitizer and pumps, through LabOne Q."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np
from qcodes.instrument import InstrumentBaseKWArgs

from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.importing import extra
from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.sequencers import shfqc_checks as checks
from qcodes_parity.drivers.sequencers import shfqc_experiment as program
from qcodes_parity.drivers.sequencers.binning import BinningController, Job
from qcodes_parity.drivers.sequencers.lines import LimitError
from qcodes_parity.drivers.sequencers.schedule import Schedule
from qcodes_parity.drivers.sequencers.shfqc_experiment import CLOCK, ShfqcLines
from qcodes_parity.drivers.sequencers.shfqc_programs import Programs
from qcodes_parity.drivers.sequencers.shfqc_session import Session
from qcodes_parity.errors import AcquisitionError, ClippingError

_log = logging.getLogger(__name__)

# MAX_RESULT_VECTOR_LENGTH of LabOne Q's `controller/devices/qachannel.py`.
_RESULTS = 1 << 19
# The most that goes into one program. The compiler unrolls every bin of a list, and a sequencer
# holds 16,384 instructions. These are choices: lower ones would need more compilations.
_BINS_IN_A_LIST = 1 << 16
_SHOTS_IN_A_LIST = 512
_PULSES_IN_A_LIST = 2000
# The samples of all the different pulses of a sweep. A choice: half of a generator's memory of
# 98,304 samples, since the compiler pads each pulse.
_SAMPLES_IN_A_SWEEP = 49_152


class ShfqcController(BinningController[ShfqcLines]):
    """An SHFQC in the roles of `sequencer` and `digitizer`, and of both pumps.

    Five signal generators play the pi pulses and the parity tones; the analyser integrates, and
    plays the final readout. It connects when shots are first played. Any number may be a QCoDeS
    parameter, the name of one, or a function. docs/controllers.md lists the keys.

    Args:
        name: The instrument's name.
        serial: Such as "dev12000".
        host: The computer on which the LabOne data server runs.
        server_port: That server's port.
        options: The device's options, as LabOne Q writes them.
        qubit1: Its pi pulse, and a `port` of `channel` (0 to 5) and `range` (dBm); `qubit2` and
            `qubit3` likewise.
        tone12: The parity tone, with a `port` of `channel`. Its `full_scale` sets the range, and
            its oscillator is the analyser's too. `tone23` likewise.
        readout: The final readout, with a `port` of `range`. It lasts whole bins.
        bin: One sample of a record; 32 to 2,048 ns, in steps of 8 ns.
        bin_gap: The time before each of the analyser's triggers that is not integrated. Zurich's
            manual asks for 20 ns, and a shorter one gets a warning.
        input_range: The analyser's, in dBm.
        acquisition_delay: From an output to the input, through the fridge.
        tone_lead: For how long the parity tones sound before each record.
        reset_time: The wait between shots.

    Raises:
        ValueError: If a key is unknown, or the instrument cannot do what is asked.
    """

    _clock = CLOCK
    _reach = 500e6

    def __init__(
        self,
        name: str,
        *,
        serial: str,
        host: str,
        server_port: int = 8004,
        options: str = "SHFQC/QC6CH",
        qubit1: Mapping[str, Any],
        qubit2: Mapping[str, Any],
        qubit3: Mapping[str, Any],
        tone12: Mapping[str, Any],
        tone23: Mapping[str, Any],
        readout: Mapping[str, Any] | None = None,
        bin: Any = "256 ns",
        bin_gap: Any = 0.0,
        input_range: Any = 0,
        acquisition_delay: Any = 0.0,
        tone_lead: Any = "10 us",
        reset_time: float | str = 250e-6,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._laboneq = extra("laboneq.simple", "shfqc")
        given = {
            "qubit1": qubit1,
            "qubit2": qubit2,
            "qubit3": qubit3,
            "readout": readout,
            "tone12": tone12,
            "tone23": tone23,
            "tone_lead": tone_lead,
            "bin": bin,
            "bin_gap": bin_gap,
            "input_range": input_range,
            "acquisition_delay": acquisition_delay,
        }
        super().__init__(name, ShfqcLines, given, reset_time, **kwargs)
        self._device = program.Device(serial, host, server_port, options)
        self._session: Session | None = None
        self._channels: dict[str, int] = {}  # by line, as the session was told them
        self._experiments = Programs()
        self._overloads = 0  # the instrument's count of them, as last read
        self._clock_doubts: list[str] = []
        self._warned: set[str] = set()
        self._add_tones()

    def close(self) -> None:
        if "_experiments" in self.__dict__:  # or else it is closed already, or was never made whole
            self._disconnect()
        super().close()

    def load_sweep(
        self, shot: Shot, qubit: int, tunings: Sequence[tuple[float, float]], repetitions: int
    ) -> None:
        self._load_sweep(shot, qubit, tunings, repetitions)

    def _open_session(self, setup: Any) -> Session:
        return Session(self._laboneq, setup, self._device.serial)

    def _full_scale_volts(self) -> float:
        return float(np.sqrt(2) * self._lines().full_scale_rms)

    def _most_bins(self, lines: ShfqcLines) -> int:
        return _BINS_IN_A_LIST

    def _room(self, lines: ShfqcLines, schedule: Schedule, bins: int) -> int:
        shots = len(schedule.pulses)
        pulses = max(len(schedule.starts(qubit)) for qubit in range(3))
        if shots * bins > _BINS_IN_A_LIST or shots > _SHOTS_IN_A_LIST or pulses > _PULSES_IN_A_LIST:
            return 0
        if schedule.sweep is not None and shots > 1:
            swept = schedule.sweep.qubit - 1
            length = len(lines.drives[swept].shape(CLOCK.rate))
            if len(schedule.starts(swept)) * length > _SAMPLES_IN_A_SWEEP:
                return 0
        pieces = 0 if schedule.readout is None else lines.readout_pieces
        return _RESULTS // (shots * (lines.triggers_for(bins) + pieces))

    def _check(self, lines: ShfqcLines) -> None:
        super()._check(lines)
        checks.require_possible(lines)
        self._warn(lines)

    def _doubts(self, lines: ShfqcLines) -> list[str]:
        timing = checks.doubts_of_timing(lines)
        return [*timing, *checks.doubts_of_ranges(lines), *self._clock_doubts]

    def _warn(self, lines: ShfqcLines) -> None:
        for doubt in self._doubts(lines):
            if doubt not in self._warned:
                self._warned.add(doubt)
                _log.warning("%s: %s", self.name, doubt)

    def _play(self, lines: ShfqcLines, job: Job) -> tuple[Complexes, Complexes | None]:
        session = self._present_session(lines)
        try:
            compiled = self._experiments.to_run(lines, job, partial(self._compile, session))
            results = self._run(session, compiled, lines)
            self._confirm(session, lines, job)
            means = program.means(results, lines, job)
        except BaseException as error:
            self._silence(session, error)
            raise
        if any(part is not None and abs(part).max() > 1 for part in means):
            raise ClippingError(
                f"a mean of {self.name} lies beyond the input's full scale, though no overload is "
                "reported, so its results may not be volts; raise the input_range"
            )
        return means

    def _present_session(self, lines: ShfqcLines) -> Session:
        """The session, which is opened anew if a channel has changed, or others may have been in.

        Only in connecting does LabOne Q stop what another program has left running or routed.
        """
        channels = {name: port.channel for name, (port, _) in lines.generators.items()}
        if not self._has_kept_the_rack() or channels != self._channels:
            self._disconnect()
        if self._session is None:
            session = self._open_session(
                program.device_setup(self._laboneq, self._device, channels)
            )
            try:
                self._overloads = session.read([checks.OVERLOADS])[checks.OVERLOADS]
            except BaseException:
                session.close()
                raise
            self._session = session
            self._channels = channels
        return self._session

    def _disconnect(self) -> None:
        session = self._session
        self._session = None
        self._experiments.forget_instrument()
        if session is not None:
            session.close()

    def _compile(self, session: Session, lines: ShfqcLines, job: Job) -> Any:
        experiment = program.experiment(self._laboneq, session.setup, lines, job)
        try:
            return session.compile(experiment)
        except extra("laboneq.core.exceptions", "shfqc").LabOneQException as error:
            raise LimitError(f"LabOne Q refuses these shots: {error}") from None

    def _run(self, session: Session, compiled: Any, lines: ShfqcLines) -> Any:
        """Play the experiment. Any complaint of the instrument becomes an `AcquisitionError`."""
        errors = extra("laboneq.controller.utilities.exception", "shfqc")
        try:
            results = session.run(compiled)
        except errors.LabOneQControllerException as error:
            complaint = str(error)
        else:
            if not results.execution_errors:
                return results
            complaint = results.execution_errors[0][-1]
        if "holdoff" not in complaint.lower().replace("-", ""):
            raise AcquisitionError(f"{self.name} reports {complaint}")
        remedy = "; ".join(checks.doubts_of_timing(lines)) or "give a longer `bin` or `bin_gap`"
        raise AcquisitionError(
            f"{self.name} reports a hold-off error: its analyser was triggered before it was "
            f"ready, and has lost results; {remedy}. In its own words: {complaint}"
        )

    def _confirm(self, session: Session, lines: ShfqcLines, job: Job) -> None:
        """Read whether the program was played with our settings, and without an overload."""
        expected = checks.expected_settings(lines, job.schedule.readout is not None)
        found = session.read([*expected, *checks.CLOCK_NODES, checks.OVERLOADS])
        for node, value in expected.items():
            if not math.isclose(found[node], value, abs_tol=1e-3):
                raise AcquisitionError(
                    f"{self.name} was to set {node} to {value:g}, but has {found[node]:g}"
                )
        self._clock_doubts = checks.doubts_of_clock(found)
        self._warn(lines)
        # A rise shows an overload whether the count runs on for ever or covers only a recent time.
        has_risen = found[checks.OVERLOADS] > self._overloads
        self._overloads = found[checks.OVERLOADS]
        if has_risen:
            raise ClippingError(
                f"{self.name} reports that its input was overloaded; raise the input_range above "
                f"{lines.ranges['input_range']} dBm, or lower the gain"
            )

    def _silence(self, session: Session, error: BaseException) -> None:
        """Switch the outputs off after `error`, since a program that was cut short may go on.

        The session is then given up, because nobody knows what the instrument holds.
        """
        outputs = program.outputs(session.setup)
        try:
            with interrupts_deferred():
                try:
                    session.switch_off(outputs)
                except Exception:  # the link may have dropped
                    self._disconnect()
                    self._session = self._open_session(session.setup)
                    self._session.switch_off(outputs)
                finally:
                    self._disconnect()
        except Exception as failure:
            error.add_note(f"the outputs of {self.name} could not be switched off: {failure}")
