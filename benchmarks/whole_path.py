"""The whole path, from prepared integer blocks to the file: speed, memory, load and delay."""

import argparse
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
import psutil
from prepared import with_prepared
from references import hmm, ideal_signal

from qcodes_parity.calibration import Calibrator
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import TrackingExperiment
from qcodes_parity.plots import watch
from qcodes_parity.sim_backend import simulated_station

PAPER_RATE, BLOCK = 1e8, 1 << 17
CASES = {
    "four trackers": {},
    "four trackers, raw saved": {"save_raw": True},
    "bayesian": {"trackers": "bayesian"},
    "half-boxcar": {"trackers": "half-boxcar"},
}


class Bench:
    def __init__(self, folder: str) -> None:
        self.station = simulated_station()
        self.calibration = Calibrator(self.station.readout).calibrate_signals()
        self.readout, self.digitizer = with_prepared(self.station)
        self.path = Path(folder, "run.h5")

    def start(self, samples: float, pace: float | None, **options: object) -> TrackingExperiment:
        self.path.unlink(missing_ok=True)
        self.digitizer.pace, self.digitizer.real_time = pace, pace is not None
        experiment = TrackingExperiment(
            self.readout, self.calibration, block_samples=BLOCK, **options
        )
        experiment.start(samples / PAPER_RATE, self.path)
        return experiment

    def speed(self) -> None:
        r = ideal_signal(np.random.default_rng(0), 1_000_000)[0]
        peer = len(r) / min(timeit.repeat(lambda: hmm().score(r), number=1, repeat=3))
        for name, options in CASES.items():
            samples = self.start(5e8, None, **options).wait().samples
            rate = samples / (time.perf_counter() - self.digitizer.began)
            print(f"{name:26}{rate / PAPER_RATE:6.2f} of 1e8 /s{rate / peer:6.0f} x hmmlearn score")

    def memory(self) -> None:
        experiment, seen = self.start(1e10, None), []
        while experiment.running:
            if state := experiment.live():
                seen.append((state.time * PAPER_RATE, psutil.Process().memory_info().rss / 1e6))
            time.sleep(0.2)
        run, (samples, resident) = experiment.wait(), np.array(seen).T
        print(f"{run.status}: {run.samples:.0e} samples, {self.path.stat().st_size / 1e6:.0f} MB")
        for stop in (1e9, 3e9, 1e10):
            print(f"peak memory up to {stop:.0e} samples: {resident[samples <= stop].max():.0f} MB")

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

    def load(self, seconds: float = 5) -> None:
        for name, options in list(CASES.items())[:2]:
            for pace in (1e7, 2e7, 3e7, 4e7, 5e7, 6e7, 8e7, 1e8, 1.1e8, 1.2e8, 1.3e8):
                try:
                    delays = np.percentile(self._delays(pace, seconds, **options), [50, 99]) * 1e3
                except AcquisitionError:
                    print(f"{name:26}{pace:.1e} /s: a gap")
                    break
                print(f"{name:26}{pace:.1e} /s: delay {delays[0]:.1f} ms, 99 % {delays[1]:.1f} ms")

    def _delays(self, pace: float, seconds: float, **options: object) -> list[float]:
        delays = []

        def note(name: str, events: np.ndarray) -> None:
            filled = (events["sample"][0] // BLOCK + 1) * BLOCK / pace
            if name == "bayesian":
                delays.append(time.perf_counter() - self.digitizer.began - filled)

        self.start(pace * seconds, pace, on_events=note, **options).wait()
        return delays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("test", choices=["speed", "memory", "load", "view"])
    with tempfile.TemporaryDirectory() as folder:
        test = parser.parse_args().test
        getattr(Bench(folder), test)()


if __name__ == "__main__":
    main()
