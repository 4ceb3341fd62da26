"""The whole fit of one signal's samples, as many as are held in memory at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from qcodes_parity._units import format_quantity
from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.blind.misfits import check_signal
from qcodes_parity.calibration.fits.blind.outcomes import fit_outcomes
from qcodes_parity.calibration.fits.blind.refusals import SignalWords
from qcodes_parity.calibration.fits.blind.ring_up import MOST_CROPS, ring_up_samples
from qcodes_parity.calibration.fits.blind.signal import SignalFit, fit_signal, require_usable
from qcodes_parity.calibration.fits.spurs import find_tones, without_wandering
from qcodes_parity.calibration.fits.statistics import pieces
from qcodes_parity.results import Check


@dataclass(frozen=True, eq=False)
class FittedPart:
    """The `fit` of the part of a record that begins at `first_sample`.

    Attributes:
        signal: That part as the fit saw it: one quadrature, centred, and without the `tones`.
        ring_up: How many samples were left out at the start of each shot.
    """

    fit: SignalFit
    signal: Floats
    first_sample: int
    tones: list[float]
    ring_up: int
    checks: list[Check]

    def prepared(self, raw: NDArray[Any]) -> Floats:
        """Other `(shots, n)` samples of the record, treated as this part's were."""
        return self.fit.centred(_without(raw, self.tones)[:, self.ring_up :])


def fit_part(raw: NDArray[Any], words: SignalWords, first_sample: int) -> FittedPart:
    """Fit real or complex `(shots, n)` samples, leaving out spurs and each shot's ring-up.

    Raises:
        FitError: If the samples do not jump between two levels.
    """
    require_usable(raw, words)
    if fit := fit_outcomes(raw):
        return FittedPart(fit, raw, first_sample, [], 0, [])
    tones = find_tones(pieces(raw))
    cleaned = _without(raw, tones)
    fit = fit_signal(raw, cleaned, tones, words)
    ring_up = 0
    for _ in range(MOST_CROPS):
        if not (crop := ring_up_samples(fit.labelling)):
            break
        ring_up += crop
        fit = fit_signal(raw[:, ring_up:], cleaned[:, ring_up:], tones, words)

    checks = check_signal(fit, words)
    if not fit.noise.resolved:
        detail = "the noise keeps growing with the averaging, so tau is rough"
        checks.append(Check("noise_settles", False, detail, required=False))
    if tones:
        named = ", ".join(format_quantity(float(f"{t / words.dt:.4g}"), "Hz") for t in tones)
        checks.append(Check("no_spurs", False, f"tones taken out: {named}", required=False))
    if ring_up:
        detail = f"each shot took {words.duration(ring_up)} to settle, and that was left out"
        checks.append(Check("ring_up", False, detail, required=False))
    return FittedPart(fit, fit.centred(cleaned[:, ring_up:]), first_sample, tones, ring_up, checks)


def _without(raw: NDArray[Any], tones: Sequence[float]) -> NDArray[Any]:
    return without_wandering(raw[..., None], tones)[..., 0]
