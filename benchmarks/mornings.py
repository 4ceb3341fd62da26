"""Refresh calibrations the next morning, after random drifts and jumps, and compare with the truth.

The evenings are those that `benchmarks/calibration.py --save FOLDER` has left. Any that is missing
from the folder is calibrated first, and saved there.
"""

import argparse
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from qcodes.station import Station

from calibration import Outcome, misses, pulls, report, resumed, trial
from qcodes_parity.calibration import Calibration, Calibrator
from qcodes_parity.errors import AcquisitionError, FitError

NIGHT = 12 * 3600.0
# An arbitrary number that is joined to a seed, so that a night's draws are apart from its device's.
NIGHT_STREAM = 0x416E7
# The sizes below are choices. A drift of 0.005 flux quanta leaves the published device 0.017 kappa
# off its match, so drifts fall on both sides of the limit.
QUIET_NIGHTS = 0.2


@dataclass
class Morning:
    """One morning's result. `share` is its instrument time over that of the whole calibration."""

    outcome: Outcome
    share: float = float("nan")
    has_flux_changed: bool = False
    has_bias_moved: bool = False
    tuned_again: str = ""


def pass_the_night(station: Station, rng: np.random.Generator) -> tuple[bool, list[str]]:
    """Change the chip at random. Returns whether the flux has changed, and what did in words."""

    def draw(drift: float, jump_chance: float, jumps: tuple[float, float]) -> np.ndarray:
        """For each channel, a drift of this rms; and with some chance a jump of either sign."""
        sizes = rng.choice([-1, 1], 2) * np.exp(rng.uniform(*np.log(jumps), 2))
        return rng.normal(0, drift, 2) + sizes * (rng.random(2) < jump_chance)

    chip = station.chip.model
    if rng.random() < 0.5:
        for pump in station.readout.pumps:
            pump.output(False)
    chip.wait(NIGHT)
    if rng.random() < QUIET_NIGHTS:
        return False, ["no change"]
    flux = draw(0.005, 0.2, (0.01, 0.15)) * (rng.random() < 0.8)
    gain = draw(0.3, 0.2, (0.5, 2))  # dB
    phase = draw(0.2, 0.3, (0.5, np.pi))
    chip.disturb(flux=flux, gain=10 ** (gain / 20), phase=phase)
    # A change of the gain before the chip alters the photon number, and with it tau.
    pumps = rng.normal(0, 0.2, 2) * (rng.random() < 0.3)
    resonators = {
        name: resonator.model_copy(update={"photons": resonator.photons * 10 ** (decibels / 10)})
        for name, resonator, decibels in zip(
            ("resonator12", "resonator23"), chip.device.resonators, pumps, strict=True
        )
    }
    chip.device = chip.device.model_copy(update=resonators)
    changes = {"flux": flux, "gain in dB": gain, "phase": phase, "pumps in dB": pumps}
    return flux.any(), [f"{name} {size.round(3)}" for name, size in changes.items() if size.any()]


def costs_of(calibration: Calibration) -> dict[str, float]:
    return {key: getattr(cell, "value", cell) for key, cell in calibration.steps[-1].values.items()}


def morning(name: str, folder: Path, night: int) -> Morning:
    """Refresh a device such as "lit:3", after the night with this number."""
    family, seed = name.split(":")
    path = folder / f"{family}-{seed}.json"
    if not path.exists() and (failure := trial(name, folder=folder).failure):
        return Morning(Outcome(f"the evening's calibration failed: {failure}"))
    station, old = resumed(path)
    rng = np.random.default_rng([int(seed), night, NIGHT_STREAM])
    has_flux_changed, changes = pass_the_night(station, rng)
    try:
        new = Calibrator(station.readout).refresh(old)
    except (FitError, AcquisitionError) as error:
        return Morning(Outcome(str(error), effects=changes))
    costs = costs_of(new)
    return Morning(
        Outcome("", misses(station, new), pulls(station, new), costs, changes),
        share=costs["instrument_time"] / costs_of(old)["instrument_time"],
        has_flux_changed=has_flux_changed,
        has_bias_moved=any(flux.ramp_time for flux in station.readout.fluxes),
        tuned_again=str(new.summary().values["tuned_again"]),
    )


def report_mornings(mornings: dict[str, Morning]) -> None:
    done = {name: each for name, each in mornings.items() if not each.outcome.failure}
    for name, each in done.items():
        print(f"{name}: {each.share:.2f} of the time; {', '.join(each.outcome.effects)}")
        print(f"    tuned again: {each.tuned_again}")
    report({name: each.outcome for name, each in mornings.items()})
    if not done:
        return
    shares = [each.share for each in done.values()]
    print(
        f"share of the whole instrument time: median {np.median(shares):.2f} (target 0.20)", end=""
    )
    print(f", largest {max(shares):.2f}")
    wholes = sum(each.tuned_again == "everything" for each in done.values())
    print(f"fell back on the whole calibration: {wholes} of {len(done)}")
    steady = [each for each in done.values() if not each.has_flux_changed]
    moved = sum(each.has_bias_moved for each in steady)
    print(f"moved a bias though no flux had changed: {moved} of {len(steady)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=("wide", "random", "lit"), default="lit")
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--devices", type=int, default=40)
    parser.add_argument("--night", type=int, default=0, help="another number gives other changes")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--evenings", type=Path, help="the folder of saved calibrations")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.devices)
    devices = [f"{arguments.family}:{seed}" for seed in seeds]
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.evenings or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        run = partial(morning, folder=folder, night=arguments.night)
        if arguments.workers == 1:  # which spares the start of a second process
            mornings = list(map(run, devices))
        else:
            with ProcessPoolExecutor(arguments.workers) as pool:
                mornings = list(pool.map(run, devices))
    report_mornings(dict(zip(devices, mornings, strict=True)))


if __name__ == "__main__":
    main()
