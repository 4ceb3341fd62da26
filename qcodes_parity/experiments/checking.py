"""Testing a station before fridge time is spent on it."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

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
from qcodes_parity.calibration.routines import phase
from qcodes_parity.calibration.routines.bench import Bench, CheckFailed, Step
from qcodes_parity.drivers.code_checks import MAX_CLIPPED_FRACTION, clipped_fraction
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.readout import owner_of
from qcodes_parity.drivers.sharing.leftovers import HOW_TO_RECOVER
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import AcquisitionError, ClippingError
from qcodes_parity.experiments.keeping_up import Work, check_speed
from qcodes_parity.results import Check, Summary, for_part
from qcodes_parity.trackers.choosing import TrackerChoice
from qcodes_parity.trackers.steps import stride_choice

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_RECORDS = 64
_SAMPLES = 2048
_RESPONSE_SIGMAS = 8


def check_station(
    readout: "ParityReadout",
    calibration: Calibration | None = None,
    trackers: TrackerChoice = None,
    *,
    raw_folder: PathLike | None = None,
    stride: int | str | None = None,
) -> Summary:
    """Test connections, limits, channel layout, clipping, noise, phase and this computer's speed.

    No bias moves. Each pump is switched on and off at its present settings, then left as it was.
    A step too wide for a ramp, and whatever a killed program has left, are warned of.

    Args:
        readout: The chain.
        calibration: If given, its settings are compared with the present ones.
        trackers: Those that the computer must keep up with.
        raw_folder: Where raw codes would be saved, to test that disk's speed too.
        stride: As for `TrackingExperiment`. Whatever it is, `recommended_stride` gives the most
            samples in a step that cost the Bayesian trackers no logical errors.

    Returns:
        A check for each test, also for an instrument that does not answer; see `passed`.

    Example:
        >>> from qcodes_parity.sim_backend import simulated_station
        >>> readout = simulated_station().readout
        >>> check_station(readout).failures
        []
    """
    work = Work(trackers, None if stride is None else stride_choice(stride), raw_folder)
    step = Step("Station check")
    before = readout.shots_played
    owner = owner_of(readout)
    try:
        owner.tenure.require_free()
    except AcquisitionError as refusal:  # even a question could disturb the other program
        return Summary(step.title, checks=[Check("rack", False, str(refusal))])
    _sources(readout, step)
    _warn_of_sources(owner, step)
    reached = _attempt(step, "digitizer", lambda: _describe_digitizer(readout))
    if readout.has_sequencer:
        reached &= _attempt(step, "sequencer", lambda: f"{readout.sequencer.name} is open")
    if calibration is not None and reached:
        _attempt(step, "calibration", lambda: _compare(readout, calibration), required=False)
    if reached and all(c.passed for c in step.checks if c.name.startswith("pump")):
        _attempt(step, "acquisition", lambda: _signals(readout, step, calibration, work))
    return replace(step.summary(), about=readout.conditions(readout.shots_played - before))


def _attempt(step: Step, name: str, test: Callable[[], str], required: bool = True) -> bool:
    try:
        step.checks.append(Check(name, True, test(), required))
    except CheckFailed:
        return False
    except Exception as error:
        step.checks.append(Check(name, False, describe_error(error), required))
    return step.checks[-1].passed


def _sources(readout: "ParityReadout", step: Step) -> None:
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
        for side in (-0.5, 0.5) if readout.has_design else ():
            pump.check_frequency(readout.design[k].frequency + side * readout.design[k].span)
        return f"{format_quantity(frequency, 'Hz')}, {power:g} dBm, {'on' if on else 'off'}"

    for k, flux in enumerate(readout.fluxes):
        _attempt(step, flux.short_name, partial(flux_line, k))
    for k, pump in enumerate(readout.pumps):
        _attempt(step, pump.short_name, partial(pump_source, k))


def _warn_of_sources(owner: ChainOwner, step: Step) -> None:
    """Of a ramp that is none, and of what a killed program has left."""
    for role, doubts in owner.doubts.items():
        if doubts:
            step.checks.append(Check(f"{role}_ramp", False, "; ".join(doubts), required=False))
    if leftovers := owner.tenure.leftovers():
        described = "; ".join(leftover.describe() for leftover in leftovers)
        detail = f"{described}. {HOW_TO_RECOVER}"
        step.checks.append(Check("left_behind", False, detail, required=False))


def _describe_digitizer(readout: "ParityReadout") -> str:
    front_end = readout.homodyne.front_end()
    modes = readout.homodyne.digitizer.modes
    rate = format_quantity(front_end.sample_rate, "Hz")
    dt = format_quantity(front_end.dt, "s")
    return f"{rate}, dt = {dt}; offers {' and '.join(sorted(modes))}"


def _compare(readout: "ParityReadout", calibration: Calibration) -> str:
    calibration.require(readout)
    return "the settings are those of the calibration"


def _signals(
    readout: "ParityReadout",
    step: Step,
    calibration: Calibration | None,
    work: Work,
) -> str:
    front_end = readout.homodyne.front_end()
    modes = readout.homodyne.digitizer.modes
    in_records = readout.takes_shots

    def capture(*on: bool) -> Codes:
        for pump, state in zip(readout.pumps, on, strict=True):
            pump.output.set(state)
        if in_records:
            return readout.shot_codes([Shot(Encoding.III, _SAMPLES * front_end.dt)], _RECORDS)[0]
        return readout.homodyne.capture_codes(_RECORDS * _SAMPLES * front_end.dt)[None]

    with readout.hold("a check") as hold:
        hold.switch_pumps_on()
        dark = capture(False, False)
        first = capture(True, False)
        second = capture(False, True)
        codes = capture(True, True)
        bench = Bench(readout, calibration)
        bench.dark = front_end.baseband(dark).mean(axis=(0, 1))
        with contextlib.suppress(ClippingError):  # which the levels' own check reports
            phase.run(bench, step)
        streamed = (
            readout.homodyne.capture_codes(65536 * front_end.dt) if "stream" in modes else None
        )
    _layout(readout, step, [front_end.baseband(c) for c in (dark, first, second)])
    taus = [design.tau for design in readout.design] if readout.has_design else [None, None]
    densities = _levels(step, front_end, codes, list(calibration.tau) if calibration else taus)
    if front_end.intermediate_frequency and streamed is not None:
        detail = "a stream's phase is right only if a trigger locked to the IF starts it"
        step.warn_unless("stream_phase", readout.has_sequencer, detail)
    if streamed is not None:
        used = calibration or _stand_in(readout, front_end, streamed, densities)
        check_speed(readout, step, streamed, used, work)
    arrived = ["records"] if in_records else []
    if streamed is not None:
        arrived.append("a stream")
    return f"{' and '.join(arrived)} arrived"


def _layout(readout: "ParityReadout", step: Step, signals: list[np.ndarray]) -> None:
    """With one pump on, only its own channel may move."""
    means = [[pieces(signal[..., k]).mean(axis=1) for k in (0, 1)] for signal in signals]
    for k, name in enumerate(CHANNELS):
        own, other = (_sigmas(means[0][c], means[1 + k][c]) for c in (k, 1 - k))
        detail = f"pump {name} moves its channel by {own:.0f} sigma and the other by {other:.0f}"
        reflects = readout.has_design and readout.design[k].geometry != "transmission"
        if other > max(_RESPONSE_SIGMAS, 0.6 * own):  # less is crosstalk, which can be undone
            detail += "; the channels are swapped, or the digitizer's layout is wrong"
            step.checks.append(Check(f"layout{name}", False, detail))
        elif own < _RESPONSE_SIGMAS:
            detail += "; check the cables, the digitizer's layout and the intermediate frequency"
            detail += "" if reflects else " (in transmission, a pump off resonance gives nothing)"
            step.checks.append(Check(f"layout{name}", False, detail, required=reflects))
        else:
            step.checks.append(Check(f"layout{name}", True, detail))


def _sigmas(dark: np.ndarray, lit: np.ndarray) -> float:
    """How far the means of `lit` records lie from the dark, even if their phase wanders."""
    excess = max(np.mean(abs(lit - dark.mean()) ** 2) - dark.var(), 0)
    steady = abs(lit.mean() - dark.mean()) ** 2 / (lit.var() + dark.var() + 1e-12)
    return float(np.sqrt(len(lit) * max(steady, excess / (2 * dark.var() + 1e-12))))


def _levels(
    step: Step, front_end: FrontEnd, codes: Codes, taus: Sequence[float | None]
) -> list[float]:
    form = front_end.codes
    signal = front_end.baseband(codes)
    densities = []
    curves = []
    for k, (name, clipped) in enumerate(zip(CHANNELS, clipped_fraction(form, codes), strict=True)):
        values = codes[..., k, :]
        spread = float(values.std(axis=(0, 1)).min())
        peak = max(-int(values.min()), int(values.max()))
        detail = f"{clipped:.2%} of codes clip; the peak is {peak / form.high:.0%} of the range"
        step.checks.append(Check(f"clipping{name}", clipped <= MAX_CLIPPED_FRACTION, detail))
        detail = f"{spread:.1f} codes rms; below 1 the channel is dead or rounding dominates"
        step.checks.append(Check(f"noise{name}", spread >= 1, detail))
        densities.append(1.0)
        if spread >= 1:
            noise = integrated_noise(pieces(signal[..., k].real))
            step.checks.append(for_part(noise.checks(front_end.dt, taus[k])[0], name))
            densities[-1] = max(noise.density, 1e-3)
        counts, edges = np.histogram(values, 128, (form.low, form.high + 1))
        curves.append(Curve(name, edges[:-1], counts, "steps"))
    step.panels.append(Panel("Codes with both pumps on", "code", "count", curves))
    return densities


def _stand_in(
    readout: "ParityReadout", front_end: FrontEnd, codes: Codes, densities: list[float]
) -> Calibration:
    """A calibration under which the signal now is an even parity, with a typical tau."""
    means = front_end.baseband(codes).real.mean(axis=0)
    channels = []
    for k in (0, 1):
        tau = (readout.design[k].tau if readout.has_design else None) or 10 * front_end.dt
        scale = float(np.sqrt(densities[k] * front_end.dt / tau))
        channels.append(ChannelCalibration(angle=0, shift=means[k] - scale, scale=scale, tau=tau))
    mu = min(1e-3 / channels[0].tau, 0.01 / front_end.dt)
    typical = Calibration(dt=front_end.dt, channels=(channels[0], channels[1]), mu=(mu, mu, mu))
    if not readout.has_design:
        return typical
    lines = {key: tuple(getattr(own, key) for own in readout.design) for key in ("kappa", "chi")}
    return typical.model_copy(update=lines)
