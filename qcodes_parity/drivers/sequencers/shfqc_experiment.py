"""Shots as a LabOne Q experiment, and its results as bins. `lq` is `laboneq.simple`."""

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

# LabOne Q pads a loop to whole 40 ns, and cannot compile a padding of 8 ns.
CLOCK = Clock(2e9, 16, frame=80)
MOST_READOUT_PIECES = 8  # one in each of the analyser's waveform slots

_GROUP = "parity"
_DRIVES = ("qubit1", "qubit2", "qubit3")
_TONES = ("tone12", "tone23")
_BINS = ("bins12", "bins23")
_FINALS = ("final1", "final2", "final3")
_PIECES = tuple(f"piece{k}" for k in range(MOST_READOUT_PIECES))


class Generator(Settings):
    channel: Annotated[int, Field(ge=0, le=5)]
    range: Dbm = 0.0


class _ToneGenerator(Settings):
    channel: int


class _Analyser(Settings):
    range: Dbm = 0.0


class ShfqcLines(LinesWithTones):
    bin_gap: Seconds
    input_range: Dbm

    @property
    def generators(self) -> dict[str, tuple[Generator, Line]]:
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
        """The analyser has one length for all integrations, so the readout is made of bins too."""
        return round(self.readout.duration / self.bin) if self.readout else 0


@dataclass(frozen=True)
class Device:
    serial: str
    host: str
    port: int
    options: str


def device_setup(lq: Any, device: Device, channels: dict[str, int]) -> Any:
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
    signals = setup.logical_signal_groups[_GROUP].logical_signals
    return [signals[name] for name in (*_DRIVES, *_TONES, _PIECES[0])]


def experiment(lq: Any, setup: Any, lines: ShfqcLines, job: Job) -> Any:
    calibrations = _calibrations(lq, lines, job)
    known = setup.logical_signal_groups[_GROUP]
    signals = [lq.ExperimentSignal(n, map_to=known.logical_signals[n]) for n in calibrations]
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
    """The weights start afresh in each bin while a tone runs on, so each bin is turned back."""
    schedule = job.schedule
    centre = lines.tone12.oscillator
    shots = len(schedule.pulses)
    samples = (lines.bin - lines.bin_gap) * CLOCK.rate

    def acquired(handle: str, *shape: int) -> Complexes:
        data = np.asarray(results.get_data(handle))
        if data.size != job.repetitions * np.prod(shape) or not np.isfinite(data).all():
            raise AcquisitionError(f"the SHFQC did not give all of the results of {handle}")
        return data.reshape(job.repetitions, *shape) / samples

    triggers = np.arange(shots)[:, None] * schedule.period + schedule.trigger
    times = triggers / CLOCK.rate + np.arange(job.bins) * lines.bin
    channels = [
        acquired(handle, shots, job.bins) * _turned(centre - frequency, times)
        for handle, (frequency, _) in zip(_BINS, job.tones, strict=True)
    ]
    if schedule.readout is None or lines.readout is None:
        return np.stack(channels, axis=-1), None
    times = np.arange(lines.readout_pieces) * lines.bin
    finals = [
        np.mean(acquired(handle, shots, len(times)) * _turned(centre - tone.frequency, times), -1)
        for handle, tone in zip(_FINALS, lines.readout.tones, strict=True)
    ]
    return np.stack(channels, axis=-1), np.stack(finals, axis=-1)


def _turned(frequency: float, times: np.ndarray) -> Complexes:
    return np.exp(2j * np.pi * frequency * times)


def _calibrations(lq: Any, lines: ShfqcLines, job: Job) -> dict[str, Any]:
    def signal(name: str, centre: float, frequency: float, kind: Any, **more: Any) -> Any:
        return lq.SignalCalibration(
            oscillator=lq.Oscillator(f"{name}_if", frequency - centre, modulation_type=kind),
            local_oscillator=lq.Oscillator(f"lo_{centre:.0f}", centre),
            **more,
        )

    hardware = lq.ModulationType.HARDWARE
    software = lq.ModulationType.SOFTWARE
    played = [*(drive.frequency for drive in lines.drives), *(tone[0] for tone in job.tones)]
    found = {
        name: signal(name, line.oscillator, frequency, hardware, range=port.range)
        for (name, (port, line)), frequency in zip(lines.generators.items(), played, strict=True)
    }
    centre, heard = lines.tone12.oscillator, dict(zip(_BINS, played[3:], strict=True))
    if job.schedule.readout is not None and lines.readout:
        heard |= {n: tone.frequency for n, tone in zip(_FINALS, lines.readout.tones, strict=True)}
        power = parse_settings(_Analyser, lines.readout.port, "readout.port").range
        for name in _PIECES[: lines.readout_pieces]:
            found[name] = signal(name, centre, centre, software, range=power)
    listening = {"range": lines.input_range, "port_delay": lines.acquisition_delay}
    return found | {n: signal(n, centre, f, software, **listening) for n, f in heard.items()}


class _ShotWriter:
    def __init__(self, lq: Any, built: Any, lines: ShfqcLines, job: Job) -> None:
        self._lq = lq
        self._built = built
        self._lines = lines
        self._job = job
        # LabOne Q's samples multiply exp(-2 pi i f t), so ours are conjugated.
        self._shapes = [drive.amplitude * drive.shape(CLOCK.rate) for drive in lines.drives]
        self._pulses = [
            lq.pulse_library.sampled_pulse(shape.conj(), uid=f"pi{q}")
            for q, shape in enumerate(self._shapes, 1)
        ]
        self._kernel = lq.pulse_library.const(uid="weights", length=lines.bin - lines.bin_gap)
        sounding = lines.tone_lead + job.schedule.record / CLOCK.rate
        self._tones = {
            name: lq.pulse_library.const(name, sounding, amplitude, can_compress=True)
            for name, (_, amplitude) in zip(_TONES, job.tones, strict=True)
            if amplitude
        }
        self._pieces = []
        if job.schedule.readout is not None and (line := lines.readout):
            times = np.arange(round(line.duration * CLOCK.rate)) / CLOCK.rate
            wave = sum(
                t.amplitude * _turned(t.frequency - line.oscillator, times) for t in line.tones
            )
            self._pieces = [
                lq.pulse_library.sampled_pulse(piece.conj(), uid=f"readout{k}")
                for k, piece in enumerate(np.split(np.asarray(wave), lines.readout_pieces))
            ]

    def add_shots(self) -> None:
        """The list is a sweep, in which only the pi pulses differ from step to step."""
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
        for name, pulse, shape, own in zip(
            _DRIVES, self._pulses, self._shapes, starts, strict=True
        ):
            now = 0
            for start in own:
                if start > now:
                    self._built.delay(name, (start - now) / CLOCK.rate)
                self._built.play(name, pulse)
                now = start + len(shape)
        if not any(starts):
            self._built.delay(_DRIVES[0], CLOCK.step / CLOCK.rate)

    def _add_readout(self, gap: int) -> None:
        before = self._wait("gap", gap)
        for k, piece in enumerate(self._pieces):
            with self._built.section(uid=f"readout{k}", length=self._lines.bin, play_after=before):
                self._built.play(_PIECES[k], piece)
                for name in _FINALS:
                    self._built.acquire(name, name, kernel=self._kernel)

    def _wait(self, uid: str, samples: int) -> str:
        with self._built.section(uid=uid, length=samples / CLOCK.rate):
            self._built.reserve(_BINS[0])
        return uid
