"""Rates and T1 with their errors: from the sums of a run's rows, and from its calibration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._analysis.expected_flips import (
    TINY,
    ShotLayout,
    errors_up_and_down,
    fano_factors,
    flip_rates_in_shots,
    rates_up_and_down,
)
from qcodes_parity._analysis.rates.knowledge import GOOD_STEP_IN_T1, MOST_MERGED
from qcodes_parity._analysis.rates.meter import bin_samples, used_part_of_a_shot
from qcodes_parity._analysis.rates.rows import Sums
from qcodes_parity._model.calibration import CalibrationData
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.results import Quantity

# T1 is unknown unless more than two decays were seen: with fewer, its estimate has no finite error.
_FEWEST_DECAYS = 2.5
# The model's own relative error is this times a step's share of T1. On long records with T1 = 10
# tau and steps of 1.5 tau, the rates came out 0 to 3 % low.
_MODEL_ERROR = 0.15
# A leaked qubit's return looks like an excitation. The calibration's rate of leakage allows for
# that, and is taken to be good to this share.
_LEAKAGE_ERROR = 0.3


class Estimate(NamedTuple):
    """Values and standard errors, with the qubit as their last axis. NaN stands for unknown."""

    value: Floats
    error: Floats

    def quantity(self, k: int, unit: str) -> Quantity | None:
        """The estimate for the qubit with the index k, if there is only one for each qubit."""
        value = float(self.value.ravel()[k])
        return Quantity(value, float(self.error.ravel()[k]) or None, unit) if value >= 0 else None

    def only(self, is_known: NDArray[np.bool_]) -> "Estimate":
        return Estimate(*(np.where(is_known, field, np.nan) for field in self))


class Figures(NamedTuple):
    """Flips per second, 1 / (up + down) in seconds, and the rates up and down per second."""

    flip_rate: Estimate
    t1: Estimate
    up: Estimate
    down: Estimate


def is_tied(sums: Sums) -> NDArray[np.bool_]:
    """Whether the rates up and down were held equal for most of each bin."""
    return sums.tied_seconds > sums.seconds / 2


@np.errstate(divide="ignore", invalid="ignore", over="ignore")  # a bin may be empty
def measured(sums: Sums, calibration: CalibrationData, shots: ShotLayout | None) -> Figures:
    """The figures of each bin of time, with their statistical errors alone."""
    tied = is_tied(sums)
    flips = sums.flips.clip(min=0)
    counts = np.where(tied, np.tile(flips, 2) / 2, sums.counts.clip(min=0))
    exposures = np.where(tied, sums.seconds / 2, sums.exposures)
    ups, downs = np.hsplit(counts, 2)
    up, down = np.hsplit(counts / exposures.clip(min=TINY), 2)
    of_up, of_down, of_both = np.hsplit(sums.inflation / np.tile(sums.weights, 3), 3)
    # Where few jumps were seen, the noise of the response may make it seem better than perfect.
    of_up = of_up.clip(min=1)
    of_down = of_down.clip(min=1)
    of_both = of_both.clip(0, np.sqrt(of_up * of_down))

    def relative_error(from_up: Floats, from_down: Floats, extra: float) -> Floats:
        """That of a figure with these slopes in the rates' logarithms, for `extra` more jumps."""
        of_ups = (from_up**2 * of_up + 2 * from_up * from_down * of_both) / (ups + 1)
        return np.sqrt(of_ups + from_down**2 * of_down / (downs + extra))

    # A count of n gets the error of n + 1, so that a low count does not also claim to be precise.
    # The correction can leave a few doubtful jumps with no time at all in the excited state.
    has_decays = (downs > _FEWEST_DECAYS) & (exposures[:, 3:] > 0)
    up_error = np.sqrt(of_up * (ups + 1)) / exposures[:, :3]
    down_error = np.sqrt(of_down * (downs + 1)) / exposures[:, 3:]
    excited = np.where(has_decays, up / (up + down), np.where(tied, 0.5, 0.0))
    t1 = 1 / (up + down)
    t1_error = t1 * relative_error(excited, 1 - excited, -1)

    slopes = (1 - excited, excited)
    scale = 1 / sums.seconds
    guessed = np.zeros(1)
    if shots:
        assumed_down = np.where(has_decays, down, rates_up_and_down(calibration)[1])
        slopes, to_whole_shots = _in_shots(up + up_error / 10, assumed_down, calibration, shots)
        scale = scale * to_whole_shots
        # The prepared qubits' decays add little chance of their own. But those that were too early
        # to be used, or too brief to be seen, have to be guessed.
        early = used_part_of_a_shot(calibration, shots.samples)[0] * calibration.dt
        guessed = 1 + downs * (of_down - 1 + assumed_down * early)
    flips_error = np.sqrt(((flips + 2) * relative_error(*slopes, 1)) ** 2 + guessed)

    has_signal = sums.seconds > 0
    return Figures(
        Estimate(flips * scale, flips_error * scale).only(has_signal),
        Estimate(t1, t1_error).only(has_decays),
        Estimate(up, up_error).only(has_signal & ~tied & (exposures[:, :3] > 0)),
        Estimate(down, down_error).only(has_decays & ~tied),
    )


