"""Map each SQUID over its allowed biases, and move it to where its chi should match."""

import math
from dataclasses import replace

import numpy as np

from qcodes_parity._units import format_quantity
from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.flux import fit_flux
from qcodes_parity.calibration.routines.bench import (
    GROUND,
    LINE_POINTS,
    MIDDLE,
    OUTER,
    Bench,
    Step,
)
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.results import Curve, Panel, Quantity, for_part

_BIASES = 21
_LINE_TAUS = 4000
_GRID_SEED = 0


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
    bench.chi_slope = np.array([_map_and_move(bench, step, k, grids[k]) for k in (0, 1)])


def _uneven_grid(low: float, high: float) -> Floats:
    """On an even grid, many flux periods would pass for a few."""
    places = np.arange(_BIASES, dtype=float)
    places[1:-1] += np.random.default_rng(_GRID_SEED).uniform(-0.45, 0.45, _BIASES - 2)
    return np.interp(places, [0, _BIASES - 1], [low, high])


def _map_and_move(bench: Bench, step: Step, k: int, grid: Floats) -> float:
    flux, qubit, wanted = bench.readout.fluxes[k], 2 * k + 1, bench.chi(MIDDLE)[k]
    start, unit = flux.bias.get(), flux.bias.unit
    ground, excited = _follow_lines(bench, step, k, grid, start)
    seen = np.isfinite(ground + excited)
    bias, ground, chi = grid[seen], ground[seen], (excited - ground)[seen] / 2
    curves = [
        Curve(f"qubit {qubit}", bias, chi / 1e6, "points", colour=0),
        Curve("qubit 2", flux.limits, [wanted / 1e6] * 2, "dashed", colour=1),
    ]
    label = f"{flux.short_name} bias ({unit})"
    step.panels.append(Panel(f"χ on resonator {CHANNELS[k]}", label, "χ (MHz)", curves))
    step.require(
        f"map{qubit}",
        seen.sum() >= _BIASES // 2,
        f"both lines of resonator {CHANNELS[k]} were found at {seen.sum()} of {_BIASES} biases",
    )
    fine = np.linspace(bias.min(), bias.max(), 2001)
    try:
        fit = fit_flux(bias, ground)
    except FitError as error:  # narrow limits may hold a match, though no sweet spot
        step.warn_unless(f"sweet_spot{qubit}", False, str(error))
        cubic = np.polynomial.Polynomial.fit(bias, chi, 3)
        step.require(
            f"smooth{qubit}",
            np.std(chi - cubic(bias)) < max(0.3 * np.std(chi), 0.05 * bench.kappa[k]),
            f"chi of qubit {qubit} scatters by {format_quantity(np.std(chi - cubic(bias)), 'Hz')}",
            "the flux limits may span more than a dozen periods: narrow them",
        )
        curve = cubic(fine)
    else:
        curve, report = fit.interpolate(chi, fine), fit.summary()
        step.panels.append(
            replace(report.panels[0], title=f"Resonator {CHANNELS[k]}", xlabel=label)
        )
        step.checks.extend(for_part(check, str(qubit)) for check in report.checks)
        step.values[f"sweet_spot{qubit}"] = Quantity(fit.sweet_spot, fit.sweet_spot_error, unit)
        step.values[f"period{qubit}"] = Quantity(fit.period, fit.period_error, unit)
        bench.period[k] = fit.period
    curves.append(Curve("fit", fine, curve / 1e6, colour=0))

    crossings = np.flatnonzero(np.diff(np.sign(curve - wanted)))
    low, high, target = (
        format_quantity(x / 1e6, "MHz") for x in (curve.min(), curve.max(), wanted)
    )
    step.require(
        f"reachable{qubit}",
        len(crossings),
        f"chi of qubit {qubit} spans {low} to {high} within the flux limits; qubit 2 has {target}",
        "chi cannot be matched: widen the limits, or check that the flux line is connected",
    )
    # The nearest match, unless it is so near a limit that crosstalk could push it out.
    at_edge = np.minimum(crossings, len(fine) - crossings) < 0.08 * len(fine)
    chosen = min(zip(at_edge, abs(fine[crossings] - start), crossings, strict=True))[2]
    flux.bias.set(float(fine[chosen]))
    step.values[f"bias{qubit}"] = Quantity(fine[chosen], unit=unit)
    bench.lines[GROUND][k] = np.interp(fine[chosen], bias, ground)
    for state in (OUTER, MIDDLE):
        bench.lines[state][k] = bench.lines[GROUND][k] + 2 * wanted
    return float(np.gradient(curve, fine)[chosen])


def _follow_lines(bench: Bench, step: Step, k: int, grid: Floats, start: float) -> Floats:
    """The ground and excited lines at each bias, each sought around where it last was."""
    reach = max(4 * bench.kappa[k], abs(bench.chi(MIDDLE)[k]))
    points = max(LINE_POINTS, math.ceil(5 * reach / bench.kappa[k]))
    lines = np.full((2, len(grid)), np.nan)
    frequencies = np.full((2, len(grid), points), np.nan)
    responses = frequencies.astype(complex)
    name = bench.readout.fluxes[k].short_name
    step.data |= {
        f"{name}_bias": grid,
        f"{name}_frequency": frequencies,
        f"{name}_response": responses,
    }
    for leg in (np.flatnonzero(grid >= start), np.flatnonzero(grid < start)[::-1]):
        ground, shift = bench.lines[GROUND][k], 2 * bench.chi(OUTER)[k]
        for index in leg:
            bench.readout.fluxes[k].bias.set(float(grid[index]))
            for row, state in enumerate((GROUND, OUTER)):
                centre, others = (ground + shift, [ground]) if row else (ground, [])
                line, frequencies[row, index], responses[row, index] = _seek(
                    bench, k, state, centre + reach * np.linspace(-1, 1, points), others
                )
                lines[row, index] = line
                if math.isnan(line):
                    break
                ground, shift = (ground, line - ground) if row else (line, shift)
    return lines


def _seek(
    bench: Bench, k: int, state: Encoding, sweep: Floats, others: list[float]
) -> tuple[float, Floats, Complexes]:
    """A line, or NaN, with the sweep that shows it. Since the last bias it may have moved far."""

    def measure(frequencies: Floats) -> tuple[float, Floats, Complexes]:
        response = bench.sweep([state], {k: frequencies}, _LINE_TAUS / LINE_POINTS)[0, :, k]
        try:
            return bench.fit(k, frequencies, response, others).frequency, frequencies, response
        except FitError:
            return math.nan, frequencies, response

    near, centre, reach = measure(sweep), sweep.mean(), np.ptp(sweep) / 2
    if abs(near[0] - centre) < 0.7 * reach:
        return near
    far = measure(centre + 3 * reach * np.linspace(-1, 1, 3 * len(sweep)))[0]
    return near if math.isnan(far) else measure(sweep - centre + far)
