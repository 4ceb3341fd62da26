"""A whole calibration from one record whose flips nobody labelled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._validation import Floats, finite, positive
from qcodes_parity.calibration.fits import leakage, mixing
from qcodes_parity.calibration.fits.hmm import noise_covariance
from qcodes_parity.calibration.fits.jumps import Jumps, fit_jumps
from qcodes_parity.calibration.fits.rates import Bins, unequal_rates
from qcodes_parity.calibration.fits.spurs import find_tones, records_without, spur_check, spurs_in
from qcodes_parity.calibration.fits.statistics import binned, pieces, refuse_pile_up
from qcodes_parity.calibration.fits.syndromes import separating, split_levels
from qcodes_parity.calibration.model import Calibration, calibration_from_steps
from qcodes_parity.encoding import CHANNELS, Encoding, as_encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Curve, Panel, Summary

_MIN_SAMPLES = 512
_TONE_PIECE = 4096
_LEAST_TURN = 0.1  # radians, for which a second fit is worth while
_FLIPS_TO_SEE_MORE = 300


def fit_record(raw: ArrayLike, *, dt: float, initial: int | str = Encoding.III) -> Calibration:
    """Calibrate from one `(n, 2)` record, or from shots, by expectation maximisation.

    Args:
        raw: Real or complex samples of any gain, offset and sign; `(shots, n, 2)` for shots.
            Each channel must show some natural jumps.
        dt: Time between samples, in seconds.
        initial: The encoding at the start of the record or of every shot,
            which alone tells even from odd.

    Returns:
        A whole calibration, with no settings of flux or pumps. `mu` is the mean of the rates up and
        down, which it also holds if they differ beyond doubt. So it does with spurs, crosstalk,
        correlated noise, unlike levels of 00 and 11, and leakage.

    Raises:
        FitError: If a channel does not jump between two levels, or the digitizer was clipping.

    Example:
        >>> from qcodes_parity.testing import ideal_signal
        >>> r, _ = ideal_signal(np.random.default_rng(0), 500_000, tau=100e-9, dt=10e-9)
        >>> fit_record(300 * r + 1500, dt=10e-9).tau.round(8).tolist()
        [1e-07, 1e-07]
    """
    dt, start = positive("dt", dt), as_encoding(initial)
    samples = finite("raw", raw)
    if samples.ndim not in (2, 3) or samples.shape[-1] != 2:
        raise ValueError(f"raw must have shape (n, 2), channels last, got shape {samples.shape}")
    if samples.size < 2 * _MIN_SAMPLES:
        raise FitError(f"{samples.size // 2} samples are too few to calibrate from; give thousands")
    for k, name in enumerate(CHANNELS):
        refuse_pile_up(f"channel {name}", samples.reshape(-1, 2)[: 1 << 21, k])
    records = samples.reshape(-1, *samples.shape[-2:])
    records = records.astype(np.result_type(records, float), copy=False)
    tones = find_tones(pieces(records[..., 0]), pieces(records[..., 1]))
    cleaned = _without(records, tones)

    jumps = fit_jumps(records, cleaned, tones, dt, start.parities)
    values: dict[str, Cell] = {"samples": samples.size // 2}
    bins, unmixing, axes = binned(cleaned, jumps.size, axis=1), None, _axes(jumps)
    short = max(jumps.size // 4, 1)
    if found := separating(bins, jumps.apply(bins), mixing.short_covariance(cleaned, short)):
        unmixing, axes, crosstalk = found
        values |= {f"crosstalk{name}": crosstalk[k] for k, name in enumerate(CHANNELS)}
        records = mixing.unmixed(unmixing, records)
        cleaned = mixing.unmixed(unmixing, cleaned) if tones else records
    values["noise_correlation"] = shared = mixing.noise_correlation(
        (cleaned[:, : 100_000 * short] / axes).real, short
    )
    correlation = mixing.used_correlation(shared)
    if unmixing or correlation or abs(np.angle(axes / _axes(jumps))).max() > _LEAST_TURN:
        jumps = fit_jumps(records, cleaned, tones, dt, start.parities, axes, correlation)

    r = jumps.apply(binned(cleaned, jumps.size, axis=1))
    fields, checks = _dynamics(r, jumps, dt, start, correlation, values)
    spurs = spurs_in(_in_pieces(jumps.apply(records[:, : 1 << 19])), tones, dt) if tones else ()
    if spurs:
        checks.append(spur_check(spurs))
    shown = r.reshape(-1, 2)[:1500]
    times = np.arange(len(shown)) * jumps.size * dt * 1e6
    curves = [Curve(name, times, shown[:, k]) for k, name in enumerate(CHANNELS)]
    panel = Panel("Start of the record", "time (µs)", "r", curves, wide=True)
    return calibration_from_steps(
        [Summary("Unlabelled record", values, checks, [panel])],
        dt=dt,
        channels=jumps.channels,
        unmixing=unmixing,
        correlation=correlation,
        spurs=spurs,
        **fields,
    )


def _axes(jumps: Jumps) -> NDArray[np.complex128]:
    return np.exp(1j * np.array([channel.angle for channel in jumps.channels]))


def _in_pieces(r: Floats) -> Floats:
    return np.stack([pieces(r[..., k]) for k in (0, 1)], axis=-1)


def _without(records: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """Piece by piece, so that a tone may wander."""
    if not tones:
        return records
    parts = np.array_split(records, max(records.shape[1] // _TONE_PIECE, 1), axis=1)
    return np.concatenate([records_without(part, tones) for part in parts], axis=1)


def _dynamics(
    r: Floats, jumps: Jumps, dt: float, start: Encoding, correlation: float, values: dict[str, Cell]
) -> tuple[dict[str, Any], list[Check]]:
    """The calibration's rates, levels and leakage from binned `r`; their figures join `values`."""
    flips, width = jumps.flips, jumps.size * dt
    counted = f"about {', '.join(f'{count:.0f}' for count in flips)} flips of qubits 1, 2, 3 seen"
    checks = [*jumps.checks, Check("flip_count", bool(flips.min() >= 10), counted, required=False)]
    up = down = (flips + 0.5) / jumps.seconds
    fields: dict[str, Any] = {"mu": up, "mu_error": np.sqrt(flips + 0.5) / jumps.seconds}
    covariance = noise_covariance(np.array([c.tau for c in jumps.channels]) / width, correlation)
    bins = Bins(r, width, covariance, np.full(len(r), start, np.uint8))
    may_differ, slips = True, np.full((3, 2), 0.01)
    if len(r) == 1:
        count = int(np.clip(flips.sum() / 10, 1, 200))  # the errors come from the pieces' scatter
        stream = r[0, : r.shape[1] // count * count].reshape(count, -1, 2)
        bins = replace(bins, x=stream, prepared=None)
        # Equal rates leave each parity even for half of a long stream, and that is quick to see.
        may_differ = np.max(abs(r[0].mean(axis=0)) * np.sqrt(flips[:2] + flips[1:])) >= 3
    # Qubits that mostly rest in 0 flip far less often than the mean of their two rates.
    if fit := may_differ and unequal_rates(bins, up):
        up, down, slips = fit.up, fit.down, fit.slips
        fields = {"mu": fit.mu, "mu_error": fit.mu_error, "rate_up": up, "rate_down": down}
        values |= fit.summary().values
    if flips.sum() < _FLIPS_TO_SEE_MORE or len(bins.x) < 30:
        return fields, checks
    chances = (np.column_stack([up, down]) * width).clip(max=0.3)
    if (levels := split_levels(bins, start, chances)) is not None:
        fields["levels"], bins = levels.tolist(), replace(bins, levels=levels)
    leaks = leakage.fit_leakage(bins, up, down, slips)
    values |= leaks.values()
    if leaks.is_seen:
        fields |= leaks.fields()
        checks.append(leaks.check())
    return fields, checks
