"""The paper's periodic filters: average over a box, then threshold."""

from typing import Any

import numpy as np

from qcodes_parity._validation import Floats, positive
from qcodes_parity.encoding import Encoding
from qcodes_parity.trackers import _box_kernels as kernels
from qcodes_parity.trackers.base import Events, Indices, Masks, Tracker


class BoxcarTracker(Tracker):
    """Reads each parity from the sign of its mean over a box, at the box's last sample.

    Args:
        dt: Time between samples, in seconds.
        box: Length of a box in seconds, rounded to whole samples.
        initial: The encoding at the stream's start.
    """

    name = "boxcar"
    _threshold = 0.0
    _recheck = False

    def __init__(self, *, dt: float, box: float, initial: int | str = Encoding.III) -> None:
        super().__init__(dt, initial)
        samples, least = positive("box", box) / self.dt, 2 if self._recheck else 1
        if not least * (1 - 1e-9) <= samples < 2**53:
            raise ValueError(
                f"box = {box:g} s holds {samples:.3g} samples of dt = {dt:g} s; "
                f"the {self.name} tracker needs from {least} to 2**53"
            )
        self._box_samples = round(samples)
        self.reset()

    @property
    def box(self) -> float:
        """The box's length in seconds, after rounding."""
        return self._box_samples * self.dt

    def _settings(self) -> dict[str, Any]:
        return {"box": self.box}

    def _start(self, initial: Encoding) -> Floats:
        state = np.zeros(kernels.STATE_SIZE)
        state[0] = initial
        return state

    def _advance(self, r: Floats, state: Floats, events: Events) -> int:
        return kernels.advance(r, self._box_samples, self._threshold, self._recheck, state, events)

    def _skip(self, samples: int, state: Floats) -> None:
        state[1:] = 0.0

    def _shots(self, r: Floats, initial: Masks, stops: Indices, estimates: Masks) -> int:
        return kernels.track_shots(
            r, self._box_samples, self._threshold, self._recheck, initial, stops, estimates
        )


class HalfBoxcarTracker(BoxcarTracker):
    """A boxcar that takes a second look when qubits 1 and 3 seem to flip in successive boxes.

    If both parities had already changed in the two half boxes around the border, the pair was one
    flip of qubit 2, and the corrected encoding is reported at the end of the second box. In a box
    of an odd number of samples the second half is the longer.
    """

    name = "half-boxcar"
    _recheck = True


class DoubleThresholdTracker(BoxcarTracker):
    """A boxcar that reports a flip of qubit 2 when both means fall below `threshold`.

    The means are first multiplied by the estimate's parities; `threshold` lies in [0, 1).
    """

    name = "double-threshold"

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

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "threshold": self._threshold}
