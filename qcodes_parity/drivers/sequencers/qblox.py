"""A Qblox cluster as sequencer, digitizer and pumps, through `qblox-instruments`."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from pydantic import NonNegativeInt, PositiveInt
from qcodes.instrument import Instrument, InstrumentBaseKWArgs

from qcodes_parity._config import Settings, parse_settings
from qcodes_parity._interrupts import interrupts_deferred
from qcodes_parity._validation import whole
from qcodes_parity.demodulation import Complexes
from qcodes_parity.drivers.binding import resolve
from qcodes_parity.drivers.sequencers import q1asm
from qcodes_parity.drivers.sequencers.binning import BinningController, Job
from qcodes_parity.drivers.sequencers.lines import (
    LimitError,
    Line,
    LinesWithTones,
    on_grid,
    require_headroom,
)
from qcodes_parity.drivers.sequencers.schedule import Clock, Schedule
from qcodes_parity.errors import AcquisitionError

SHORTEST_BIN = 300
_LONGEST_BIN = (1 << 24) - 4
_INSTRUCTIONS = 12_288  # of a QRM; a QCM has more
_WAVEFORM_SAMPLES = 16_384
_POLL, _PATIENCE = 0.002, 5.0
_BASEBAND_INPUT_VOLTS = 0.5


class _Port(Settings):
    slot: PositiveInt
    sequencer: NonNegativeInt
    output: NonNegativeInt = 0


class _ReadoutPort(Settings):
    slot: PositiveInt
    sequencers: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt]


@dataclass(frozen=True)
class _Task:
    """One sequencer's share of a job. With `bins`, it integrates so many of that `length`."""

    port: _Port
    line: Line
    frequency: float
    events: list[q1asm.Event]
    period: int
    rounds: int
    shape: Complexes | None = None
    gain: float = 1.0
    bins: int = 0
    length: int = 0


