"""The vendor's dummy cluster, which assembles each program, wired to a simulated chip."""

import contextlib
import inspect
import tempfile
import threading
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.importing import extra
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.sim_backend.controllers import q1
from qcodes_parity.sim_backend.controllers.wiring import Burst, Steady, Windows, Wiring
from qcodes_parity.sim_backend.instruments import SimulatedChip

qblox = extra("qblox_instruments", "qblox-sim")

# Where the cables go: each qubit's slot and output, and the slot of the resonators' line.
DRIVE_OUTPUTS = ((2, 0), (2, 1), (4, 0))
READOUT_SLOT = 6

# One bin as the cluster sends it, and what a nanosecond at full scale adds to its sums. Both are as
# qblox_instruments decodes them, in native/cluster.py.
_BIN_LAYOUT = np.dtype(
    [("valid", "<u8"), ("path0", "<i8"), ("path1", "<i8"), ("threshold", "<u4"), ("count", "<u4")]
)
_BIN_SCALE = 1 << 22
_SAMPLE_RATE = 1e9
# A guess at how many seconds apart the host starts sequencers that do not wait for each other.
_UNSYNCHRONISED = 3e-3
# In Hz. The presets' parity resonators lie below this, and `wiring.READOUT_FREQUENCIES` above it.
_ABOVE_THE_PARITY_LINES = 6.5e9
_working_directory_lock = threading.Lock()

# A module's slot, and the index of a sequencer in it.
_Address = tuple[int, int]


class _Integrator(NamedTuple):
    """A sequencer that acquires: when it listens, its program, and its `sequence` parameter."""

    address: _Address
    windows: Windows
    program: q1.Round
    sequence: Any


class EmulatedCluster(qblox.Cluster):  # type: ignore[name-defined]
    """QCM-RFs in slots 2 and 4, and a QRM-RF in slot 6. It connects to nothing.

    The sequencers play once all that are armed have been started.

    Args:
        name: The instrument's name.
        chip: The chip, or its name.
        external_pumps: Whether the chip's own sources pump it, in place of the cluster's tones.
    """

    def __init__(self, name: str, chip: SimulatedChip | str, external_pumps: bool = False) -> None:
        close_namesake(name, EmulatedCluster)
        kinds = qblox.ClusterType
        modules = {slot: kinds.CLUSTER_QCM_RF for slot, _ in DRIVE_OUTPUTS}
        self._armed: set[_Address] = set()
        self._started: set[_Address] = set()
        self._errors: dict[_Address, tuple[str, ...]] = {}
        self._results: dict[_Address, np.ndarray] = {}
        self._fetching: _Address = (0, 0)
        super().__init__(name, dummy_cfg={**modules, READOUT_SLOT: kinds.CLUSTER_QRM_RF})
        chip = resolve(chip, SimulatedChip)
        self.wiring = Wiring(chip.model, chip.metadata["seed"])
        self._external_pumps = external_pumps
        self.sounding: set[_Address] = set()
        """The sequencers whose program did not end in silence."""

    def _set_sequencer_program(self, *arguments: Any, **more: Any) -> None:
        """Assemble in a temporary folder, since the assembler writes into the working directory."""
        with (
            _working_directory_lock,
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
        ):
            super()._set_sequencer_program(*arguments, **more)

    def arm_sequencer(self, slot: Any = None, sequencer: Any = None) -> None:
        super().arm_sequencer(slot, sequencer)
        self._armed.add((slot, sequencer))

    def start_sequencer(self, slot: Any = None, sequencer: Any = None) -> None:
        super().start_sequencer(slot, sequencer)
        self._started.add((slot, sequencer))
        if self._started >= self._armed:
            started = sorted(self._armed)
            self._armed = set()
            self._started = set()
            self._play(started)

    def stop_sequencer(self, slot: Any = None, sequencer: Any = None) -> None:
        super().stop_sequencer(slot, sequencer)
        self._armed.discard((slot, sequencer))
        self._started.discard((slot, sequencer))

    def get_sequencer_status(self, slot: int, sequencer: int, *more: Any, **options: Any) -> Any:
        status = super().get_sequencer_status(slot, sequencer, *more, **options)
        for error in self._errors.get((slot, sequencer), ()):
            status.err_flags.append(qblox.SequencerStatusFlags[error.replace(" ", "_")])
        return status

    def delete_acquisition_data(
        self, slot: int, sequencer: int, *more: Any, **options: Any
    ) -> None:
        super().delete_acquisition_data(slot, sequencer, *more, **options)
        self._results.pop((slot, sequencer), None)

    def get_acquisitions(self, slot: int, sequencer: int, **options: Any) -> Any:
        self._fetching = (slot, sequencer)
        return super().get_acquisitions(slot, sequencer, **options)

    def _read_bin_raw_data(self, flush_line_end: bool, connection: Any = None) -> Any:
        """Have the vendor's code decode the simulated bins, in place of the dummy's empty ones."""
        empty = connection.read_bin("", flush_line_end)
        results = self._results.get(self._fetching)

        class Wire:
            def read_bin(self, *_: Any) -> Any:
                return empty if results is None else results.tobytes()

        return super()._read_bin_raw_data(flush_line_end, Wire())

    def _play(self, started: list[_Address]) -> None:
        """Read back the started sequencers' programs, play them on the chip, and fill the bins."""
        drives: list[list[Burst]] = [[], [], []]
        tones: list[Steady] = []
        readouts: list[Burst] = []
        integrators: list[_Integrator] = []
        self._errors.clear()
        for address in started:
            slot, index = address
            module = self.submodules[f"module{slot}"]
            settings = {
                name: parameter.cache.get(get_if_invalid=False)
                for name, parameter in module.sequencers[index].parameters.items()
            }
            program = q1.read_back(settings["sequence"], module.is_qrm_type)
            self._errors[address] = program.errors
            if not program.ends_silent:
                self.sounding.add(address)
            delay = 0.0 if settings["sync_en"] else _UNSYNCHRONISED * self.wiring.rng.random()
            for output, carrier in _open_outputs(module, settings, program):
                if (slot, output) in DRIVE_OUTPUTS:
                    qubit = DRIVE_OUTPUTS.index((slot, output))
                    drives[qubit] += _drive_pulses(program, settings, carrier, delay)
                elif slot == READOUT_SLOT and carrier > _ABOVE_THE_PARITY_LINES:
                    readouts += _readout_pulses(program, carrier, delay)
                elif slot == READOUT_SLOT:
                    tones += _tones(program, carrier, delay)
            windows = _windows(module, settings, program, delay)
            if windows is not None:
                integrators.append(_Integrator(address, windows, program, settings["sequence"]))
        if any(self._errors.values()):
            return
        all_means = self.wiring.integrate(
            [integrator.windows for integrator in integrators],
            drives,
            None if self._external_pumps else tones,
            readouts,
        )
        for integrator, means in zip(integrators, all_means, strict=True):
            self._store(integrator, sums=means * len(integrator.windows.weights))

    def _store(self, integrator: _Integrator, sums: Complexes) -> None:
        """Add each window's sum to its bin, as the hardware accumulates until it is cleared."""
        address = integrator.address
        program = integrator.program
        (acquisition,) = integrator.sequence["acquisitions"].values()
        size = acquisition["num_bins"]
        bins = np.add.outer(program.stride * np.arange(program.count), program.bins).ravel()
        if bins.max() >= size:
            self._errors[address] = ("ACQ BIN INDEX INVALID",)
            return
        results = self._results.get(address)
        if results is None or len(results) != size:
            results = self._results[address] = np.zeros(size, _BIN_LAYOUT)
        for path, part in (("path0", sums.real), ("path1", sums.imag)):
            results[path] += np.rint(np.bincount(bins, part, size) * _BIN_SCALE).astype(np.int64)
        results["count"] += np.bincount(bins, minlength=size).astype(np.uint32)
        results["valid"] = results["count"] > 0


