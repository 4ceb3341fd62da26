"""Whether the figures of runs and replays are true within their errors, also when faults strike.

The devices and their signals come from tests/support, which shares no code with the simulator.
"""

import argparse
import math
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas

from qcodes_parity.calibration import Calibration
from qcodes_parity.experiments import TrackingExperiment, replay
from qcodes_parity.storage import Run
from support import devices
from support.devices import Device
from support.flip_scores import listed_and_found
from support.generator import Stream, as_complex
from support.laboratory import Laboratory

# For each of `KEYS`: the three true values, and the relative errors of a perfect count of flips.
Truths = tuple[tuple[np.ndarray, np.ndarray], ...]
KEYS = ("flip_rate", "T1_qubit", "rate_up", "rate_down")
# A record lasts for so many flips of its slowest qubit, or for so many samples if that is less.
FLIPS = 300
MOST_SAMPLES = 12_000_000
FAULTS = ("lost signal", "phase drift", "dropped blocks", "hot qubit", "fallen T1", "slow turn")
# The checks that name each fault. A slow turn may stay below every alarm.
NAMED_BY = {"hot qubit": "as_calibrated", "fallen T1": "as_calibrated"}


@dataclass
class Miss:
    """One figure against the truth. All are shares of the true value."""

    miss: float
    error: float
    poisson: float
    device: Device


class Tally:
    """The misses of each kind of figure."""

    def __init__(self) -> None:
        self.misses: dict[str, list[Miss]] = defaultdict(list)
        self.unknown: Counter[str] = Counter()

    def add(
        self,
        kind: str,
        found: tuple[float, float] | None,
        true: float,
        poisson: float,
        device: Device,
    ) -> None:
        if found is None or math.isnan(found[0]):
            self.unknown[kind] += 1
        else:
            self.misses[kind].append(Miss(found[0] / true - 1, found[1] / true, poisson, device))

    def add_rates(self, where: str, values: dict, truths: Truths, device: Device) -> None:
        """Add a summary's twelve figures."""
        for key, (true, poisson) in zip(KEYS, truths, strict=True):
            for k in range(3):
                cell = values[f"{key}{k + 1}"]
                found = cell and (cell.value, cell.error)
                self.add(f"{where}: {key}", found, true[k], poisson[k], device)

    def show(self) -> None:
        print(f"{'':32}figures unknown covered      bias (%)  error / Poisson limit")
        for kind, misses in self.misses.items():
            covered = np.mean([abs(each.miss) < 1.96 * each.error for each in misses])
            ratios = np.percentile([each.error / each.poisson for each in misses], [50, 90])
            print(
                f"{kind:32}{len(misses):7}{self.unknown[kind]:8}{covered:8.1%}{bias(misses):>14}"
                f"  median {ratios[0]:.2f}, 90 % below {ratios[1]:.2f}"
            )


def bias(misses: list[Miss]) -> str:
    """The mean miss. Each counts by its expected number of flips, up to some 800."""
    weights = np.array([1 / max(each.poisson, 0.05) ** 2 for each in misses])
    values = np.array([each.miss for each in misses])
    mean = weights @ values / weights.sum()
    error = np.sqrt(np.sum((weights * (values - mean)) ** 2)) / weights.sum()
    return f"{100 * mean:+.1f} ± {100 * error:.1f}"


def true_figures(up: np.ndarray, down: np.ndarray, seconds: float) -> Truths:
    """The figures of qubits with these rates, which are watched for so many seconds."""
    excited = up / (up + down)
    flip_rates = 2 * down * excited
    of_a_rate = 1 / np.sqrt(flip_rates * seconds / 2)
    of_both = of_a_rate * np.hypot(excited, 1 - excited)
    return (flip_rates, of_both), (1 / (up + down), of_both), (up, of_a_rate), (down, of_a_rate)


def duration_for(device: Device, share: float = 1.0) -> float:
    samples = min(FLIPS / device.flip_rates.min() / device.dt, MOST_SAMPLES)
    return round(share * samples) * device.dt


def track(lab: Laboratory, duration: float, folder: Path, **options: object) -> Run:
    tracker = "resonator" if lab.calibration.ringing else "bayesian"
    quiet = {"on_alarm": lambda cause: None, "test_levels": False, "on_gap": "continue"}
    experiment = TrackingExperiment(
        lab.readout, lab.calibration, tracker, stride="auto", **quiet, **options
    )
    return experiment.run(duration, folder / "run.h5", overwrite=True, progress=False)


