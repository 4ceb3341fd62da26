"""The levels, tau and rates of one signal that jumps between two levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.blind.averaging import ROUNDS, bin_size, find_plateau, sharpened
from qcodes_parity.calibration.fits.blind.baseline import fit_baseline
from qcodes_parity.calibration.fits.blind.edges import find_edges
from qcodes_parity.calibration.fits.blind.labelling import BinnedSignal, Labelling
from qcodes_parity.calibration.fits.blind.refusals import SignalWords, refusal
from qcodes_parity.calibration.fits.blind.residual_noise import noise_between_jumps
from qcodes_parity.calibration.fits.blind.search import FEWEST_BINS_IN_A_SHOT, along, search
from qcodes_parity.calibration.fits.blind.switching import Switching
from qcodes_parity.calibration.fits.mixing import best_quadrature
from qcodes_parity.calibration.fits.noise import Noise
from qcodes_parity.calibration.fits.statistics import binned, refuse_pile_up
from qcodes_parity.errors import FitError

# With fewer samples, the search could not try even three lengths of bin.
_FEWEST_SAMPLES = 512
# Samples that are all whole numbers from 0 to below this are taken for counts of photons. A choice:
# more would also excuse a clipping digitizer that uses few of its codes.
_MOST_COUNTS = 30
# Clipping is sought in so many samples from the record's start, which bounds the time.
_SAMPLES_TO_CHECK = 1 << 21
# So many bins give the noise to some 5 %, which is enough to choose the averaging.
_BINS_FOR_ROUGH_NOISE = 8192


@dataclass(frozen=True, eq=False)
class SignalFit:
    """One signal's model. Times are in samples, and levels in the signal's own unit.

    Attributes:
        axis: The unit vector of the quadrature that shows the jumps; 1 for a real signal.
        centre: What was subtracted from that quadrature before it was labelled.
        labelling: The levels and the labels at the chosen averaging.
        first_look: The labelling in the shortest bins that showed the levels. A third level is
            sought there, since the chosen averaging may have taken it for slow noise.
        switching: The rates at the chosen averaging.
        averagings: The rates at that averaging and at all others that were tried, shortest first.
        has_plateau: Whether longer bins gave the same rates; None if the spells allow no longer.
    """

    axis: complex
    is_complex: bool
    centre: float
    labelling: Labelling
    first_look: Labelling
    noise: Noise
    tau: float
    tau_error: float
    switching: Switching
    averagings: list[Switching]
    has_plateau: bool | None

    @property
    def size(self) -> int:
        """The samples in a bin, at the chosen averaging."""
        return self.labelling.bins.size

    @property
    def levels(self) -> Floats:
        return self.labelling.model.levels + self.centre

    def centred(self, samples: NDArray[Any]) -> Floats:
        """Raw samples as the labelling saw them."""
        return along(samples, self.axis) - self.centre

    def steps(self) -> Floats:
        """The likelier level at each `(shots, n)` sample, without drift; 0 after the last bin."""
        labelling = self.labelling
        is_second = labelling.found.posterior[..., 1] > 0.5
        steps = np.repeat(labelling.model.levels[is_second.astype(int)], self.size, axis=1)
        return np.pad(steps, ((0, 0), (0, labelling.bins.shot_samples - steps.shape[1])))

    def calibration(self, even: int, dt: float) -> ChannelCalibration:
        """What normalises the signal so that the level numbered `even` is +1."""
        sign = math.copysign(1, self.levels[even] - self.levels[1 - even])
        axis = sign * self.axis
        scale = self.labelling.model.half_step
        error = math.hypot(*self.switching.level_errors) / 2
        return ChannelCalibration(
            angle=math.atan2(axis.imag + 0.0, axis.real),
            angle_error=error / scale if self.is_complex else 0.0,
            shift=sign * self.levels.mean(),
            shift_error=error,
            scale=scale,
            scale_error=error,
            tau=self.tau * dt,
            tau_error=self.tau_error * dt,
            is_complex=self.is_complex,
            noise_filter=self.noise.predictor(),
        )


def require_usable(samples: NDArray[Any], words: SignalWords) -> None:
    """Refuse too few samples, and samples that the digitizer has clipped."""
    if samples.size < _FEWEST_SAMPLES:
        raise FitError(f"{samples.size} samples are too few to calibrate from; give thousands")
    if samples.shape[1] < FEWEST_BINS_IN_A_SHOT:
        raise FitError(f"{words.name} is too short to show jumps; {words.advice}")
    some = samples[: max(_SAMPLES_TO_CHECK // samples.shape[1], 1), :_SAMPLES_TO_CHECK]
    # A photon counter's samples pile up at zero by nature.
    if not np.isin(some, np.arange(_MOST_COUNTS)).all():
        refuse_pile_up(words.name, some)


def fit_signal(
    raw: NDArray[Any],
    cleaned: NDArray[Any],
    tones: Sequence[float],
    words: SignalWords,
    axis: complex | None = None,
) -> SignalFit:
    """Fit two levels, choosing the averaging from the data.

    Args:
        raw: Real or complex samples, `(shots, n)`; a stream is one shot.
        cleaned: The same samples without the `tones`.
        tones: The spurs that were found, in turns per sample.
        words: What a refusal says of this signal.
        axis: The quadrature of complex samples, if it is known.

    Raises:
        FitError: If the signal shows no jumps. The message says what it does show.
    """
    offset = cleaned.mean()
    cleaned = cleaned - offset
    best, clearest = search(cleaned, axis)
    if best is None or not best.is_convincing:
        raise refusal(cleaned, best, clearest, tones, words)
    labelling = best.labelling
    if not np.iscomplexobj(cleaned):
        axis = best.axis
    elif axis is None:
        axis = _best_axis(cleaned, labelling, best.axis)
    signal = along(cleaned, axis)
    with_tones = along(raw - offset, axis) if tones else signal

    def refitted(start: Labelling, size: int) -> Labelling:
        if found := start.in_other_bins(BinnedSignal.of(signal, size), ROUNDS):
            return found
        raise refusal(cleaned, None, clearest, tones, words)

    if axis != best.axis:
        labelling = refitted(labelling, labelling.bins.size)
    labelling = sharpened(signal, labelling)
    noise = _noise(with_tones, labelling, tones, _BINS_FOR_ROUGH_NOISE)
    plateau = find_plateau(signal, refitted(labelling, bin_size(labelling, noise, signal.shape)))
    labelling = plateau.labelling
    # Whitening lets the search use bins a few times shorter than a filter's memory, but no more.
    first_look = min(best.labelling, (clearest or best).labelling, key=lambda each: each.bins.size)
    if labelling.bins.size <= 4 * first_look.bins.size:
        first_look = labelling

    noise = _noise(with_tones, labelling, tones, labelling.cleaned.size)
    if not noise.density > 2 * noise.error:
        # What is left of the edges outweighs the noise, so only the bins' scatter is known.
        density = labelling.rough_tau * labelling.model.half_step**2
        noise = Noise(
            density=density,
            error=density,
            covariance=np.array([density]),
            has_background=True,
            resolved=False,
            samples=noise.samples,
        )
    tau, tau_error = _tau(labelling, noise, plateau.switching)
    return SignalFit(
        axis=axis,
        is_complex=np.iscomplexobj(raw),
        centre=float(along(np.asarray(offset), axis)),
        labelling=labelling,
        first_look=first_look,
        noise=noise,
        tau=tau,
        tau_error=tau_error,
        switching=plateau.switching,
        averagings=plateau.averagings,
        has_plateau=plateau.is_found,
    )


def _best_axis(samples: NDArray[Any], labelling: Labelling, rough: complex) -> complex:
    """The quadrature that parts the labelled bins best, given the shape of their noise."""
    bins = labelling.bins
    labels = labelling.found.history
    is_quiet = labelling.edges.is_quiet

    def means(values: NDArray[Any]) -> NDArray[Any]:
        return np.array([values[is_quiet & (labels == level)].mean() for level in (0, 1)])

    if len(np.unique(labels[is_quiet])) < 2:
        return rough
    across = replace(bins, values=binned(along(samples, 1j * rough), bins.size, axis=1))
    residuals = across.values - means(across.values)[labels]
    drift = fit_baseline(residuals, is_quiet, samples.size, labelling.model.shorter_dwell)
    steady = rough * (bins.without(labelling.model.baseline) + 1j * across.without(drift))
    step = complex(np.diff(means(steady))[0])
    noise = (steady - means(steady)[labels])[is_quiet]
    axis = best_quadrature(np.cov(noise.real, noise.imag), len(noise), step / abs(step))
    return axis if (axis / rough).real > 0 else -axis


def _noise(samples: Floats, labelling: Labelling, tones: Sequence[float], most_bins: int) -> Noise:
    """The noise about the labelled levels, from the first `most_bins` bins of the record."""
    bins = labelling.bins
    model = labelling.model
    labels = labelling.found.history
    # Without whitening the edges are longer, so they are found anew.
    steady = np.where(np.isnan(labelling.cleaned), np.nan, bins.without(model.baseline))
    edges = find_edges(steady, labels) or labelling.edges
    drift = model.baseline.in_bins(labels.shape, bins.size, bins.shot_samples)

    used = np.s_[: math.ceil(most_bins / labels.shape[1]), :most_bins]
    expected = np.repeat(model.levels[labels[used]] + drift[used], bins.size, axis=1)
    is_quiet = np.repeat(edges.is_quiet[used], bins.size, axis=1)
    residuals = samples[: len(expected), : expected.shape[1]] - expected
    return noise_between_jumps(residuals, is_quiet, bins.size, tones)


def _tau(labelling: Labelling, noise: Noise, switching: Switching) -> tuple[float, float]:
    """Tau in samples, and its standard error."""
    half_step = labelling.model.half_step
    tau = noise.density / half_step**2
    # Spells too short to be labelled draw both levels in, and add to the noise. The factors are
    # from the same 150 records as the dead time in `switching`. Readouts with sharp edges, whose
    # blur is well below a tenth of a bin, have no such spells. The error takes in 60 % of the
    # correction.
    size = labelling.bins.size
    hidden = switching.rates.prod() * size**2 * (2.8 + 0.17 * size / tau)
    hidden *= np.clip(labelling.edges.blur / 0.1, 0, 1) * (not switching.is_limit.any())
    tau *= math.exp(-hidden)
    scale_error = math.hypot(*switching.level_errors) / 2 / half_step
    return tau, tau * math.hypot(noise.error / noise.density, 2 * scale_error, 0.6 * hidden)
