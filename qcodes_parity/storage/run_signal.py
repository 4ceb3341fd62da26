"""Plots of a run's signals in any window, from as little of its file as will do."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from qcodes_parity._analysis.timeline import Window, signal_panels, smoothed, smoothing_samples
from qcodes_parity._figures.panels import Panel
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._model.codes import Block
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._signal.normalising import normaliser_for

# The most of the digitizer's samples that are read for one plot, which bounds its time and memory.
# Of a longer window only glimpses are read: short stretches, each of which gives one point.
_MOST_CODES = 1 << 22
_GLIMPSES = 300
# The spur filter needs some signal to lock on to, so reading begins this many periods of the
# slowest spur ahead of the samples that are wanted.
_LOCKING_PERIODS = 3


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
    """Plots of both signals in a window; an empty list if the run kept no samples from then.

    Args:
        run: Supplies the raw codes, if it has them.
        window: The samples to draw.
        excerpt: The run's first normalised samples, as `(n, 2)`.
    """
    samples = window.stop - window.start
    averaged = smoothing_samples(run.calibration.tau.max(), run.dt, samples)

    is_within_excerpt = window.stop <= len(excerpt)
    begins_in_excerpt = window.start < len(excerpt) - averaged
    if is_within_excerpt or (begins_in_excerpt and not run.has_raw):
        middles, means = smoothed(excerpt[window.start : window.stop], averaged, window.start)
        return signal_panels(window, middles, means, averaged)
    if not run.has_raw:
        return []

    if samples * run.front_end.decimation <= _MOST_CODES:
        r = _normalised(run, window.start, window.stop)
        # A NaN would spoil every later mean, so the means that touch a gap are blanked afterwards.
        middles, means = smoothed(np.nan_to_num(r), averaged, window.start)
        _, share_lost = smoothed(np.isnan(r) * 1.0, averaged, 0)
        means[share_lost > 0] = np.nan
        return signal_panels(window, middles, means, averaged)

    starts = np.linspace(window.start, window.stop - averaged, _GLIMPSES).astype(np.int64).tolist()
    means = np.array([_normalised(run, start, start + averaged).mean(axis=0) for start in starts])
    return signal_panels(window, np.add(starts, averaged / 2), means, averaged, style="points")


def _normalised(run: SavedSignal, start: int, stop: int) -> Floats:
    """The `(n, 2)` signals from sample `start` to before `stop`, with NaN within any gap."""
    read_from = start
    if not run.shot_samples:  # in shots, each record has its spurs taken out by itself
        spur_periods = [1 / (spur.frequency * run.dt) for spur in run.calibration.spurs]
        read_from = max(start - round(_LOCKING_PERIODS * max(spur_periods, default=0)), 0)

    r = np.full((stop - start, 2), np.nan)
    normaliser = normaliser_for(run.calibration, run.front_end, run.shot_samples)
    for block in run.blocks(_MOST_CODES, start=read_from, stop=stop):
        first, samples, _ = normaliser.feed(block)
        wanted = samples.r[max(start - first, 0) : stop - first]
        place = max(first - start, 0)
        r[place : place + len(wanted)] = wanted
    return r