def stale_calibration(device: Device, rng: np.random.Generator) -> Calibration:
    """Rates that are up to three times off, or only `mu`; tau and the gain a few percent off."""
    exact = device.calibration
    up = device.rate_up * 3 ** rng.uniform(-1, 1, 3)
    down = device.rate_down * 3 ** rng.uniform(-1, 1, 3)
    knows_both = rng.random() < 0.5
    channels = [
        channel.model_copy(
            update={
                "tau": channel.tau * rng.uniform(0.9, 1.1),
                "scale": channel.scale * rng.uniform(0.95, 1.05),
                "noise_filter": (),
            }
        )
        for channel in exact.channels
    ]
    changes = {
        "channels": tuple(channels),
        "mu": tuple((up + down) / 2),
        "rate_up": tuple(up) if knows_both else None,
        "rate_down": tuple(down) if knows_both else None,
    }
    return exact.model_copy(update=changes)


def score_a_run(tally: Tally, warnings: Counter, device: Device, seed: int, folder: Path) -> None:
    duration = duration_for(device)
    with Laboratory(device, seed) as lab:
        run = track(lab, duration, folder)
        true_flips = lab.stream.flips(duration)
    report = run.flip_report()
    values = report.values()
    warnings.update(check.name for check in report.checks() if not check.passed)
    tally.add_rates("run", values, true_figures(device.rate_up, device.rate_down, duration), device)

    for index, seconds in enumerate(np.diff(report.edges) * run.dt):
        truths = true_figures(device.rate_up, device.rate_down, seconds)
        for key, found, (true, poisson) in zip(
            KEYS, (report.rates, report.t1), truths, strict=False
        ):
            for k in range(3):
                pair = (found[0][k, index], found[1][k, index])
                tally.add(f"against time: {key}", pair, true[k], poisson[k], device)

    listed, found = listed_and_found(true_flips, run.flips(), device.tau)
    for key, whole in (("list_completeness", len(true_flips.time)), ("list_purity", listed)):
        if found:
            cell = values[key]
            poisson = math.sqrt(2 * (whole - found + 1) / found / whole)
            tally.add(
                f"run: {key}", cell and (cell.value, cell.error), found / whole, poisson, device
            )


def score_a_replay(tally: Tally, device: Device, seed: int) -> None:
    """Of samples that no run has written, with a calibration that is well out of date."""
    duration = duration_for(device, 0.5)
    record = as_complex(Stream(device, seed).read(round(duration / device.dt)))
    calibration = stale_calibration(device, np.random.default_rng([seed, 9]))
    result = replay(record, "half-boxcar", calibration=calibration, dt=device.dt)
    truths = true_figures(device.rate_up, device.rate_down, duration)
    tally.add_rates("stale replay", result.flip_report().values(), truths, device)


def score_shots(tally: Tally, device: Device, seed: int, folder: Path) -> None:
    """Of 300 shots of 200 tau or 2 T1 each, which prepare 111 without fail."""
    device = replace(device, preparation_error=(0.0, 0.0, 0.0))
    shot = round(max(200 * device.tau, 2 * max(device.t1)) / device.dt) * device.dt
    with Laboratory(device, seed) as lab:
        run = track(lab, 300 * shot, folder, shot_duration=shot, initial="XXX")
    up, down = device.rate_up, device.rate_down
    relaxed = -np.expm1(-shot / np.array(device.t1)) * device.t1 / shot
    excited = device.population + np.subtract(1, device.population) * relaxed
    of_up = 1 / np.sqrt(up * (1 - excited) * 300 * shot)
    of_down = 1 / np.sqrt(down * excited * 300 * shot)
    flip_rates = up * (1 - excited) + down * excited
    truths = (flip_rates, of_down), (device.t1, of_down), (up, of_up), (down, of_down)
    tally.add_rates("shots", run.flip_report().values(), truths, device)


def coverage(seeds: range, folder: Path) -> None:
    tally = Tally()
    warnings: Counter[str] = Counter()
    for seed in seeds:
        device = devices.random_device(seed)
        score_a_run(tally, warnings, device, seed, folder)
        score_a_replay(tally, device, seed)
        score_shots(tally, device, seed, folder)
    tally.show()
    print("warnings in the runs:", dict(warnings))

    groups = {
        "ringing": lambda device: device.channels[0].kappa,
        "no ringing": lambda device: not device.channels[0].kappa,
        "filtered noise": lambda device: any(each.filter_times for each in device.channels),
        "T1 below 20 tau": lambda device: min(device.t1) < 20 * device.tau,
        "T1 above 100 tau": lambda device: min(device.t1) > 100 * device.tau,
        "under 0.5 % excited": lambda device: max(device.population) < 0.005,
        "over 4 % excited": lambda device: min(device.population) > 0.04,
    }
    print(f"{'bias (%) in runs and replays':32}{'flip_rate':>14}{'T1':>14}")
    for name, belongs in groups.items():
        biases = []
        for key in KEYS[:2]:
            both = tally.misses[f"run: {key}"] + tally.misses[f"stale replay: {key}"]
            chosen = [each for each in both if belongs(each.device)]
            biases.append(bias(chosen) if chosen else "-")
        print(f"{name:32}{biases[0]:>14}{biases[1]:>14}")


