"""Map each SQUID over its allowed biases, and move it to where its chi should match."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.flux import FluxFit, fit_flux
from qcodes_parity.calibration.fits.qubit import PulseModel, as_cosine
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.calibration.routines.survey import Survey
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import Quantity, for_part

_BIASES = 21
# With more periods than this, one of them is mapped closely too, which no alias survives.
_FEW_PERIODS = 3
_CLOSE_BIASES = 9
_GRID_SEED = 0


@dataclass
class FluxMap:
    """What is known of one line. Its curves take the bias as it was while the line was mapped.

    Attributes:
        slope: Of chi against the bias, at the match.
        period: The bias of a flux quantum, or the limits' span where that is unknown.
        match: The bias there.
    """

    slope: float
    period: float
    match: float
    ground: Callable[[Floats], Floats]
    pulses: PulseModel | None


def run(bench: Bench, step: Step) -> None:
    grids = [_uneven_grid(*flux.limits) for flux in bench.readout.fluxes]
    for flux, grid in zip(bench.readout.fluxes, grids, strict=True):
        flux.check(grid)
        on = flux.output.get()
        step.require(
            f"{flux.short_name}_output",
            on,
            f"the source of {flux.short_name} is {'on' if on else 'off'}",
            "ramp it to zero and switch it on by hand",
        )
    bench.maps = [_map_and_move(bench, step, k, grids[k]) for k in (0, 1)]
    _undo_crosstalk(bench, step)
    for k in bench.finders:
        tune_pulse(bench, step, k, bench.lines[GROUND][k])


def tune_pulse(bench: Bench, step: Step, k: int, line: float, crosstalk: float = 0.0) -> None:
    """Find the qubit at the match, with the pump on `line`, and have the sequencer follow it."""
    readout = bench.readout
    mapped = bench.maps[k]
    qubit = 2 * k + 1
    assert mapped.pulses is not None
    expected = float(mapped.pulses.frequency_at([mapped.match])[0])
    frequency, amplitude = bench.finders[k].find(line, expected, effort=4)
    is_found = math.isfinite(frequency)
    where = format_quantity(round(expected, -6), "Hz")
    step.require(
        f"qubit{qubit}",
        is_found,
        f"qubit {qubit} {'answers' if is_found else 'does not answer'} near {where}",
        "the sequencer may not reach that frequency, or the qubit meets a defect there",
    )
    step.values[f"qubit_frequency{qubit}"] = Quantity(frequency, unit="Hz")
    step.values[f"pi_amplitude{qubit}"] = Quantity(amplitude)
    own = readout.fluxes[k].bias.get()
    other = readout.fluxes[1 - k].bias.get()
    curve = mapped.pulses.curve(
        readout.fluxes[k].limits,
        (own, other),
        (frequency, amplitude),
        mapped.match - own,
        crosstalk,
    )
    readout.pulses.replace_curve(k, curve)


def _uneven_grid(low: float, high: float) -> Floats:
    """On an even grid, many flux periods would pass for a few."""
    places = np.arange(_BIASES, dtype=float)
    places[1:-1] += np.random.default_rng(_GRID_SEED).uniform(-0.45, 0.45, _BIASES - 2)
    return np.interp(places, [0, _BIASES - 1], [low, high])


def _map_and_move(bench: Bench, step: Step, k: int, grid: Floats) -> FluxMap:
    flux = bench.readout.fluxes[k]
    qubit = 2 * k + 1
    wanted = bench.chi(MIDDLE)[k]
    start = flux.bias.get()
    survey = Survey(bench, k)
    try:
        survey.walk(grid)
        _require_lines(bench, step, k, survey.points)
        fit = _periodic_fit(bench, k, survey.points)
        if isinstance(fit, FluxFit) and np.ptp(grid) > _FEW_PERIODS * fit.period:
            middle = np.clip(start, grid[0] + fit.period / 2, grid[-1] - fit.period / 2)
            survey.walk(middle + fit.period * np.linspace(-0.45, 0.45, _CLOSE_BIASES))
            fit = _periodic_fit(bench, k, survey.points)
    finally:
        step.data |= {f"{flux.short_name}_{key}": array for key, array in survey.data().items()}
    seen = survey.points[np.isfinite(survey.points["chi"])]
    fine = np.linspace(seen["bias"][0], seen["bias"][-1], 4001)
    periodic = fit if isinstance(fit, FluxFit) else None

    def smooth(values: Floats) -> Callable[[Floats], Floats]:
        if periodic is None:
            return np.polynomial.Polynomial.fit(seen["bias"], values, 3)
        return lambda bias: periodic.interpolate(values, bias)

    chi = smooth(seen["chi"])
    ground = smooth(seen["ground"])
    pulses = None
    if k in bench.finders:
        pulses = PulseModel(seen["bias"], seen["frequency"], seen["amplitude"], periodic)
    _plot(bench, step, k, seen, fine, {"chi": chi, "ground": ground}, pulses)
    _report_fit(bench, step, k, fit, np.std(seen["chi"] - chi(seen["bias"])), np.std(seen["chi"]))
    chosen = _choose_match(step, qubit, fine, chi(fine), wanted, start)
    flux.bias.set(float(fine[chosen]))
    step.values[f"bias{qubit}"] = Quantity(fine[chosen], unit=flux.bias.unit)
    bench.lines[GROUND][k] = ground(fine)[chosen]
    for state in (OUTER, MIDDLE):
        bench.lines[state][k] = bench.lines[GROUND][k] + 2 * wanted
    period = periodic.period if periodic and math.isfinite(periodic.period) else np.ptp(grid)
    return FluxMap(np.gradient(chi(fine), fine)[chosen], period, fine[chosen], ground, pulses)


def _require_lines(bench: Bench, step: Step, k: int, points: np.ndarray) -> None:
    qubit = 2 * k + 1
    enough = len(points) // 2
    both, ground = (np.isfinite(points[key]).sum() for key in ("chi", "ground"))
    detail = f"both lines of resonator {CHANNELS[k]} were found at {both} of {len(points)} biases"
    advice = "it is too faint, or moves too far between biases: more power, or narrower flux limits"
    if ground >= enough:
        advice = f"qubit {qubit} was not excited at the rest; {bench.why_pulses_miss(qubit)}"
    step.require(f"map{qubit}", both >= enough, detail, advice)


def _periodic_fit(bench: Bench, k: int, points: np.ndarray) -> FluxFit | FitError:
    """To the qubit's own frequency where that is known, since it moves far more."""
    seen = points[np.isfinite(points["chi"])]
    line = as_cosine(seen["frequency"]) if k in bench.finders else seen["ground"]
    try:
        return fit_flux(seen["bias"], line)
    except FitError as error:  # narrow limits may hold a match, though no sweet spot
        return error


