"""The vendor's dummy cluster, which assembles each program, wired to a simulated chip."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity._util.importing import extra
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.drivers.code_checks import none_clipped
from qcodes_parity.sim_backend.controllers import q1
from qcodes_parity.sim_backend.controllers.qblox_modules import DummyModule, tap_cluster
from qcodes_parity.sim_backend.controllers.signals import Burst, Steady, Windows
from qcodes_parity.sim_backend.controllers.wiring import Wiring
from qcodes_parity.sim_backend.instruments import SimulatedChip

qblox = extra("qblox_instruments", "qblox-sim")

# Where the cables go: each qubit's slot and output, and the slot of the resonators' line.
DRIVE_OUTPUTS = ((2, 0), (2, 1), (4, 0))
READOUT_SLOT = 6

_SAMPLE_RATE = 1e9
# A guess at how many seconds apart the host starts sequencers that do not wait for each other.
_UNSYNCHRONISED = 3e-3

# A module's slot, and the index of a sequencer in it.
_Address = tuple[int, int]


class _Integrator(NamedTuple):
    """A sequencer that acquires: when it listens, and its program."""

    address: _Address
    windows: Windows
    program: q1.Round


class _WatchedWiring(Wiring):
    """Notes whether any sample of the last program lay on an end of the converter's range."""

    is_overloaded = False

    def play(self, *arguments: Any, **options: Any) -> Any:
        codes, readouts = super().play(*arguments, **options)
        self.is_overloaded = not none_clipped(self.chip.code_format, [codes])
        return codes, readouts


class EmulatedCluster(qblox.Cluster):  # type: ignore[name-defined]
    """QCM-RFs in slots 2 and 4, and a QRM-RF in slot 6. It connects to nothing.

    The sequencers play once all that are armed have been started. As on a real cluster, the
    vendor's driver hardly checks for errors.

    Args:
        name: The instrument's name.
        chip: The chip, or its name.
        external_pumps: Whether the chip's own sources pump it, in place of the cluster's tones.

    Attributes:
        dummies: By slot, what each module really holds.
        requests: How many commands and queries it has been sent.
        sounding: The sequencers whose program did not end in silence.
    """

    def __init__(self, name: str, chip: SimulatedChip | str, external_pumps: bool = False) -> None:
        close_namesake(name, EmulatedCluster)
        kinds = qblox.ClusterType
        modules = {slot: kinds.CLUSTER_QCM_RF for slot, _ in DRIVE_OUTPUTS}
        modules[READOUT_SLOT] = kinds.CLUSTER_QRM_RF
        super().__init__(name, dummy_cfg=modules, debug=qblox.types.DebugLevel.MINIMAL_CHECK)
        chip = resolve(chip, SimulatedChip)
        self.wiring = _WatchedWiring(chip.model, chip.metadata["seed"])
        self._external_pumps = external_pumps
        self._armed: set[_Address] = set()
        self._started: set[_Address] = set()
        self._gains: dict[_Address, float] = {}  # as each sequencer's last program left it
        self.sounding: set[_Address] = set()
        self.requests = 0
        self.dummies = tap_cluster(self._transport, list(modules), lambda: self.on_request())
        for slot, dummy in self.dummies.items():
            dummy.after("ARM", partial(self._on_arm, slot))
            dummy.after("START", partial(self._on_start, slot))
            dummy.after("STOP", partial(self._on_stop, slot))

    @property
    def uploads(self) -> int:
        """How many programs its sequencers have been sent."""
        return sum(dummy.uploads for dummy in self.dummies.values())

    @property
    def set_cmm_route(self) -> None:
        """Absent whatever the vendor's release, since the chip is not simulated under feedback."""
        raise AttributeError("the emulated cluster has no feedback network")

    def on_request(self) -> None:
        """Called as each command or query arrives. A test may put a fault here."""
        self.requests += 1

    def _on_arm(self, slot: int, index: int) -> None:
        self._armed.add((slot, index))

    def _on_start(self, slot: int, index: int) -> None:
        self._started.add((slot, index))
        if self._started >= self._armed:
            started = sorted(self._armed)
            self._armed = set()
            self._started = set()
            self._play(started)

    def _on_stop(self, slot: int, index: int) -> None:
        self._armed.discard((slot, index))
        self._started.discard((slot, index))

    def _play(self, started: list[_Address]) -> None:
        """Read back the started sequencers' programs, play them on the chip, and fill the bins."""
        drives: list[list[Burst]] = [[], [], []]
        tones: list[Steady] = []
        readouts: list[Burst] = []
        integrators: list[_Integrator] = []
        has_failed = False
        programs = {}
        for slot, index in started:
            module = self.dummies[slot]
            programs[slot, index] = q1.read_back(module.sequence(index), module.is_readout)
        # A parity tone begins before the first bin, and a tone of the final readout after it.
        first_bins = [program.windows[0] for program in programs.values() if len(program.windows)]
        first_bin = min(first_bins, default=math.inf)
        for address, program in programs.items():
            slot, index = address
            module = self.dummies[slot]
            settings = module.configuration(index)
            awg = settings["awg"][0]
            module.flags[index] = ([], list(program.errors))
            has_failed |= bool(program.errors)
            if not program.ends_silent:
                self.sounding.add(address)
            is_in_step = settings["seq_proc"]["sync_en"]
            delay = 0.0 if is_in_step else _UNSYNCHRONISED * self.wiring.rng.random()
            gain = self._gains.get(address, 1.0)
            self._gains[address] = program.last_tuning.completed(0.0, gain)[1]
            for output, oscillator in _open_outputs(module, index, awg, program):
                carrier = oscillator + awg["nco"]["freq_hz"] * awg["mixer"]["en"]
                if (slot, output) in DRIVE_OUTPUTS:
                    qubit = DRIVE_OUTPUTS.index((slot, output))
                    drives[qubit] += _drive_pulses(program, awg, gain, oscillator, delay)
                elif slot == READOUT_SLOT and all(
                    level.start > first_bin for level in program.levels
                ):
                    readouts += _readout_pulses(program, carrier, delay)
                elif slot == READOUT_SLOT:
                    tones += _tones(program, carrier, delay)
            windows = _windows(module, index, settings, program, delay)
            if windows is not None:
                integrators.append(_Integrator(address, windows, program))
        if has_failed or not integrators:
            return
        all_means = self.wiring.integrate(
            [integrator.windows for integrator in integrators],
            drives,
            None if self._external_pumps else tones,
            readouts,
        )
        for ((slot, index), windows, program), means in zip(integrators, all_means, strict=True):
            if self.wiring.is_overloaded:
                self.dummies[slot].flags[index] = (["ACQ INTEGRATOR OUT-OF-RANGE PATH 0"], [])
            bins = np.add.outer(program.stride * np.arange(program.count), program.bins).ravel()
            self.dummies[slot].store(index, bins, sums=means * len(windows.weights))


