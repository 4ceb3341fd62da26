"""When a flip shows in a record, and how quickly the signals follow it. Times are in samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from qcodes_parity._numeric.arrays import Complexes, Floats

# A step's squared size over its variance, summed over both channels. Pure noise reaches about 10.
_LEAST_SCORE = 60.0
# The shortest time constant that is fitted. Such a rise is complete within one sample, so shorter
# ones would look no different.
_QUICKEST = 0.05


@dataclass(frozen=True, eq=False)
class Rise:
    """How both channels follow a flip.

    Attributes:
        start: The time at which the signals begin to move.
        start_error: The standard error of `start`.
        times: Each channel's time constant.
        time_errors: The standard errors of `times`.
        measured: The `(n, 2)` record that was fitted, whitened and without tones.
        fitted: The fitted curves, in the same shape.
    """

    start: float
    start_error: float
    times: Floats
    time_errors: Floats
    measured: Floats
    fitted: Floats


def find_step(groups: Complexes, width: int) -> int | None:
    """The sample at which the records change most; None if no change stands out of the noise.

    The mean of the `width` samples before each sample is compared with that of the `width` after
    it. For a slow rise, the result lies a little after its beginning.

    Args:
        groups: `(groups, n, 2)`, the mean records of groups of shots. Their scatter gives the
            noise.
        width: A number of samples.
    """
    running = np.cumsum(groups - groups.mean(axis=1, keepdims=True), axis=1)
    changes = running[:, 2 * width :] - 2 * running[:, width:-width] + running[:, : -2 * width]
    noise = changes.var(axis=0, ddof=1).mean(axis=0) / len(groups) + 1e-300
    scores = (abs(changes.mean(axis=0)) ** 2 / noise).sum(axis=1)
    best = int(scores.argmax())
    if scores[best] < _LEAST_SCORE or best in (0, len(scores) - 1):
        return None
    return best + width + 1


def fit_rise(
    r: Floats,
    filters: Sequence[Sequence[float]],
    tones: Sequence[Sequence[float]],
    near: int,
    width: int,
) -> Rise:
    """Fit a flip as an exponential rise, followed by the qubit's slow decay.

    Args:
        r: The mean `(n, 2)` record.
        filters: Each channel's autoregressive coefficients. The amplifiers' filters are undone with
            them first, so that their lag does not count as the resonators'.
        tones: Each channel's spurs, in turns per sample, which are taken out.
        near: The sample that `find_step` gave.
        width: The width that it was given, which sets the scale of the times that are tried.
    """
    whitened = [
        lfilter(np.r_[1, np.negative(coefficients)], 1 - sum(coefficients), x - x[0]) + x[0]
        for coefficients, x in zip(filters, r.T, strict=True)
    ]
    y = np.column_stack(whitened)
    edges = np.arange(len(r) + 1.0)  # between the samples
    angles = [2 * np.pi * np.outer(edges[:-1], own_tones) for own_tones in tones]

    def model(trial: Floats) -> Floats:
        """The flip and the tones, as `(2, n, channels)`."""
        start, *times, decay_rate = trial
        since = (edges - start).clip(min=0)
        parts = np.empty((2, *y.shape))
        for k, time in enumerate(times):
            # The integral of exp(-decay_rate t) - exp(-t / time). Its differences are the samples.
            area = time * np.expm1(-since / time) - np.expm1(-since * decay_rate) / decay_rate
            waves = np.cos(angles[k]), np.sin(angles[k])
            basis = np.column_stack([np.ones(len(y)), np.diff(area), *waves])
            terms = basis * np.linalg.lstsq(basis, y[:, k])[0]
            parts[:, :, k] = terms[:, :2].sum(axis=1), terms[:, 2:].sum(axis=1)
        return parts

    # A trial holds the start, both time constants and the decay rate. The bounds are generous
    # choices. The fit begins once with a quick rise and once with a slow one, each of which is
    # halfway up at `near`, after ln 2 = 0.7 time constants.
    lowest = [near - 2 * width, _QUICKEST, _QUICKEST, 1e-4 / width]
    highest = [near + width, 2 * width, 2 * width, 2 / width]
    fits = [
        least_squares(
            lambda trial: (model(trial).sum(axis=0) - y).ravel(),
            [near - 0.7 * time, time, time, 0.1 / width],
            bounds=(lowest, highest),
            x_scale=[1, 1, 1, 0.01 / width],
        )
        for time in (0.5, width / 5)
    ]
    best = min(fits, key=lambda fit: fit.cost)
    errors = np.sqrt(np.diag(np.linalg.pinv(best.jac.T @ best.jac)) * 2 * best.cost / y.size)
    start_error = np.hypot(errors[0], 0.5)  # a pulse lands anywhere within its sample
    flip, waves = model(best.x)
    return Rise(best.x[0], start_error, best.x[1:3], errors[1:3], y - waves, flip)
