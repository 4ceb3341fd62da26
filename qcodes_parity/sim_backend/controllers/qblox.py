"""The vendor's dummy cluster, which assembles each program, wired to a simulated chip."""

import contextlib
import inspect
import tempfile
import threading
from typing import Any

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
_BIN_LAYOUT = np.dtype(
    [("valid", "<u8"), ("path0", "<i8"), ("path1", "<i8"), ("threshold", "<u4"), ("count", "<u4")]
)
_BIN_SCALE = 1 << 22
_UNSYNCHRONISED = 3e-3  # how far apart the host starts sequencers that do not wait for each other
_ABOVE_THE_PARITY_LINES = 6.5e9
_in_scratch = threading.Lock()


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
        self._armed: set[tuple[int, int]] = set()
        self._started: set[tuple[int, int]] = set()
        self._errors: dict[tuple[int, int], tuple[str, ...]] = {}
        self._results: dict[tuple[int, int], np.ndarray] = {}
        self._fetching = (0, 0)
        super().__init__(name, dummy_cfg={**modules, READOUT_SLOT: kinds.CLUSTER_QRM_RF})
        own = resolve(chip, SimulatedChip)
        self.wiring = Wiring(own.model, own.metadata["seed"])
        self._external_pumps = external_pumps
        self.sounding: set[tuple[int, int]] = set()
        """The sequencers whose program did not end in silence."""

    def _set_sequencer_program(self, *arguments: Any, **more: Any) -> None:
        """The assembler leaves its files in the working directory."""
        with _in_scratch, tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            super()._set_sequencer_program(*arguments, **more)

    def arm_sequencer(self, slot: Any = None, sequencer: Any = None) -> None:
        super().arm_sequencer(slot, sequencer)
        self._armed.add((slot, sequencer))

    def start_sequencer(self, slot: Any = None, sequencer: Any = None) -> None:
        super().start_sequencer(slot, sequencer)
        self._started.add((slot, sequencer))
        if self._started >= self._armed:
            started, self._armed, self._started = sorted(self._armed), set(), set()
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
        """The vendor's code decodes our bins, in place of the dummy's empty ones."""
        empty, results = connection.read_bin("", flush_line_end), self._results.get(self._fetching)

        class Wire:
            def read_bin(self, *_: Any) -> Any:
                return empty if results is None else results.tobytes()

        return super()._read_bin_raw_data(flush_line_end, Wire())

    def _play(self, started: list[tuple[int, int]]) -> None:
        drives: list[list[Burst]] = [[], [], []]
        tones = []
        readouts = []
        listening = {}
        self._errors.clear()
        for slot, index in started:
            module = self.submodules[f"module{slot}"]
            setting = {
                n: p.cache.get(get_if_invalid=False)
                for n, p in module.sequencers[index].parameters.items()
            }
            program = q1.read_back(setting["sequence"], module.is_qrm_type)
            self._errors[slot, index] = program.errors
            if not program.ends_silent:
                self.sounding.add((slot, index))
            late = 0.0 if setting["sync_en"] else _UNSYNCHRONISED * self.wiring.rng.random()
            for output, carrier in _open_outputs(module, setting, program):
                if (slot, output) in DRIVE_OUTPUTS:
                    drives[DRIVE_OUTPUTS.index((slot, output))] += _bursts(
                        program, setting, carrier, late
                    )
                elif slot == READOUT_SLOT:
                    for start, stop, offset in program.levels:
                        starts = program.each([start]) + late
                        stops = program.each([stop]) + late
                        if carrier > _ABOVE_THE_PARITY_LINES:
                            readouts.append(
                                Burst(np.full(stop - start, offset), 1e9, carrier, starts)
                            )
                        else:
                            tones.append(Steady(abs(offset), carrier, starts, stops))
            if len(program.windows) and setting["connect_acq"] == "in0" and module.out0_in0_lo_en():
                carrier = module.out0_in0_lo_freq() + setting["nco_freq"] * setting["demod_en_acq"]
                weights = np.ones(setting["integration_length_acq"], complex)
                windows = Windows(program.each(program.windows) + late, weights, 1e9, carrier)
                listening[slot, index] = (windows, program, setting["sequence"])
        if any(self._errors.values()):
            return
        integrators = [windows for windows, _, _ in listening.values()]
        found = self.wiring.integrate(
            integrators, drives, None if self._external_pumps else tones, readouts
        )
        for (key, (windows, program, sequence)), means in zip(
            listening.items(), found, strict=True
        ):
            self._store(key, program, sequence, means * len(windows.weights))

    def _store(
        self, key: tuple[int, int], program: q1.Round, sequence: Any, sums: Complexes
    ) -> None:
        (acquisition,) = sequence["acquisitions"].values()
        size = acquisition["num_bins"]
        bins = np.add.outer(program.stride * np.arange(program.count), program.bins).ravel()
        if bins.max() >= size:
            self._errors[key] = ("ACQ BIN INDEX INVALID",)
            return
        results = self._results.get(key)
        if results is None or len(results) != size:
            results = self._results[key] = np.zeros(size, _BIN_LAYOUT)
        for path, part in (("path0", sums.real), ("path1", sums.imag)):
            results[path] += np.rint(np.bincount(bins, part, size) * _BIN_SCALE).astype(np.int64)
        results["count"] += np.bincount(bins, minlength=size).astype(np.uint32)
        results["valid"] = results["count"] > 0


# The vendor's modules make their own methods, docstrings included, from the cluster's.
for _name, _method in vars(EmulatedCluster).items():
    if inspect.isfunction(_method) and not _method.__doc__ and hasattr(qblox.Cluster, _name):
        _method.__doc__ = getattr(qblox.Cluster, _name).__doc__


def _open_outputs(
    module: Any, setting: dict[str, Any], program: q1.Round
) -> list[tuple[int, float]]:
    """Each that is connected, with its oscillator on and its switch closed; and its carrier."""
    marker = setting["marker_ovr_value"] if setting["marker_ovr_en"] else program.marker
    paths = [("out0", 1), ("out1", 2)] if module.is_qcm_type else [("out0_in0", 2)]
    shift = setting["nco_freq"] * setting["mod_en_awg"]
    return [
        (output, module.parameters[f"{path}_lo_freq"].cache.get() + shift)
        for output, (path, switch) in enumerate(paths)
        if setting[f"connect_out{output}"] == "IQ"
        and marker & switch
        and module.parameters[f"{path}_lo_en"].cache.get()
    ]


def _bursts(program: q1.Round, setting: dict[str, Any], carrier: float, late: float) -> list[Burst]:
    bursts = []
    for indices, times in program.plays.items():
        wave = program.waves[indices]
        samples = wave.real * setting["gain_awg_path0"] + 1j * wave.imag * setting["gain_awg_path1"]
        bursts.append(Burst(samples, 1e9, carrier, program.each(times) + late))
    return bursts
