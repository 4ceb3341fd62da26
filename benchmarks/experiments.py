"""Whether the shot experiments' figures are true within their errors, on random devices.

The devices and the truths come from tests/support, which shares no code with the simulator. For
each kind of figure this prints:

    given    how many were reported, and after the slash how many had a truth to be compared with
    covered  the share of those reported whose 95 % interval holds the truth
    bias     the mean of (reported - true) / true, with each weighted by its expected precision
    size     the median error over the binomial or Poisson limit of a direct measurement
"""

import argparse
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qcodes_parity.experiments import (
    ComparisonExperiment,
    FeedbackExperiment,
    InjectionExperiment,
    MemoryExperiment,
)
from qcodes_parity.feedback import ThresholdController
from qcodes_parity.results import Cell, Quantity, Summary
from qcodes_parity.trackers import Tracker, tune_tracker
from support import shot_truths
from support.devices import Device, published_device, random_device
from support.laboratory import Laboratory
from support.shot_truths import Truth

TRACKER_PAIRS = (
    ("bayesian", "boxcar"),
    ("resonator", "half-boxcar"),
    ("exponential", "double-threshold"),
)
# The memory is also measured over the like of 4 to 20 and 30 to 150 µs for a T1 of 22 µs.
OTHER_DURATIONS = {"short": (0.18, 0.9), "long": (1.4, 6.8)}
# A truth rests on so many times the experiment's shots. Its own error is allowed for.
TRUTH_FACTOR = 20

Trackers = dict[str, Tracker]
Run = Callable[[Any], Any]  # runs an experiment, and gives its report
Figures = list[tuple[str, Cell, Truth]]  # the kind of each, what was reported, and what is true


def table_figures(report: Summary, truths: dict[str, dict[str, Truth]]) -> Figures:
    return [
        (figure, report.table[row].get(figure), truth)
        for row, own in truths.items()
        for figure, truth in own.items()
    ]


def bare_figures(report: Summary, device: Device) -> Figures:
    return [
        (name[:-1], report.values[name], truth)
        for name, truth in shot_truths.bare_truths(device).items()
        if name in report.values
    ]


