"""A Zurich Instruments SHFQC as sequencer, digitizer and pumps, through LabOne Q."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import numpy as np
from qcodes.instrument import InstrumentBaseKWArgs

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.importing import extra
from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.sequencers import shfqc_experiment as program
from qcodes_parity.drivers.sequencers.binning import BinningController, Job
from qcodes_parity.drivers.sequencers.lines import LimitError, Peak, on_grid, require_headroom
from qcodes_parity.drivers.sequencers.schedule import Schedule
from qcodes_parity.drivers.sequencers.shfqc_experiment import CLOCK, ShfqcLines
from qcodes_parity.errors import AcquisitionError

# In samples: twice the shortest waveform that LabOne Q plays on the analyser.
_SHORTEST_BIN = 64
# From LabOne Q's `controller/devices/qachannel.py`, in order: MAX_INTEGRATION_WEIGHT_LENGTH in
# samples, MAX_RESULT_VECTOR_LENGTH, and DELAY_NODE_GRANULARITY_SAMPLES.
_LONGEST_BIN = 4096
_RESULTS = 1 << 19
_DELAY_STEP = 4
# The most that goes into one program. The compiler unrolls every bin of a list, and a sequencer
# holds 16,384 instructions. These are choices: lower ones would need more compilations.
_BINS_IN_A_LIST = 1 << 16
_SHOTS_IN_A_LIST = 512
_PULSES_IN_A_LIST = 2000
# LabOne Q wants oscillators on this grid in Hz (`device_shf_base.py`), and knows these ranges of an
# output in dBm (`sgchannel.py`).
_CENTRE_STEP = 200e6
_OUTPUT_RANGES = range(-30, 11, 5)
# For `require_headroom`, in which the drives' outputs go by their qubits' numbers, 1 to 3.
_ANALYSER_OUTPUT = 0


class _Compiled(NamedTuple):
    """LabOne Q's compiled experiment, and what it was made from."""

    lines: ShfqcLines
    job: Job
    experiment: Any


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
        readout: The final readout, with a `port` of `range`. It lasts up to eight whole bins.
        bin: One sample of a record; 32 to 2,048 ns, in steps of 8 ns.
        bin_gap: The end of each bin that is not integrated.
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
        self._session: Any = None
        self._channels: dict[str, int] = {}  # by line, as the session was told them
        self._compiled: _Compiled | None = None
        self._add_tones()

    def close(self) -> None:
        if session := self.__dict__.get("_session"):
            session.disconnect()
        super().close()

    def _connect(self, setup: Any) -> Any:
        session = self._laboneq.Session(setup, configure_logging=False)
        session.connect()
        return session

    def _full_scale_volts(self) -> float:
        milliwatts = 10 ** (self._lines().input_range / 10)
        # The peak voltage is sqrt(2 R P), and 2 * 50 ohm * 1 mW is 0.1 V**2.
        return float(np.sqrt(0.1 * milliwatts))

    def _most_bins(self, lines: ShfqcLines) -> int:
        return _BINS_IN_A_LIST

    def _room(self, lines: ShfqcLines, schedule: Schedule, bins: int) -> int:
        shots = len(schedule.pulses)
        pulses = max(len(schedule.starts(qubit)) for qubit in range(3))
        if shots * bins > _BINS_IN_A_LIST or shots > _SHOTS_IN_A_LIST or pulses > _PULSES_IN_A_LIST:
            return 0
        pieces = 0 if schedule.readout is None else lines.readout_pieces
        return _RESULTS // (shots * (bins + pieces))

    def _check(self, lines: ShfqcLines) -> None:
        super()._check(lines)
        rate = CLOCK.rate
        length = round(lines.bin * CLOCK.rate)
        gap = on_grid("the bins' gap", lines.bin_gap, rate, CLOCK.step)
        if not _SHORTEST_BIN + gap <= length <= _LONGEST_BIN:
            raise LimitError(
                f"a bin of {lines.bin * 1e9:g} ns is beyond the limits of "
                f"{_SHORTEST_BIN / rate * 1e9:g} ns, plus its gap, and "
                f"{_LONGEST_BIN / rate * 1e9:g} ns"
            )
        on_grid("the acquisition's delay", lines.acquisition_delay, rate, _DELAY_STEP)
        on_grid("the tones' lead", lines.tone_lead, rate, CLOCK.step)
        # Each drive has an output to itself, whereas the readout's tones share the analyser's.
        peaks = [
            Peak(qubit, f"qubit{qubit}", abs(drive.amplitude) * abs(drive.shape(rate)).max())
            for qubit, drive in enumerate(lines.drives, 1)
        ]
        analysed_oscillators = {lines.tone12.oscillator, lines.tone23.oscillator}
        if lines.readout:
            analysed_oscillators.add(lines.readout.oscillator)
            on_grid("the readout's duration, in whole bins", lines.readout.duration, rate, length)
            if lines.readout_pieces > program.MOST_READOUT_PIECES:
                raise LimitError(
                    f"the readout lasts {lines.readout_pieces} bins, over the limit of "
                    f"{program.MOST_READOUT_PIECES}"
                )
            for qubit, tone in enumerate(lines.readout.tones, 1):
                peaks.append(Peak(_ANALYSER_OUTPUT, f"readout{qubit}", abs(tone.amplitude)))
        require_headroom(peaks)
        if len(analysed_oscillators) > 1:
            raise LimitError("the tones and the readout must all have the analyser's oscillator")
        _check_generators(lines)

    def _play(self, lines: ShfqcLines, job: Job) -> tuple[Complexes, Complexes | None]:
        self._ensure_session(lines)
        experiment = self._compile(lines, job)
        try:
            results = self._session.run(experiment)
            if results.execution_errors:
                raise AcquisitionError(f"{self.name} reports {results.execution_errors[0][-1]}")
            return program.means(results, lines, job)
        except BaseException as error:
            self._silence(error)
            raise

    def _ensure_session(self, lines: ShfqcLines) -> None:
        """Connect, unless there is already a session in which each line has its present channel."""
        channels = {name: port.channel for name, (port, _) in lines.generators.items()}
        if self._session is not None and channels == self._channels:
            return
        if self._session is not None:
            self._session.disconnect()
        self._session = None
        self._compiled = None
        setup = program.device_setup(self._laboneq, self._device, channels)
        self._session = self._connect(setup)
        self._channels = channels

    def _compile(self, lines: ShfqcLines, job: Job) -> Any:
        """The job as a compiled experiment. Compiling is slow, so the last one is kept."""
        last = self._compiled
        if last is not None and (last.lines, last.job) == (lines, job):
            return last.experiment
        experiment = program.experiment(self._laboneq, self._session.device_setup, lines, job)
        try:
            compiled = self._session.compile(experiment, compiler_settings={"LOG_REPORT": False})
        except extra("laboneq.core.exceptions", "shfqc").LabOneQException as error:
            raise LimitError(f"LabOne Q refuses these shots: {error}") from None
        self._compiled = _Compiled(lines, job, compiled)
        return compiled

    def _silence(self, error: BaseException) -> None:
        """Switch the outputs off after `error`, since a program that was cut short may go on."""
        try:
            with interrupts_deferred():
                signals = program.outputs(self._session.device_setup)
                self._session.disable_outputs(signals=signals)
        except Exception as failure:
            error.add_note(f"the outputs of {self.name} could not be switched off: {failure}")


def _check_generators(lines: ShfqcLines) -> None:
    """Refuse channels, oscillators and ranges that the signal generators cannot have."""
    first_user: dict[int, str] = {}
    oscillators: dict[int, float] = {}
    for name, (port, line) in lines.generators.items():
        other = first_user.setdefault(port.channel, name)
        if other != name:
            raise LimitError(f"{other} and {name} need a channel each, but share {port.channel}")
        pair = port.channel // 2 * 2
        if oscillators.setdefault(pair, line.oscillator) != line.oscillator:
            raise LimitError(f"channels {pair} and {pair + 1} share one oscillator; see {name}")
        if line.oscillator % _CENTRE_STEP:
            raise LimitError(f"the oscillator of {name} is off the grid of 200 MHz")
        if port.range not in _OUTPUT_RANGES:
            raise LimitError(f"the range of {name} must be -30 to 10 dBm, in steps of 5")
