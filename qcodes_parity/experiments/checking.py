"""Testing a station before fridge time is spent on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.codes import Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._util.files import PathLike
from qcodes_parity._util.interrupts import describe_error
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration import Calibration, ChannelCalibration
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.statistics import pieces
from qcodes_parity.calibration.routines.phase import check_phase_lock
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.step import CheckFailed, Step
from qcodes_parity.drivers import Digitizer, ParityReadout, ZurichDigitizer
from qcodes_parity.drivers.code_checks import MAX_CLIPPED_FRACTION, clipped_fraction
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.readout import owner_of
from qcodes_parity.drivers.sequencers.binning import BinningController, doubts_of
from qcodes_parity.drivers.sharing.leftovers import HOW_TO_RECOVER
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import AcquisitionError, ClippingError
from qcodes_parity.experiments.keeping_up import Work, check_speed
from qcodes_parity.results import Check, Summary, for_part
from qcodes_parity.trackers.choosing import TrackerChoice
from qcodes_parity.trackers.steps import stride_choice

# Each capture is so many records of so many samples, or a stream of the same length in all. A
# choice: more would show a weaker pump, and take longer.
_RECORDS = 64
_RECORD_SAMPLES = 2048
# The samples of the stream on which the computer's speed is tested.
_STREAM_SAMPLES = 65536

# A pump has reached a channel if it moves the signal by this many standard errors.
_RESPONSE_SIGMAS = 8
# A pump may move the other channel by this share of its own. That is crosstalk, which a calibration
# can undo. More suggests that the channels are mixed up.
_MOST_CROSSTALK = 0.6
# Added to a variance in codes squared, since that of a dead channel is zero.
_LEAST_VARIANCE = 1e-12

_HISTOGRAM_BINS = 128


def check_station(
    readout: ParityReadout,
    calibration: Calibration | None = None,
    trackers: TrackerChoice = None,
    *,
    raw_folder: PathLike | None = None,
    stride: int | str | None = None,
) -> Summary:
    """Test connections, limits, channel layout, clipping, noise, phase and this computer's speed.

    No bias moves. Each pump is switched on and off at its present settings, then left as it was.
    There is a warning if a source's step is too wide to make a ramp, or if a killed program has
    left a source away from its earlier setting.

    Args:
        readout: The chain.
        calibration: If given, its settings are compared with the present ones.
        trackers: The trackers that the computer must keep up with.
        raw_folder: Where raw codes would be saved, to test that disk's speed too.
        stride: As for `TrackingExperiment`. Whatever it is, `recommended_stride` gives the most
            samples in a step that cost the Bayesian trackers no logical errors.

    Returns:
        A check for each test. An instrument that does not answer fails a check and raises nothing,
        so look at `passed`.

    Example:
        >>> from qcodes_parity.sim_backend import simulated_station
        >>> readout = simulated_station().readout
        >>> check_station(readout).failures
        []
    """
    work = Work(trackers, None if stride is None else stride_choice(stride), raw_folder)
    step = Step("Station check")
    shots_before = readout.shots_played
    owner = owner_of(readout)
    try:
        owner.tenure.require_free()
    except AcquisitionError as refusal:  # even a question could disturb the other program
        return Summary(step.title, checks=[Check("rack", False, str(refusal))])

    _check_sources(readout, step)
    _warn_of_sources(owner, step)
    reached = _attempt(step, "digitizer", lambda: _describe_digitizer(readout))
    if readout.has_sequencer:
        reached &= _attempt(step, "sequencer", lambda: f"{readout.sequencer.name} is open")
    if calibration is not None and reached:
        _attempt(
            step, "calibration", lambda: _compare_settings(readout, calibration), required=False
        )
    pumps_are_sound = all(check.passed for check in step.checks if check.name.startswith("pump"))
    if reached and pumps_are_sound:
        _attempt(step, "acquisition", lambda: _signals(readout, step, calibration, work))
    if reached:
        _warn_of_controller(readout.homodyne.digitizer, step)
    return replace(step.summary(), about=readout.conditions(readout.shots_played - shots_before))


def _attempt(step: Step, name: str, test: Callable[[], str], required: bool = True) -> bool:
    """Add a check that passes with the text that `test` returns, or fails with what it raises."""
    try:
        step.checks.append(Check(name, True, test(), required))
    except CheckFailed:  # the test has added a failed check of its own
        return False
    except Exception as error:
        step.checks.append(Check(name, False, describe_error(error), required))
    return step.checks[-1].passed


def _check_sources(readout: ParityReadout, step: Step) -> None:
    """Add a check for each flux line and pump: that it answers, and lies within its limits."""

    def flux_line(k: int) -> str:
        flux = readout.fluxes[k]
        bias = flux.bias.get()
        flux.check([bias, *flux.limits])
        flux.require_on()
        return f"at {format_quantity(bias, flux.bias.unit)}, within {list(flux.limits)}"

    def pump_source(k: int) -> str:
        pump = readout.pumps[k]
        frequency = pump.frequency.get()
        power = pump.power.get()
        on = pump.output.get()
        pump.check_power(power)
        if readout.has_design:  # the pump must reach both ends of the search for its resonator
            design = readout.design[k]
            for side in (-0.5, 0.5):
                pump.check_frequency(design.frequency + side * design.span)
        return f"{format_quantity(frequency, 'Hz')}, {power:g} dBm, {'on' if on else 'off'}"

    for k, flux in enumerate(readout.fluxes):
        _attempt(step, flux.short_name, partial(flux_line, k))
    for k, pump in enumerate(readout.pumps):
        _attempt(step, pump.short_name, partial(pump_source, k))


def _warn_of_sources(owner: ChainOwner, step: Step) -> None:
    """Warn of a ramp that is too coarse or too fast, and of what a killed program has left."""
    for role, doubts in owner.doubts.items():
        if doubts:
            step.checks.append(Check(f"{role}_ramp", False, "; ".join(doubts), required=False))
    if leftovers := owner.tenure.leftovers():
        described = "; ".join(leftover.describe() for leftover in leftovers)
        detail = f"{described}. {HOW_TO_RECOVER}"
        step.checks.append(Check("left_behind", False, detail, required=False))


def _warn_of_controller(digitizer: Digitizer, step: Step) -> None:
    """Warn of a controller's doubtful settings. Some show only once it has played."""
    if isinstance(digitizer, BinningController) and (doubts := doubts_of(digitizer)):
        step.checks.append(Check("controller", False, "; ".join(doubts), required=False))


