"""Writing shots as a LabOne Q experiment, and reading its results as bins.

An SHFQC has six signal *generators*, of which five play the pi pulses and the parity tones. Its
*analyser* integrates what comes back, and plays the final readout. LabOne Q is an optional extra,
so functions here are handed the module `laboneq.simple` as `lq`.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import Dbm, Seconds, Settings, parse_settings
from qcodes_parity.drivers.sequencers.binning import Job
from qcodes_parity.drivers.sequencers.lines import Line, LinesWithTones
from qcodes_parity.drivers.sequencers.schedule import Clock
from qcodes_parity.errors import AcquisitionError

# The rate and the step are those of LabOne Q's `compiler/common/device_type.py`. It pads a loop to
# whole 40 ns, and cannot compile a padding of 8 ns, so shots are given such a length here.
CLOCK = Clock(rate=2e9, step=16, frame=80)
MOST_READOUT_PIECES = 8  # one in each of the analyser's waveform slots

# The names of our logical signals in LabOne Q, and of their group. The bins and the finals are the
# analyser's inputs for the parity signals and for the final readout. The pieces are its outputs.
_GROUP = "parity"
_DRIVES = ("qubit1", "qubit2", "qubit3")
_TONES = ("tone12", "tone23")
_BINS = ("bins12", "bins23")
_FINALS = ("final1", "final2", "final3")
_PIECES = tuple(f"piece{index}" for index in range(MOST_READOUT_PIECES))


class Generator(Settings):
    """The port of a line that a signal generator plays. `range` is its full scale in dBm."""

    channel: Annotated[int, Field(ge=0, le=5)]
    range: Dbm = 0.0


class _ToneGenerator(Settings):
    """A parity tone's port has no `range`, since the tone's `full_scale` gives that."""

    channel: int


class _Analyser(Settings):
    """The port of the final readout. `range` is the full scale of the analyser's output, in dBm."""

    range: Dbm = 0.0


class ShfqcLines(LinesWithTones):
    """The lines, with the analyser's qubit_starts keys. `ShfqcController` describes those."""

    bin_gap: Seconds
    input_range: Dbm

    @property
    def generators(self) -> dict[str, tuple[Generator, Line]]:
        """By name, each line that a signal generator plays, with its port."""
        found = {}
        for name in (*_DRIVES, *_TONES):
            line = getattr(self, name)
            port = line.port
            if name in _TONES:
                channel = parse_settings(_ToneGenerator, port, f"{name}.port").channel
                port = {"channel": channel, "range": line.full_scale}
            found[name] = (parse_settings(Generator, port, f"{name}.port"), line)
        return found

    @property
    def readout_pieces(self) -> int:
        """How many bins the final readout lasts. The analyser has only one integration length."""
        return round(self.readout.duration / self.bin) if self.readout else 0


@dataclass(frozen=True)
class Device:
    """Where to find the instrument: `host` and `port` are those of the LabOne data server."""

    serial: str
    host: str
    port: int
    options: str


def device_setup(lq: Any, device: Device, channels: dict[str, int]) -> Any:
    """LabOne Q's `DeviceSetup`, given the generator's channel for each drive and each tone."""
    setup = lq.DeviceSetup(_GROUP)
    setup.add_dataserver(device.host, str(device.port))
    setup.add_instruments(lq.SHFQC(uid="qc", address=device.serial, device_options=device.options))
    ports = {name: f"SGCHANNELS/{channel}/OUTPUT" for name, channel in channels.items()}
    ports |= dict.fromkeys((*_BINS, *_FINALS), "QACHANNELS/0/INPUT")
    ports |= dict.fromkeys(_PIECES, "QACHANNELS/0/OUTPUT")
    for name, port in ports.items():
        setup.add_connections("qc", lq.create_connection(to_signal=f"{_GROUP}/{name}", ports=port))
    return setup


def outputs(setup: Any) -> list[Any]:
    """One logical signal for each physical output that is used."""
    signals = setup.logical_signal_groups[_GROUP].logical_signals
    return [signals[name] for name in (*_DRIVES, *_TONES, _PIECES[0])]


