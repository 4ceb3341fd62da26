"""Tune both SQUIDs together until 01 and 10 put each resonator at the same frequency.

With the pump on qubit 2's line, the outer qubit's response is turned against qubit 2's by
arctan(4 mismatch / kappa). That holds at one frequency, and whatever share of either has decayed.
"""

import math

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.statistics import grouped, jackknife
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.calibration.routines.flux_maps import tune_pulse
from qcodes_parity.calibration.routines.lines import find_line, line_panels
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Quantity

MAX_MISMATCH = 0.02  # of kappa
_COARSE_TAUS = 6000
_MOST_TAUS = 80_000
_CENTRING_TAUS = 4000
_LINE_TAUS = 40_000
_WANTED_ERROR, _WANTED_LINE_ERROR = 0.002, 0.009  # of kappa
_PULL_OF_DECAYS = 0.006  # of kappa: shots that decay draw a line towards the ground state's
_MOST_EXTRA = 8
_MAX_ROUNDS = 8
_OWN_STEP, _CROSS_STEPS = 0.1, 5  # a mismatch in kappa; and how much further the other line goes
_LEAST_RESPONSE = 0.1  # of the outer qubit, over qubit 2's
_FURTHEST_TURN = 1.3
# What two qubits typically differ by, which turns the responses a little too: in the share of
# failed preparations, and in the decay rate.
_UNLIKE_PREPARATION = 0.015
_UNLIKE_DECAY = 5e4
# 2 chi / kappa below this lets 00 and 11 dephase at over a tenth of the measurement's own rate.
_MIN_RESOLUTION = 3.0


def run(bench: Bench, step: Step) -> None:
    fluxes = bench.readout.fluxes
    (jacobian, sense) = _jacobian(bench, step)
    low, high = np.array([flux.limits for flux in fluxes]).T
    history: list[Floats] = []
    curves: list[Curve] = []
    step.panels.append(Panel("Convergence", "round", "(χ outer − χ middle) / κ", curves))
    taus = np.full(2, float(_COARSE_TAUS))
    for index in range(_MAX_ROUNDS):
        found = [_required(bench, step, k, _mismatch(bench, step, k, taus[k])) for k in (0, 1)]
        mismatch, error = np.transpose(found) * [sense, np.ones(2)]
        history.append(np.array([mismatch, error]) / bench.kappa)
        step.data["mismatch_and_error_over_kappa"] = np.array(history)
        rounds = np.arange(len(history))
        (y, dy) = np.transpose(history, (1, 2, 0))
        curves[:] = [Curve(name, rounds, y[k], "points", dy[k]) for k, name in enumerate(CHANNELS)]
        # Qubits that decay within a shot leave a weaker signal, which takes longer to pin down.
        taus = (taus * (error / (_WANTED_ERROR * bench.kappa)) ** 2).clip(_COARSE_TAUS, _MOST_TAUS)
        # A further correction would add as much noise as it took away.
        near = abs(mismatch) <= np.maximum(2 * error, 0.25 * MAX_MISMATCH * bench.kappa)
        if index and np.all(near & (abs(mismatch) + 3 * error <= MAX_MISMATCH * bench.kappa)):
            break
        if index < _MAX_ROUNDS - 1:
            bias = np.array([flux.bias.get() for flux in fluxes])
            most = np.array([mapped.period for mapped in bench.maps]) / 10
            targets = (bias - np.linalg.solve(jacobian, mismatch).clip(-most, most)).clip(low, high)
            for flux, target in zip(fluxes, targets, strict=True):
                flux.bias.set(float(target))

    for k in bench.finders:
        tune_pulse(bench, step, k, bench.lines[MIDDLE][k], jacobian[k, 1 - k] / jacobian[k, k])
    angle = np.hypot(_UNLIKE_PREPARATION * bench.kappa, _UNLIKE_DECAY / (2 * np.pi))
    error = np.hypot(error, bench.kappa / 4 * angle / (2 * bench.chi(MIDDLE)))
    for k in (0, 1):
        _report(bench, step, k, Quantity(mismatch[k], error[k], "Hz"))
    chi = (bench.chi(OUTER) + bench.chi(MIDDLE)) / 2
    bench.dephasing = _dephasing(mismatch / bench.kappa, error / bench.kappa, chi / bench.kappa)
    for k, name in enumerate(CHANNELS):
        ratio = 2 * abs(chi[k]) / bench.kappa[k]
        step.warn_unless(
            f"resolution{name}",
            ratio >= _MIN_RESOLUTION,
            f"2 chi / kappa = {ratio:.1f}; 00 and 11 dephase at "
            f"{bench.dephasing['even'][0, k]:.1%} of the even-odd rate",
        )


