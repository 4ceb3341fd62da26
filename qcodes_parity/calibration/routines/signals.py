"""Levels, tau and the noise of both channels at the present settings."""

import math

import numpy as np
from scipy import signal

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.channel import channel_quantities
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.crosstalk import FAR_STATES, in_coarse_bins
from qcodes_parity.calibration.fits.spurs import (
    find_tones,
    resolved_tones,
    spur_check,
    spurs_in,
    without_tones,
)
from qcodes_parity.calibration.fits.states import fit_states
from qcodes_parity.calibration.routines import phase, timing
from qcodes_parity.calibration.routines.bench import ALL, GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.encoding import CHANNELS, QUBIT_FLIPS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity, for_part

SHOTS = 2500  # of each of the eight states
_SHOWN_STATES = [GROUND, ALL, OUTER, MIDDLE]
_RECORD_TAUS = 20
_BEFORE_DECAY = 20e-6  # in coarse bins, records are no longer than this without need
_COARSE = 500e-9
_MAX_SAMPLES = 8192
_LONG_RECORDS = 48
_LONG_TAUS = 200
_KEPT_SHOTS = 25
_CLOUD_SHOTS = 400
_CLOUD_TAUS = 5
_MAX_ERROR = 0.05
_WANTED_SHIFT_ERROR, _WANTED_CROSSTALK_ERROR = 0.0026, 0.0023  # in r
_MOST_SHOTS = 7500
_LEAST_FAR_SHOTS = 1000
_MOST_FAR_SHOTS = 24_000
_MOST_REPEATS = 3
_MAX_DEVIATION = 0.5
_LEAST_EXCITED = 0.2