def _report_fit(
    bench: Bench, step: Step, k: int, fit: FluxFit | FitError, scatter: float, spread: float
) -> None:
    qubit = 2 * k + 1
    unit = bench.readout.fluxes[k].bias.unit
    if isinstance(fit, FitError):
        step.warn_unless(f"sweet_spot{qubit}", False, str(fit))
        step.require(
            f"smooth{qubit}",
            scatter < max(0.3 * spread, 0.05 * bench.kappa[k]),
            f"chi of qubit {qubit} scatters by {format_quantity(scatter, 'Hz')}",
            "the flux limits may span more than a dozen periods: narrow them",
        )
        return
    step.checks.extend(for_part(check, str(qubit)) for check in fit.summary().checks)
    step.values[f"sweet_spot{qubit}"] = Quantity(fit.sweet_spot, fit.sweet_spot_error, unit)
    step.values[f"period{qubit}"] = Quantity(fit.period, fit.period_error, unit)


def _choose_match(
    step: Step, qubit: int, bias: Floats, chi: Floats, wanted: float, start: float
) -> int:
    crossings = np.flatnonzero(np.diff(np.sign(chi - wanted)))
    low, high, target = (format_quantity(x / 1e6, "MHz") for x in (chi.min(), chi.max(), wanted))
    step.require(
        f"reachable{qubit}",
        len(crossings),
        f"chi of qubit {qubit} spans {low} to {high} within the flux limits; qubit 2 has {target}",
        "chi cannot be matched: widen the limits, or check that the flux line is connected",
    )
    # The nearest match, unless it is so near a limit that crosstalk could push it out.
    at_edge = np.minimum(crossings, len(bias) - crossings) < 0.08 * len(bias)
    return int(min(zip(at_edge, abs(bias[crossings] - start), crossings, strict=True))[2])


def _undo_crosstalk(bench: Bench, step: Step) -> None:
    """Moving qubit 3 to its match has shifted qubit 1's map, perhaps by much of a period."""
    flux = bench.readout.flux1
    mapped = bench.maps[0]
    survey = Survey(bench, 0)
    biases = np.clip(mapped.match + mapped.period * np.linspace(-0.2, 0.2, 5), *flux.limits)
    lines = []
    for bias in biases:
        flux.bias.set(float(bias))
        lines.append(survey.ground_line([]))
    shifts = mapped.period * np.linspace(-0.5, 0.5, 401)
    shifts = shifts[np.argsort(abs(shifts))]  # if no line was found, none
    misfits = [np.nansum((mapped.ground(biases + shift) - lines) ** 2) for shift in shifts]
    bias = float(np.clip(mapped.match - shifts[np.argmin(misfits)], *flux.limits))
    flux.bias.set(bias)
    step.values["bias1"] = Quantity(bias, unit=flux.bias.unit)


def _plot(
    bench: Bench,
    step: Step,
    k: int,
    seen: np.ndarray,
    fine: Floats,
    fits: dict[str, Callable[[Floats], Floats]],
    pulses: PulseModel | None,
) -> None:
    flux = bench.readout.fluxes[k]
    qubit = 2 * k + 1
    name = CHANNELS[k]
    shown = {
        "chi": (f"χ on resonator {name}", "χ (MHz)", 1e6),
        "ground": (f"Resonator {name}", "frequency (MHz)", 1e6),
    }
    if pulses:
        fits = fits | {"frequency": pulses.frequency_at, "amplitude": pulses.amplitude_at}
        shown["frequency"] = (f"Qubit {qubit}", "frequency (MHz)", 1e6)
        shown["amplitude"] = (f"π pulse of qubit {qubit}", "amplitude", 1)
    for key, (title, label, unit) in shown.items():
        curves = [
            Curve("measured", seen["bias"], seen[key] / unit, "points", colour=0),
            Curve("fit", fine[::4], fits[key](fine[::4]) / unit, colour=0),
        ]
        if key == "chi":
            curves[0] = replace(curves[0], label=f"qubit {qubit}")
            wanted = [bench.chi(MIDDLE)[k] / unit] * 2
            curves.append(Curve("qubit 2", flux.limits, wanted, "dashed", colour=1))
        step.panels.append(
            Panel(title, f"{flux.short_name} bias ({flux.bias.unit})", label, curves)
        )