def memory(lab: Laboratory, trackers: Trackers, shots: int, run: Run) -> Figures:
    device = lab.device
    many = TRUTH_FACTOR * shots
    truths = shot_truths.memory_truths(device, trackers, 3 * many, many // 2, lab.rng)
    report = run(MemoryExperiment(lab.readout, lab.calibration, trackers, shots=shots))
    figures = table_figures(report, truths) + bare_figures(report, device)
    label = lab.rng.choice(list(OTHER_DURATIONS))
    durations = np.linspace(*OTHER_DURATIONS[label], 4) * np.mean(device.t1)
    report = run(
        MemoryExperiment(lab.readout, lab.calibration, trackers, durations=durations, shots=shots)
    )
    others = table_figures(report, truths) + bare_figures(report, device)[::2]
    return figures + [(f"{figure}, {label} shots", *rest) for figure, *rest in others]


def injection(lab: Laboratory, trackers: Trackers, shots: int, run: Run) -> Figures:
    report = run(InjectionExperiment(lab.readout, lab.calibration, trackers, shots=shots))
    truths = shot_truths.injection_truths(lab.device, trackers, TRUTH_FACTOR * shots, lab.rng)
    return table_figures(report, truths)


def comparison(lab: Laboratory, trackers: Trackers, shots: int, run: Run) -> Figures:
    """The truth is how the trackers fare on new shots, once tuned on all the experiment's."""
    duration = min(np.mean(lab.device.t1), 40 * lab.device.tau)
    report = run(
        ComparisonExperiment(lab.readout, lab.calibration, trackers, duration=duration, shots=shots)
    )
    data = report.data
    tuned = {
        name: tune_tracker(
            tracker, data["r"], data["readout"], initial=data["prepared"], metric="logical"
        )
        for name, tracker in trackers.items()
    }
    truths = shot_truths.comparison_truths(
        lab.device, tuned, report.recommended, duration, TRUTH_FACTOR * shots, lab.rng
    )
    for own in truths.values():
        if "more_than_best" in own:
            own["more_than_best"] = own["more_than_best"].times(2 * shots)
    return table_figures(report, truths)


def feedback(lab: Laboratory, _: Trackers, shots: int, run: Run) -> Figures:
    """With the published controller, whose time constant is scaled to the device's tau."""
    device = lab.device
    latency = 3 * device.tau
    published = ThresholdController(dt=device.dt, latency=latency, time_constant=1.8 * device.tau)
    span = min(np.mean(device.t1), 60 * device.tau)
    durations = np.round((12 * device.tau + np.array([0, 0.7, 1.5]) * span) / device.dt) * device.dt
    experiment = FeedbackExperiment(
        lab.readout, lab.calibration, {"published": published}, durations=durations, shots=shots
    )
    report = run(experiment)
    truths = shot_truths.feedback_truths(
        lab, experiment.controllers, 0b101, durations, TRUTH_FACTOR * shots
    )
    return table_figures(report, truths) + bare_figures(report, device)


EXPERIMENTS = {each.__name__: each for each in (memory, injection, comparison, feedback)}


def cheap_device(seed: int) -> Device:
    """A random device, sampled more coarsely where its T1 would take over 100 samples."""
    device = random_device(seed)
    return replace(device, dt=max(device.dt, min(np.mean(device.t1) / 100, device.tau / 3)))


def measure(seed: int, kinds: list[str], shots: int, folder: str) -> list[tuple]:
    """(experiment, kind of figure, reported, true, shots) for each figure of one device."""

    def run(experiment: Any) -> Summary:
        return experiment.run(Path(folder, "results.h5"), overwrite=True, progress=False)

    with Laboratory(cheap_device(seed), seed) as lab:
        names = TRACKER_PAIRS[seed % len(TRACKER_PAIRS)]
        trackers = {name: lab.calibration.tracker(name).blinded() for name in names}
        return [
            (kind, *figure, shots)
            for kind in kinds
            for figure in EXPERIMENTS[kind](lab, trackers, shots, run)
        ]


def print_table(figures: list[tuple]) -> None:
    by_kind = defaultdict(list)
    for experiment, figure, reported, truth, shots in figures:
        if math.isfinite(truth.value):
            is_given = isinstance(reported, Quantity) and math.isfinite(reported.value)
            pair = (reported.value, reported.error) if is_given else (math.nan, math.nan)
            limit = truth.spread / math.sqrt(shots)
            by_kind[experiment, figure].append((*pair, truth.value, truth.error, limit))
    print(f"{'':42}    given  covered            bias   size")
    for (experiment, figure), rows in sorted(by_kind.items()):
        given = np.array([row for row in rows if math.isfinite(row[0])]).reshape(-1, 5)
        print(f"{experiment:11}{figure:31}{len(given):5}/{len(rows):<4}", end="")
        if len(given) < 2:
            print()
            continue
        value, error, true, true_error, limit = given.T
        covered = np.mean(abs(value - true) <= 1.96 * np.hypot(error, true_error))
        # A regression of the deviations on the truth, with an error from their actual scatter.
        weights = true / limit**2
        terms = weights * (value - true) / (weights @ true)
        bias = f"{100 * terms.sum():+.1f} ± {100 * np.linalg.norm(terms):.1f} %"
        print(f"{100 * covered:6.0f} %{bias:>16}{np.median(error / limit):7.2f}")


def print_published_memory(seed: int, folder: str) -> None:
    """The memory of a device like the published one, over three sets of durations."""
    with Laboratory(published_device(dt=128e-9), seed) as lab:
        trackers = {"resonator": lab.calibration.tracker("resonator").blinded()}
        truths = shot_truths.memory_truths(lab.device, trackers, 100_000, 10_000, lab.rng)
        table: dict[str, Any] = {}
        for label, durations in (
            ("default", None),
            ("4 to 20 us", np.linspace(4e-6, 20e-6, 5)),
            ("30 to 150 us", np.linspace(30e-6, 150e-6, 5)),
        ):
            experiment = MemoryExperiment(
                lab.readout, lab.calibration, trackers, durations=durations
            )
            report = experiment.run(Path(folder, "results.h5"), overwrite=True, progress=False)
            table[label] = report.table["resonator"]
    table["true"] = {
        figure: Quantity(truth.value, truth.error, table["default"][figure].unit)
        for figure, truth in truths["resonator"].items()
    }
    print(Summary("A device like the published one", table=table, row_name="durations"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=102)
    parser.add_argument("--seed", type=int, default=1000, help="that of the first device")
    parser.add_argument("--shots", type=int, nargs="+", default=[48, 240], help="taken in turn")
    parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    options = parser.parse_args()
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        print_published_memory(options.seed, folder)
        for seed in range(options.seed, options.seed + options.devices):
            # Six seeds in a row have each pair of trackers, with and without ringing.
            shots = options.shots[seed // 6 % len(options.shots)]
            figures += measure(seed, options.experiments, shots, folder)
    print_table(figures)


if __name__ == "__main__":
    main()
