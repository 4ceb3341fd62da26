"""The whole fit of one signal's samples, as many as are held in memory at a time."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.blind.hum import find_hum, hum_in
from qcodes_parity.calibration.fits.blind.misfits import check_signal
from qcodes_parity.calibration.fits.blind.outcomes import fit_outcomes
from qcodes_parity.calibration.fits.blind.refusals import SignalWords, refusal
from qcodes_parity.calibration.fits.blind.ring_up import MOST_CROPS, ring_up_samples
from qcodes_parity.calibration.fits.blind.signal import SignalFit, fit_signal, require_usable
from qcodes_parity.calibration.fits.spurs import find_tones, without_wandering
from qcodes_parity.calibration.fits.statistics import pieces
from qcodes_parity.errors import FitError
from qcodes_parity.results import Check


@dataclass(frozen=True, eq=False)
class FittedPart:
    """The `fit` of the part of a record that begins at `first_sample`.

    Attributes:
        signal: That part as the fit saw it: one quadrature, centred, and without any tones.
        tones: The spurs, in turns per sample. The slow ones are in `hum` instead.
        ring_up: How many samples were left out at the start of each shot.
    """

    fit: SignalFit
    signal: Floats
    first_sample: int
    tones: list[float]
    hum: list[float]
    ring_up: int
    checks: list[Check]

    def prepared(self, raw: NDArray[Any]) -> Floats:
        """Other `(shots, n)` samples of the record, treated as this part's were."""
        cleaned = _without(raw, self.tones)[:, self.ring_up :]
        return self.fit.centred(cleaned - hum_in(cleaned[0], self.hum) if self.hum else cleaned)


def fit_part(raw: NDArray[Any], words: SignalWords, first_sample: int) -> FittedPart:
    """Fit real or complex `(shots, n)` samples, leaving out spurs and each shot's ring-up.

    Raises:
        FitError: If the samples do not jump between two levels.
    """
    require_usable(raw, words)
    fit = fit_outcomes(raw)
    if fit:
        return FittedPart(fit, raw, first_sample, tones=[], hum=[], ring_up=0, checks=[])
    tones = find_tones(pieces(raw))
    if len(raw) > 1:
        hum: list[float] = []
        fit, cleaned, ring_up = _fit_after_the_ring_up(raw, tones, words)
    else:
        ring_up = 0
        fit, cleaned, hum = _fit_without_hum(raw, tones, words)

    checks = check_signal(fit, words)
    if not fit.noise.resolved:
        detail = "the noise does not settle as it is averaged, so tau is rough"
        checks.append(Check("noise_settles", False, detail, required=False))
    if lines := tones + hum:
        named = ", ".join(format_quantity(float(f"{tone / words.dt:.4g}"), "Hz") for tone in lines)
        checks.append(Check("no_spurs", False, f"tones taken out: {named}", required=False))
    if ring_up:
        detail = f"each shot took {words.duration(ring_up)} to settle, and that was left out"
        checks.append(Check("ring_up", False, detail, required=False))
    return FittedPart(fit, fit.centred(cleaned), first_sample, tones, hum, ring_up, checks)


def _fit_after_the_ring_up(
    raw: NDArray[Any], tones: Sequence[float], words: SignalWords
) -> tuple[SignalFit, NDArray[Any], int]:
    """The fit of some shots, the samples that it was made on, and how many it left out of each."""
    cleaned = _without(raw, tones)
    fit = fit_signal(raw, cleaned, tones, words)
    ring_up = 0
    for _ in range(MOST_CROPS):
        crop = ring_up_samples(fit.labelling)
        if not crop:
            break
        ring_up += crop
        fit = fit_signal(raw[:, ring_up:], cleaned[:, ring_up:], tones, words)
    return fit, cleaned[:, ring_up:], ring_up


def _fit_without_hum(
    raw: NDArray[Any], tones: Sequence[float], words: SignalWords
) -> tuple[SignalFit, NDArray[Any], list[float]]:
    """The fit of a stream, the samples that it was made on, and the slow tones that those lack.

    Hum is best measured once the jumps are taken away, but may have to go before they are found.
    """
    cleaned = _without(raw, tones)

    def fitted(wave: NDArray[Any] | float) -> SignalFit:
        return fit_signal(raw - wave, cleaned - wave, tones, words)

    hum = find_hum(cleaned[0])
    if not hum:
        fit = fitted(0.0)
    else:
        # The line may also be that of jumps which come at regular times, so both are tried.
        fits = {}
        for is_removed, wave in ((False, 0.0), (True, hum_in(cleaned[0], hum))):
            with contextlib.suppress(FitError):
                fits[is_removed] = fitted(wave)
        if not fits:
            raise refusal(cleaned - wave, None, None, hum, words)
        is_removed = min(fits, key=lambda key: fits[key].tau)
        fit = fits[is_removed]
        hum = hum if is_removed else []

    without_jumps = (cleaned - fit.steps() * (fit.axis if fit.is_complex else fit.axis.real))[0]
    hum = find_hum(without_jumps) or hum
    if not hum:
        return fit, cleaned, []
    wave = hum_in(without_jumps, hum)
    return fitted(wave), cleaned - wave, hum


def _without(raw: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    """One signal's `(shots, n)` samples without the tones."""
    return without_wandering(raw[..., None], tones)[..., 0]
