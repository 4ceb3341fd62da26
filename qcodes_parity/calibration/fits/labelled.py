"""A whole calibration from shots whose prepared states are known."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.validation import finite, one_or_each, positive
from qcodes_parity.calibration.fits.channel import fit_channel
from qcodes_parity.calibration.fits.rates import fit_rates
from qcodes_parity.calibration.model import Calibration, calibration_from_steps
from qcodes_parity.encoding import CHANNELS, PARITIES
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Summary, for_part
from qcodes_parity.trackers.events import Masks, as_masks

# The ring-up has ended once the contrast reaches this share of its median. A choice: more would
# bias the levels less, and let noise cut more from shots that are short already.
_SETTLED = 0.9
# An artefact is a leap of the mean record by this many standard errors, which noise never gives,
# after this share of the shot. A choice: an earlier leap may be an injected flip.
_ARTEFACT_SIGMAS = 6
_ARTEFACTS_AFTER = 0.9
# What is assumed if the rates cannot be fitted. The device of Livingston et al. (2022) has about
# this, with T1 = 22 µs and tau = 850 ns.
_TYPICAL_MU_TAU = 0.02
# Errors come from the scatter of the shots, and this many give them to 27 %.
_LEAST_SHOTS = 8


def fit_shots(
    raw: ArrayLike,
    prepared: ArrayLike,
    *,
    dt: float,
    final: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    window: tuple[int, int] | None = None,
) -> Calibration:
    """Calibrate from labelled shots, which may be far too short for `fit_record`.

    Each channel is fitted to the shots that end with the parity which they began with.

    Args:
        raw: Real or complex `(shots, n, 2)` samples, of any gain, offset and sign.
        prepared: Each shot's first state, as a mask.
        dt: Time between samples, in seconds.
        final: Each shot's last state, if flips were injected; by default as prepared.
        mu: Flips per second. By default they are fitted; or, if the shots are too short for that,
            taken to be typical, with a warning.
        window: The first settled sample, and the one after the last that is sound. By default the
            ring-up and any artefact at the end are found and left out.

    Returns:
        A whole calibration. Its one step has the window, as `first_sample` and `stop_sample`.

    Raises:
        FitError: If a channel has too few shots of a parity, or cannot tell the parities apart.

    Example:
        >>> prepared = np.tile([0b000, 0b010], 200)
        >>> noise = np.random.default_rng(0).normal(0, 10**0.5, (400, 60, 2))
        >>> raw = 50 * (np.where(prepared, -1, 1)[:, None, None] + noise)
        >>> fit_shots(raw, prepared, dt=10e-9, mu=1e4).tau.round(7).tolist()
        [1e-07, 1e-07]
    """
    dt = positive("dt", dt)
    shots = finite("raw", raw)
    if shots.ndim != 3 or shots.shape[-1] != 2:
        raise ValueError(f"raw must have shape (shots, n, 2), got shape {shots.shape}")
    first = as_masks("prepared", prepared, len(shots))
    last = first if final is None else as_masks("final", final, len(shots))
    groups = [_shots_that_keep_their_parity(shots, first, last, k) for k in (0, 1)]
    start, stop = window or (
        max(_first_settled_sample(even, odd) for even, odd in groups),
        min(map(_first_artefact, groups)),
    )
    if not 0 <= start < stop <= shots.shape[1]:
        raise ValueError(
            f"the window {start}:{stop} must lie within the shots' {shots.shape[1]} samples"
        )
    fits = [fit_channel(even[:, start:stop], odd[:, start:stop], dt=dt) for even, odd in groups]
    values: dict[str, Cell] = {"shots": len(shots), "first_sample": start, "stop_sample": stop}
    checks = []
    panels = []
    for name, fit, group in zip(CHANNELS, fits, groups, strict=True):
        checks += [for_part(check, name) for check in fit.checks]
        panels.append(_mean_panel(name, fit.apply, group, (start, stop)))

    taus = np.array([fit.tau for fit in fits])
    rates = {}
    if mu is not None:
        rates["mu"] = one_or_each("mu", mu, 3)
    else:
        quiet = shots[first == last, start:stop]
        r = np.stack([fit.apply(quiet[..., k]) for k, fit in enumerate(fits)], axis=-1)
        try:
            found = fit_rates(r, first[first == last], dt=dt, tau=taus)
            rates = {
                "mu": found.mu,
                "mu_error": found.mu_error,
                "rate_up": found.up,
                "rate_down": found.down,
            }
            values |= found.summary().values
            checks += found.summary().checks
        except FitError as error:
            rates["mu"] = np.full(3, _TYPICAL_MU_TAU / taus.max())
            detail = (
                f"mu is assumed to be {_TYPICAL_MU_TAU} / tau, since {error}; give it as 1 / (2 T1)"
            )
            checks.append(Check("flip_rates", False, detail, required=False))
    step = Summary("Labelled shots", values, checks, panels)
    return calibration_from_steps([step], dt=dt, channels=fits, **rates)


def _shots_that_keep_their_parity(
    shots: NDArray[Any], first: Masks, last: Masks, k: int
) -> list[NDArray[Any]]:
    """Channel `k`'s records of the shots that begin and end even, and of those that stay odd."""
    before = np.array(PARITIES)[first, k]
    after = np.array(PARITIES)[last, k]
    even, odd = (shots[(before == parity) & (after == parity), :, k] for parity in (1, -1))
    if min(len(even), len(odd)) < _LEAST_SHOTS:
        raise FitError(
            f"channel {CHANNELS[k]} needs {_LEAST_SHOTS} shots that stay even and as many that "
            f"stay odd, but has {len(even)} and {len(odd)}"
        )
    return [even, odd]


def _first_settled_sample(even: NDArray[Any], odd: NDArray[Any]) -> int:
    """The sample from which the two parities lie about as far apart as they usually do."""
    difference = even.mean(axis=0) - odd.mean(axis=0)
    contrast = (difference / np.exp(1j * np.angle(difference.sum()))).real
    smooth = uniform_filter1d(contrast, max(len(contrast) // 8, 1))
    return int(np.argmax(smooth > _SETTLED * np.median(smooth)))


def _first_artefact(group: list[NDArray[Any]]) -> int:
    """The late sample at which all shots leap alike, as when a final readout leaks in.

    The result is the shots' length if there is no such leap.
    """
    shots = np.concatenate(group)
    steps = np.diff(shots, axis=1)
    leaps = abs(steps.mean(axis=0)) * math.sqrt(len(shots))
    # A leap must stand out of the noise, and also of any smooth change that all shots share.
    usual = max(np.median(steps.std(axis=0)), np.median(median_filter(leaps, 5)))
    large = np.flatnonzero(leaps > _ARTEFACT_SIGMAS * usual) + 1
    return int(min(large[large > _ARTEFACTS_AFTER * shots.shape[1]], default=shots.shape[1]))


def _mean_panel(
    name: str,
    normalise: Callable[[NDArray[Any]], Floats],
    group: list[NDArray[Any]],
    window: tuple[int, int],
) -> Panel:
    samples = np.arange(group[0].shape[1])
    curves = [
        Curve(f"stays {parity}", samples, normalise(x.mean(axis=0)))
        for parity, x in zip(("even", "odd"), group, strict=True)
    ]
    for edge, label in zip(window, ("window", ""), strict=True):
        curves.append(Curve(label, [edge, edge], [-1.2, 1.2], "dashed", colour=7))
    return Panel(f"Mean records, channel {name}", "sample", "r", curves)
