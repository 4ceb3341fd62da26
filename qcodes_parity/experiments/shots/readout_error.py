"""The errors of a final readout that measures each qubit, and how the parity signals find them."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from qcodes_parity._analysis.shares import binomial_share
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import QUBIT_FLIPS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity
from qcodes_parity.trackers.events import Masks

# A shot is heralded if its parities read even, in a mean over this many tau just before the
# readout. An odd parity lies 2.8 standard deviations from passing.
_HERALD_TAUS = 8
# The relative error allowed for the estimate of how many flips the herald misses. A judgement.
DOUBT_OF_THE_MISSED = 0.15
# The steps of the integral over the time of a missed flip. More would change it by under 1 %.
_STEPS = 200


class ReadoutError(NamedTuple):
    """The `chances` of misreading each `(qubit, true value)`, and their standard `errors`."""

    chances: Floats
    errors: Floats

    @property
    def shots_for_one(self) -> int:
        """As in `AnswerErrors`, which the memory's shares can take in place of this."""
        return 1

    def corrections(self) -> Floats:
        """`correction` once for each estimate of a tracker, on which it does not depend."""
        return np.broadcast_to(self.correction(), (8, 8, 8))

    def correction(self) -> Floats:
        """The inverse of the readout's confusion matrix, as `(true encoding, readout)`.

        A shot with that readout counts so much towards that true encoding.
        """
        for_each_qubit = [
            np.array([[1 - misread_0, misread_1], [misread_0, 1 - misread_1]])
            for misread_0, misread_1 in self.chances
        ]
        return np.linalg.inv(reduce(np.kron, for_each_qubit))

    def varied(self) -> list["ReadoutError"]:
        """Six copies, in each of which one of the chances is higher by its standard error."""
        steps = np.diag(self.errors.ravel()).reshape(-1, *self.errors.shape)
        return [self._replace(chances=self.chances + step) for step in steps]

    def values(self) -> dict[str, Quantity]:
        """Each qubit's chance of being misread, as a mean over 0 and 1."""
        return {
            f"readout_error{k + 1}": Quantity(
                self.chances[k].mean(), math.hypot(*self.errors[k]) / 2
            )
            for k in range(3)
        }


class Herald:
    """Reads out 000 and 111, in shots that the parity signals show to have been in 000.

    Attributes:
        shots: Both wait for one window, and are heralded in a second. The latter then has all its
            qubits flipped, in the one sample that is left.
        samples: How many samples the two windows take.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        dt = calibration.dt
        self._window = math.ceil(_HERALD_TAUS * calibration.tau.max() / dt)
        self.samples = 2 * self._window
        duration = (self.samples + 1) * dt
        flip_all = (self.samples * dt, Encoding.XXX)
        self.shots = [
            Shot(Encoding.III, duration, readout=True),
            Shot(Encoding.III, duration, (flip_all,), readout=True),
        ]

    def passes(self, r: Floats) -> NDArray[np.bool_]:
        """Whether both parities read even, in each of these `(shots, n, 2)` records."""
        return (r[:, self._window : self.samples].mean(axis=1) > 0).all(axis=1)

    def readout_error(self, meant: Masks, readouts: Masks) -> ReadoutError:
        """The readout's errors, from the shots that passed and the state that each was to have."""
        misread = readouts ^ meant
        # If all three qubits seem misread, the shot was in the complement, which is even too.
        is_usable = np.bitwise_count(misread) < 3
        by_value = [misread[(meant == state) & is_usable] for state in (Encoding.III, Encoding.XXX)]
        counts = np.array([len(own) for own in by_value])
        if not counts.all():
            raise FitError(
                "the readout error cannot be measured, since no shot in 000 both read even and was "
                "read out as meant; check the calibration and the pi pulses, or give readout_error"
            )
        hits = np.array(
            [[np.count_nonzero(own & mask) for own in by_value] for mask in QUBIT_FLIPS]
        )
        seeming, errors = binomial_share(hits, counts)

        # A qubit that has flipped unseen is read out rightly, but looks misread, and the reverse.
        missed = self.missed_flips()
        # So seeming = chance + missed * visibility, where visibility is 1 less both chances.
        visibility = (1 - seeming.sum(axis=1)) / (1 - missed.sum(axis=1))
        chances = seeming - missed * visibility[:, None]
        return ReadoutError(chances, np.hypot(errors, DOUBT_OF_THE_MISSED * missed))

    def missed_flips(self) -> Floats:
        """For each `(qubit, value meant)`, the share of heralded shots that truly end otherwise."""
        calibration = self._calibration
        up = np.array(calibration.rate_up or calibration.mu)
        down = np.array(calibration.rate_down or calibration.mu)
        window = self._window * calibration.dt

        # The chance that each channel still reads even, against the age of an excitation.
        step = 2 * window / _STEPS
        ages = (np.arange(_STEPS)[:, None] + 0.5) * step
        odd_share = ((ages - self._signal_delays()) / window).clip(0, 1)
        reads_even = ndtr((1 - 2 * odd_share) * np.sqrt(window / calibration.tau))
        # Qubit 2 must slip past both channels.
        slips_past = np.column_stack([reads_even[:, 0], reads_even.prod(axis=1), reads_even[:, 1]])
        # An excitation counts only if it has not decayed since. The odds are against a qubit that
        # stays in 0 for the same time.
        odds = up * step * np.sum(slips_past * np.exp((up - down) * ages), axis=0)
        unseen = odds / (1 + odds)
        in_the_last_sample = np.column_stack([up, down]) * calibration.dt
        return unseen[:, None] + in_the_last_sample

    def _signal_delays(self) -> Floats:
        """The seconds that a flip takes to show in each channel."""
        calibration = self._calibration
        delays = np.full(2, -calibration.latency)
        for k, channel in enumerate(calibration.channels):
            taps = np.array(channel.noise_filter)
            delays[k] += calibration.dt * (taps @ np.arange(1, len(taps) + 1)) / (1 - taps.sum())
        if calibration.kappa and calibration.ringing:
            delays += 1 / (np.pi * np.array(calibration.kappa))
        return delays
