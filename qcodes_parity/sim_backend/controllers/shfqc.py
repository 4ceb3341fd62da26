"""LabOne Q in emulation, with what it compiled played on a simulated chip."""

import copy
import json
from typing import Any
from unittest import mock

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.importing import extra
from qcodes_parity.drivers.binding import resolve
from qcodes_parity.drivers.sequencers.shfqc import ShfqcController
from qcodes_parity.drivers.sequencers.shfqc_session import Session
from qcodes_parity.sim_backend.controllers.shfqc_program import RATE, Program
from qcodes_parity.sim_backend.controllers.wiring import Wiring
from qcodes_parity.sim_backend.instruments import SimulatedChip

# Where the cables go: the generator of each qubit, and those that join the analyser's line.
DRIVE_CHANNELS = (0, 1, 2)
TONE_CHANNELS = (4, 5)
_INTEGRATORS = 16  # the integration units of the vendor's emulator
_HOLD_OFF_ERROR = {
    "code": "RESLOGHOLDOFF",
    "severity": 2,
    "params": [],
    "message": "Hold-off errors detected",
}


class EmulatedShfqc(ShfqcController):
    """`ShfqcController`, with sessions that connect to an `Instrument`. `chip` may be a name."""

    def __init__(self, name: str, *, chip: SimulatedChip | str, **kwargs: Any) -> None:
        super().__init__(name, **{"serial": "dev12000", **kwargs, "host": "emulated"})
        chip = resolve(chip, SimulatedChip)
        self.wiring = Wiring(chip.model, chip.metadata["seed"])
        self.instrument = Instrument(self.wiring)

    def _open_session(self, setup: Any) -> Session:
        return _EmulatedSession(self.instrument, self._laboneq, setup, self._device.serial)


class Instrument:
    """LabOne Q's emulated SHFQC, which keeps its nodes and its memory from session to session.

    It plays what its cores hold, so a waveform that the driver fails to send shows in the signal.

    Attributes:
        device: The vendor's emulator, from the first session on.
        minds_hold_off: Whether triggers that come too fast for the SHFQA's manual cause an error.
            The SHFQC's own limit is not known, so by default they do not.
        compilations: How many experiments have been compiled.
        uploads: How many experiments have brought a new program for any core.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.device: Any = None
        self.minds_hold_off = False
        self.compilations = 0
        self.uploads = 0
        self._wiring = wiring
        self._state: Any = None
        # All by the name of a core's program.
        self._cores: dict[str, Any] = {}
        self._sources: dict[str, Any] = {}
        self._waves_from: dict[str, Any] = {}  # the artifacts from which its waveforms came
        self._weights_from: dict[str, Any] = {}
        self._simulations: dict[str, Any] = {}

    def state(self, fresh_state: Any, serial: str) -> Any:
        """The state of LabOne Q's emulator: `fresh_state` at first, and the same ever after."""
        if self._state is None:
            self._state = fresh_state
            self.device, _ = fresh_state.make_device(serial)
        return self._state

    def play(self, compiled: Any) -> tuple[dict[int, Complexes], list[dict[str, Any]], bool]:
        """Take in what the experiment sends, and play.

        Returns:
            Each integration unit's results, the error messages, and whether the input overloaded.
        """
        scheduled = compiled.scheduled_experiment
        self._take_in(scheduled.artifacts)
        rounds = scheduled.rt_loop_properties.shots
        period = round(scheduled.total_execution_time / rounds * RATE)
        lead = round(scheduled.artifacts.initializations[0].config.lead_delay * RATE)
        program = Program(scheduled.artifacts, rounds, period, lead, DRIVE_CHANNELS, TONE_CHANNELS)
        places = {
            (core.device_id, core.awg_index) for core in scheduled.artifacts.realtime_execution_init
        }
        for name, core in self._cores.items():
            if (core.device_id, core.awg_index) not in places:
                continue
            if name not in self._simulations:
                self._simulations[name] = self._simulate(compiled, core, (lead + period) / RATE)
            if core.device_id.endswith("_sg"):
                program.read_generator(core, self._simulations[name], self._sources[name]["text"])
            else:
                program.read_analyser(core, self._simulations[name], self._weights_from[name])
        results, peak = program.play(self._wiring)
        errors = [_HOLD_OFF_ERROR] if self.minds_hold_off and program.is_too_fast else []
        is_beyond_range = peak > 10 ** (program.input_range / 20)
        return results, errors, is_beyond_range or self._wiring.played.is_clipped

    def _take_in(self, artifacts: Any) -> None:
        cores = artifacts.realtime_execution_init
        self.uploads += any(core.program_ref for core in cores)
        for core in cores:
            if name := core.program_ref:
                self._cores[name] = core
                self._sources[name] = next(s for s in artifacts.src if s["filename"] == name)
                self._simulations.pop(name, None)
                self._waves_from.pop(name, None)
            if name := core.wave_indices_ref:
                self._waves_from[name] = artifacts
                self._simulations.pop(name, None)
            if name := core.kernel_indices_ref:
                self._weights_from[name] = artifacts

    def _simulate(self, compiled: Any, core: Any, seconds: float) -> Any:
        """Run what one core holds on the engine of LabOne Q's `OutputSimulator`."""
        held = copy.copy(self._waves_from[core.program_ref])
        held.src = [self._sources[source["filename"]] for source in held.src]
        held.realtime_execution_init = list(self._cores.values())
        alone = copy.copy(compiled)
        alone.scheduled_experiment = copy.copy(compiled.scheduled_experiment)
        alone.scheduled_experiment.artifacts = held
        parser = extra("laboneq.simulator.seqc_parser", "shfqc-sim")
        descriptors, waves = parser._analyze_compiled(alone)
        (own,) = (each for each in descriptors if each.name == core.program_ref)
        return parser.run_single_source(own, waves, seconds)


class _EmulatedSession(Session):
    def __init__(self, instrument: Instrument, lq: Any, setup: Any, serial: str) -> None:
        self._instrument = instrument
        super().__init__(lq, setup, serial)

    def _connect(self, **options: Any) -> None:
        devices = extra("laboneq.controller.devices.device_collection", "shfqc-sim")
        prepare = devices.prepare_emulator_state

        def lasting_state(setup: Any) -> Any:
            return self._instrument.state(prepare(setup), self._serial)

        with mock.patch.object(devices, "prepare_emulator_state", lasting_state):
            super()._connect(do_emulation=True)

    def compile(self, experiment: Any) -> Any:
        self._instrument.compilations += 1
        return super().compile(experiment)

    def run(self, compiled: Any) -> Any:
        results, errors, is_overloaded = self._instrument.play(compiled)

        def push(device: Any, channel: int, length: int, averages: int, job: int = 0) -> None:
            node = f"qachannels/{channel}/readout/result"
            device._set_val(f"{node}/acquired", length * averages)
            for unit in range(_INTEGRATORS):
                data = results.get(unit, np.zeros(length, complex))
                properties = device._make_measurement_properties(job)
                device._set_val(f"{node}/data/{unit}/wave", (data, properties))
            if errors:
                device._set_val("raw/error/json/errors", (json.dumps({"messages": errors}), {}))
            if is_overloaded:
                count = f"qachannels/{channel}/input/overrangecount"
                device._set_val(count, device._get_node(count).value + 1)

        # LabOne Q fetches these nodes, and sorts them as it would an instrument's.
        emulator = extra("laboneq.controller.devices.zi_emulator", "shfqc-sim")
        with mock.patch.object(emulator.DevEmuSHFQABase, "_push_readout_result", push):
            return super().run(compiled)
