"""Tune both SQUIDs together until 01 and 10 put each resonator at the same frequency."""

import math

import numpy as np

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.resonator import ResonatorFit
from qcodes_parity.calibration.routines.bench import (
    GROUND,
    MIDDLE,
    OUTER,
    Bench,
    Step,
    line_panel,
)
from qcodes_parity.encoding import CHANNELS, Encoding
from qcodes_parity.results import Curve, Panel, Quantity

MAX_MISMATCH = 0.02  # of kappa
_COARSE_TAUS, _FINE_TAUS, _MOST_TAUS = 20_000, 160_000, 1_280_000
_WANTED_ERROR = 0.0035  # of kappa
_MAX_ROUNDS = 8
# 2 chi / kappa below this lets 00 and 11 dephase at over a tenth of the measurement's own rate.
_MIN_RESOLUTION = 3.0


def run(bench: Bench, step: Step) -> None:
    fluxes, jacobian = bench.readout.fluxes, _jacobian(bench, step)
    low, high = np.array([flux.limits for flux in fluxes]).T
    history: list[Floats] = []
    curves: list[Curve] = []
    step.panels.append(Panel("Convergence", "round", "(χ outer − χ middle) / κ", curves))
    taus: float = _COARSE_TAUS
    for index in range(_MAX_ROUNDS):
        mismatch, error, fits = _mismatch(bench, step, taus, f"round{index}")
        history.append(np.array([mismatch, error]) / bench.kappa)
        rounds, (y, dy) = np.arange(len(history)), np.transpose(history, (1, 2, 0))
        curves[:] = [Curve(name, rounds, y[k], "points", dy[k]) for k, name in enumerate(CHANNELS)]
        # Qubits that decay within a shot leave a weaker line, which takes longer to pin down.
        needed = taus * np.max(error / (_WANTED_ERROR * bench.kappa)) ** 2
        taus = float(np.clip(needed, _FINE_TAUS, _MOST_TAUS))
        # A further correction would add as much noise as it took away.
        near = abs(mismatch) <= np.maximum(2 * error, 0.25 * MAX_MISMATCH * bench.kappa)
        if index and np.all(near & (abs(mismatch) + 3 * error <= MAX_MISMATCH * bench.kappa)):
            break
        if index < _MAX_ROUNDS - 1:
            bias = np.array([flux.bias.get() for flux in fluxes])
            targets = (bias - np.linalg.solve(jacobian, mismatch)).clip(low, high)
            for flux, target in zip(fluxes, targets, strict=True):
                flux.bias.set(float(target))
            bench.lines[OUTER] = bench.lines[MIDDLE].copy()

    fits[GROUND] = bench.find_lines(step, GROUND, _FINE_TAUS, "matched")
    bench.kappa = np.array([fit.kappa for fit in fits[GROUND]])
    chi = (bench.chi(OUTER) + bench.chi(MIDDLE)) / 2
    bench.dephasing = _dephasing(mismatch / bench.kappa, error / bench.kappa, chi / bench.kappa)
    for k, name in enumerate(CHANNELS):
        ground, left = fits[GROUND][k], Quantity(mismatch[k], error[k], "Hz")
        chi_error = math.hypot(ground.frequency_error, error[k]) / 2
        step.panels.append(line_panel(f"Resonator {name}", {s: f[k] for s, f in fits.items()}))
        step.values |= {
            f"bias{2 * k + 1}": Quantity(fluxes[k].bias.get(), unit=fluxes[k].bias.unit),
            f"mismatch{name}": left,
            f"chi{name}": Quantity(chi[k], chi_error, "Hz"),
            f"kappa{name}": Quantity(ground.kappa, ground.kappa_error, "Hz"),
            f"odd_frequency{name}": Quantity(ground.frequency + 2 * chi[k], error[k], "Hz"),
        }
        ratio = 2 * abs(chi[k]) / ground.kappa
        step.warn_unless(
            f"resolution{name}",
            ratio >= _MIN_RESOLUTION,
            f"2 chi / kappa = {ratio:.1f}; 00 and 11 dephase at "
            f"{bench.dephasing['even'][0, k]:.1%} of the even-odd rate",
        )
        step.require(
            f"matched{name}",
            abs(mismatch[k]) + 2 * error[k] <= MAX_MISMATCH * ground.kappa,
            f"the two chi differ by {left}, {abs(mismatch[k]) / ground.kappa:.4f} kappa",
            "chi cannot be matched: the match is beyond the flux limits, or the signal too weak",
        )


def _mismatch(
    bench: Bench, step: Step, taus: float, label: str
) -> tuple[Floats, Floats, dict[Encoding, list[ResonatorFit]]]:
    fits = {state: bench.find_lines(step, state, taus, label) for state in (OUTER, MIDDLE)}
    errors = np.linalg.norm(
        [[fit.frequency_error for fit in pair] for pair in fits.values()], axis=0
    )
    return (bench.lines[OUTER] - bench.lines[MIDDLE]) / 2, errors / 2, fits


def _jacobian(bench: Bench, step: Step) -> Floats:
    """d(mismatch) / d(bias): each line's own slope from its map, the cross terms measured here."""
    assert bench.chi_slope is not None
    jacobian = np.diag(bench.chi_slope)
    for k, flux in enumerate(bench.readout.fluxes):
        here, other, ends = flux.bias.get(), 1 - k, []
        # As far as keeps this line's own resonator within the sweep around it.
        reach = np.nanmin([0.4 * bench.kappa[k] / abs(bench.chi_slope[k]), bench.period[k] / 8])
        biases = np.clip([here - reach, here + reach], *flux.limits)
        lines = {state: line.copy() for state, line in bench.lines.items()}
        for index, bias in enumerate(biases):
            flux.bias.set(float(bias))
            mismatch, error, _ = _mismatch(bench, step, _COARSE_TAUS, f"cross{k}{index}")
            ends.append((mismatch[other], error[other]))
            bench.lines = {state: line.copy() for state, line in lines.items()}
        flux.bias.set(here)
        jacobian[other, k] = (ends[1][0] - ends[0][0]) / np.ptp(biases)
        error = math.hypot(ends[0][1], ends[1][1]) / np.ptp(biases)
        step.values[f"crosstalk_{flux.short_name}_to_qubit{2 * other + 1}"] = Quantity(
            jacobian[other, k] / bench.chi_slope[other], abs(error / bench.chi_slope[other])
        )
    return jacobian


def _dephasing(mismatch: Floats, error: Floats, chi: Floats) -> dict[str, Floats]:
    """Within each parity, as (value, error) shares of the even-odd rate; arguments are in kappa."""
    even = 1 / (1 + 4j * chi)
    contrast = (1 - even.real) ** 2
    # 01 and 10 sit at +/- mismatch from the pump, so their fields differ by 4 mismatch.
    odd = 16 * np.array([mismatch**2, np.sqrt(4 * mismatch**2 + 2 * error**2) * error])
    even_share = (2 * even.imag) ** 2 * np.array([np.ones(2), 2 * error])
    return {"odd": odd / contrast, "even": even_share / contrast}