def _describe_digitizer(readout: ParityReadout) -> str:
    front_end = readout.homodyne.front_end()
    modes = readout.homodyne.digitizer.modes
    rate = format_quantity(front_end.sample_rate, "Hz")
    dt = format_quantity(front_end.dt, "s")
    return f"{rate}, dt = {dt}; offers {' and '.join(sorted(modes))}"


def _compare_settings(readout: ParityReadout, calibration: Calibration) -> str:
    calibration.require(readout)
    return "the settings are those of the calibration"


def _signals(
    readout: ParityReadout,
    step: Step,
    calibration: Calibration | None,
    work: Work,
) -> str:
    """Acquire with each pump off and on, and add the checks that need signals."""
    front_end = readout.homodyne.front_end()
    digitizer = readout.homodyne.digitizer
    can_stream = "stream" in digitizer.modes
    in_records = readout.takes_shots

    def capture(*pumps_on: bool) -> Codes:
        """`(records, n, 2, quadratures)` codes. A stream counts as one record."""
        for pump, is_on in zip(readout.pumps, pumps_on, strict=True):
            pump.output.set(is_on)
        if in_records:
            shot = Shot(Encoding.III, _RECORD_SAMPLES * front_end.dt)
            return readout.shot_codes([shot], _RECORDS)[0]
        return readout.homodyne.capture_codes(_RECORDS * _RECORD_SAMPLES * front_end.dt)[None]

    streamed = None
    with readout.hold("a check") as hold:
        hold.switch_pumps_on()
        with _overload_as_clipping(step):
            dark = capture(False, False)
            only_pump12 = capture(True, False)
            only_pump23 = capture(False, True)
            both_pumps = capture(True, True)
            if calibration is None:
                probe = Probe.from_design(readout)
            else:
                probe = Probe.from_calibration(readout, calibration)
            probe = probe.updated(dark=front_end.baseband(dark).mean(axis=(0, 1)))
            try:
                check_phase_lock(probe, step)
            except ClippingError:
                # `_check_codes` reports clipped codes, but cannot see a controller's overload.
                if isinstance(digitizer, BinningController):
                    raise
        if can_stream:
            streamed = readout.homodyne.capture_codes(_STREAM_SAMPLES * front_end.dt)

    with_one_pump = [front_end.baseband(only_pump12), front_end.baseband(only_pump23)]
    _check_layout(readout, step, front_end.baseband(dark), with_one_pump)
    taus = list(calibration.tau) if calibration else _designed_taus(readout)
    densities = _check_codes(step, digitizer, front_end, both_pumps, taus)

    arrived = ["records"] if in_records else []
    if streamed is not None:
        arrived.append("a stream")
        if front_end.intermediate_frequency:
            detail = "a stream's phase is right only if a trigger locked to the IF starts it"
            step.warn_unless("stream_phase", readout.has_sequencer, detail)
        for_timing = calibration or _stand_in_calibration(readout, front_end, streamed, densities)
        check_speed(readout, step, streamed, for_timing, work)
    return f"{' and '.join(arrived)} arrived"


