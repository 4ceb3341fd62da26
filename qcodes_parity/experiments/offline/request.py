"""The options of `replay` that mean the same for a run and for a record from another tool."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from numpy.typing import ArrayLike

from qcodes_parity._signal.normalising import Normalised
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.resemblance import Resemblance
from qcodes_parity.experiments.offline.tracking import OnEvents
from qcodes_parity.trackers import Smoother, Tracker
from qcodes_parity.trackers.choosing import (
    TrackerChoice,
    choose_trackers,
    following_drift,
    started_in,
    strided,
)

# A calibration that has to be fitted is fitted to this many samples from the start. A choice: more
# would hold more flips to measure the rates by, but take longer. These take about half a second.
FIT_SAMPLES = 2_000_000


@dataclass(frozen=True)
class Request:
    """How to track, whatever the samples come from. The fields are the arguments of `replay`.

    Attributes:
        has_initial: Whether `initial` was given, and so overrides the start of tracker objects.
    """

    trackers: TrackerChoice
    mu: ArrayLike | None
    follow_drift: bool
    smooth: bool
    on_events: OnEvents | None
    has_initial: bool
    stride: int | str | None

    def with_rates(self, calibration: Calibration) -> Calibration:
        """The calibration, with `mu` in place of all its own flip rates if that was given."""
        if self.mu is None:
            return calibration
        rates = {
            "mu": tuple(one_or_each("mu", self.mu, 3).tolist()),
            "mu_error": (0.0, 0.0, 0.0),
            "rate_up": None,
            "rate_down": None,
        }
        return calibration.model_copy(update=rates)

    def make_trackers(self, calibration: Calibration, initial: int | str) -> dict[str, Tracker]:
        chosen = choose_trackers(self.trackers, calibration, initial)
        chosen = strided(chosen, self.stride, self.trackers)
        if self.has_initial:
            chosen = {name: started_in(tracker, initial) for name, tracker in chosen.items()}
        if self.follow_drift:
            chosen = following_drift(chosen, calibration)
        return chosen

    def make_smoother(self, calibration: Calibration, initial: int | str) -> Smoother | None:
        if not self.smooth:
            return None
        return Smoother(
            dt=calibration.dt,
            tau=calibration.tau,
            mu=calibration.mu,
            initial=initial,
            correlation=calibration.correlation,
        )


def compared_with(resemblance: Resemblance, blocks: Iterable[Normalised]) -> Iterator[Normalised]:
    """Pass the blocks on, showing each to the test of whether the calibration fits them."""
    for block in blocks:
        resemblance.feed(block.r)
        yield block