def measure(
    bench: Bench, step: Step, shots: int, far_shots: int = 0, *, adding: bool = False
) -> Complexes:
    """Fit both channels to `shots` records of each of the eight states, and return those.

    `far_shots` more of three states serve only to measure the crosstalk. With `adding`, the levels
    rest on the shots of the last fit too.
    """
    front_end = bench.readout.homodyne.front_end()
    length = int(np.clip(_LONG_TAUS * bench.tau.max() / bench.dt, 256, _MAX_SAMPLES))
    resting = bench.records([GROUND], length, _LONG_RECORDS)[:, 0]
    least = int(np.clip(_BEFORE_DECAY / bench.dt, 24, 128))
    settled = min(max(math.ceil(_RECORD_TAUS * bench.tau.max() / bench.dt), least), _MAX_SAMPLES)
    shots, far_shots = (min(count, count * 1000 // settled) for count in (shots, far_shots))
    far = None
    if far_shots >= _LEAST_FAR_SHOTS:
        batches = bench.batches(FAR_STATES, bench.settle + settled, far_shots)
        far = np.concatenate([in_coarse_bins(batch[:, :, bench.settle :]) for batch in batches])
    records = bench.records(list(Encoding), bench.settle + settled, shots)
    means = records.mean(axis=0)
    step.data["first_records"] = records[:_KEPT_SHOTS, _SHOWN_STATES]
    step.data |= {"mean_records": means[_SHOWN_STATES], "mean_of_each_state": means}
    if not front_end.is_complex:
        records = records.real
        resting = resting.real
    tones = find_tones(resting[..., 0], resting[..., 1])
    own = [resolved_tones(resting[..., k], tones, settled) for k in (0, 1)]
    earlier = bench.states if adding else None
    bench.states = fit_states(records[:, :, bench.settle :], bench.dt, own, far, earlier)
    # The digitizer's own offset becomes a tone at the intermediate frequency, and harms nothing.
    offset = abs(math.remainder(front_end.intermediate_frequency * bench.dt, 1))
    taus = bench.tau.min() / bench.dt
    spurs = [tone for tone in tones if abs(tone - offset) * length > 1 or tone * taus < 3]
    bench.tones = own
    bench.spurs = spurs_in(bench.states.apply(resting), spurs, bench.dt)
    bench.tau = np.array([channel.tau for channel in bench.channels])
    return records


def enough_shots(bench: Bench, taken: int) -> tuple[int, int]:
    """For `measure`, from a fit to `taken` shots. Qubits that decay quickly need more."""
    assert bench.states is not None
    shots = taken * (_shift_error(bench) / _WANTED_SHIFT_ERROR) ** 2
    shots = int(np.clip(shots, SHOTS, _MOST_SHOTS))
    error = max(found.error or 0 for found in bench.states.crosstalk)
    return shots, int(min(taken * (error / _WANTED_CROSSTALK_ERROR) ** 2 - shots, _MOST_FAR_SHOTS))


def _shift_error(bench: Bench) -> float:
    return max(channel.shift_error / channel.scale for channel in bench.channels)


def run(bench: Bench, step: Step) -> None:
    bench.measure_dark()
    phase.run(bench, step, required=False)  # shots may be sound though a run would not be
    flip = timing.find_latency(bench)
    try:
        measure(bench, step, SHOTS // 10)  # a first tau and error, which set the records' length
        records = measure(bench, step, *enough_shots(bench, SHOTS // 10))
    except FitError as error:
        hints = [c.detail for c in step.checks if not c.passed and c.name in step.values][:1]
        if bench.dt > _COARSE:
            hints.append(f"samples of {bench.dt * 1e9:.0f} ns may be too long; shorten them")
        error.args = ("; ".join([str(error), *hints]),)
        raise
    for _ in range(_MOST_REPEATS):  # more shots at once would take too much memory
        if _shift_error(bench) > 1.2 * _WANTED_SHIFT_ERROR:
            records = measure(bench, step, _MOST_SHOTS, adding=True)
    assert bench.states is not None
    means = bench.states.apply(records.mean(axis=0))
    settle = bench.settle
    for k in (0, 1):  # a tone that is locked to the trigger is alike in all states
        means[..., k] -= means[GROUND, :, k] - without_tones(means[GROUND, :, k], bench.tones[k])
    for k in (0, 1):
        _report_channel(bench, step, k, means)
    _plot_clouds(bench, step, records[:_CLOUD_SHOTS, :, settle:])
    _require_pulses(bench, step, means[:, settle:])
    _report_mixing(bench, step)
    _plot_noise(bench, step, bench.states.apply(records[:, GROUND, settle:]))
    early = means[[OUTER, MIDDLE], : math.ceil(1 / (math.pi * bench.kappa.max() * bench.dt))]
    timing.report(bench, step, flip, early.mean())


def _report_channel(bench: Bench, step: Step, k: int, means: Floats) -> None:
    name = CHANNELS[k]
    channel = bench.channels[k]
    times = np.arange(means.shape[1]) * bench.dt * 1e6
    curves = [Curve(f"{state:03b}", times, means[state, :, k]) for state in Encoding]
    step.panels.append(Panel(f"Mean records, channel {name}", "time (µs)", "r", curves))
    step.panels.append(Panel(**vars(channel.panels[0]) | {"title": f"Levels, channel {name}"}))
    step.values |= {f"{key}{name}": value for key, value in channel_quantities(channel).items()}
    step.checks.extend(for_part(check, name) for check in channel.checks)
    for parity, (share, error) in bench.dephasing.items():
        rate = 1 / (2 * bench.readout.design[k].efficiency * channel.tau)
        spread = math.hypot(error[k], share[k] * channel.tau_error / channel.tau)
        step.values[f"dephasing_{parity}{name}"] = Quantity(share[k] * rate, spread * rate, "/s")
    step.require(
        f"precision{name}",
        channel.tau_error < _MAX_ERROR * channel.tau,
        f"tau is known to {channel.tau_error / channel.tau:.1%}",
        "the signal is too weak, or the qubits too short-lived"
        + (" for samples so long; shorten them" if channel.tau < 4 * bench.dt else ""),
    )


def _require_pulses(bench: Bench, step: Step, settled: Floats) -> None:
    first = settled[:, : math.ceil(2 * bench.tau.max() / bench.dt)].mean(axis=1)
    for qubit, state in enumerate(QUBIT_FLIPS, 1):
        odd = np.array(state.parities) < 0
        share = np.mean((first[GROUND] - first[state])[odd]) / 2
        step.require(
            f"pulse{qubit}",
            share > _LEAST_EXCITED,
            f"{max(share, 0):.0%} of shots show qubit {qubit} excited once the fields settle",
            bench.why_pulses_miss(qubit),
        )


def _report_mixing(bench: Bench, step: Step) -> None:
    fit = bench.states
    assert fit is not None
    for k, name in enumerate(CHANNELS):
        step.values[f"crosstalk{name}"] = fit.crosstalk[k]
        for state in Encoding:
            level = Quantity(fit.levels[state, k], fit.level_errors[state, k])
            step.values[f"level{name}_{state:03b}"] = level
        worst = int(fit.deviations[:, k].argmax())
        detail = "all eight states lie at +1 or -1"
        if fit.used_levels and fit.deviations[worst, k]:
            detail = (
                f"state {worst:03b} lies at {fit.levels[worst, k]:.2f}, which only the resonator "
                "tracker allows for; the pump may be off the odd line, or chi unmatched"
            )
        if fit.deviations[worst, k] > _MAX_DEVIATION:
            step.require(f"levels{name}", False, f"on channel {name}, {detail}")
        step.warn_unless(
            f"levels{name}", not (fit.used_levels and fit.deviations[worst, k]), detail
        )
    step.values["noise_correlation"] = fit.correlation
    is_shared = bool(bench.signal_fields()["correlation"])
    step.warn_unless(
        "independent_noise",
        not is_shared,
        f"the channels' noise is correlated by {fit.correlation}"
        + ("; only the Bayesian trackers allow for that" if is_shared else ""),
    )
    step.checks.append(spur_check(bench.spurs))
    for number, spur in enumerate(bench.spurs, 1):
        step.values[f"spur{number}"] = Quantity(spur.frequency, unit="Hz")


def _plot_clouds(bench: Bench, step: Step, settled: Complexes) -> None:
    """Single shots of each channel's own pair of qubits, as the digitizer gives them."""
    if not np.iscomplexobj(settled):
        return
    size = min(math.ceil(_CLOUD_TAUS * bench.tau.max() / bench.dt), settled.shape[2])
    means = settled[:, :, :size].mean(axis=2)
    for k, name in enumerate(CHANNELS):
        clouds = {f"{pair:02b}": means[:, pair << 1 - k, k] for pair in range(4)}
        curves = [Curve(label, z.real, z.imag, "cloud") for label, z in clouds.items()]
        title = f"Shots of {size * bench.dt * 1e6:.2g} µs, channel {name}"
        step.panels.append(Panel(title, "I (codes)", "Q (codes)", curves, equal=True))


def _plot_noise(bench: Bench, step: Step, quiet: Floats) -> None:
    """From records of the ground state, where jumps are rarest."""
    frequency, density = signal.periodogram(quiet[:SHOTS], 1 / bench.dt, "hann", axis=1)
    curves = []
    for k, name in enumerate(CHANNELS):
        spectrum = density[:, 2:-1, k].mean(axis=0) / 2 * 1e9
        curves.append(Curve(name, frequency[2:-1] / 1e6, spectrum, colour=k))
        curves.append(
            Curve("", frequency[[2, -2]] / 1e6, [bench.tau[k] * 1e9] * 2, "dashed", colour=k)
        )
    step.panels.append(Panel("Noise spectrum and τ", "frequency (MHz)", "ns", curves, log="xy"))