@contextmanager
def _overload_as_clipping(step: Step) -> Iterator[None]:
    """End the step with failed checks of clipping if the instrument reports an overload."""
    try:
        yield
    except ClippingError as overload:
        # Both channels come in through the one input.
        step.checks += [Check(f"clipping{name}", False, str(overload)) for name in CHANNELS]
        raise CheckFailed from overload


def _designed_taus(readout: ParityReadout) -> list[float | None]:
    return [design.tau for design in readout.design] if readout.has_design else [None, None]


def _check_layout(
    readout: ParityReadout, step: Step, dark: np.ndarray, with_one_pump: list[np.ndarray]
) -> None:
    """Check that each pump alone moves its own channel, and not the other.

    The signals are complex, as `(records, n, 2)`: with no pump on, and with each of the two.
    """
    for k, (name, lit) in enumerate(zip(CHANNELS, with_one_pump, strict=True)):
        own = _response_in_sigmas(dark[..., k], lit[..., k])
        other = _response_in_sigmas(dark[..., 1 - k], lit[..., 1 - k])
        detail = f"pump {name} moves its channel by {own:.0f} sigma and the other by {other:.0f}"
        reflects = readout.has_design and readout.design[k].geometry != "transmission"
        if other > max(_RESPONSE_SIGMAS, _MOST_CROSSTALK * own):
            detail += "; the channels are swapped, or the digitizer's layout is wrong"
            step.checks.append(Check(f"layout{name}", False, detail))
        elif own < _RESPONSE_SIGMAS:
            detail += "; check the cables, the digitizer's layout and the intermediate frequency"
            detail += "" if reflects else " (in transmission, a pump off resonance gives nothing)"
            step.checks.append(Check(f"layout{name}", False, detail, required=reflects))
        else:
            step.checks.append(Check(f"layout{name}", True, detail))


def _response_in_sigmas(dark_records: np.ndarray, lit_records: np.ndarray) -> float:
    """By how many standard errors a pump moves one channel's `(records, n)` signal.

    A pump with a steady phase shifts the mean over all records. One whose phase wanders may not,
    but still adds to each record's distance from the dark level. The clearer of the two effects
    counts.
    """
    dark = pieces(dark_records).mean(axis=1)
    lit = pieces(lit_records).mean(axis=1)
    steady = abs(lit.mean() - dark.mean()) ** 2 / (lit.var() + dark.var() + _LEAST_VARIANCE)
    excess_power = max(np.mean(abs(lit - dark.mean()) ** 2) - dark.var(), 0)
    wandering = excess_power / (2 * dark.var() + _LEAST_VARIANCE)
    return float(np.sqrt(len(lit) * max(steady, wandering)))


