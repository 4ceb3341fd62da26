"""Plots of one fitted signal beside its model: the trace, the dwell times and the spectrum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal import get_window
from scipy.special import ndtr

from qcodes_parity._figures.panels import Curve, Panel, Style
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.listing import Listing
from qcodes_parity.calibration.fits.blind.part import FittedPart
from qcodes_parity.calibration.fits.blind.residual_noise import (
    covariance_both_ways,
    covariance_of_bins,
)
from qcodes_parity.calibration.fits.blind.signal import SignalFit
from qcodes_parity.calibration.fits.statistics import binned

# These only set how much a plot shows, and how finely.
_POINTS = 1500
_SHOWN_JUMPS = 12
_DWELL_BINS = 18
_SPECTRUM_BINS = 60
_LOWEST_DENSITY = 1e-3  # over tau; a steep filter's stop band would squeeze the rest of the plot
_HISTOGRAM_BINS = 60
_TIME_UNITS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
_LEVEL_NAMES = ("usual level", "other level")


@dataclass(frozen=True, eq=False)
class Spells:
    """The `lengths` in samples and the `levels` of the spells that both begin and end in a shot."""

    lengths: NDArray[np.int64]
    levels: NDArray[np.uint8]


def spells_of(listing: Listing) -> Spells:
    jumps = listing.jumps
    is_complete = np.diff(jumps["shot"]) == 0
    return Spells(np.diff(jumps["sample"])[is_complete], jumps["level"][:-1][is_complete])


def signal_panels(
    part: FittedPart, listing: Listing, order: NDArray[np.intp], dt: float, unit: str
) -> list[Panel]:
    """All the plots of one fitted signal.

    Args:
        part: The part of the record that was fitted.
        listing: The jumps of the whole record.
        order: The numbers of the two levels, that of the usual one first.
        dt: Time between samples, in seconds.
        unit: The signal's unit, for the labels; may be empty.
    """
    fit = part.fit
    label = f"signal ({unit})" if unit else "signal"
    length = fit.labelling.cleaned.size
    whole = "The whole record" if part.signal.size == listing.samples else "The fitted part"
    panels = [
        _trace(whole, fit, slice(0, length), part.first_sample, dt, label),
        _trace("A few jumps", fit, _around_some_jumps(fit), part.first_sample, dt, label),
        _dwell_times(fit, listing, order, dt),
        _spectrum(fit, part.signal, dt),
        _histogram(fit, label),
    ]
    if len(fit.averagings) > 1:
        panels.append(_against_averaging(fit, order, dt))
    return panels


def _time_unit(seconds: float) -> tuple[float, str]:
    return next((pair for pair in _TIME_UNITS if seconds >= pair[0]), _TIME_UNITS[-1])


def _around_some_jumps(fit: SignalFit) -> slice:
    """As many bins as can be told apart in a plot, from just before the first jump."""
    is_second = fit.labelling.found.posterior[..., 1].ravel() > 0.5
    jumps = np.flatnonzero(np.diff(is_second))[:_SHOWN_JUMPS]
    if not len(jumps):
        return slice(0, min(_POINTS, len(is_second)))
    longest = max(_POINTS, 20 * fit.labelling.model.shorter_dwell)
    length = int(np.clip(1.2 * (jumps[-1] - jumps[0]), 100, longest))
    start = max(jumps[0] - length // 10, 0)
    return slice(start, min(start + length, len(is_second)))


def _trace(
    title: str, fit: SignalFit, shown: slice, first_sample: int, dt: float, label: str
) -> Panel:
    """The `shown` bins, counted through all the shots, beside their fitted level and drift."""
    bins = fit.labelling.bins
    model = fit.labelling.model
    levels = model.levels[(fit.labelling.found.posterior[..., 1] > 0.5).astype(int)]
    fitted = levels + model.baseline.in_bins(levels.shape, bins.size, bins.shot_samples)
    factor = max((shown.stop - shown.start) // _POINTS, 1)
    measured, fitted = (
        binned(y.ravel()[shown], factor) + fit.centre for y in (bins.values, fitted)
    )

    shots, places = np.divmod(shown.start + factor * np.arange(len(measured)), levels.shape[1])
    seconds = (first_sample + shots * bins.shot_samples + (places + factor / 2) * bins.size) * dt
    scale, unit = _time_unit(seconds[-1])
    curves = [
        Curve(_means_of(factor * bins.size), seconds / scale, measured),
        Curve("fitted", seconds / scale, fitted),
    ]
    title += ", shots end to end" if len(levels) > 1 else ""
    return Panel(title, f"time ({unit})", label, curves, wide=True)


def _dwell_times(fit: SignalFit, listing: Listing, order: NDArray[np.intp], dt: float) -> Panel:
    """A histogram of the spells' lengths, beside the exponentials that the rates predict."""
    spells = spells_of(listing)
    rates = fit.switching.rates
    shot_samples = listing.samples / listing.shots
    longest = min(max(8 / rates.min(), spells.lengths.max(initial=0) + 1), shot_samples)
    # Lengths are whole numbers of samples, so the bins' edges lie halfway between those.
    edges = np.unique(np.geomspace(fit.size, longest, _DWELL_BINS + 1).round()) - 0.5
    middles = np.sqrt(edges[:-1] * edges[1:])
    octaves = np.diff(np.log2(edges))
    scale, unit = _time_unit(dt / rates.max())
    curves = []
    for colour, (name, level) in enumerate(zip(_LEVEL_NAMES, order, strict=True)):
        counts = np.histogram(spells.lengths[spells.levels == level], edges)[0]
        begun = np.count_nonzero(listing.jumps["level"] == level)
        fits_in_a_shot = (1 - middles / shot_samples).clip(min=0)
        expected = begun * -np.diff(np.exp(-rates[level] * (edges - 0.5))) * fits_in_a_shot
        times = middles * dt / scale
        curves.append(Curve(name, times, counts / octaves, "points", counts**0.5 / octaves, colour))
        curves.append(Curve("fitted" if colour else "", times, expected / octaves, colour=colour))
    return Panel("Dwell times", f"length of a spell ({unit})", "spells per octave", curves, log="x")


