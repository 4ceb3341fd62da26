"""Plots of a run's signals in any window, from as little of its file as will do."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from qcodes_parity._analysis.timeline import Window, signal_panels, smoothed, smoothing
from qcodes_parity._figures.panels import Panel
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.codes import Block
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._signal.normalising import normaliser_for

_MOST_CODES = 1 << 22  # samples of the digitizer; of a longer window only glimpses are read
_GLIMPSES = 300
_LOCKING_PERIODS = 3  # of the slowest spur


class SavedSignal(Protocol):
    """The part of a `Run` from which its signals can be made again."""

    @property
    def calibration(self) -> CalibrationData: ...

    @property
    def front_end(self) -> FrontEnd: ...

    @property
    def dt(self) -> float: ...

    @property
    def has_raw(self) -> bool: ...

    @property
    def shot_samples(self) -> int | None: ...

    def blocks(self, samples: int, /, *, start: int, stop: int) -> Iterator[Block]: ...


def window_signals(run: SavedSignal, window: Window, excerpt: Floats) -> list[Panel]:
    """None where the run has kept no samples. `excerpt` is its start, normalised."""
    samples = window.stop - window.start
    size = smoothing(run.calibration.tau.max(), run.dt, samples)
    if window.stop <= len(excerpt) or (not run.has_raw and window.start < len(excerpt) - size):
        r = excerpt[window.start : window.stop]
        return signal_panels(window, *smoothed(r, size, window.start), size)
    if not run.has_raw:
        return []
    if samples * run.front_end.decimation <= _MOST_CODES:
        r = _normalised(run, window.start, window.stop)
        middles, means = smoothed(np.nan_to_num(r), size, window.start)
        means[smoothed(np.isnan(r) * 1.0, size, 0)[1] > 0] = np.nan
        return signal_panels(window, middles, means, size)
    starts = np.linspace(window.start, window.stop - size, _GLIMPSES).astype(np.int64).tolist()
    means = np.array([_normalised(run, start, start + size).mean(axis=0) for start in starts])
    return signal_panels(window, np.add(starts, size / 2), means, size, style="points")


def _normalised(run: SavedSignal, start: int, stop: int) -> Floats:
    """NaN within gaps."""
    periods = [1 / (spur.frequency * run.dt) for spur in run.calibration.spurs]
    early = max(start - round(_LOCKING_PERIODS * max(periods, default=0)), 0)
    r = np.full((stop - start, 2), np.nan)
    normaliser = normaliser_for(run.calibration, run.front_end, run.shot_samples)
    for block in run.blocks(_MOST_CODES, start=start if run.shot_samples else early, stop=stop):
        first, samples, _ = normaliser.feed(block)
        wanted = samples.r[max(start - first, 0) : stop - first]
        r[max(first - start, 0) :][: len(wanted)] = wanted
    return r
