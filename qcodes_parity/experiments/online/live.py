"""A running experiment's state, for views and monitors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.pipeline import TrackedBlock


@dataclass(frozen=True, eq=False)
class LiveState:
    """One look at a run. The mappings are keyed by tracker.

    Attributes:
        confidence: The largest posterior probability, for the trackers that have one. It settles at
            one half once the complement has become as likely.
        syndrome_confidence: That of the likeliest parities, which stays high while all is well.
        flip_counts: Lasting flips so far.
        counts: Events so far.
        buffer_fill: How full the queue is, from 0 to 1.
        block: The block that was tracked last.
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