def _histogram(fit: SignalFit, label: str) -> Panel:
    """A histogram of the bins, beside the two Gaussians that the levels and the noise predict."""
    bins = fit.labelling.bins
    model = fit.labelling.model
    values = bins.without(model.baseline)[~np.isnan(fit.labelling.cleaned)] + fit.centre
    counts, edges = np.histogram(values, _HISTOGRAM_BINS)
    middles = (edges[:-1] + edges[1:]) / 2
    variance = covariance_of_bins(fit.noise, bins.size, 1).item()
    shares = fit.switching.time / fit.switching.time.sum()
    deviations = np.sqrt(variance * model.variances / (shares @ model.variances))
    below = ndtr((edges[:, None] - fit.levels) / deviations)
    expected = np.diff(below, axis=0) @ shares * len(values)
    curves = [
        Curve(_means_of(bins.size), middles[counts > 0], counts[counts > 0], "points"),
        Curve("fitted", middles, np.where(expected > 0.3, expected, np.nan)),
    ]
    return Panel("Levels, without the drift", label, "count", curves, log="y")


def _means_of(samples: int) -> str:
    return "samples" if samples == 1 else f"means of {samples}"


def _spectrum(fit: SignalFit, signal: Floats, dt: float) -> Panel:
    """The signal's spectrum, beside the jumps' Lorentzian on a floor of noise.

    The density is that of r, whose levels are +1 and -1, so that the floor is tau.
    """
    model = fit.labelling.model
    total_rate = fit.switching.rates.sum()
    length = signal.shape[1]
    if len(signal) < 8:  # average over 8 pieces at least, each of about 100 correlation times
        length = int(np.clip(100 / total_rate, min(1024, length // 8), length // 8))
    r = signal[:, : signal.shape[1] // length * length].reshape(-1, length) / model.half_step
    window = get_window("hann", length)
    measured = np.mean(abs(fft.rfft((r - r.mean()) * window)) ** 2, axis=0) / np.sum(window**2)

    # The model's spectra are those that the same window would show of its autocovariances.
    lags = np.arange(1 - length, length)
    overlap = fft.fftshift(fft.irfft(abs(fft.rfft(window, 2 * length)) ** 2))[1:]

    def seen(covariance: Floats) -> Floats:
        weighted = covariance * overlap / overlap.max()
        return fft.rfft(np.bincount(lags % length, weighted)).real

    shares = fit.switching.time / fit.switching.time.sum()
    of_jumps = seen(4 * shares.prod() * np.exp(-total_rate * abs(lags)))
    near = covariance_both_ways(fit.noise)
    noise = np.interp(lags, np.arange(len(near)) - len(near) // 2, near, left=0, right=0)
    passed = seen(noise) / near.sum()  # what the filter lets through
    # The model is drawn only up to where the filter cuts off, beyond which `passed` is mostly
    # error.
    is_resolved = np.minimum.accumulate(passed) > 0.03

    edges = np.unique(np.geomspace(1, len(measured), _SPECTRUM_BINS + 1).astype(int))

    def smoothed(values: NDArray[Any]) -> Floats:
        return np.add.reduceat(values[: edges[-1]], edges[:-1]) / np.diff(edges)

    frequencies = smoothed(fft.rfftfreq(length, dt))
    shown = smoothed(is_resolved * 1.0) == 1
    scale, unit = _time_unit(fit.tau * dt)

    def curve(label: str, density: Floats, style: Style, colour: int) -> Curve:
        y = smoothed(density * passed)[shown] * dt / scale
        return Curve(label, frequencies[shown], y, style, colour=colour)

    points = smoothed(measured)
    matters = points > _LOWEST_DENSITY * fit.tau
    curves = [
        Curve("measured", frequencies[matters], points[matters] * dt / scale, "points"),
        curve("fitted", of_jumps + fit.tau, "line", 1),
        curve("its noise alone: τ", np.full(len(passed), fit.tau), "dashed", 2),
    ]
    return Panel("Spectrum", "frequency (Hz)", f"two-sided density of r ({unit})", curves, log="xy")


def _against_averaging(fit: SignalFit, order: NDArray[np.intp], dt: float) -> Panel:
    """The rates at each length of bin that was tried, over those that are reported."""
    scale, unit = _time_unit(fit.size * dt)
    times = np.array([each.size for each in fit.averagings]) * dt / scale
    used = next(each for each in fit.averagings if each.size == fit.size)
    curves = []
    for colour, (direction, level) in enumerate(zip(("up", "down"), order, strict=True)):
        ratios = [each.rates[level] / used.rates[level] for each in fit.averagings]
        errors = [each.errors[level] / used.rates[level] for each in fit.averagings]
        apart = math.exp(0.03 * (colour - 0.5))  # so that the error bars do not hide each other
        curves.append(Curve(direction, times * apart, ratios, "points", errors, colour))
    curves.append(Curve("", times[[0, -1]], [1, 1], "dashed", colour=7))
    return Panel("Rates against averaging", f"bin ({unit})", "rate / reported", curves, log="x")
