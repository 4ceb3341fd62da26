"""A task in the terms of `qblox-instruments`: its parameters' values, and its `sequence`."""

from typing import Any

from qcodes.parameters import ParameterBase

from qcodes_parity.drivers.sequencers.lines import LimitError
from qcodes_parity.drivers.sequencers.qblox_tasks import Port, Task

# Modes that another experiment may have left on, and that not every module or firmware has. The
# first would mix I and Q otherwise, the second work the RF switch, and the third send triggers.
_OTHERS_MODES = ("real_mode_en", "thresholded_acq_marker_en", "thresholded_acq_trigger_en")


def module_of(cluster: Any, port: Port, listens: bool) -> Any:
    """The module in the port's slot. Raises `LimitError` if that cannot play it, or listen."""
    module = cluster.submodules.get(f"module{port.slot}")
    # An empty slot has no sequencers. Asking the cluster would need a link that is in step.
    if module is None or not getattr(module, "sequencers", None):
        raise LimitError(f"{cluster.name} has no module in slot {port.slot} that has sequencers")
    if not (module.is_qrm_type or (module.is_qcm_type and not listens)):
        kinds = "QRM or QRM-RF" if listens else "QCM or QRM"
        raise LimitError(f"the module in slot {port.slot} must be a {kinds}")
    outputs = 2 if module.is_qcm_type else 1
    if port.sequencer >= len(module.sequencers) or port.output >= outputs:
        raise LimitError(
            f"the module in slot {port.slot} has a limit of {len(module.sequencers)} "
            f"sequencers and {outputs} outputs or IQ pairs, counted from 0"
        )
    return module


def left_to_the_laboratory(module: Any, sequencer: Any, port: Port) -> list[ParameterBase]:
    """The parameters that are never set here, but change the size or the phase of the signals."""
    names = (f"out{port.output}_att", "in0_att", "in0_gain", "in1_gain")
    parameters = [module.parameters[name] for name in names if name in module.parameters]
    if module.is_qrm_type:
        parameters += [sequencer.nco_prop_delay_comp_en, sequencer.nco_prop_delay_comp]
    return parameters


def of_module(module: Any, task: Task) -> dict[str, Any]:
    """An RF module has an oscillator for each output. A baseband module has nothing to set."""
    if not module.is_rf_type:
        return {}
    path = f"out{task.port.output}" if module.is_qcm_type else "out0_in0"
    return {f"{path}_lo_freq": float(task.line.oscillator), f"{path}_lo_en": True}


def of_sequencer(module: Any, sequencer: Any, task: Task) -> dict[str, Any]:
    settings: dict[str, Any] = {
        name: False for name in _OTHERS_MODES if name in sequencer.parameters
    }
    settings |= {
        "sync_en": True,
        "marker_ovr_en": False,
        "mod_en_awg": True,
        "nco_freq": float(task.frequency - task.line.oscillator),
        "nco_phase_offs": 0.0,
    }
    for path in (0, 1):  # I and Q
        settings[f"gain_awg_path{path}"] = float(task.gain)
        settings[f"offset_awg_path{path}"] = 0.0
        settings[f"cont_mode_en_awg_path{path}"] = False
        settings[f"upsample_rate_awg_path{path}"] = 0
    if task.bins:
        if module.is_rf_type:
            settings["connect_acq"] = "in0"
        else:
            settings |= {"connect_acq_I": "in0", "connect_acq_Q": "in1"}
        settings |= {"demod_en_acq": True, "integration_length_acq": task.length}
    # The output comes last, so that no offset which was left on the sequencer ever reaches it.
    return settings | _connections(module, sequencer, task.port.output)


def idle(module: Any, sequencer: Any) -> dict[str, Any]:
    """The settings of a sequencer that reaches no output, and keeps no other waiting."""
    return _connections(module, sequencer, None) | {"sync_en": False}


def sequence(module: Any, task: Task) -> dict[str, Any]:
    """The program with its waveforms and bins."""
    marker = 0
    if module.is_rf_type:
        # Marker bits work the outputs' switches: bit 0 or 1 on a QCM-RF, and bit 1 on a QRM-RF.
        marker = 1 << task.port.output if module.is_qcm_type else 0b10
    waveforms = {}
    if task.shape is not None:
        waveforms["I"] = {"index": 0, "data": task.shape.real.tolist()}
        waveforms["Q"] = {"index": 1, "data": task.shape.imag.tolist()}
    return {
        "program": task.program(marker),
        "waveforms": waveforms,
        "weights": {},
        "acquisitions": acquisitions(task),
    }


def acquisitions(task: Task) -> dict[str, Any]:
    return {"bins": {"index": 0, "num_bins": task.bins}} if task.bins else {}


def _connections(module: Any, sequencer: Any, output: int | None) -> dict[str, str]:
    """The settings that connect a sequencer to this output alone, or with None to nothing."""
    count = sum(name.startswith("connect_out") for name in sequencer.parameters)
    if output is None:
        paths = {}
    elif module.is_rf_type:
        paths = {output: "IQ"}
    else:
        paths = {2 * output: "I", 2 * output + 1: "Q"}
    return {f"connect_out{index}": paths.get(index, "off") for index in range(count)}