def _report(bench: Bench, step: Step, k: int, mismatch: Quantity) -> None:
    name = CHANNELS[k]
    flux = bench.readout.fluxes[k]
    error = mismatch.error or 0
    fits = {
        state: find_line(
            bench, step, k, state, _LINE_TAUS / (4 if state == OUTER else 1), "matched"
        )
        for state in (GROUND, OUTER, MIDDLE)
    }
    # The pump goes by this line, which is harder to pin down if the sources lose their phase.
    extra = (fits[MIDDLE].frequency_error / (_WANTED_LINE_ERROR * bench.kappa[k])) ** 2
    if extra > 1.5:
        taus = _LINE_TAUS * min(extra, _MOST_EXTRA)
        fits[MIDDLE] = find_line(bench, step, k, MIDDLE, taus, "matched")
    step.panels += line_panels(f"Resonator {name}", fits)
    ground = fits[GROUND]
    middle = fits[MIDDLE]
    width = middle if bench.relocks[k] else ground  # in a difference, decay narrows the ground's
    bench.kappa[k] = width.kappa
    bench.lines[OUTER][k] = middle.frequency + 2 * mismatch.value
    odd = middle.frequency + mismatch.value
    odd_error = math.hypot(middle.frequency_error, error, _PULL_OF_DECAYS * width.kappa)
    chi_error = math.hypot(ground.frequency_error, odd_error) / 2
    step.values |= {
        f"bias{2 * k + 1}": Quantity(flux.bias.get(), unit=flux.bias.unit),
        f"mismatch{name}": mismatch,
        f"chi{name}": Quantity((odd - ground.frequency) / 2, chi_error, "Hz"),
        f"kappa{name}": Quantity(width.kappa, width.kappa_error, "Hz"),
        f"odd_frequency{name}": Quantity(odd, odd_error, "Hz"),
    }
    step.require(
        f"matched{name}",
        abs(mismatch.value) + 2 * error <= MAX_MISMATCH * width.kappa,
        f"the two chi differ by {mismatch}, {abs(mismatch.value) / width.kappa:.4f} kappa",
        "chi cannot be matched: the match is beyond the flux limits, or the signal too weak",
    )


def _mismatch(bench: Bench, step: Step, k: int, taus: float) -> Floats:
    """Its size and error in Hz, with a sign that depends on the mixer; NaN if the pulse misses."""
    before = bench.lines[MIDDLE][k]
    line = find_line(bench, step, k, MIDDLE, _CENTRING_TAUS).frequency
    bench.lines[GROUND][k] += line - before
    bench.lines[OUTER][k] = line
    if finder := bench.finders.get(k):
        finder.find(line)
    bench.readout.pumps[k].frequency.set(round(line, -3))
    means = bench.settled_means([GROUND, OUTER, MIDDLE], bench.shots_for(k, taus))[..., k]
    ground, outer, middle = means.mean(axis=0)
    if abs(outer - ground) < _LEAST_RESPONSE * abs(middle - ground):
        return np.full(2, np.nan)
    return bench.kappa[k] / 4 * turn_between(means)


def turn_between(means: Complexes) -> Floats:
    """Its tangent and that one's error, from `(shots, 3)` means of ground, outer and middle."""

    def tangent(mean: Complexes) -> float:
        turn = np.angle((mean[1] - mean[0]) / (mean[2] - mean[0]))
        return math.tan(np.clip(turn, -_FURTHEST_TURN, _FURTHEST_TURN))

    return np.array(jackknife(tangent, grouped(means), grouped(np.ones((len(means), 1)))))


def _required(bench: Bench, step: Step, k: int, found: Floats) -> Floats:
    if np.isnan(found).any():
        qubit = 2 * k + 1
        detail = f"exciting qubit {qubit} hardly moves resonator {CHANNELS[k]} near the match"
        step.require(f"pulse{qubit}", False, detail, bench.why_pulses_miss(qubit))
    return found


def _jacobian(bench: Bench, step: Step) -> tuple[Floats, Floats]:
    """d(mismatch) / d(bias), and the sign by which each measured mismatch becomes the true one."""
    jacobian = np.zeros((2, 2))
    sense = np.ones(2)
    for k, mapped in enumerate(bench.maps):
        reach = min(_OWN_STEP * bench.kappa[k] / abs(mapped.slope), mapped.period / 20)
        own, own_error = _required(bench, step, k, _slope(bench, step, k, k, reach))
        step.require(
            f"slope{2 * k + 1}",
            abs(own) > 3 * own_error,
            f"chi of qubit {2 * k + 1} follows its bias by {abs(own) / own_error:.0f} sigma",
            "chi cannot be matched: the match lies at a sweet spot, or the signal is too weak",
        )
        other, other_error = _slope(bench, step, k, 1 - k, _CROSS_STEPS * reach)
        sense[k] = np.sign(own * mapped.slope)
        jacobian[k, k], jacobian[k, 1 - k] = sense[k] * own, sense[k] * np.nan_to_num(other)
        name = f"crosstalk_{bench.readout.fluxes[1 - k].short_name}_to_qubit{2 * k + 1}"
        share = other / own
        step.values[name] = Quantity(share, math.hypot(other_error, share * own_error) / abs(own))
    return jacobian, sense


def _slope(bench: Bench, step: Step, k: int, line: int, reach: float) -> Floats:
    """Of resonator `k`'s measured mismatch against flux `line`, with its error."""
    flux = bench.readout.fluxes[line]
    ends = []
    here = flux.bias.get()
    lines = {state: found.copy() for state, found in bench.lines.items()}
    biases = np.clip([here - reach, here + reach], *flux.limits)
    for bias in biases:
        flux.bias.set(float(bias))
        ends.append(_mismatch(bench, step, k, _COARSE_TAUS))
        bench.lines = {state: found.copy() for state, found in lines.items()}
    flux.bias.set(here)
    return np.array([ends[1][0] - ends[0][0], math.hypot(ends[0][1], ends[1][1])]) / np.ptp(biases)


def _dephasing(mismatch: Floats, error: Floats, chi: Floats) -> dict[str, Floats]:
    """Within each parity, as (value, error) shares of the even-odd rate; arguments are in kappa."""
    even = 1 / (1 + 4j * chi)
    contrast = (1 - even.real) ** 2
    # 01 and 10 sit at +/- mismatch from the pump, so their fields differ by 4 mismatch.
    odd = 16 * np.array([mismatch**2, np.sqrt(4 * mismatch**2 + 2 * error**2) * error])
    even_share = (2 * even.imag) ** 2 * np.array([np.ones(2), 2 * error])
    return {"odd": odd / contrast, "even": even_share / contrast}
