"""Writing shots as a LabOne Q experiment, and reading its results as bins.

An SHFQC has six signal *generators*, of which five play the pi pulses and the parity tones. Its
*analyser* integrates what comes back, and plays the final readout. LabOne Q is an optional extra,
so functions here are handed the module `laboneq.simple` as `lq`.

The analyser integrates each time that it is *triggered*, which may not happen too often. Short bins
therefore come two to a trigger: each has an integration unit whose weights are zero in the other.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import Dbm, Seconds, Settings, parse_settings
from qcodes_parity.drivers.sequencers.binning import Job
from qcodes_parity.drivers.sequencers.lines import Drive, Line, LinesWithTones
from qcodes_parity.drivers.sequencers.schedule import Clock
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import AcquisitionError

# The rate and the step are those of LabOne Q's `compiler/common/device_type.py`. It pads a loop to
# whole 40 ns, and cannot compile a padding of 8 ns, so shots are given such a length here.
CLOCK = Clock(rate=2e9, step=16, frame=80)
MOST_READOUT_PIECES = 8  # one in each of the analyser's waveform slots
# In seconds, from the SHFQA's manual on its QA Result tab: readouts repeat at most this often, and
# that includes a hold-off after the integration. The SHFQC has the same analyser.
SHORTEST_TRIGGER_PERIOD = 440e-9
SHORTEST_HOLD_OFF = 20e-9
# The ranges in dBm that LabOne Q knows, from its `sgchannel.py` and `qachannel.py`.
OUTPUT_RANGES = range(-30, 11, 5)
INPUT_RANGES = range(-50, 11, 5)

# The names of our logical signals in LabOne Q, and of their group. The bins and the finals are the
# analyser's inputs for the parity signals and for the final readout. The pieces are its outputs.
_GROUP = "parity"
_DRIVES = ("qubit1", "qubit2", "qubit3")
_TONES = ("tone12", "tone23")
# Two bins of each channel and the three finals take seven of the eight integration units.
_MOST_BINS_IN_A_TRIGGER = 2
_BINS = ("bins12_0", "bins12_1", "bins23_0", "bins23_1")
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
    """The lines, with the analyser's own keys. `ShfqcController` describes those."""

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
    def given_ranges(self) -> dict[str, float]:
        """The analyser's ranges as they were given, by their keys."""
        ranges = {"input_range": self.input_range}
        if self.readout:
            port = parse_settings(_Analyser, self.readout.port, "readout.port")
            ranges["readout.port.range"] = port.range
        return ranges

    @property
    def ranges(self) -> dict[str, int]:
        """The nearest to each of `given_ranges` that the analyser has."""
        nearest = {}
        for key, given in self.given_ranges.items():
            offered = INPUT_RANGES if key == "input_range" else OUTPUT_RANGES
            nearest[key] = offered[int(abs(np.array(offered) - given).argmin())]
        return nearest

    @property
    def full_scale_rms(self) -> float:
        """The input's full scale in volts rms: 1 mW in 50 ohm has a mean square of 0.05 V**2."""
        return float(np.sqrt(0.05 * 10 ** (self.ranges["input_range"] / 10)))

    @property
    def readout_bins(self) -> int:
        """How many bins the final readout lasts."""
        return round(self.readout.duration / self.bin) if self.readout else 0

    @property
    def bins_in_a_trigger(self) -> int:
        """Two if a bin is too short for a trigger of its own, and the readout allows it; else one.

        The analyser has only one integration length, so the readout must last whole triggers.
        """
        is_short = self.bin < SHORTEST_TRIGGER_PERIOD * (1 - 1e-9)
        can_pair = self.readout_bins % _MOST_BINS_IN_A_TRIGGER == 0
        return _MOST_BINS_IN_A_TRIGGER if is_short and can_pair else 1

    @property
    def trigger_period(self) -> float:
        """The seconds from one trigger of the analyser to the next."""
        return self.bin * self.bins_in_a_trigger

    @property
    def readout_pieces(self) -> int:
        """How many triggers the final readout lasts."""
        return self.readout_bins // self.bins_in_a_trigger

    def triggers_for(self, bins: int) -> int:
        """How many triggers a record takes. A bin that is left over comes before its start."""
        return math.ceil(bins / self.bins_in_a_trigger)

    def spare_bins(self, bins: int) -> int:
        """How many bins are integrated before a record of so many bins, and then dropped."""
        return -bins % self.bins_in_a_trigger


