"""A calibration applied to arrays of samples, and to a digitizer's stream."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._model.calibration import CalibrationData, require_dt
from qcodes_parity._model.codes import Block
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.bins import CodeBinner
from qcodes_parity._signal.cuts import Cut
from qcodes_parity._signal.demodulation import FrontEnd, Normaliser
from qcodes_parity._signal.level_watch import Alarms
from qcodes_parity._signal.plane_watch import PlaneWatch
from qcodes_parity._signal.samples import Parts, ProjectedSamples, Samples
from qcodes_parity._signal.spur_filter import SpurFilter
from qcodes_parity._util.validation import numeric
from qcodes_parity.errors import SettingsMismatchError

# A shorter last axis but one is taken for shots or states, not for time.
_SHORTEST_RECORD = 32


def normalise(calibration: CalibrationData, raw: ArrayLike, *, remove_spurs: bool = True) -> Floats:
    """r of `(..., 2)` raw samples, as `Calibration.apply` describes."""
    samples = numeric("raw", raw)
    if samples.shape[-1:] != (2,):
        raise ValueError(f"raw must have shape (..., 2), channels last, got {samples.shape}")
    if calibration.unmixing:
        samples = calibration.unmixing.apply(
            samples.astype(np.result_type(samples, float), copy=False)
        )
    r = np.stack([c.apply(samples[..., k]) for k, c in enumerate(calibration.channels)], axis=-1)
    if calibration.spurs and remove_spurs and r.ndim > 1 and r.shape[-2] >= _SHORTEST_RECORD:
        SpurFilter(calibration.spurs, calibration.dt, calibration.tau).clean_shots(
            r.reshape(-1, *r.shape[-2:])
        )
    return r


class Normalised(NamedTuple):
    """Samples from index `first`, and any alarms that I and Q raised, counted from there."""

    first: int
    samples: Samples
    alarms: Alarms | None = None

    @property
    def r(self) -> Floats:
        return self.samples.r


class Cleaner:
    """Takes a calibration's spurs out of a stream's r, piece by piece and in place."""

    def __init__(self, calibration: CalibrationData) -> None:
        spurs = calibration.spurs
        self._next = 0
        self._filter = SpurFilter(spurs, calibration.dt, calibration.tau) if spurs else None

    def clean(self, first: int, r: Floats) -> None:
        if self._filter:
            if first != self._next:
                self._filter.restart()
            self._filter.clean_next(r)
        self._next = first + len(r)


class StreamNormaliser:
    """For the blocks of one stream, in order. What it gives does not depend on how they are cut.

    The samples come with the sums of `cuts` if those can be had from the codes themselves.
    """

    def __init__(
        self, calibration: CalibrationData, front_end: FrontEnd, cuts: Iterable[Cut] = ()
    ) -> None:
        require_dt(calibration, front_end.dt)
        channels = calibration.channels
        unmixing = calibration.unmixing
        if any(channel.is_complex for channel in channels) and not front_end.is_complex:
            raise SettingsMismatchError("the calibration needs I and Q, but only I is digitized")
        self._normaliser = Normaliser(
            front_end,
            np.array([channel.weight for channel in channels]),
            np.array([-channel.shift / channel.scale for channel in channels]),
            (np.array(unmixing.matrix), np.array(unmixing.offset)) if unmixing else None,
        )
        self._calibration = calibration
        self._cleaner = Cleaner(calibration)
        self._next = 0
        is_alike = channels[0].is_complex == front_end.is_complex
        self._watch = PlaneWatch(calibration) if calibration.landmarks and is_alike else None
        self._binner: CodeBinner | None = None
        if front_end.passes_codes and front_end.codes.dtype == np.int16 and not calibration.spurs:
            own = [self._watch.cut] if self._watch else []
            self._binner = CodeBinner([*cuts, *own], self._normaliser.projection)

    @property
    def cuts(self) -> list[Cut]:
        """Those whose sums come with the samples."""
        return self._binner.cuts if self._binner else []

    def feed(self, block: Block, *following: Block) -> Normalised:
        """Any more blocks must follow on with no gap."""
        first, parts = self._normaliser.parts(block)
        pieces = [parts, *(self._normaliser.parts(later)[1] for later in following)]
        samples = ProjectedSamples(pieces, self._normaliser.projection)
        is_after_gap = first != self._next
        self._next = first + len(samples)
        if is_after_gap:
            self._restart()
        if self._binner:
            samples.binned = self._binner.feed(samples)
        alarms = self._alarms(samples, pieces)
        if not self._calibration.spurs:
            return Normalised(first, samples, alarms)
        self._cleaner.clean(first, samples.r)
        return Normalised(first, Samples(samples.r), alarms)

    def _alarms(self, samples: Samples, pieces: list[Parts]) -> Alarms | None:
        if self._watch is None:
            return None
        if self._watch.cut in samples.binned:
            return self._watch.judge(samples.binned[self._watch.cut])
        return self._watch.feed(*pieces)

    def _restart(self) -> None:
        if self._binner:
            self._binner.restart()
        if self._watch:
            self._watch.skip()


class ShotNormaliser(StreamNormaliser):
    """For blocks of whole records, end to end. Each record has its own phase and its own spurs."""

    def __init__(self, calibration: CalibrationData, front_end: FrontEnd, samples: int) -> None:
        super().__init__(calibration, front_end)
        self._front_end = front_end
        self._samples = samples

    def feed(self, block: Block, *following: Block) -> Normalised:
        assert not following
        size = self._front_end.decimation
        calibration = self._calibration
        records = block.codes.reshape(-1, self._samples * size, *block.codes.shape[1:])
        raw = self._front_end.baseband(records)
        r = normalise(calibration, raw if calibration.channels[0].is_complex else raw.real)
        alarms = self._watch.feed(raw.view(float).reshape(-1)) if self._watch else None
        return Normalised(block.start // size, Samples(r.reshape(-1, 2)), alarms)


def normaliser_for(
    calibration: CalibrationData,
    front_end: FrontEnd,
    shot_samples: int | None,
    cuts: Iterable[Cut] = (),
) -> StreamNormaliser:
    if shot_samples:
        return ShotNormaliser(calibration, front_end, shot_samples)
    return StreamNormaliser(calibration, front_end, cuts)
