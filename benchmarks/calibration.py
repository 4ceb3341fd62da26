"""Calibrate random devices from design values, then compare with the simulator's truth."""

import argparse
import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from qcodes.station import Station

from qcodes_parity.calibration import Calibration, Calibrator
from qcodes_parity.errors import FitError
from qcodes_parity.sim_backend import physics, simulated_station

LIMITS = {
    "mismatch / kappa": 0.02,
    "pump offset / kappa": 0.05,
    "level": 0.02,
    "tau": 0.05,
    "pi pulse's miss": 0.02,
}


@dataclass
class Outcome:
    failure: str = ""
    misses: dict[str, float] = field(default_factory=dict)
    pulls: list[tuple[str, float]] = field(default_factory=list)
    costs: dict[str, float] = field(default_factory=dict)


def misses(station: Station, calibration: Calibration) -> dict[str, float]:
    chip = station.chip.model
    truth, kappa = chip.truth(), np.array([r.kappa for r in chip.device.resonators])
    pumps = [pump.frequency() for pump in station.readout.pumps]
    found = (
        (truth.chi_outer - truth.chi_middle) / kappa,
        (pumps - truth.odd_frequency) / kappa,
        calibration.apply([truth.even_level, truth.odd_level]) - [[1], [-1]],
        np.concatenate([calibration.tau / truth.tau, truth.tau / 600e-9]) - 1,
        1 - physics.flip_chances(chip.device, chip.controls),
    )
    return {key: abs(x).max() for key, x in zip(LIMITS, found, strict=True)}


def pulls(station: Station, calibration: Calibration) -> list[tuple[str, float]]:
    """(quoted - true) / quoted error, for each kind of number."""
    truth, device = station.chip.truth(), station.chip.model.device
    quoted = {name: value for step in calibration.steps for name, value in step.values.items()}
    ends, r = np.array([truth.even_level, truth.odd_level]), calibration.apply(truth.levels)
    even, odd = calibration.unmixing.apply(ends) if calibration.unmixing else ends
    expected = []
    for k, (name, channel) in enumerate(zip(("12", "23"), calibration.channels, strict=True)):
        along, qubit = np.exp(-1j * channel.angle), device.qubits[2 * k]
        expected += [
            ("kappa", f"kappa{name}", device.resonators[k].kappa),
            ("chi", f"chi{name}", (truth.chi_outer[k] + truth.chi_middle[k]) / 2),
            ("mismatch", f"mismatch{name}", truth.chi_outer[k] - truth.chi_middle[k]),
            ("odd_frequency", f"odd_frequency{name}", truth.odd_frequency[k]),
            ("period", f"period{2 * k + 1}", qubit.period),
            ("flux crosstalk", f"crosstalk_flux{3 - 2 * k}_to_qubit{2 * k + 1}", qubit.crosstalk),
            ("angle", f"angle{name}", np.angle(even[k] - odd[k])),
            ("shift", f"shift{name}", ((even[k] + odd[k]) / 2 * along).real),
            ("scale", f"scale{name}", ((even[k] - odd[k]) / 2 * along).real),
            ("tau", f"tau{name}", truth.tau[k]),
            *(("levels", f"level{name}_{state:03b}", r[state, k]) for state in range(8)),
        ]
    for q, qubit in enumerate(device.qubits, 1):
        expected += [("up", f"up{q}", qubit.excitation), ("down", f"down{q}", qubit.decay)]
        expected.append(("leakage", f"leakage{q}", qubit.leakage))
    expected.append(("latency", "latency", device.pulses.latency))
    pairs = [(kind, quoted[key], true) for kind, key, true in expected if quoted.get(key)]
    return [(kind, (found.value - true) / found.error) for kind, found, true in pairs]


def trial(device: str) -> Outcome:
    station = simulated_station(device, int(device.split(":")[1]))
    try:
        calibration = Calibrator(station.readout).calibrate()
    except FitError as error:
        return Outcome(str(error))
    costs = {k: getattr(cost, "value", cost) for k, cost in calibration.steps[-1].values.items()}
    return Outcome("", misses(station, calibration), pulls(station, calibration), costs)


def report(outcomes: dict[str, Outcome]) -> None:
    counts = dict.fromkeys(("within all limits", "reported failure", "silently wrong"), 0)
    passed = [outcome for outcome in outcomes.values() if not outcome.failure]
    for device, outcome in outcomes.items():
        beyond = {key: round(x, 4) for key, x in outcome.misses.items() if x > LIMITS[key]}
        counts[list(counts)[1 if outcome.failure else 2 if beyond else 0]] += 1
        if outcome.failure or beyond:
            print(f"{device}: {outcome.failure or beyond}")
    print(counts)
    if not passed:
        return
    for key, limit in LIMITS.items():
        print(f"worst {key:22}{max(o.misses[key] for o in passed):8.4f}  (limit {limit})")
    for name in passed[0].costs:
        values = [outcome.costs[name] for outcome in passed]
        print(f"{name:18} median {np.median(values):9.1f}  largest {max(values):9.1f}")
    all_pulls = defaultdict(list)
    for kind, pull in (pair for outcome in passed for pair in outcome.pulls):
        all_pulls[kind].append(pull)
    for kind, values in all_pulls.items():
        covered = np.mean(np.abs(values) < 1.96)
        print(f"{kind:14} 95 % interval covers {covered:4.0%} of {len(values):3}", end="")
        print(f"   mean pull {np.mean(values):+.2f}, spread {np.std(values):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=("wide", "random"), default="wide")
    parser.add_argument("--first", type=int, default=200)
    parser.add_argument("--devices", type=int, default=40)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    devices = [f"{arguments.family}:{arguments.first + n}" for n in range(arguments.devices)]
    with ProcessPoolExecutor(arguments.workers) as pool:
        report(dict(zip(devices, pool.map(trial, devices), strict=True)))


if __name__ == "__main__":
    main()