def _check_codes(
    step: Step,
    digitizer: Digitizer,
    front_end: FrontEnd,
    codes: Codes,
    taus: Sequence[float | None],
) -> list[float]:
    """Check each channel's clipping and noise, and plot a histogram of its ADC codes.

    Returns:
        Each channel's noise density at low frequency, as `integrated_noise` gives it. A dead
        channel gets a made-up one, since `_stand_in_calibration` needs a positive number.
    """
    code_format = front_end.codes
    signal = front_end.baseband(codes)
    clipped = clipped_fraction(code_format, codes)
    densities = []
    curves = []
    for k, name in enumerate(CHANNELS):
        own_codes = codes[..., k, :]
        peak = max(-int(own_codes.min()), int(own_codes.max())) / code_format.high
        step.checks.append(_clipping(f"clipping{name}", digitizer, clipped[k], peak))

        spread = float(own_codes.std(axis=(0, 1)).min())  # of the quieter quadrature
        is_alive = spread >= 1
        detail = f"{spread:.1f} codes rms; below 1 the channel is dead or rounding dominates"
        step.checks.append(Check(f"noise{name}", is_alive, detail))
        if is_alive:
            noise = integrated_noise(pieces(signal[..., k].real))
            white_noise_check = noise.checks(front_end.dt, taus[k])[0]
            step.checks.append(for_part(white_noise_check, name))
            densities.append(max(noise.density, 1e-3))
        else:
            densities.append(1.0)

        whole_range = (code_format.low, code_format.high + 1)
        counts, edges = np.histogram(own_codes, _HISTOGRAM_BINS, whole_range)
        curves.append(Curve(name, edges[:-1], counts, "steps"))
    step.panels.append(Panel("Codes with both pumps on", "code", "count", curves))
    return densities


def _clipping(name: str, digitizer: Digitizer, clipped: float, peak: float) -> Check:
    """The check of one channel, given its share of clipped codes and its peak's share of the range.

    A controller and a lock-in give means, which stay small while the samples behind them clip.
    """
    counted = f"{clipped:.2%} of codes clip; the peak is {peak:.0%} of the range"
    greatest = f"the greatest mean is {peak:.0%} of the range"
    if clipped > MAX_CLIPPED_FRACTION:
        return Check(name, False, counted)
    if isinstance(digitizer, BinningController):
        return Check(name, True, f"the instrument reports no overload; {greatest}")
    if isinstance(digitizer, ZurichDigitizer):
        detail = f"unknown, since a lock-in's overload is not read: see its OVI lamp; {greatest}"
        return Check(name, False, detail, required=False)
    return Check(name, True, counted)


def _stand_in_calibration(
    readout: ParityReadout, front_end: FrontEnd, codes: Codes, densities: list[float]
) -> Calibration:
    """A made-up calibration with which to time the trackers, when none is given.

    It takes the present signal for an even parity, and scales it so that its noise has the design's
    tau. The trackers then meet as few events as in a real run, and take as long.
    """
    dt = front_end.dt
    means = front_end.baseband(codes).real.mean(axis=0)
    channels = []
    for k, designed_tau in enumerate(_designed_taus(readout)):
        tau = designed_tau or 10 * dt  # the paper simulates with dt = tau / 10
        scale = float(np.sqrt(densities[k] * dt / tau))
        channels.append(ChannelCalibration(angle=0, shift=means[k] - scale, scale=scale, tau=tau))
    # The paper's usual mu tau = 1e-3, but no more than one flip in a hundred samples.
    mu = min(1e-3 / channels[0].tau, 0.01 / dt)
    typical = Calibration(dt=dt, channels=(channels[0], channels[1]), mu=(mu, mu, mu))
    if not readout.has_design:
        return typical
    resonators = {
        "kappa": tuple(design.kappa for design in readout.design),
        "chi": tuple(design.chi for design in readout.design),
    }
    return typical.model_copy(update=resonators)