def bin_signals(channel: str, bins_in_a_trigger: int) -> list[str]:
    """For the parity channel "12" or "23", the signal of each bin of a trigger."""
    return [f"bins{channel}_{index}" for index in range(bins_in_a_trigger)]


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

    The integration weights start at phase zero at each trigger, while a tone's phase runs on. So
    each bin is turned back by the phase that its tone has gained by then.

    A result is taken to be a sum over samples, in volts rms, as Zurich's own sweeper and PycQED
    take it. If that is wrong, all means are off by one factor, which a calibration absorbs.
    """
    schedule = job.schedule
    centre = lines.tone12.oscillator
    shots = len(schedule.pulses)
    full_sum = (lines.trigger_period - lines.bin_gap) * CLOCK.rate * lines.full_scale_rms

    def acquired(handle: str, *shape: int) -> Complexes:
        data = np.asarray(results.get_data(handle))
        if data.size != job.repetitions * np.prod(shape) or not np.isfinite(data).all():
            raise AcquisitionError(f"the SHFQC did not give all of the results of {handle}")
        return data.reshape(job.repetitions, *shape) / full_sum

    # A parity tone's phase is reset at the start of each repetition of the list.
    record_starts = (np.arange(shots)[:, None] * schedule.period + schedule.trigger) / CLOCK.rate
    spare_bins = lines.spare_bins(job.bins)
    triggers = np.arange(lines.triggers_for(job.bins)) * lines.trigger_period
    triggers = record_starts - spare_bins * lines.bin + triggers
    channels = []
    for channel, tone in zip(CHANNELS, job.tones, strict=True):
        handles = bin_signals(channel, lines.bins_in_a_trigger)
        bins = np.stack([acquired(handle, *triggers.shape) for handle in handles], axis=-1)
        bins *= lines.bins_in_a_trigger * _turned(centre - tone.frequency, triggers)[..., None]
        channels.append(bins.reshape(job.repetitions, shots, -1)[..., spare_bins:])
    signal = np.stack(channels, axis=-1)
    if schedule.readout is None or lines.readout is None:
        return signal, None

    piece_starts = np.arange(lines.readout_pieces) * lines.trigger_period
    finals = []
    for handle, final_tone in zip(_finals(lines), lines.readout.tones, strict=True):
        pieces = acquired(handle, shots, len(piece_starts))
        turned_back = pieces * _turned(centre - final_tone.frequency, piece_starts)
        finals.append(turned_back.mean(axis=-1))
    return signal, np.stack(finals, axis=-1)


def _finals(lines: ShfqcLines) -> tuple[str, ...]:
    """The analyser's input for each tone of the final readout."""
    return _FINALS[: len(lines.readout.tones)] if lines.readout else ()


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
    demodulated = {
        name: frequency
        for channel, frequency in zip(CHANNELS, tone_frequencies, strict=True)
        for name in bin_signals(channel, lines.bins_in_a_trigger)
    }
    if job.schedule.readout is not None and lines.readout:
        for name, tone in zip(_finals(lines), lines.readout.tones, strict=True):
            demodulated[name] = tone.frequency
        output_range = lines.ranges["readout.port.range"]
        for name in _PIECES[: lines.readout_pieces]:
            # The samples of a piece already hold all the tones, so it is not modulated.
            calibrations[name] = signal(name, centre, centre, software, range=output_range)

    listening = {"range": lines.ranges["input_range"], "port_delay": lines.acquisition_delay}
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
        self._lengths = [len(drive.shape(CLOCK.rate)) for drive in lines.drives]
        # For each qubit, its pulse in each shot.
        self._pulses = [
            [self._pi_pulse(drive, drive.frequency, drive.amplitude, f"pi{qubit}")]
            * len(job.schedule.pulses)
            for qubit, drive in enumerate(lines.drives, 1)
        ]
        sweep = job.schedule.sweep
        if sweep is not None:
            self._pulses[sweep.qubit - 1] = [
                self._pi_pulse(lines.drives[sweep.qubit - 1], *tuning, f"swept{index}")
                for index, tuning in enumerate(sweep.tunings)
            ]

        # The bins of a trigger follow each other at once and are equally long, so that they are
        # equally noisy. The gap comes after the last of them.
        integrated = round((lines.trigger_period - lines.bin_gap) * CLOCK.rate)
        self._kernel = lq.pulse_library.const(uid="weights", length=integrated / CLOCK.rate)
        bin_of_sample = np.arange(integrated) * lines.bins_in_a_trigger // integrated
        self._bin_kernels = {
            name: lq.pulse_library.sampled_pulse((bin_of_sample == index) + 0j, uid=name)
            for channel in CHANNELS
            for index, name in enumerate(bin_signals(channel, lines.bins_in_a_trigger))
        }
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
        lines = self._lines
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
                        self._add_pulses(index, starts)
            for name, tone in self._tones.items():
                with built.section(uid=f"{name}_sounds"):
                    built.delay(name, schedule.trigger / CLOCK.rate - lines.tone_lead)
                    built.play(name, tone)
            spare_samples = round(lines.spare_bins(self._job.bins) * lines.bin * CLOCK.rate)
            self._wait("reset", schedule.trigger - spare_samples)
            triggers = sweep("trigger", np.arange(lines.triggers_for(self._job.bins)))
            with (
                built.sweep(uid="record", parameter=triggers),
                built.section(uid="one_trigger", length=lines.trigger_period),
            ):
                for name, kernel in self._bin_kernels.items():
                    built.acquire(name, name, kernel=kernel)
            if schedule.readout is not None:
                self._add_readout(schedule.readout - schedule.trigger - schedule.record)

    def _pi_pulse(self, drive: Drive, frequency: float, amplitude: float, uid: str) -> Any:
        """A pulse with this tuning, on a generator that modulates at the drive's own frequency."""
        envelope = amplitude * drive.shape(CLOCK.rate)
        times = np.arange(len(envelope)) / CLOCK.rate
        shape = envelope * _turned(frequency - drive.frequency, times)
        # LabOne Q's samples multiply exp(-2 pi i f t), so ours are conjugated.
        return self._lq.pulse_library.sampled_pulse(shape.conj(), uid=uid)

    def _add_pulses(self, shot: int, starts: tuple[tuple[int, ...], ...]) -> None:
        """Play the pi pulses of one shot. `starts` gives, for each qubit, their first samples."""
        for name, pulses, length, qubit_starts in zip(
            _DRIVES, self._pulses, self._lengths, starts, strict=True
        ):
            now = 0
            for start in qubit_starts:
                if start > now:
                    self._built.delay(name, (start - now) / CLOCK.rate)
                self._built.play(name, pulses[shot])
                now = start + length
        if not any(starts):  # a shot with no pulse gets a short wait, so its case is not empty
            self._built.delay(_DRIVES[0], CLOCK.step / CLOCK.rate)

    def _add_readout(self, gap: int) -> None:
        """Play and integrate the final readout piece by piece, `gap` samples after the record."""
        before = self._wait("gap", gap)
        for index, piece in enumerate(self._pieces):
            with self._built.section(
                uid=f"readout{index}", length=self._lines.trigger_period, play_after=before
            ):
                self._built.play(_PIECES[index], piece)
                for name in _finals(self._lines):
                    self._built.acquire(name, name, kernel=self._kernel)

    def _wait(self, uid: str, samples: int) -> str:
        """Keep the analyser idle for so many samples, and return the name of that section."""
        with self._built.section(uid=uid, length=samples / CLOCK.rate):
            self._built.reserve(_BINS[0])
        return uid
