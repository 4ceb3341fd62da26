"""Running programs on some of a Qblox cluster's sequencers, and on no others.

Here a *sequencer* is Qblox's word: one of the processors in a module, each of which plays one
program. A QCM only has outputs, whereas a QRM has an input too.
"""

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

_POLL = 0.002  # seconds between queries of a sequencer's status
# A job may take twice its own length and so many seconds more. A choice: ample for the network's
# delays, and short enough that sequencers which wait for ever are soon reported.
_PATIENCE = 5.0


class Port(Settings):
    """A module's slot, a sequencer in it, and its output: on a baseband module, an IQ pair."""

    slot: PositiveInt
    sequencer: NonNegativeInt
    output: NonNegativeInt = 0


class ReadoutPort(Settings):
    """The final readout takes one sequencer for each qubit, all in the same module."""

    slot: PositiveInt
    sequencers: tuple[NonNegativeInt, NonNegativeInt, NonNegativeInt]


@dataclass(frozen=True)
class Task:
    """One sequencer's share of a job.

    Attributes:
        port: The sequencer and its output.
        line: The line that it plays, which gives the oscillator's frequency.
        frequency: The frequency in Hz that is to reach the chip.
        program: Returns the Q1ASM, given the marker bits that let an RF module's output through.
        shape: The pulse's envelope I + iQ, with a peak of 1; None for a steady tone.
        gain: The amplitude with which `shape` is played.
        bins: The number of bins that it stores; 0 if it does not listen.
        length: The nanoseconds for which each bin integrates.
        is_fetched: Whether the bins are wanted on the computer.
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
    """Run the tasks in step, which should take `seconds`.

    Returns:
        For each task whose bins are fetched, their mean I + iQ as shares of full scale.
    """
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
    """The module in the task's slot. Raises `LimitError` if that cannot do the task."""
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


def _set_changed(part: Any, settings: Mapping[str, Any]) -> None:
    """Set the parameters of a module or a sequencer that differ from their cached values.

    A calibration plays thousands of programs, of which most differ in little.
    """
    for name, value in settings.items():
        if part.parameters[name].cache.get(get_if_invalid=False) != value:
            part.parameters[name].set(value)


def _connections(module: Any, output: int | None) -> dict[str, str]:
    """The settings that connect a sequencer to this output alone, or with None to nothing."""
    count = sum(name.startswith("connect_out") for name in module.sequencers[0].parameters)
    if output is None:
        paths = {}
    elif module.is_rf_type:
        paths = {output: "IQ"}
    else:
        paths = {2 * output: "I", 2 * output + 1: "Q"}
    return {f"connect_out{index}": paths.get(index, "off") for index in range(count)}


def _set_up(module: Any, task: Task) -> None:
    output = task.port.output
    marker = 0
    if module.is_rf_type:
        path = f"out{output}" if module.is_qcm_type else "out0_in0"
        _set_changed(module, {f"{path}_lo_freq": task.line.oscillator, f"{path}_lo_en": True})
        # Marker bits work the outputs' switches: bit 0 or 1 on a QCM-RF, and bit 1 on a QRM-RF.
        marker = 1 << output if module.is_qcm_type else 0b10
    sequence = _sequence(task, marker)
    settings = _sequencer_settings(module, task) | {"sequence": sequence}
    _set_changed(module.sequencers[task.port.sequencer], settings)
    if task.bins:  # or the new results would be averaged with the last
        module.delete_acquisition_data(task.port.sequencer, all=True)


def _sequence(task: Task, marker: int) -> dict[str, Any]:
    """The program with its waveforms and bins, in the form that `qblox-instruments` takes."""
    waveforms = {}
    if task.shape is not None:
        waveforms["I"] = {"index": 0, "data": task.shape.real.tolist()}
        waveforms["Q"] = {"index": 1, "data": task.shape.imag.tolist()}
    return {
        "program": task.program(marker),
        "waveforms": waveforms,
        "weights": {},
        "acquisitions": {"bins": {"index": 0, "num_bins": task.bins}} if task.bins else {},
    }


def _sequencer_settings(module: Any, task: Task) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "sync_en": True,
        "marker_ovr_en": False,
        "mod_en_awg": True,
        "nco_freq": task.frequency - task.line.oscillator,
        "nco_phase_offs": 0.0,
    }
    for path in (0, 1):  # I and Q
        settings[f"gain_awg_path{path}"] = task.gain
        settings[f"offset_awg_path{path}"] = 0.0
        settings[f"cont_mode_en_awg_path{path}"] = False
    settings |= _connections(module, task.port.output)
    if task.bins:
        if module.is_rf_type:
            settings["connect_acq"] = "in0"
        else:
            settings |= {"connect_acq_I": "in0", "connect_acq_Q": "in1"}
        settings |= {"demod_en_acq": True, "integration_length_acq": task.length}
    return settings


def _wait_for(module: Any, task: Task, deadline: float) -> None:
    """Wait until the task's sequencer has stopped, and has stored any bins."""
    index = task.port.sequencer
    name = f"sequencer {task.port.sequencer} of slot {task.port.slot}"
    while True:
        status = module.get_sequencer_status(index)
        if status.err_flags:
            errors = ", ".join(flag.name for flag in status.err_flags)
            raise AcquisitionError(f"{name} reports {errors}")
        has_stopped = status.state.name == "STOPPED"
        if has_stopped and (not task.bins or module.get_acquisition_status(index)):
            return
        if time.monotonic() > deadline:
            raise AcquisitionError(
                f"{name} is still {status.state.name}. If another of the cluster's sequencers has "
                "sync_en set and is not started, all wait for it; switch that off"
            )
        time.sleep(_POLL)


def _fetch(module: Any, task: Task) -> Complexes:
    """The mean I + iQ of each bin. The cluster itself gives sums over the bin's nanoseconds."""
    acquisitions = module.get_acquisitions(task.port.sequencer, as_numpy=True)
    bins = acquisitions["bins"]["acquisition"]["bins"]
    if len(bins["avg_cnt"]) != task.bins or np.any(bins["avg_cnt"] != 1):
        raise AcquisitionError(
            f"sequencer {task.port.sequencer} of slot {task.port.slot} filled "
            f"{np.count_nonzero(bins['avg_cnt'] == 1)} of its {task.bins} bins just once"
        )
    return (bins["integration"]["path0"] + 1j * bins["integration"]["path1"]) / task.length


class _Ending:
    """What an `ExitStack` does for each sequencer at the end of a job.

    `sync_en` is switched off, or the laboratory's own sequencers would wait for this one. After an
    error, the sequencer is also stopped and disconnected from the outputs.
    """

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
                sequencer.sequence.cache.set("")  # so that the next job sends its program anew
        except Exception as failure:
            error.add_note(f"sequencer {index} of slot {self._port.slot} may sound: {failure}")
