"""The whole path, from prepared integer blocks to the file: speed, memory, load and delay."""

import argparse
import contextlib
import multiprocessing
import os
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from qcodes_parity.calibration import Calibrator
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import TrackingExperiment
from qcodes_parity.plots import watch
from qcodes_parity.sim_backend import simulated_station
from support.prepared import with_prepared
from support.references import hmm, ideal_signal

PAPER_RATE, BLOCK = 1e8, 1 << 17
# The prepared signal does not ring, so these resonators are quick. They cost the same as slow ones.
WITH_RESONATOR = ["resonator,kappa=20MHz,chi=60MHz", "boxcar", "half-boxcar", "double-threshold"]
PUBLISHED = {"preset": "published", "tuned": True, "digitizer": {"sample_rate": PAPER_RATE}}
ALL_FIVE = ["resonator", "bayesian", "boxcar", "half-boxcar", "double-threshold"]
CASES = {
    "four trackers, stride 4": {"stride": 4},
    "four trackers": {},
    "resonator and boxes, stride 4": {"trackers": WITH_RESONATOR, "stride": 4},
    "half-boxcar": {"trackers": "half-boxcar"},
    "four, stride 4, raw saved": {"stride": 4, "save_raw": True},
}


class Bench:
    def __init__(self, folder: str, device: str) -> None:
        self.station = simulated_station(PUBLISHED if device == "published" else device)
        self.calibration = Calibrator(self.station.readout).calibrate_signals()
        self.readout, self.digitizer = with_prepared(self.station)
        self.path, self.device = Path(folder, "run.h5"), device

    def start(self, samples: float, pace: float | None, **options: object) -> TrackingExperiment:
        self.path.unlink(missing_ok=True)
        self.digitizer.pace, self.digitizer.real_time = pace, pace is not None
        experiment = TrackingExperiment(
            self.readout, self.calibration, block_samples=BLOCK, **options
        )
        experiment.start(samples / PAPER_RATE, self.path)
        return experiment

    def speed(self) -> None:
        """The best of several tries of each, in turns, since the host's load comes and goes."""
        r, rates = ideal_signal(np.random.default_rng(0), 1_000_000)[0], {}
        for _ in range(5):
            peer = len(r) / min(timeit.repeat(lambda: hmm().score(r), number=1, repeat=3))
            rates.setdefault("hmmlearn score", []).append(peer)
            for name, options in CASES.items():
                samples = self.start(3e8 if "raw" in name else 1e9, None, **options).wait().samples
                rate = samples / (time.perf_counter() - self.digitizer.began)
                rates.setdefault(name, []).append(rate)
            rates.setdefault("the disk alone", []).append(self._disk_rate(3e8))
        for name, own in rates.items():
            shares = (
                f"{np.median(own) / PAPER_RATE:5.2f} of 1e8 /s, at best {max(own) / PAPER_RATE:.2f}"
            )
            print(f"{name:32}{shares}{max(own) / max(rates['hmmlearn score']):6.0f} x")

    def quick(self) -> None:
        """The first two cases, also by the processor's time, which a busy host upsets less."""
        for name in list(CASES)[:2]:
            by_clock = []
            by_processor = []
            for _ in range(5):
                experiment = self.start(3e8, None, **CASES[name])
                began = time.process_time()
                samples = experiment.wait().samples
                by_processor.append((time.process_time() - began) / samples)
                by_clock.append(samples / (time.perf_counter() - self.digitizer.began))
            share = max(by_clock) / PAPER_RATE
            print(f"{name:32}{share:.2f} of 1e8 /s, {min(by_processor) * 1e9:.2f} ns a sample")

    def _disk_rate(self, samples: float) -> float:
        """Of plain writes of the same codes, synced at the end."""
        codes, count = self.digitizer.codes.reshape(-1, BLOCK * 4), int(samples / BLOCK)
        self.path.unlink()
        began = time.perf_counter()
        with self.path.open("wb", buffering=0) as file:
            for number in range(count):
                file.write(codes[number % len(codes)])
            os.fsync(file.fileno())
        return count * BLOCK / (time.perf_counter() - began)

    def memory(self) -> None:
        experiment, used = self.start(1e10, None, stride=4), []
        while experiment.running:
            used.append(psutil.Process().memory_info().rss / 1e6)
            time.sleep(0.2)
        run, parts = experiment.wait(), np.array_split(used, 10)
        print(f"{run.samples:.0e} samples; peak MB in each tenth:", [round(max(x)) for x in parts])

    def minute(self) -> None:
        """Paced at the paper's rate, with `resonator` among the trackers."""
        is_ideal = self.device == "ideal"
        trackers, strides = (WITH_RESONATOR, [4, 8]) if is_ideal else (ALL_FIVE, ["auto"])
        for stride in strides:
            try:
                delays, used = self._paced(PAPER_RATE, 60, trackers=trackers, stride=stride)
            except AcquisitionError as error:
                print(f"stride {stride}: {error}")
                continue
            middle, late = np.percentile(delays, [50, 99]) * 1e3
            print(f"stride {stride}: no gap; delay {middle:.1f} ms, 99 % {late:.1f} ms")
            print("peak MB in each 10 s:", [round(part.max()) for part in np.array_split(used, 6)])

    def view(self) -> None:
        for name in ("alone", "watched") * 3:
            experiment, frames = self.start(1e9, None), []
            run = (
                watch(experiment, on_frame=frames.append)
                if name == "watched"
                else experiment.wait()
            )
            rate = run.samples / (self.digitizer.ended - self.digitizer.began)
            print(f"{name:8}{rate / PAPER_RATE:6.2f} of 1e8 /s, {len(frames)} frames")

    def load(self, seconds: float = 10) -> None:
        for name in ("four trackers, stride 4", "four, stride 4, raw saved"):
            for pace in (1e7, 2.5e7, 5e7, 7.5e7, 1e8, 1.25e8, 1.5e8, 1.75e8, 2e8, 2.5e8, 3e8):
                try:
                    delays = self._paced(pace, seconds, **CASES[name])[0]
                except AcquisitionError:
                    print(f"{name:32}{pace:.2e} /s: a gap")
                    break
                middle, late = np.percentile(delays, [50, 99]) * 1e3
                print(f"{name:32}{pace:.2e} /s: delay {middle:.1f} ms, 99 % {late:.1f} ms")

    def _paced(self, pace: float, seconds: float, **options: object) -> tuple[list, list]:
        """Seconds from a block's end to its first event's callback, and MB in use. A gap raises."""
        delays, resident = [], []

        def note(name: str, events: np.ndarray) -> None:
            filled = (events["sample"][0] // BLOCK + 1) * BLOCK / pace
            if name in ("bayesian", "resonator"):
                delays.append(time.perf_counter() - self.digitizer.began - filled)

        experiment = self.start(pace * seconds, pace, on_events=note, **options)
        while experiment.running:
            resident.append(psutil.Process().memory_info().rss / 1e6)
            time.sleep(0.2)
        experiment.wait()
        return delays, resident


def _spin() -> None:
    if hasattr(os, "SCHED_IDLE"):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    else:
        psutil.Process().nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 19))
    while multiprocessing.parent_process().is_alive():
        sum(range(100_000))


@contextlib.contextmanager
def cores_kept_awake(cores: int) -> Iterator[None]:
    """A virtual machine's core that falls idle may wait milliseconds for its host to wake it."""
    spinners = [multiprocessing.get_context("spawn").Process(target=_spin) for _ in range(cores)]
    for spinner in spinners:
        spinner.start()
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=["speed", "quick", "memory", "minute", "load", "view"])
    parser.add_argument("--device", choices=["ideal", "published"], default="ideal")
    parser.add_argument("--keep-awake", action="store_true", help="spin where a core would idle")
    options = parser.parse_args()
    cores = os.cpu_count() if options.keep_awake else 0
    with cores_kept_awake(cores), tempfile.TemporaryDirectory() as folder:
        getattr(Bench(folder, options.device), options.test)()


if __name__ == "__main__":
    main()
