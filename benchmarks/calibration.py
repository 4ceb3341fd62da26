"""Calibrate random devices from design values, then compare with the simulator's truth."""

import argparse
from collections import defaultdict

import numpy as np
from qcodes.station import Station

from qcodes_parity.calibration import Calibration, Calibrator
from qcodes_parity.drivers import close_station
from qcodes_parity.errors import FitError
from qcodes_parity.sim_backend import simulated_station

LIMITS = {"mismatch / kappa": 0.02, "pump offset / kappa": 0.05, "level": 0.02, "tau": 0.05}


def misses(station: Station, calibration: Calibration) -> dict[str, float]:
    truth, device = station.chip.truth(), station.chip.model.device
    kappa = np.array([resonator.kappa for resonator in device.resonators])
    pumps = [pump.frequency() for pump in station.readout.pumps]
    levels = calibration.apply([truth.even_level, truth.odd_level]) - [[1], [-1]]
    tau = np.concatenate([calibration.tau / truth.tau, truth.tau / 600e-9]) - 1
    found = ((truth.chi_outer - truth.chi_middle) / kappa, (pumps - truth.odd_frequency) / kappa)
    return {key: abs(x).max() for key, x in zip(LIMITS, (*found, levels, tau), strict=True)}


def pulls(station: Station, calibration: Calibration) -> list[tuple[str, float]]:
    """(quoted - true) / quoted error, for each kind of number."""
    truth, device = station.chip.truth(), station.chip.model.device
    quoted = {name: value for step in calibration.steps for name, value in step.values.items()}
    expected = []
    for k, (name, channel) in enumerate(zip(("12", "23"), calibration.channels, strict=True)):
        even, odd = truth.even_level[k], truth.odd_level[k]
        along = np.exp(-1j * channel.angle)
        expected += [
            ("kappa", name, device.resonators[k].kappa),
            ("chi", name, (truth.chi_outer[k] + truth.chi_middle[k]) / 2),
            ("mismatch", name, truth.chi_outer[k] - truth.chi_middle[k]),
            ("odd_frequency", name, truth.odd_frequency[k]),
            ("period", 2 * k + 1, device.qubits[2 * k].period),
            ("angle", name, np.angle(even - odd)),
            ("shift", name, ((even + odd) / 2 * along).real),
            ("scale", name, ((even - odd) / 2 * along).real),
            ("tau", name, truth.tau[k]),
        ]
    for q, qubit in enumerate(device.qubits, 1):
        expected += [("up", q, qubit.excitation), ("down", q, qubit.decay)]
    pairs = [(kind, quoted[f"{kind}{part}"], true) for kind, part, true in expected]
    return [(kind, (found.value - true) / found.error) for kind, found, true in pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--devices", type=int, default=30)
    arguments = parser.parse_args()
    worst, costs, all_pulls = defaultdict(float), defaultdict(list), defaultdict(list)
    outcomes = dict.fromkeys(("within all limits", "reported failure", "silently wrong"), 0)
    for seed in range(arguments.first, arguments.first + arguments.devices):
        station = simulated_station(f"random:{seed}", seed)
        try:
            calibration = Calibrator(station.readout).calibrate()
        except FitError as error:
            outcomes["reported failure"] += 1
            print(f"device {seed}: {error}")
            continue
        missed = misses(station, calibration)
        good = all(missed[key] <= limit for key, limit in LIMITS.items())
        outcomes["within all limits" if good else "silently wrong"] += 1
        worst = {key: max(worst[key], value) for key, value in missed.items()}
        for kind, pull in pulls(station, calibration):
            all_pulls[kind].append(pull)
        for name, cost in calibration.steps[-1].values.items():
            costs[name].append(getattr(cost, "value", cost))
        close_station(station)
    print(outcomes)
    for key, limit in LIMITS.items():
        print(f"worst {key:22}{worst[key]:8.4f}  (limit {limit})")
    for name, values in costs.items():
        print(f"{name:18} median {np.median(values):9.1f}  largest {max(values):9.1f}")
    all_pulls["all"] = [pull for values in all_pulls.values() for pull in values]
    for kind, values in all_pulls.items():
        covered = np.mean(np.abs(values) < 1.96)
        print(f"{kind:14} 95 % interval covers {covered:4.0%} of {len(values):3}", end="")
        print(f"   mean pull {np.mean(values):+.2f}, spread {np.std(values):.2f}")


if __name__ == "__main__":
    main()
