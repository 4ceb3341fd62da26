"""The final readout through the parity resonators, against a readout of each qubit and the truth.

The first table sets the memory through both readouts side by side, on the plain simulator and
behind each real driver. The second sets its shares against the simulated qubits' true states.
"""

import argparse
import math
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from qcodes_parity.calibration import Calibrator
from qcodes_parity.drivers import Shot
from qcodes_parity.experiments import FeedbackExperiment, MemoryExperiment
from qcodes_parity.experiments.shots import memory
from qcodes_parity.experiments.shots.memory_shares import Shares
from qcodes_parity.results import Quantity, Summary
from qcodes_parity.sim_backend import DeviceModel
from qcodes_parity.sim_backend.chip import Chip, PlayedShots
from support.parity_readout import PUBLISHED, WITH_LIGHT, station_with

STATIONS = ("plain", "qblox", "shfqc", "tektronix")
# A readout of each qubit takes pulses that fail in the dark for errors of its own. To compare the
# two readouts, the chip therefore has none of those.
COMPARED = WITH_LIGHT | {"pulses": WITH_LIGHT["pulses"] | {"error": 0}}
FIGURES = ("gamma", "initial_drop", "saturated_loss", "late_gamma")


def sigmas_apart(ours: Quantity, theirs: Quantity) -> float:
    return (ours.value - theirs.value) / math.hypot(ours.error, theirs.error)


def compare(kind: str, shots: int, seed: int, folder: Path) -> dict[str, dict]:
    """One station's two rows. Its signals are calibrated once, for both readouts."""
    calibration = None
    rows = {}
    for label, own_resonators in (("each qubit", True), ("parity resonators", False)):
        readout = station_with(
            COMPARED,
            own_resonators=own_resonators,
            seed=seed + own_resonators,
            controller=None if kind == "plain" else kind,
            folder=folder,
        ).readout
        calibration = calibration or Calibrator(readout).calibrate_signals()
        experiment = MemoryExperiment(readout, calibration, "resonator", shots=shots)
        report = experiment.run(folder / "memory.h5", overwrite=True, progress=False)
        row = {figure: report.table["resonator"][figure] for figure in FIGURES}
        row |= {f"T1_qubit{qubit}": t1 for qubit, t1 in report.t1.items()}
        if kind == "plain":
            loop = FeedbackExperiment(readout, calibration, "published", shots=shots)
            lifetimes = loop.run(folder / "feedback.h5", overwrite=True, progress=False).lifetimes
            row["under_feedback"] = lifetimes["published"]
        rows[f"{kind}, {label}"] = row
        print(f"{kind}, {label}: readout errors", *report.readout_error.values(), flush=True)
    theirs, ours = rows.values()
    apart = np.array([sigmas_apart(ours[name], theirs[name]) for name in ours])
    print(f"{kind}: {np.sqrt(np.mean(apart**2)):.1f} sigma rms, {abs(apart).max():.1f} at worst")
    return rows


def against_the_truth(device: dict, shots: int, seed: int, folder: Path) -> np.ndarray:
    """F and the contrast in one experiment, as `(2, deviation and error, durations)`."""
    final_states = []
    found = []
    play_through = Chip.play_through
    estimate_shares = memory.estimate_shares

    def noting_states(chip: Chip, played_list: list[Shot], *arguments: Any) -> PlayedShots:
        played = play_through(chip, played_list, *arguments)
        if played_list[1].prepare == 0b111:  # as in the memory's own list, and in no other
            final_states.append(played.history[:, played.codes.shape[1] - 1] & 0b111)
        return played

    def noting_shares(estimates: np.ndarray, *arguments: Any) -> Shares:
        shares = estimate_shares(estimates, *arguments)
        _, _, groups, _ = arguments
        wrong = estimates ^ np.concatenate(final_states)
        right, complement = (
            np.array([np.mean(wrong[group] == mask) for group in groups]) for mask in (0, 0b111)
        )
        contrast = (right - complement) / (right + complement)
        for points, truth in ((shares.fidelity, right), (shares.contrast, contrast)):
            found.append([points.values - truth, points.whole_errors])
        return shares

    readout = station_with(device, own_resonators=False, seed=seed).readout
    experiment = MemoryExperiment(readout, DeviceModel(device).calibration, "bayesian", shots=shots)
    with (
        mock.patch.object(Chip, "play_through", noting_states),
        mock.patch.object(memory, "estimate_shares", noting_shares),
    ):
        experiment.run(folder / "memory.h5", overwrite=True, progress=False)
    return np.array(found)


def truth_table(runs: int, seed: int, folder: Path) -> dict[str, dict]:
    table = {}
    for name, device in (("published", PUBLISHED), ("with light", WITH_LIGHT)):
        found = np.array([against_the_truth(device, 400, seed + k, folder) for k in range(runs)])
        for k, share in enumerate(("F", "contrast")):
            deviations, errors = found[:, k].transpose(1, 0, 2)
            of_each_run = deviations.mean(axis=1)  # a run's points share the readout's errors
            table[f"{name}, {share}"] = {
                "bias": Quantity(of_each_run.mean(), of_each_run.std(ddof=1) / math.sqrt(runs)),
                "usual_error": round(float(np.median(errors)), 3),
                "covered": round(float(np.mean(abs(deviations) < 1.96 * errors)), 2),
            }
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", nargs="*", choices=STATIONS, default=list(STATIONS))
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=30, help="for each chip of the second table")
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = {}
        for kind in options.stations:
            table |= compare(kind, options.shots, options.seed, folder)
        if table:
            print(Summary("The memory through both readouts", table=table, row_name="readout"))
        if options.runs:
            table = truth_table(options.runs, options.seed, folder)
            print(Summary("Against the true states", table=table, row_name="share"))


if __name__ == "__main__":
    main()
