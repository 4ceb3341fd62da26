"""Put each pump on its odd resonance, at the power for a wanted tau, with its signal along I."""

import math
from collections.abc import Sequence

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.routines import signals
from qcodes_parity.calibration.routines.bench import MIDDLE, OUTER, Bench, Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Quantity

_SHOTS = (250, 1000, *[signals.SHOTS] * 3)
_TAU_TOLERANCE = 0.02
_PHASE_TOLERANCE = 0.03
_MAX_POWER_STEP = 6.0
_SHOWN_POWERS = 3.0
_CLOSE = 0.5  # dB, within which tau is sure to be inverse to the power
_AT_THE_LIMIT = 0.3  # dB; a source may round down by as much


def power_for(wanted: float, power: float, tau: float) -> float:
    """In dBm, given the `tau` at this `power`."""
    return round(power + 10 * math.log10(tau / wanted), 2)


def run(bench: Bench, step: Step, wanted: Sequence[float | None]) -> None:
    pumps = bench.readout.pumps
    for pump, frequency in zip(pumps, (bench.lines[OUTER] + bench.lines[MIDDLE]) / 2, strict=True):
        pump.frequency.set(round(frequency, -3))
    tried: list[list[tuple[float, float, float]]] = [[], []]
    # Whether a source's phase adds to the signal's or subtracts depends on the mixer.
    turned = [(0.0, 0.0)] * 2
    sense = [1.0, 1.0]
    for index, shots in enumerate(_SHOTS):
        signals.measure(bench, step, shots)
        powers = {}
        phases = {}
        for k, (pump, channel, target) in enumerate(
            zip(pumps, bench.channels, wanted, strict=True)
        ):
            power = pump.power.get()
            tried[k].append((power, channel.tau * 1e9, channel.tau_error * 1e9))
            tau = _pooled(tried[k])
            if target and abs(math.log(tau.value / target)) > _TAU_TOLERANCE:
                needed = power_for(target, power, tau.value)
                if (allowed := min(needed, power + _MAX_POWER_STEP, pump.max_power)) != power:
                    powers[k] = allowed
            if "phase" in pump.parameters and channel.is_complex:
                before, turn = turned[k]
                moved = channel.angle - before
                if math.cos(moved + turn) > math.cos(moved - turn) + 0.02:
                    sense[k] = -sense[k]
                turned[k] = (0.0, 0.0)
                if abs(channel.angle) > _PHASE_TOLERANCE:
                    phases[k] = -channel.angle
        if index == len(_SHOTS) - 1 or (shots == _SHOTS[-1] and not powers and not phases):
            break
        for k, power in powers.items():
            pumps[k].power.set(power)
        for k, turn in phases.items():
            turned[k] = (bench.channels[k].angle, turn)
            pumps[k].phase.set((pumps[k].phase.get() + sense[k] * math.degrees(turn)) % 360)

    step.panels.append(_panel(tried, wanted))
    for k, (name, pump, target) in enumerate(zip(CHANNELS, pumps, wanted, strict=True)):
        channel = bench.channels[k]
        tau = _pooled(tried[k])
        step.values |= {
            f"frequency{name}": Quantity(pump.frequency.get(), unit="Hz"),
            f"power{name}": Quantity(pump.power.get(), unit="dBm"),
            f"tau{name}": tau,
            f"signal_phase{name}": Quantity(channel.angle, channel.angle_error, "rad"),
        }
        if "phase" in pump.parameters:
            step.values[f"phase{name}"] = Quantity(pump.phase.get(), unit="deg")
            along_i = abs(channel.angle) < 2 * _PHASE_TOLERANCE
            detail = (
                f"the signal lies {channel.angle:.3f} rad from I; the rest is rotated digitally"
            )
            step.warn_unless(f"phase{name}", along_i, detail)
        if target:
            advice = "tau does not settle as the power is changed; is the signal drifting?"
            if pump.power.get() > pump.max_power - _AT_THE_LIMIT and tau.value > target:
                advice = (
                    f"the power limit is {pump.max_power:g} dBm: raise it, or ask for a longer tau"
                )
            step.require(
                f"tau{name}",
                abs(tau.value - target) < _TAU_TOLERANCE * target + 2 * (tau.error or 0),
                f"tau is {tau} at {pump.power.get():g} dBm; "
                f"{format_quantity(target, 's')} was asked",
                advice,
            )


def _pooled(tried: list[tuple[float, float, float]]) -> Quantity:
    """Tau at the last power, from all the measurements that were taken close to it."""
    power, tau, error = np.array(tried).T
    close = abs(power - power[-1]) < _CLOSE
    factor = 10 ** ((power - power[-1]) / 10) * 1e-9
    weights = close / (error * factor) ** 2
    return Quantity(np.average(tau * factor, weights=weights), weights.sum() ** -0.5, "s")


def _panel(tried: list[list[tuple[float, float, float]]], wanted: Sequence[float | None]) -> Panel:
    curves = []
    for k, (name, points) in enumerate(zip(CHANNELS, tried, strict=True)):
        x, y, error = np.array(points).T
        around = np.linspace(x.min() - _SHOWN_POWERS, x.max() + _SHOWN_POWERS, 30)
        expected = _pooled(points).value * 1e9 / 10 ** ((around - x[-1]) / 10)
        curves.append(Curve(name, x, y, "points", error, k))
        curves.append(Curve("τ ∝ 1 / power" if k else "", around, expected, colour=k))
        if target := wanted[k]:
            curves.append(
                Curve(
                    "wanted" if k else "", around[[0, -1]], [target * 1e9] * 2, "dashed", colour=7
                )
            )
    return Panel("τ at each power tried", "power (dBm)", "τ (ns)", curves)