def experiment(lq: Any, setup: Any, lines: ShfqcLines, job: Job) -> Any:
    """The job as LabOne Q's `Experiment`, ready to be compiled."""
    calibrations = _calibrations(lq, lines, job)
    logical_signals = setup.logical_signal_groups[_GROUP].logical_signals
    signals = [lq.ExperimentSignal(name, map_to=logical_signals[name]) for name in calibrations]
    built = lq.Experiment(signals=signals)
    built.set_calibration(lq.Calibration(calibrations))
    writer = _ShotWriter(lq, built, lines, job)
    with built.acquire_loop_rt(
        count=job.repetitions,
        averaging_mode=lq.AveragingMode.SINGLE_SHOT,
        acquisition_type=lq.AcquisitionType.INTEGRATION,
        reset_oscillator_phase=True,
    ):
        writer.add_shots()
    return built


def means(results: Any, lines: ShfqcLines, job: Job) -> tuple[Complexes, Complexes | None]:
    """The mean I + iQ of each bin and of any final readout, as `BinningController._play` has them.

    The integration weights start at phase zero in each bin, while a tone's phase runs on. So each
    bin is turned back by the phase that its tone has gained by then.
    """
    schedule = job.schedule
    centre = lines.tone12.oscillator
    shots = len(schedule.pulses)
    integrated_samples = (lines.bin - lines.bin_gap) * CLOCK.rate

    def acquired(handle: str, *shape: int) -> Complexes:
        data = np.asarray(results.get_data(handle))
        if data.size != job.repetitions * np.prod(shape) or not np.isfinite(data).all():
            raise AcquisitionError(f"the SHFQC did not give all of the results of {handle}")
        return data.reshape(job.repetitions, *shape) / integrated_samples

    # A parity tone's phase is reset at the start of each repetition of the list.
    triggers = np.arange(shots)[:, None] * schedule.period + schedule.trigger
    bin_starts = triggers / CLOCK.rate + np.arange(job.bins) * lines.bin
    channels = [
        acquired(handle, shots, job.bins) * _turned(centre - tone.frequency, bin_starts)
        for handle, tone in zip(_BINS, job.tones, strict=True)
    ]
    signal = np.stack(channels, axis=-1)
    if schedule.readout is None or lines.readout is None:
        return signal, None

    piece_starts = np.arange(lines.readout_pieces) * lines.bin
    finals = []
    for handle, tone in zip(_FINALS, lines.readout.tones, strict=True):
        pieces = acquired(handle, shots, len(piece_starts))
        finals.append(np.mean(pieces * _turned(centre - tone.frequency, piece_starts), axis=-1))
    return signal, np.stack(finals, axis=-1)


def _turned(frequency: float, times: np.ndarray) -> Complexes:
    return np.exp(2j * np.pi * frequency * times)


def _calibrations(lq: Any, lines: ShfqcLines, job: Job) -> dict[str, Any]:
    """By name, each signal's frequencies and range, which LabOne Q calls its calibration."""

    def signal(name: str, centre: float, frequency: float, kind: Any, **more: Any) -> Any:
        return lq.SignalCalibration(
            oscillator=lq.Oscillator(f"{name}_if", frequency - centre, modulation_type=kind),
            local_oscillator=lq.Oscillator(f"lo_{centre:.0f}", centre),
            **more,
        )

    hardware = lq.ModulationType.HARDWARE
    software = lq.ModulationType.SOFTWARE
    calibrations = {}

    tone_frequencies = [tone.frequency for tone in job.tones]
    played = [drive.frequency for drive in lines.drives] + tone_frequencies
    for (name, (port, line)), frequency in zip(lines.generators.items(), played, strict=True):
        calibrations[name] = signal(name, line.oscillator, frequency, hardware, range=port.range)

    centre = lines.tone12.oscillator
    demodulated = dict(zip(_BINS, tone_frequencies, strict=True))
    if job.schedule.readout is not None and lines.readout:
        for name, tone in zip(_FINALS, lines.readout.tones, strict=True):
            demodulated[name] = tone.frequency
        output_range = parse_settings(_Analyser, lines.readout.port, "readout.port").range
        for name in _PIECES[: lines.readout_pieces]:
            # The samples of a piece already hold all three tones, so it is not modulated.
            calibrations[name] = signal(name, centre, centre, software, range=output_range)

    listening = {"range": lines.input_range, "port_delay": lines.acquisition_delay}
    for name, frequency in demodulated.items():
        calibrations[name] = signal(name, centre, frequency, software, **listening)
    return calibrations


