"""The paper's periodic filters: average over a box, then threshold."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats, Indices
from qcodes_parity._signal.cuts import Binned, Cut
from qcodes_parity._util.overridable import overridable
from qcodes_parity._util.validation import positive
from qcodes_parity.encoding import Encoding
from qcodes_parity.theory.prediction import predict
from qcodes_parity.trackers import _box_kernels as kernels
from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.events import Events, Masks, run_kernel, run_shots_kernel
from qcodes_parity.trackers.registry import stock
from qcodes_parity.trackers.tuning import THRESHOLD_SHIFTS, design_point

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

# The half-boxcar may take back an estimate one box later, so its verdict must last a little longer.
BOXES_TO_OUTLAST_A_RECHECK = 1.01
_ROUNDING = 1e-9  # a box that falls short of the least number of samples by this share is allowed
_MOST_SAMPLES = 2**53  # the state counts samples in a float64, which is exact up to here


@stock
class BoxcarTracker(Tracker):
    """Reads each parity from the sign of its mean over a box, at the box's last sample.

    Args:
        dt: Time between samples, in seconds.
        box: Length of a box in seconds, rounded to whole samples.
        initial: The encoding at the stream's start.
    """

    name = _filter_of_the_paper = "boxcar"
    tunable = ("box",)
    _is_trusted = True
    _threshold = 0.0
    _recheck = False

    def __init__(self, *, dt: float, box: float, initial: int | str = Encoding.III) -> None:
        super().__init__(dt, initial)
        samples = positive("box", box) / self.dt
        least = 2 if self._recheck else 1
        if not least * (1 - _ROUNDING) <= samples < _MOST_SAMPLES:
            raise ValueError(
                f"box = {box:g} s holds {samples:.3g} samples of dt = {dt:g} s; "
                f"the {self.name} tracker needs from {least} to 2**53"
            )
        self._box_samples = round(samples)

    @property
    def box(self) -> float:
        """The box's length in seconds, after rounding."""
        return self._box_samples * self.dt

    def constructor_arguments(self) -> dict[str, Any]:
        return {"box": self.box}

    def initial_state(self, initial: Encoding) -> Floats:
        state = np.zeros(kernels.STATE_SIZE)
        state[kernels.ESTIMATE] = initial
        return state

    def advance(self, r: Floats, state: Floats) -> Events:
        def kernel(r: Floats, state: Floats, events: Events) -> int:
            box = self._box_samples
            return kernels.advance(r, box, self._threshold, self._recheck, state, events)

        return run_kernel(kernel, r, state, kernels.STATE_SIZE)

    def _own_cut(self) -> Cut | None:
        half = self._box_samples // 2
        return Cut(half, self._box_samples - half) if half else None

    def _advance_by_bins(self, binned: Binned, samples: int, state: Floats) -> Events:
        """The sums of half boxes serve as the samples of a box of two."""
        threshold = self._threshold * self._box_samples / 2

        def kernel(halves: Floats, state: Floats, events: Events) -> int:
            return kernels.advance(halves, 2, threshold, self._recheck, state, events)

        return run_kernel(kernel, binned.values, state, kernels.STATE_SIZE)

    def advance_unseen(self, samples: int, state: Floats) -> None:
        """Drop the unfinished box, and keep only the estimate."""
        state[kernels.ESTIMATE + 1 :] = 0.0

    def estimate_shots(self, r: Floats, initial: Masks, stops: Indices) -> Masks:
        def kernel(r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
            return kernels.track_shots(
                r, self._box_samples, self._threshold, self._recheck, initial, stops, estimates
            )

        return run_shots_kernel(kernel, r, initial, stops)

    @classmethod
    def default_settings(cls, calibration: "CalibrationData") -> dict[str, Any]:
        """The box, and any threshold, that the paper's formulas find best."""
        tau, mu_tau = design_point(calibration)
        best = predict(cls._filter_of_the_paper, mu_tau)
        settings = {"box": max((best.box_over_tau or 0) * tau, 2 * calibration.dt)}
        if best.threshold is not None:
            settings["threshold"] = best.threshold
        return settings

    @overridable
    def decision_period(self) -> float:
        return self.box

    def coarsened(self, period: float) -> Tracker:
        """Only the sums over half boxes count, so two samples a box will do."""
        if "box" not in self.settings:  # a subclass that fixes its box
            return self
        return self.with_settings(dt=period / 2, box=period)


@stock
class HalfBoxcarTracker(BoxcarTracker):
    """A boxcar that takes a second look when qubits 1 and 3 seem to flip in successive boxes.

    If both parities had already changed in the two half boxes around the border, the pair was one
    flip of qubit 2, and the corrected encoding is reported at the end of the second box. In a box
    of an odd number of samples the second half is the longer.
    """

    name = _filter_of_the_paper = "half-boxcar"
    _recheck = True

    def verdict_hold(self, tau: float) -> float:
        """A little over one box, after which the second look can no longer undo an estimate."""
        return BOXES_TO_OUTLAST_A_RECHECK * self.box


@stock
class DoubleThresholdTracker(BoxcarTracker):
    """A boxcar that reports a flip of qubit 2 when both means fall below `threshold`.

    The means are first multiplied by the estimate's parities; `threshold` lies in [0, 1).
    """

    name = _filter_of_the_paper = "double-threshold"

    def __init__(
        self, *, dt: float, box: float, threshold: float, initial: int | str = Encoding.III
    ) -> None:
        if not 0 <= threshold < 1:
            raise ValueError(f"threshold must be at least 0 and below 1, got {threshold!r}")
        self._threshold = float(threshold)
        super().__init__(dt=dt, box=box, initial=initial)

    @property
    def threshold(self) -> float:
        """The second threshold, the paper's a."""
        return self._threshold

    def constructor_arguments(self) -> dict[str, Any]:
        return {**super().constructor_arguments(), "threshold": self._threshold}

    def tuning_variants(self) -> dict[str, list[dict[str, Any]]]:
        thresholds = [{"threshold": self._threshold + shift} for shift in THRESHOLD_SHIFTS]
        return super().tuning_variants() | {"threshold": thresholds}
