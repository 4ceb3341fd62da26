"""A running experiment's state, for views and monitors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.pipeline import TrackedBlock


@dataclass(frozen=True, eq=False)
class LiveState:
    """How a run stands at one moment. The mappings are keyed by tracker.

    Attributes:
        running: Whether the run is still going.
        calibration: The calibration that the run uses.
        encodings: The present estimate.
        confidence: The largest posterior probability, for the trackers that have probabilities. An
            encoding and its complement give the same signals, so in a long run it settles at 1/2.
        counts: The number of events so far.
        buffer_fill: How full the queue behind the digitizer is, from 0 to 1.
        lost_samples: How many of the digitizer's samples have been lost in gaps.
        block: The block that was tracked last.
        syndrome_confidence: The probability of the likeliest parities, which stays high while all
            is well.
        flip_counts: The number of lasting flips so far.
    """

    running: bool
    calibration: Calibration
    encodings: Mapping[str, Encoding]
    confidence: Mapping[str, float]
    counts: Mapping[str, int]
    buffer_fill: float
    lost_samples: int
    block: TrackedBlock
    syndrome_confidence: Mapping[str, float] = field(default_factory=dict)
    flip_counts: Mapping[str, int] = field(default_factory=dict)

    @property
    def time(self) -> float:
        """Seconds of signal so far."""
        return self.block.end * self.calibration.dt