def _open_outputs(
    module: DummyModule, index: int, awg: dict[str, Any], program: q1.Round
) -> list[tuple[int, float]]:
    """The outputs that a sequencer's signal leaves by, each with its oscillator's frequency in Hz.

    An output must be connected, have its oscillator on, and have its switch closed by a marker bit.
    """
    override = awg["marker_ovr"]
    marker = override["val"] if override["en"] else program.marker
    switches = [0b10] if module.is_readout else [0b01, 0b10]
    return [
        (output, oscillator)
        for output, switch in enumerate(switches)
        if module.reaches(index, output)
        and marker & switch
        and (oscillator := module.oscillator(output)) is not None
    ]


def _drive_pulses(
    program: q1.Round, awg: dict[str, Any], earlier_gain: float, oscillator: float, delay: float
) -> list[Burst]:
    """A program's gain multiplies those of the settings, and stays until a program changes it."""
    gain_i, gain_q = awg["gain_path"]
    repeats = 1 + awg["upsample_rate_path"][0]
    bursts = []
    for indices, times in program.plays.items():
        wave = np.repeat(program.waves[indices], repeats)
        samples = wave.real * gain_i + 1j * wave.imag * gain_q
        by_tuning: dict[q1.Tuning, list[int]] = {}
        for time in times:
            by_tuning.setdefault(program.tunings[time], []).append(time)
        for tuning, own_times in by_tuning.items():
            frequency, gain = tuning.completed(awg["nco"]["freq_hz"], earlier_gain)
            carrier = oscillator + frequency * awg["mixer"]["en"]
            starts = program.each(own_times) + delay
            bursts.append(Burst(samples * gain, _SAMPLE_RATE, carrier, starts))
    return bursts


def _readout_pulses(program: q1.Round, carrier: float, delay: float) -> list[Burst]:
    return [
        Burst(np.full(stop - start, offset), _SAMPLE_RATE, carrier, program.each([start]) + delay)
        for start, stop, offset in program.levels
    ]


def _tones(program: q1.Round, carrier: float, delay: float) -> list[Steady]:
    return [
        Steady(abs(offset), carrier, program.each([start]) + delay, program.each([stop]) + delay)
        for start, stop, offset in program.levels
    ]


def _windows(
    module: DummyModule, index: int, settings: dict[str, Any], program: q1.Round, delay: float
) -> Windows | None:
    """Where a sequencer integrates; None if it never does, or if no signal can reach it."""
    oscillator = module.oscillator(0)
    if not (len(program.windows) and module.listens(index)) or oscillator is None:
        return None
    acquisition = settings["acq"][0]
    carrier = oscillator + settings["awg"][0]["nco"]["freq_hz"] * acquisition["demod"]["en"]
    weights = np.ones(acquisition["th_acq"]["non_weighed_integration_len"], complex)
    return Windows(program.each(program.windows) + delay, weights, _SAMPLE_RATE, carrier)