def random_fault(
    name: str, device: Device, duration: float, rng: np.random.Generator
) -> devices.Fault:
    start = rng.uniform(0.2, 0.6) * duration
    stop = start + rng.uniform(0.1, 0.6) * duration
    qubit = int(rng.integers(1, 4))
    return {
        "lost signal": devices.LostSignal(int(rng.choice([12, 23])), start, stop),
        "phase drift": devices.PhaseDrift(1.3, start, stop),
        "dropped blocks": devices.DroppedBlocks(0.5, start, stop),
        "hot qubit": devices.hot_qubit(qubit, start, rng.choice([stop, math.inf])),
        "fallen T1": devices.fallen_t1(device, qubit, start),
        "slow turn": devices.PhaseDrift(rng.uniform(0.15, 0.4), 0, duration),
    }[name]


def truth_in_valid_time(
    stream: Stream, left_out: pandas.DataFrame, duration: float
) -> Truths | None:
    """As `true_figures`, for the time that counts. Each rate is a mean over the time for it."""
    times = (np.arange(400) + 0.5) / 400 * duration
    for span in left_out[left_out["reason"] != "samples were lost"].itertuples():
        times = times[(times < span.time) | (times > span.time + span.duration)]
    if not len(times):
        return None
    lost = np.reshape(stream.dropped, (-1, 2)) * stream.device.dt
    half = duration / 800
    weights = [2 * half - np.diff(lost.clip(time - half, time + half)).sum() for time in times]
    up, down = np.transpose(
        [stream.mean_rates(time - half, time + half) for time in times], (1, 0, 2)
    )
    excited = up / (up + down)
    jumps = weights @ (down * excited)
    return true_figures(
        jumps / (weights @ (1 - excited)), jumps / (weights @ excited), sum(weights)
    )


def faults(seeds: range, folder: Path) -> None:
    tally = Tally()
    counts: dict[str, Counter] = defaultdict(Counter)
    planted: dict[int, list[bool]] = defaultdict(list)
    for seed in seeds:
        rng = np.random.default_rng([seed, 8])
        device = devices.random_device(seed)
        duration = max(duration_for(device), round(1e5 * device.tau / device.dt) * device.dt)
        name = FAULTS[seed // 2 % len(FAULTS)]  # each fault meets devices with and without ringing
        fault = random_fault(name, device, duration, rng)
        with Laboratory(device, seed, [fault]) as lab:
            report = track(lab, duration, folder, block_samples=1 << 14).flip_report()
            truths = truth_in_valid_time(lab.stream, report.left_out, duration)
        values = report.values()
        failed = {check.name for check in report.checks() if not check.passed}
        own = Tally()
        if truths:
            own.add_rates(name, values, truths, device)
            tally.add_rates("faults", values, truths, device)
        is_wrong = any(abs(x.miss) > 4 * x.error for misses in own.misses.values() for x in misses)
        is_named = NAMED_BY.get(name, "all_valid") in failed
        counts[name].update(
            {
                "runs": 1,
                "named": is_named,
                "a figure 4 errors off": is_wrong,
                "off and not named": is_wrong and not is_named,
                "false bursts": values["bursts"],
            }
        )
        size, is_found = plant_a_burst(device, seed, rng)
        planted[size].append(is_found)
    tally.show()
    for name, count in counts.items():
        print(f"{name:16}", ", ".join(f"{key} {int(value)}" for key, value in count.items()))
    for size, found in sorted(planted.items()):
        print(f"bursts of {size} flips on each qubit: {sum(found)} of {len(found)} found")


def plant_a_burst(device: Device, seed: int, rng: np.random.Generator) -> tuple[int, bool]:
    """Two or three qubits flip once in 30 tau, or ten times as often as usual if that is more."""
    size = int(rng.choice([10, 20, 40]))
    duration = duration_for(device, 0.3)
    rate = max(1 / (30 * device.tau), 10 * device.flip_rates.max())
    qubits = tuple(rng.permutation([1, 2, 3])[: rng.integers(2, 4)].tolist())
    burst = devices.Burst(duration / 2, duration / 2 + size / rate, rate, qubits)
    record = as_complex(Stream(device, seed, [burst]).read(round(duration / device.dt)))
    found = replay(record, "bayesian", calibration=device.calibration, dt=device.dt).bursts()
    overlaps = (found["time"] < burst.stop) & (found["time"] + found["duration"] > burst.start)
    return size, bool(overlaps.any())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=["coverage", "faults"])
    parser.add_argument("--devices", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=5000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.devices)
    with tempfile.TemporaryDirectory() as folder:
        {"coverage": coverage, "faults": faults}[options.test](seeds, Path(folder))


if __name__ == "__main__":
    main()
