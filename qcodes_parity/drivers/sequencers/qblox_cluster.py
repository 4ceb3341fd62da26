"""Running programs on some of a Qblox cluster's sequencers, and on no others."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import NonNegativeInt, PositiveInt
from qcodes.instrument import Instrument

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.config import Settings
from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.sequencers.lines import LimitError, Line
from qcodes_parity.errors import AcquisitionError

_POLL = 0.002
_PATIENCE = 5.0


class Port(Settings):
    slot: PositiveInt
    sequencer: NonNegativeInt
    output: NonNegativeInt = 0


class ReadoutPort(Settings):
    slot: PositiveInt
    sequencers: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt]


@dataclass(frozen=True)
class Task:
    """One sequencer's share of a job. With `bins`, it integrates so many of that `length`.

    `program` takes the marker that closes the output's switch.
    """

    port: Port
    line: Line
    frequency: float
    program: Callable[[int], str]
    shape: Complexes | None = None
    gain: float = 1.0
    bins: int = 0
    length: int = 0
    is_fetched: bool = True


def run_tasks(cluster: Instrument, tasks: Sequence[Task], seconds: float) -> list[Complexes]:
    """The means that each gives, of those whose bins are fetched. They should take `seconds`."""
    pairs = [(module_of(cluster, task), task) for task in tasks]
    with ExitStack() as endings:
        for module, task in pairs:
            endings.push(_Ending(module, task.port))
            _set_up(module, task)
        for module, task in pairs:
            module.arm_sequencer(task.port.sequencer)
        for module, task in pairs:
            module.start_sequencer(task.port.sequencer)
        deadline = time.monotonic() + 2 * seconds + _PATIENCE
        for module, task in pairs:
            _wait_for(module, task, deadline)
        return [_fetch(module, task) for module, task in pairs if task.bins and task.is_fetched]


def module_of(cluster: Instrument, task: Task) -> Any:
    port = task.port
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


def _set_up(module: Any, task: Task) -> None:
    output = task.port.output
    marker = 0
    if module.is_rf_type:
        path = f"out{output}" if module.is_qcm_type else "out0_in0"
        _put(module, {f"{path}_lo_freq": task.line.oscillator, f"{path}_lo_en": True})
        marker = 1 << output if module.is_qcm_type else 0b10
    shape = np.zeros(0, complex) if task.shape is None else task.shape
    parts = {"I": shape.real, "Q": shape.imag} if len(shape) else {}
    sequence = {
        "program": task.program(marker),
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


def _wait_for(module: Any, task: Task, deadline: float) -> None:
    index = task.port.sequencer
    name = f"sequencer {task.port.sequencer} of slot {task.port.slot}"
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


def _fetch(module: Any, task: Task) -> Complexes:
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

    def __init__(self, module: Any, port: Port) -> None:
        self._module = module
        self._port = port

    def __call__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        module = self._module
        index = self._port.sequencer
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