# The vendor's modules make their own methods, docstrings included, from the cluster's.
for _name, _method in vars(EmulatedCluster).items():
    if inspect.isfunction(_method) and not _method.__doc__ and hasattr(qblox.Cluster, _name):
        _method.__doc__ = getattr(qblox.Cluster, _name).__doc__


def _open_outputs(
    module: Any, settings: dict[str, Any], program: q1.Round
) -> list[tuple[int, float]]:
    """The outputs that a sequencer's signal leaves by, each with its carrier frequency in Hz.

    An output must be connected, have its oscillator on, and have its switch closed by a marker bit.
    """
    marker = settings["marker_ovr_value"] if settings["marker_ovr_en"] else program.marker
    # Each output's prefix among the module's parameters, and the marker bit of its switch.
    paths = [("out0", 0b01), ("out1", 0b10)] if module.is_qcm_type else [("out0_in0", 0b10)]
    modulation = settings["nco_freq"] * settings["mod_en_awg"]
    return [
        (output, module.parameters[f"{path}_lo_freq"].cache.get() + modulation)
        for output, (path, switch) in enumerate(paths)
        if settings[f"connect_out{output}"] == "IQ"
        and marker & switch
        and module.parameters[f"{path}_lo_en"].cache.get()
    ]


def _drive_pulses(
    program: q1.Round, settings: dict[str, Any], carrier: float, delay: float
) -> list[Burst]:
    gain_i = settings["gain_awg_path0"]
    gain_q = settings["gain_awg_path1"]
    bursts = []
    for indices, times in program.plays.items():
        wave = program.waves[indices]
        samples = wave.real * gain_i + 1j * wave.imag * gain_q
        bursts.append(Burst(samples, _SAMPLE_RATE, carrier, program.each(times) + delay))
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
    module: Any, settings: dict[str, Any], program: q1.Round, delay: float
) -> Windows | None:
    """Where a sequencer integrates; None if it never does, or if no signal can reach it."""
    if not (len(program.windows) and settings["connect_acq"] == "in0" and module.out0_in0_lo_en()):
        return None
    carrier = module.out0_in0_lo_freq() + settings["nco_freq"] * settings["demod_en_acq"]
    weights = np.ones(settings["integration_length_acq"], complex)
    return Windows(program.each(program.windows) + delay, weights, _SAMPLE_RATE, carrier)
