"""Behind each real driver: a whole calibration, the contracts, and both experiments.

The experiments are set against the plain simulator, with the same device, settings and bins.
With --counts, it only calibrates, and counts what the instrument was sent meanwhile.
"""

import argparse
import math
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

from calibration import LIMITS
from qcodes_parity.calibration import Calibration, Calibrator
from qcodes_parity.drivers import Shot
from qcodes_parity.experiments import InjectionExperiment, MemoryExperiment
from qcodes_parity.results import Quantity
from qcodes_parity.sim_backend import simulated_station
from qcodes_parity.testing import check_digitizer, check_sequencer
from support.racks import wiring_of

TRACKERS = ["bayesian", "half-boxcar"]


@contextmanager
def counting(name: str, station) -> Iterator[Counter]:
    """What the driver has asked of its emulated instrument, once the block has ended.

    An upload is a program for one of a cluster's sequencers, new programs for any of an SHFQC's,
    or a file for an AWG. A query is a command or question to a cluster, a node that is read from an
    SHFQC, or a question to an AWG.
    """
    counts = Counter()

    def counted(owner, method: str, key: str):
        plain = getattr(owner, method)
        return mock.patch.object(
            owner, method, lambda *given: counts.update([key]) or plain(*given)
        )

    def totals() -> Counter:
        if name == "qblox":
            return Counter(uploads=station.cluster.uploads, queries=station.cluster.requests)
        if name == "shfqc":
            instrument = station.controller.instrument
            return Counter(uploads=instrument.uploads, compilations=instrument.compilations)
        awg = station.awg.visa_handle
        return Counter(uploads=awg.uploads, queries=awg.queries)

    before = totals()
    with ExitStack() as patches:
        patches.enter_context(counted(station.controller, "start", "starts"))
        if name == "shfqc":
            from laboneq.controller.devices.zi_emulator import KernelSessionEmulator

            patches.enter_context(counted(KernelSessionEmulator, "get", "queries"))
        yield counts
    counts.update(totals() - before)


def misses(station, calibration: Calibration) -> dict[str, float]:
    """As benchmarks/calibration.py judges, from what the last program did to the chip."""
    station.readout.run_shots([Shot(0b111, 16 * calibration.dt)], 2)
    truth, played = station.chip.truth(), wiring_of(station).played
    kappa = np.array([r.kappa for r in station.chip.model.device.resonators])
    levels = np.array([truth.even_level, truth.odd_level]) * chain_gains(station, calibration)
    found = (
        (truth.chi_outer - truth.chi_middle) / kappa,
        (np.array(station.chip.model.controls.frequency) - truth.odd_frequency) / kappa,
        calibration.apply(levels) - [[1], [-1]],
        np.concatenate([calibration.tau / truth.tau, truth.tau / 600e-9]) - 1,
        1 - played.flip_chances,
    )
    return {key: abs(x).max() for key, x in zip(LIMITS, found, strict=True)}


def chain_gains(station, calibration: Calibration) -> np.ndarray:
    """From the chip's own codes to the readout's samples, by setting one against the other."""
    chip, seen = station.chip.model, []
    respond = chip.respond
    chip.respond = lambda *given: seen.append((respond(*given), given[4])) or seen[-1][0]
    signal = station.readout.run_shots([Shot(0, 64 * calibration.dt)], 50).signal[:, 0]
    del chip.respond
    (codes, _), turns = seen[0]
    if turns is not None:  # an IF, which the AWG's triggers find at this phase
        return np.exp(2j * np.pi * turns[0])
    own = (codes @ [1, 1j]).reshape(50, 64, -1, 2).mean(axis=2)
    return np.sum(signal * own.conj(), axis=(0, 1)) / np.sum(abs(own) ** 2, axis=(0, 1))


def figures(readout, calibration: Calibration, shots: int) -> dict[str, Quantity]:
    with tempfile.TemporaryDirectory() as folder:
        injected = InjectionExperiment(readout, calibration, TRACKERS, shots=shots)
        injection = injected.run(Path(folder, "injection.h5"), progress=False)
        durations = np.array([19.2e-6, 38.4e-6, 76.8e-6, 115.2e-6])
        kept = MemoryExperiment(readout, calibration, TRACKERS, durations=durations, shots=shots)
        memory = kept.run(Path(folder, "memory.h5"), progress=False)
    found = {f"T1 of qubit {q}": t1 for q, t1 in memory.t1.items()}
    for name in TRACKERS:
        found[f"{name}: gamma"] = memory.trackers[name].gamma
        for row in ("qubit1", "qubit2", "qubit3"):
            for key in ("efficiency", "delay", "dark_counts"):
                found[f"{name}: {row} {key}"] = injection.table[f"{name}: {row}"][key]
    return found


def plain_twin(station, seed: int):
    """The plain simulator, with the same chip at the same settings, and with samples as long."""
    device, controls = station.chip.model.device, station.chip.model.controls
    size = round(station.readout.homodyne.dt() * device.digitizer.sample_rate)
    twin = simulated_station(device, seed)
    twin.readout.homodyne.decimation(size)
    for name in ("bias", "frequency", "power", "phase"):
        getattr(twin.chip.model.controls, name)[:] = getattr(controls, name)
    return twin.readout


def with_trackers_of(calibration: Calibration, twin) -> Calibration:
    """The twin's own levels, but the same tau and rates, and so the same boxes and holds."""
    own = Calibrator(twin).calibrate_signals()
    pairs = zip(own.channels, calibration.tau.tolist(), strict=True)
    channels = tuple(channel.model_copy(update={"tau": tau}) for channel, tau in pairs)
    return own.model_copy(update={"channels": channels, "mu": calibration.mu})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controllers", nargs="*", default=["qblox", "shfqc", "tektronix"])
    parser.add_argument("--device", default="published")
    parser.add_argument("--shots", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--counts", action="store_true", help="only calibrate, and count")
    options = parser.parse_args()
    for name in options.controllers:
        station, began = simulated_station(f"{name}:{options.device}", options.seed), time.time()
        readout = station.readout
        with counting(name, station) as counts:
            calibration = Calibrator(readout).calibrate()
        cost = calibration.steps[-1].values
        print(
            f"\n{name}: {cost['shots']} shots, {cost['instrument_time']} on the instrument", end=""
        )
        print(f", {time.time() - began:.0f} s to emulate")
        for key in ("starts", "uploads", "compilations", "queries"):
            print(f"  {key:22}{counts[key]:8}")
        for key, miss in misses(station, calibration).items():
            print(f"  {key:22}{miss:8.4f}  (limit {LIMITS[key]})")
        if options.counts:
            continue
        for contract in (check_digitizer, check_sequencer):
            print(f"  {contract.__name__}: {contract(readout, calibration).failures or 'passed'}")
        own = figures(readout, calibration, options.shots)
        twin = plain_twin(station, options.seed + 1)
        plain = figures(twin, with_trackers_of(calibration, twin), options.shots)
        pulls = []
        for key, (a, b) in {key: (own[key], plain[key]) for key in own}.items():
            pulls.append((a.value - b.value) / math.hypot(a.error, b.error))
            print(f"  {key:34}{a!s:>24}{b!s:>24}{pulls[-1]:+6.1f} sigma")
        print(f"  {len(pulls)} figures: rms {np.sqrt(np.mean(np.square(pulls))):.2f} sigma", end="")
        print(f", worst {np.max(np.abs(pulls)):.1f}")


if __name__ == "__main__":
    main()
