"""A whole calibration from one record whose flips nobody labelled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.channel import ChannelCalibration
from qcodes_parity._model.parts import Spur, Unmixing
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._util.validation import finite, positive
from qcodes_parity.calibration.fits import mixing
from qcodes_parity.calibration.fits.blind.dynamics import fit_dynamics
from qcodes_parity.calibration.fits.blind.misfits import check_signal
from qcodes_parity.calibration.fits.blind.qubits import chance_that_even_is_first
from qcodes_parity.calibration.fits.blind.refusals import SignalWords
from qcodes_parity.calibration.fits.blind.ring_up import MOST_CROPS, ring_up_samples
from qcodes_parity.calibration.fits.blind.signal import SignalFit, fit_signal, require_usable
from qcodes_parity.calibration.fits.spurs import find_tones, spur_check, spurs_in, without_wandering
from qcodes_parity.calibration.fits.statistics import binned, pieces
from qcodes_parity.calibration.fits.syndromes import separating
from qcodes_parity.calibration.model import Calibration, calibration_from_steps
from qcodes_parity.encoding import CHANNELS, Encoding, as_encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Cell, Check, Quantity, Summary, for_part

# The channels are fitted again if a better quadrature lies this many radians away. A smaller turn
# changes tau by about its square, 1 %.
_LEAST_TURN = 0.1
# Crosstalk of 10 % correlates two clear signals by 0.2, and less hides no levels. Crosstalk of 70 %
# gives 0.94, and more is likelier to be one signal on both channels.
_LEAST_CORRELATION_TO_REMOVE = 0.2
_MOST_CORRELATION_TO_REMOVE = 0.94
# A sign is refused below the first probability, and warned of below the second. Both are choices:
# higher ones would more often reject a record that merely flipped soon after its start.
_LEAST_CERTAINTY_OF_A_SIGN = 0.7
_GOOD_CERTAINTY_OF_A_SIGN = 0.9
# So many bins of a record give the noise's correlation to 0.004. The other two are choices that
# bound the time for the spurs' sizes, and the points in the plot.
_BINS_FOR_THE_CORRELATION = 100_000
_SAMPLES_FOR_SPURS = 1 << 19
_SHOWN_BINS = 1500
_ADVICE_FOR_A_STREAM = "check the pump and flux, or record for longer"
_ADVICE_FOR_SHOTS = (
    "shots of {} samples may be too short to show that; with their prepared states, use the "
    "command `shots`, or fit_shots or fit_channel"
)
_MAYBE_ONE_SIGNAL = (
    "if the two channels are the quadratures of one parity signal, use `qcodes-parity jumps`"
)


def fit_record(raw: ArrayLike, *, dt: float, initial: int | str = Encoding.III) -> Calibration:
    """Calibrate from one `(n, 2)` record, or from shots, choosing the averaging from the data.

    Args:
        raw: Real or complex samples of any gain, offset and sign; `(shots, n, 2)` for shots.
            Each channel must show some natural jumps.
        dt: Time between samples, in seconds.
        initial: The encoding at the start of the record or of every shot,
            which alone tells even from odd.

    Returns:
        A whole calibration, with no settings of flux or pumps. `mu` is the mean of the rates up and
        down. The calibration also holds those two rates if they differ beyond doubt, and any spurs,
        crosstalk, correlated noise, unlike levels of 00 and 11, and leakage that the record shows.
        For a qubit that was never seen to flip, `mu` is an upper limit at 95 % confidence, its
        error is 0, and a check says so.

    Raises:
        FitError: If a channel does not jump between two levels, or the digitizer was clipping. The
            message says what was seen.

    Example:
        >>> from qcodes_parity.testing import ideal_signal
        >>> r, _ = ideal_signal(np.random.default_rng(0), 500_000, tau=100e-9, dt=10e-9)
        >>> fit_record(300 * r + 1500, dt=10e-9).tau.round(8).tolist()
        [1e-07, 1e-07]
    """
    dt = positive("dt", dt)
    start = as_encoding(initial)
    samples = finite("raw", raw)
    if samples.ndim not in (2, 3) or samples.shape[-1] != 2:
        raise ValueError(f"raw must have shape (n, 2), channels last, got shape {samples.shape}")
    records = samples.reshape(-1, *samples.shape[-2:])
    advice = (
        _ADVICE_FOR_SHOTS.format(records.shape[1]) if len(records) > 1 else _ADVICE_FOR_A_STREAM
    )
    words = [SignalWords(f"channel {name}", dt, advice) for name in CHANNELS]
    for k in (0, 1):
        require_usable(records[..., k], words[k])
    records = records.astype(np.result_type(records, float), copy=False)
    tones = find_tones(pieces(records[..., 0]), pieces(records[..., 1]))
    cleaned = without_wandering(records, tones)

    try:
        return _calibrate(records, cleaned, tones, words, start)
    except FitError:
        # Strong crosstalk in little noise gives each channel four clear levels, and no two.
        separation = _separating_without_levels(cleaned, words, start)
        if separation is None:
            raise
    unmixing, crosstalk = separation
    records = unmixing.apply(records)
    cleaned = unmixing.apply(cleaned)
    return _calibrate(records, cleaned, tones, words, start, unmixing, crosstalk)


def _calibrate(
    records: NDArray[Any],
    cleaned: NDArray[Any],
    tones: Sequence[float],
    words: Sequence[SignalWords],
    start: Encoding,
    earlier_unmixing: Unmixing | None = None,
    crosstalk: Sequence[Quantity] = (),
) -> Calibration:
    """The work of `fit_record`. The first arguments are those of `_fit_parities`.

    If the records have already been through an `earlier_unmixing`, `crosstalk` is what that undid.
    """
    dt = words[0].dt
    whole_length = records.shape[1]
    values: dict[str, Cell] = {"samples": records.size // 2}
    parities = _fit_parities(records, cleaned, tones, words, start)
    for _ in range(MOST_CROPS):
        crop = max(ring_up_samples(fit.labelling) for fit in parities.fits)
        if not crop:
            break
        records = records[:, crop:]
        cleaned = cleaned[:, crop:]
        values["ring_up"] = Quantity((whole_length - records.shape[1]) * dt, unit="s")
        parities = _fit_parities(records, cleaned, tones, words, start)

    # Now that the parities can be read, undo crosstalk and look for better quadratures.
    size = parities.two_taus
    short = max(size // 4, 1)  # half a tau, for the noise, so that few bins hold a jump
    bins = binned(cleaned, size, axis=1)
    unmixing = None
    axes = parities.axes
    found = separating(bins, parities.apply(bins), mixing.short_covariance(cleaned, short))
    if found:
        unmixing, axes, remaining_crosstalk = found
        crosstalk = crosstalk or remaining_crosstalk
        records = mixing.unmixed(unmixing, records)
        cleaned = mixing.unmixed(unmixing, cleaned) if tones else records
    if crosstalk:  # which cannot be measured if some pair of parities is too rare
        values |= {f"crosstalk{name}": crosstalk[k] for k, name in enumerate(CHANNELS)}
    along_axes = (cleaned[:, : _BINS_FOR_THE_CORRELATION * short] / axes).real
    shared = mixing.noise_correlation(along_axes, short)
    values["noise_correlation"] = shared
    correlation = mixing.used_correlation(shared)
    if unmixing or abs(np.angle(axes / parities.axes)).max() > _LEAST_TURN:
        parities = _fit_parities(records, cleaned, tones, words, start, axes)

    # Crosstalk gives each channel four levels, so the signals are judged once it is undone.
    checks = [
        for_part(check, name)
        for k, name in enumerate(CHANNELS)
        for check in parities.checks(k, words[k])
    ]
    dynamics = fit_dynamics(cleaned, parities.fits, parities.channels, dt, start, correlation)
    values |= dynamics.values
    checks += dynamics.checks
    if dynamics.only_qubit_2_flips:
        detail = f"both channels only ever jump together; {_MAYBE_ONE_SIGNAL}"
        checks.append(Check("two_signals", False, detail))
    spurs: tuple[Spur, ...] = ()
    if tones:
        spurs = spurs_in(_in_pieces(parities.apply(records[:, :_SAMPLES_FOR_SPURS])), tones, dt)
        checks.append(spur_check(spurs))
    shown = binned(cleaned[:, : _SHOWN_BINS * size], size, axis=1)
    panel = _start_panel(parities.apply(shown), size * dt)
    return calibration_from_steps(
        [Summary("Unlabelled record", values, checks, [panel])],
        dt=dt,
        channels=parities.channels,
        unmixing=mixing.chained(earlier_unmixing, unmixing),
        correlation=correlation,
        spurs=spurs,
        **dynamics.fields,
    )


@dataclass(frozen=True, eq=False)
class _Parities:
    """Both channels' fits, and what normalises each once its even level is known."""

    fits: list[SignalFit]
    channels: list[ChannelCalibration]
    sign_checks: list[Check]

    @property
    def axes(self) -> Complexes:
        return np.exp(1j * np.array([channel.angle for channel in self.channels]))

    @property
    def two_taus(self) -> int:
        """The samples in 2 tau, but at most an eighth of a shot and at least the fits' bins."""
        longest = max(self.fits[0].labelling.bins.shot_samples // 8, 1)
        two_taus = max(math.floor(2 * fit.tau) for fit in self.fits)
        return max(min(two_taus, longest), *(fit.size for fit in self.fits))

    def checks(self, k: int, words: SignalWords) -> list[Check]:
        """The checks of channel `k`. Raises `FitError` if it has not two levels after all."""
        fit = self.fits[k]
        of_noise = fit.noise.checks(words.dt, self.channels[k].tau)
        return [*of_noise, self.sign_checks[k], *check_signal(fit, words)]

    def apply(self, raw: NDArray[Any]) -> Floats:
        return np.stack(
            [channel.apply(raw[..., k]) for k, channel in enumerate(self.channels)], axis=-1
        )


def _fit_parities(
    raw: NDArray[Any],
    cleaned: NDArray[Any],
    tones: Sequence[float],
    words: Sequence[SignalWords],
    start: Encoding,
    axes: Complexes | None = None,
) -> _Parities:
    """Fit two levels to each channel, and tell from the start which of them is even.

    Args:
        raw: `(records, n, 2)` samples.
        cleaned: The same samples without the tones.
        tones: The spurs, in turns per sample.
        words: How a refusal speaks of each channel.
        start: The encoding in which every record begins.
        axes: Each channel's quadrature, if that is known.
    """
    fits: list[SignalFit] = []
    refusals = []
    for k in (0, 1):
        axis = None if axes is None else complex(axes[k])
        try:
            fits.append(fit_signal(raw[..., k], cleaned[..., k], tones, words[k], axis))
        except FitError as error:
            refusals.append(error)
    if refusals:
        if fits and not np.iscomplexobj(raw):
            refusals[0].add_note(f"the other channel does jump; {_MAYBE_ONE_SIGNAL}")
        raise refusals[0]

    channels = []
    sign_checks = []
    for fit, parity, own_words in zip(fits, start.parities, words, strict=True):
        even_is_first = chance_that_even_is_first(fit, parity, own_words.dt)
        certainty = max(even_is_first, 1 - even_is_first)
        if certainty < _LEAST_CERTAINTY_OF_A_SIGN:
            advice = f"; {own_words.advice}" if len(raw) > 1 else ""
            raise FitError(
                f"{own_words.name} starts on no one level, so its sign is unknown{advice}"
            )
        channels.append(fit.calibration(0 if even_is_first > 0.5 else 1, own_words.dt))
        detail = f"the level at the start is known with probability {certainty:.3f}"
        sign_checks.append(
            Check("sign", certainty > _GOOD_CERTAINTY_OF_A_SIGN, detail, required=False)
        )
    return _Parities(fits, channels, sign_checks)


def _separating_without_levels(
    cleaned: NDArray[Any], words: Sequence[SignalWords], start: Encoding
) -> tuple[Unmixing, list[Quantity]] | None:
    """The map that undoes crosstalk, and the crosstalk, for channels that could not be fitted.

    Removing the channels' correlation undoes crosstalk roughly, which is enough to read the
    parities. The result is None if it does not help, or if those parities show no crosstalk.
    """
    centred = cleaned - cleaned.mean(axis=(0, 1))
    sizes = centred.std(axis=(0, 1))
    if not sizes.all():
        return None
    scaled = centred / sizes
    correlation = np.mean(scaled[..., 0] * scaled[..., 1].conj())
    if not _LEAST_CORRELATION_TO_REMOVE < abs(correlation) < _MOST_CORRELATION_TO_REMOVE:
        return None
    # Two channels that each hold this share of the other have that correlation.
    share = correlation / (1 + math.sqrt(1 - abs(correlation) ** 2))
    rough = scaled - scaled[..., ::-1] * [share, share.conjugate()]
    try:
        parities = _fit_parities(rough, rough, [], words, start)
    except FitError:
        return None
    size = parities.two_taus
    r = parities.apply(binned(rough, size, axis=1))
    noise = mixing.short_covariance(cleaned, max(size // 4, 1))
    found = separating(binned(cleaned, size, axis=1), r, noise)
    if found is None or found[0] is None:
        return None
    return found[0], found[2]


def _in_pieces(r: Floats) -> Floats:
    return np.stack([pieces(r[..., k]) for k in (0, 1)], axis=-1)


def _start_panel(r: Floats, width: float) -> Panel:
    shown = r.reshape(-1, 2)[:_SHOWN_BINS]
    times = np.arange(len(shown)) * width * 1e6
    curves = [Curve(name, times, shown[:, k]) for k, name in enumerate(CHANNELS)]
    return Panel("Start of the record", "time (µs)", "r", curves, wide=True)