def with_model_error(figures: Figures, calibration: CalibrationData) -> Figures:
    """The figures with the model's own error added to each, which matters in a long run."""
    relaxation = np.nan_to_num(1 / figures.t1.value)
    bin_in_t1 = bin_samples(calibration) * calibration.dt * relaxation
    step_in_t1 = np.clip(GOOD_STEP_IN_T1, bin_in_t1, MOST_MERGED * bin_in_t1)
    leaked_share = np.nan_to_num(np.array(calibration.leakage or 0.0) * figures.t1.value)
    share = np.hypot(_MODEL_ERROR * step_in_t1, _LEAKAGE_ERROR * leaked_share)
    return Figures(*(Estimate(value, np.hypot(error, share * value)) for value, error in figures))


def counted(counts: Floats, seconds: Floats, calibration: CalibrationData) -> Figures:
    """The little that `(bins, 3)` counts of listed flips say, for a run that has nothing better."""
    fano = fano_factors(*rates_up_and_down(calibration))
    per_second = 1 / np.where(seconds > 0, seconds, np.nan)[:, None]
    flip_rate = Estimate(counts * per_second, np.sqrt(fano * np.maximum(counts, 1)) * per_second)
    unknown = flip_rate.only(np.zeros(3, bool))
    return Figures(flip_rate, unknown, unknown, unknown)


@np.errstate(divide="ignore", invalid="ignore")  # a rate may be given as zero
def calibrated(calibration: CalibrationData, shots: ShotLayout | None) -> Figures:
    """What the calibration says. An error that it does not have is 0."""
    up, down = rates_up_and_down(calibration)
    up_error, down_error = errors_up_and_down(calibration)
    mu_error = np.array(calibration.mu_error)
    t1 = 1 / (up + down)

    flip_rate = calibration.flip_rates
    if shots:
        flip_rate = flip_rates_in_shots(up, down, shots.initial, 0, shots.samples * calibration.dt)
    flip_rate_error = mu_error
    if calibration.rate_up:
        flip_rate_error = np.nan_to_num(
            2 * np.hypot(down**2 * up_error, up**2 * down_error) * t1**2
        )

    has_both = np.full(3, calibration.rate_up is not None)
    return Figures(
        Estimate(flip_rate, flip_rate_error),
        Estimate(t1, 2 * mu_error * t1**2).only(np.isfinite(t1)),
        Estimate(up, up_error).only(has_both),
        Estimate(down, down_error).only(has_both),
    )


def _in_shots(
    up: Floats, down: Floats, calibration: CalibrationData, shots: ShotLayout
) -> tuple[tuple[Floats, Floats], Floats]:
    """How a shot's flips depend on the rates, which must not be zero.

    Returns:
        The slopes of the flip rate's logarithm in those of the rates up and down; and the flip rate
        of a whole shot over that of the part which the likelihood has used.
    """
    start, stop = np.multiply(used_part_of_a_shot(calibration, shots.samples), calibration.dt)
    nudge = 1.001

    def flip_rates(up: Floats, down: Floats) -> Floats:
        return flip_rates_in_shots(up, down, shots.initial, start, stop)

    in_part = flip_rates(up, down)
    from_up = (flip_rates(up * nudge, down) / in_part - 1) / (nudge - 1)
    from_down = (flip_rates(up, down * nudge) / in_part - 1) / (nudge - 1)
    in_whole = flip_rates_in_shots(up, down, shots.initial, 0, shots.samples * calibration.dt)
    return (np.nan_to_num(from_up), np.nan_to_num(from_down)), np.nan_to_num(
        in_whole / in_part, nan=1
    )
