"""Map each SQUID over its allowed biases, and move it to where its chi should match."""

import contextlib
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
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError
from qcodes_parity.results import Curve, Panel, Quantity, for_part

_BIASES = 21
_LINE_TAUS = 4000


def run(bench: Bench, step: Step) -> None:
    grids = [np.linspace(*flux.limits, _BIASES) for flux in bench.readout.fluxes]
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
        curve = np.polynomial.Polynomial.fit(bias, chi, 3)(fine)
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
        last = [bench.lines[GROUND][k], bench.lines[OUTER][k]]
        for index in leg:
            bench.readout.fluxes[k].bias.set(float(grid[index]))
            for row, state in enumerate((GROUND, OUTER)):
                sweep = frequencies[row, index] = last[row] + reach * np.linspace(-1, 1, points)
                responses[row, index] = bench.sweep([state], {k: sweep}, _LINE_TAUS / LINE_POINTS)[
                    0, :, k
                ]
                with contextlib.suppress(FitError):
                    last[row] = lines[row, index] = bench.fit(
                        k, sweep, responses[row, index]
                    ).frequency
    return lines