class _ShotWriter:
    """Adds the sections of a job's list of shots to the experiment `built`."""

    def __init__(self, lq: Any, built: Any, lines: ShfqcLines, job: Job) -> None:
        self._lq = lq
        self._built = built
        self._lines = lines
        self._job = job
        self._shapes = [drive.amplitude * drive.shape(CLOCK.rate) for drive in lines.drives]
        # LabOne Q's samples multiply exp(-2 pi i f t), so ours are conjugated.
        self._pulses = [
            lq.pulse_library.sampled_pulse(shape.conj(), uid=f"pi{qubit}")
            for qubit, shape in enumerate(self._shapes, 1)
        ]
        self._kernel = lq.pulse_library.const(uid="weights", length=lines.bin - lines.bin_gap)
        sounding = lines.tone_lead + job.schedule.record / CLOCK.rate
        self._tones = {
            name: lq.pulse_library.const(name, sounding, tone.amplitude, can_compress=True)
            for name, tone in zip(_TONES, job.tones, strict=True)
            if tone.amplitude
        }
        self._pieces = []
        readout = lines.readout
        if job.schedule.readout is not None and readout:
            times = np.arange(round(readout.duration * CLOCK.rate)) / CLOCK.rate
            wave = sum(
                tone.amplitude * _turned(tone.frequency - readout.oscillator, times)
                for tone in readout.tones
            )
            self._pieces = [
                lq.pulse_library.sampled_pulse(piece.conj(), uid=f"readout{index}")
                for index, piece in enumerate(np.split(np.asarray(wave), lines.readout_pieces))
            ]

    def add_shots(self) -> None:
        """Write the list as a sweep, in which only the pi pulses differ from step to step."""
        built = self._built
        schedule = self._job.schedule
        sweep = self._lq.SweepParameter
        shot = sweep("shot", np.arange(len(schedule.pulses)))
        with (
            built.sweep(uid="shots", parameter=shot),
            built.section(uid="one_shot", length=schedule.period / CLOCK.rate),
        ):
            with built.match(uid="pulses", sweep_parameter=shot):
                for index, starts in enumerate(schedule.pulses):
                    with built.case(index, uid=f"pulses{index}"):
                        self._add_pulses(starts)
            for name, tone in self._tones.items():
                with built.section(uid=f"{name}_sounds"):
                    built.delay(name, schedule.trigger / CLOCK.rate - self._lines.tone_lead)
                    built.play(name, tone)
            self._wait("reset", schedule.trigger)
            with (
                built.sweep(uid="record", parameter=sweep("bin", np.arange(self._job.bins))),
                built.section(uid="one_bin", length=self._lines.bin),
            ):
                for name in _BINS:
                    built.acquire(name, name, kernel=self._kernel)
            if schedule.readout is not None:
                self._add_readout(schedule.readout - schedule.trigger - schedule.record)

    def _add_pulses(self, starts: tuple[tuple[int, ...], ...]) -> None:
        """Play the pi pulses of one shot. `starts` gives, for each qubit, their first samples."""
        for name, pulse, shape, qubit_starts in zip(
            _DRIVES, self._pulses, self._shapes, starts, strict=True
        ):
            now = 0
            for start in qubit_starts:
                if start > now:
                    self._built.delay(name, (start - now) / CLOCK.rate)
                self._built.play(name, pulse)
                now = start + len(shape)
        if not any(starts):  # a shot with no pulse gets a short wait, so its case is not empty
            self._built.delay(_DRIVES[0], CLOCK.step / CLOCK.rate)

    def _add_readout(self, gap: int) -> None:
        """Play and integrate the final readout piece by piece, `gap` samples after the record."""
        before = self._wait("gap", gap)
        for index, piece in enumerate(self._pieces):
            with self._built.section(
                uid=f"readout{index}", length=self._lines.bin, play_after=before
            ):
                self._built.play(_PIECES[index], piece)
                for name in _FINALS:
                    self._built.acquire(name, name, kernel=self._kernel)

    def _wait(self, uid: str, samples: int) -> str:
        """Keep the analyser idle for so many samples, and return the name of that section."""
        with self._built.section(uid=uid, length=samples / CLOCK.rate):
            self._built.reserve(_BINS[0])
        return uid