class QbloxController(BinningController[LinesWithTones]):
    """A Qblox cluster in the roles of `sequencer` and `digitizer`, and of both pumps.

    It uses only the sequencers that its ports name, and sets nothing until shots are played. Any
    number may be a QCoDeS parameter, or the name of one. docs/controllers.md lists the keys.

    Args:
        name: The instrument's name.
        cluster: Your `qblox_instruments.Cluster`, or its name.
        qubit1: Its pi pulse, and a `port` of `slot`, `sequencer` and `output`; `qubit2` and
            `qubit3` likewise.
        tone12: The parity tone, on a sequencer of a QRM or QRM-RF; `tone23` likewise.
        readout: The final readout, with a `port` of `slot` and three `sequencers`.
        bin: One sample of a record; 300 ns or more, in steps of 4 ns.
        acquisition_delay: From an output to the input, through the fridge.
        tone_lead: For how long the parity tones sound before each record.
        max_bins: How many one module can store.
        reset_time: The wait between shots.

    Raises:
        ValueError: If a key is unknown, or the cluster cannot do what is asked.
    """

    _clock, _reach = Clock(1e9, 4), 500e6

    def __init__(
        self,
        name: str,
        *,
        cluster: Instrument | str,
        qubit1: Mapping[str, Any],
        qubit2: Mapping[str, Any],
        qubit3: Mapping[str, Any],
        tone12: Mapping[str, Any],
        tone23: Mapping[str, Any],
        readout: Mapping[str, Any] | None = None,
        bin: Any = "300 ns",
        acquisition_delay: Any = 0.0,
        tone_lead: Any = "10 us",
        max_bins: int = 3_000_000,
        reset_time: float | str = 250e-6,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        given = {"qubit1": qubit1, "qubit2": qubit2, "qubit3": qubit3, "readout": readout}
        given |= {"tone12": tone12, "tone23": tone23, "tone_lead": tone_lead, "bin": bin}
        given["acquisition_delay"] = acquisition_delay
        super().__init__(name, LinesWithTones, given, reset_time, **kwargs)
        self._cluster, self._max_bins = cluster, whole("max_bins", max_bins)
        self._add_tones()

    def _full_scale_volts(self) -> float:
        return _BASEBAND_INPUT_VOLTS  # nominal, since gains and attenuators are the laboratory's

    def _most_bins(self, lines: LinesWithTones) -> int:
        return (self._max_bins - 3) // 2

    def _room(self, lines: LinesWithTones, schedule: Schedule, bins: int) -> int:
        period = schedule.period * len(schedule.pulses)
        for q in range(3):
            events = [q1asm.pulse(start) for start in schedule.starts(q)]
            if q1asm.periodic_program(events, period, 1, 0).count("\n") >= _INSTRUCTIONS:
                return 0
        return self._max_bins // ((2 * bins + 3) * len(schedule.pulses))

    def _check(self, lines: LinesWithTones) -> None:
        super()._check(lines)
        rate, step = self._clock.rate, self._clock.step
        if not SHORTEST_BIN <= round(lines.bin * rate) <= _LONGEST_BIN:
            raise LimitError(
                f"a bin of {lines.bin * 1e9:g} ns is beyond the limits of {SHORTEST_BIN} ns and "
                f"{_LONGEST_BIN / 1e6:.1f} ms; the cluster cannot store shorter ones back to back"
            )
        on_grid("the acquisition's delay", lines.acquisition_delay, rate, step)
        on_grid("the tones' lead", lines.tone_lead, rate, step)
        if lines.readout:
            on_grid("the readout's duration", lines.readout.duration, rate, step)
        for q, drive in enumerate(lines.drives, 1):
            if not q1asm.LEAST_WAIT <= len(drive.shape(rate)) <= _WAVEFORM_SAMPLES // 2:
                raise LimitError(
                    f"the pulse of qubit {q} is beyond the limits of {q1asm.LEAST_WAIT} and "
                    f"{_WAVEFORM_SAMPLES // 2} ns"
                )
        users: dict[tuple[int, int], str] = {}
        oscillators: dict[tuple[int, int], float] = {}
        for what, (port, line) in _ports(lines).items():
            if (other := users.setdefault((port.slot, port.sequencer), what)) != what:
                raise LimitError(f"{other} and {what} need a sequencer each, but share one")
            if oscillators.setdefault((port.slot, port.output), line.oscillator) != line.oscillator:
                raise LimitError(f"{what} shares its output, and must share its oscillator too")
        self._check_tones(lines, (0.0, 0.0))

    def _check_tones(self, lines: LinesWithTones, amplitudes: Sequence[float]) -> None:
        peaks = [abs(d.amplitude) * abs(d.shape(self._clock.rate)).max() for d in lines.drives]
        peaks += amplitudes
        peaks += [abs(tone.amplitude) for tone in lines.readout.tones] if lines.readout else []
        ports = zip(_ports(lines).items(), peaks, strict=True)
        require_headroom([((p.slot, p.output), what, peak) for (what, (p, _)), peak in ports])

    def _play(self, lines: LinesWithTones, job: Job) -> tuple[Complexes, Complexes | None]:
        tasks = self._tasks(lines, job)
        modules = [self._module(task) for task in tasks]
        with ExitStack() as endings:
            for task, module in zip(tasks, modules, strict=True):
                endings.push(_Ending(module, task.port))
                _set_up(module, task)
            for task, module in zip(tasks, modules, strict=True):
                module.arm_sequencer(task.port.sequencer)
            for task, module in zip(tasks, modules, strict=True):
                module.start_sequencer(task.port.sequencer)
            seconds = job.shots * job.schedule.period / self._clock.rate
            deadline = time.monotonic() + 2 * seconds + _PATIENCE
            for task, module in zip(tasks, modules, strict=True):
                _wait_for(module, task, deadline)
            means = [_fetch(m, task) for task, m in zip(tasks, modules, strict=True) if task.bins]
        shape = (job.repetitions, len(job.schedule.pulses))
        signal = np.stack(means[:2], axis=-1).reshape(*shape, job.bins, 2)
        return signal, np.stack(means[2:], axis=-1).reshape(*shape, 3) if means[2:] else None

    def _tasks(self, lines: LinesWithTones, job: Job) -> list[_Task]:
        schedule, rate, tasks = job.schedule, self._clock.rate, []
        ports = [port for port, _ in _ports(lines).values()]
        for q, drive in enumerate(lines.drives):
            events = [q1asm.pulse(start) for start in schedule.starts(q)]
            period, shape = schedule.period * len(schedule.pulses), drive.shape(rate)
            peak = abs(shape).max() or 1.0
            timing = (events, period, job.repetitions)
            tasks.append(
                _Task(
                    ports[q], drive, drive.frequency, *timing, shape / peak, drive.amplitude * peak
                )
            )
        delay, length = round(lines.acquisition_delay * rate), round(lines.bin * rate)
        first = schedule.trigger + delay
        sounding = (schedule.trigger - round(lines.tone_lead * rate), first + schedule.record)
        for port, tone, (frequency, size) in zip(ports[3:], lines.tones, job.tones, strict=False):
            events = q1asm.tone_and_bins(sounding, size, first, job.bins, length)
            timing, bins = (events, schedule.period, job.shots), job.bins * job.shots
            tasks.append(_Task(port, tone, frequency, *timing, bins=bins, length=length))
        if schedule.readout is not None and (line := lines.readout):
            length = round(line.duration * rate)
            sounding, first = (
                (schedule.readout, schedule.readout + length),
                schedule.readout + delay,
            )
            for port, own in zip(ports[5:], line.tones, strict=True):
                events = q1asm.tone_and_bins(sounding, own.amplitude, first, 1, length)
                timing = (events, schedule.period, job.shots)
                tasks.append(
                    _Task(port, line, own.frequency, *timing, bins=job.shots, length=length)
                )
        return tasks

    def _module(self, task: _Task) -> Any:
        cluster, port = resolve(self._cluster, Instrument), task.port
        module: Any = cluster.submodules.get(f"module{port.slot}")
        if module is None or not module.present():
            raise LimitError(f"{cluster.name} has no module in slot {port.slot}")
        if not (module.is_qrm_type or (module.is_qcm_type and not task.bins)):
            kinds = "QRM or QRM-RF" if task.bins else "QCM or QRM"
            raise LimitError(f"the module in slot {port.slot} must be a {kinds}")
        outputs = 2 if module.is_qcm_type else 1
        if port.sequencer >= len(module.sequencers) or port.output >= outputs:
            raise LimitError(
                f"the module in slot {port.slot} has a limit of {len(module.sequencers)} "
                f"sequencers and {outputs} outputs or IQ pairs, counted from 0"
            )
        return module


def _ports(lines: LinesWithTones) -> dict[str, tuple[_Port, Line]]:
    named = ("qubit1", "qubit2", "qubit3", "tone12", "tone23")
    own = {what: getattr(lines, what) for what in named}
    ports = {w: (parse_settings(_Port, line.port, f"{w}.port"), line) for w, line in own.items()}
    if lines.readout:
        shared = parse_settings(_ReadoutPort, lines.readout.port, "readout.port")
        for q, sequencer in enumerate(shared.sequencers, 1):
            ports[f"readout{q}"] = (_Port(slot=shared.slot, sequencer=sequencer), lines.readout)
    return ports


def _put(owner: Any, settings: Mapping[str, Any]) -> None:
    """Only what differs is sent, since a calibration plays thousands of like programs."""
    for name, value in settings.items():
        if owner.parameters[name].cache.get(get_if_invalid=False) != value:
            owner.parameters[name].set(value)


def _connections(module: Any, output: int | None) -> dict[str, str]:
    count = sum(name.startswith("connect_out") for name in module.sequencers[0].parameters)
    paths = {output: "IQ"} if module.is_rf_type else {}
    if output is not None and not module.is_rf_type:
        paths = {2 * output: "I", 2 * output + 1: "Q"}
    return {f"connect_out{k}": paths.get(k, "off") for k in range(count)}


def _set_up(module: Any, task: _Task) -> None:
    output, marker = task.port.output, 0
    if module.is_rf_type:
        path = f"out{output}" if module.is_qcm_type else "out0_in0"
        _put(module, {f"{path}_lo_freq": task.line.oscillator, f"{path}_lo_en": True})
        marker = 1 << output if module.is_qcm_type else 0b10
    shape = np.zeros(0, complex) if task.shape is None else task.shape
    parts = {"I": shape.real, "Q": shape.imag} if len(shape) else {}
    sequence = {
        "program": q1asm.periodic_program(task.events, task.period, task.rounds, marker),
        "waveforms": {
            n: {"index": k, "data": x.tolist()} for k, (n, x) in enumerate(parts.items())
        },
        "weights": {},
        "acquisitions": {"bins": {"index": 0, "num_bins": task.bins}} if task.bins else {},
    }
    settings: dict[str, Any] = {"sync_en": True, "marker_ovr_en": False, "mod_en_awg": True}
    settings |= {"nco_freq": task.frequency - task.line.oscillator, "nco_phase_offs": 0.0}
    for k in (0, 1):
        settings |= {f"gain_awg_path{k}": task.gain, f"offset_awg_path{k}": 0.0}
        settings[f"cont_mode_en_awg_path{k}"] = False
    settings |= _connections(module, output)
    if task.bins:
        inputs = {"connect_acq_I": "in0", "connect_acq_Q": "in1"}
        settings |= {"connect_acq": "in0"} if module.is_rf_type else inputs
        settings |= {"demod_en_acq": True, "integration_length_acq": task.length}
    _put(module.sequencers[task.port.sequencer], {**settings, "sequence": sequence})
    if task.bins:  # or the new results would be averaged with the last
        module.delete_acquisition_data(task.port.sequencer, all=True)


def _wait_for(module: Any, task: _Task, deadline: float) -> None:
    index, name = task.port.sequencer, f"sequencer {task.port.sequencer} of slot {task.port.slot}"
    while True:
        status = module.get_sequencer_status(index)
        if status.err_flags:
            raise AcquisitionError(f"{name} reports {', '.join(f.name for f in status.err_flags)}")
        if status.state.name == "STOPPED" and (
            not task.bins or module.get_acquisition_status(index)
        ):
            return
        if time.monotonic() > deadline:
            raise AcquisitionError(
                f"{name} is still {status.state.name}. If another of the cluster's sequencers has "
                "sync_en set and is not started, all wait for it; switch that off"
            )
        time.sleep(_POLL)


def _fetch(module: Any, task: _Task) -> Complexes:
    bins = module.get_acquisitions(task.port.sequencer, as_numpy=True)["bins"]["acquisition"][
        "bins"
    ]
    if len(bins["avg_cnt"]) != task.bins or np.any(bins["avg_cnt"] != 1):
        raise AcquisitionError(
            f"sequencer {task.port.sequencer} of slot {task.port.slot} filled "
            f"{np.count_nonzero(bins['avg_cnt'] == 1)} of its {task.bins} bins just once"
        )
    return (bins["integration"]["path0"] + 1j * bins["integration"]["path1"]) / task.length


class _Ending:
    """Takes a sequencer out of the cluster's party line, and silences one that was cut short."""

    def __init__(self, module: Any, port: _Port) -> None:
        self._module, self._port = module, port

    def __call__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        module, index = self._module, self._port.sequencer
        sequencer = module.sequencers[index]
        if error is None:
            sequencer.sync_en.set(False)
            return
        try:
            with interrupts_deferred():
                module.stop_sequencer(index)
                # A tone that was on stays on when its program is stopped.
                for name, value in (_connections(module, None) | {"sync_en": False}).items():
                    sequencer.parameters[name].set(value)
                sequencer.sequence.cache.set("")
        except Exception as failure:
            error.add_note(f"sequencer {index} of slot {self._port.slot} may sound: {failure}")
