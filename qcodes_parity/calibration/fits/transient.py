"""When a flip shows in a record, and how quickly the signals follow it. Times are in samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from qcodes_parity._numeric.arrays import Complexes, Floats

_LEAST_SCORE = 60.0  # pure noise reaches about 10
_QUICKEST = 0.05


@dataclass(frozen=True, eq=False)
class Rise:
    """`times` holds each channel's time constant, and `fitted` matches `measured`."""

    start: float
    start_error: float
    times: Floats
    time_errors: Floats
    measured: Floats
    fitted: Floats


def find_step(groups: Complexes, width: int) -> int | None:
    """Where `(groups, n, 2)` mean records change most from `width` samples to the next, if at all.

    That is a little after a slow rise begins.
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
    """Fit the mean `(n, 2)` record of a flip that shows `near` a sample, and then decays.

    The amplifiers' autoregressive `filters` are undone first, so that their lag does not count.
    Each channel's `tones`, in turns per sample, are taken out.
    """
    whitened = [
        lfilter(np.r_[1, np.negative(a)], 1 - sum(a), x - x[0]) + x[0]
        for a, x in zip(filters, r.T, strict=True)
    ]
    y, edges = np.column_stack(whitened), np.arange(len(r) + 1.0)
    angles = [2 * np.pi * np.outer(edges[:-1], own) for own in tones]

    def model(trial: Floats) -> Floats:
        """The flip and the tones, as `(2, n, channels)`."""
        since = (edges - trial[0]).clip(min=0)
        parts = np.empty((2, *y.shape))
        for k, time in enumerate(trial[1:3]):
            area = time * np.expm1(-since / time) - np.expm1(-since * trial[3]) / trial[3]
            waves = np.cos(angles[k]), np.sin(angles[k])
            basis = np.column_stack([np.ones(len(y)), np.diff(area), *waves])
            terms = basis * np.linalg.lstsq(basis, y[:, k])[0]
            parts[:, :, k] = terms[:, :2].sum(axis=1), terms[:, 2:].sum(axis=1)
        return parts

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
