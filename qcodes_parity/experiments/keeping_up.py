"""Whether this computer and its disk keep up with a digitizer's stream."""

import itertools
import os
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qcodes_parity._model.codes import Block, Codes
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._signal.normalising import Normalised, StreamNormaliser
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.routines.bench import Step
from qcodes_parity.drivers.code_checks import none_clipped
from qcodes_parity.experiments.online.acquisition import default_block
from qcodes_parity.experiments.pipeline import Pipeline, TrackedBlock, cuts_for
from qcodes_parity.experiments.relay import THREADS
from qcodes_parity.results import Check, Quantity
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.choosing import TrackerChoice, choose_trackers, strided

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_SPEED_MARGIN = 1.2
_TIMING = 0.25
_DISK_TEST_BYTES = 128 << 20


class Work(NamedTuple):
    trackers: TrackerChoice
    stride: int | str | None
    raw_folder: PathLike | None


def check_speed(
    readout: "ParityReadout", step: Step, codes: Codes, calibration: Calibration, work: Work
) -> None:
    front_end = readout.homodyne.front_end()
    real_time = readout.homodyne.digitizer.real_time
    block = np.resize(codes, (default_block(front_end), *codes.shape[1:]))
    trackers = strided(choose_trackers(work.trackers, calibration), work.stride, work.trackers)
    rates = {"tracking": _tracking_rate(front_end, block, calibration, trackers)}
    if work.raw_folder is not None:
        rates["disk"] = _disk_speed(as_path(work.raw_folder)) / (block.nbytes / len(block))
    advice = dict.fromkeys(rates, "")
    if stride := _recommended_stride(trackers):
        step.values["recommended_stride"] = stride
        is_short = rates["tracking"] < _SPEED_MARGIN * front_end.sample_rate
        if is_short and stride > 1 and stride != work.stride and work.stride != "auto":
            longer = {label: tracker.with_stride(stride) for label, tracker in trackers.items()}
            margin = _tracking_rate(front_end, block, calibration, longer) / front_end.sample_rate
            advice["tracking"] = f"; --stride {stride} gives {margin:.2f}, and costs no errors"
    for name, rate in rates.items():
        margin = rate / front_end.sample_rate
        step.values[f"{name}_rate"] = Quantity(rate, unit="/s")
        detail = f"{margin:.2f} times the sample rate; {_SPEED_MARGIN} is wanted"
        detail += ("" if real_time else ", though this digitizer waits") + advice[name]
        step.checks.append(Check(f"{name}_speed", margin >= _SPEED_MARGIN, detail, real_time))


def _recommended_stride(trackers: Mapping[str, Tracker]) -> int | None:
    """One that suits all that take any."""
    strides = []
    for tracker in trackers.values():
        if (longer := tracker.with_stride("auto")) is not tracker:
            strides.append(longer.settings.get("options", longer.settings).get("stride", 1))
    return min(strides, default=None)


def _tracking_rate(
    front_end: FrontEnd, block: Codes, calibration: Calibration, trackers: Mapping[str, Tracker]
) -> float:
    """With a backlog, whose blocks a run takes together; unless that would take long to time."""
    normaliser = StreamNormaliser(calibration, front_end, cuts_for(trackers, calibration))
    starts = itertools.count(0, len(block))
    together = 1

    def normalised() -> Iterator[Normalised]:
        while True:
            none_clipped(front_end.codes, [block] * together)
            yield normaliser.feed(*(Block(next(starts), block) for _ in range(together)))

    pipeline = Pipeline(trackers, calibration)
    with closing(pipeline.feed_all(normalised())) as tracked:
        rate = _rate_of(tracked) * front_end.decimation
        at_once = pipeline.samples_at_once(normaliser.cuts)
        if at_once / rate > _TIMING / 4:
            return rate
        together = max(at_once // len(block), 1)
        return _rate_of(tracked) * front_end.decimation


def _rate_of(tracked: Iterator[TrackedBlock]) -> float:
    for _ in range(THREADS + 1):  # which may compile, or were begun already
        first = end = next(tracked).end
    count = 0
    began = time.perf_counter()
    while count < THREADS + 2 or time.perf_counter() < began + _TIMING:
        end = next(tracked).end
        count = count + 1
    return (end - first) / (time.perf_counter() - began)


def _disk_speed(folder: Path) -> float:
    chunk = np.random.default_rng(0).bytes(1 << 20)
    with tempfile.TemporaryFile(dir=folder) as file:
        began = time.perf_counter()
        for _ in range(_DISK_TEST_BYTES // len(chunk)):
            file.write(chunk)
        file.flush()
        os.fsync(file.fileno())
        return _DISK_TEST_BYTES / (time.perf_counter() - began)
