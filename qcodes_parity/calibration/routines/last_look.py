"""A few prepared shots just before tracking, to be sure of each channel's sign and levels."""

import logging
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines import signals
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.errors import FitError, SettingsMismatchError

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_STATES = (GROUND, OUTER, MIDDLE)
_SHOTS = 150
_WINDOW_TAUS = 4
_TOLERANCE = 0.2  # in r
_MOST_SLIPS = 0.1  # the share of preparations that may fail
_TAU_TOLERANCE = 0.2
_MAX_DEVIATION = 0.5


def confirmed(
    readout: "ParityReadout", calibration: Calibration, warn: Callable[[str], None] | None = None
) -> Calibration:
    """`calibration`, if the signals still fit it. The chain must be held, with the pumps on.

    If they have only turned or changed in size, as when a source has relocked, they are measured
    anew, `warn` is told, and the result holds the new levels. A calibration that was made by hand
    is always returned as it is, and `warn` is told if it does not fit.

    Raises:
        SettingsMismatchError: If a measured calibration is off by more than that.
    """
    warn = warn or logging.getLogger(__name__).warning
    if _is_made_by_hand(calibration):
        _warn_of_misfit(readout, calibration, warn)
        return calibration
    bench = Bench(readout, calibration)
    if not readout.takes_shots or not (misfit := _misfit(bench, calibration)):
        return calibration
    try:
        bench.measure_dark()
        signals.measure(bench, Step("levels"), signals.SHOTS)
        change = _worse(bench, calibration)
    except FitError as error:
        change = str(error)
    if change:
        raise SettingsMismatchError(
            f"the calibration no longer holds: {misfit}. Measured anew, {change}"
        )
    renewed = bench.renewed(calibration)
    turns = [
        f"{math.degrees(math.remainder(new.angle - old.angle, math.tau)):.0f}"
        for new, old in zip(renewed.channels, calibration.channels, strict=True)
    ]
    warn(
        f"{misfit}. The signals have turned by {' and '.join(turns)} degrees or changed in size, "
        "but tau holds, so their levels were measured anew and those are used"
    )
    return renewed


def _is_made_by_hand(calibration: Calibration) -> bool:
    """Whether the calibration records no measurement, or has levels without errors."""
    has_typed_levels = any(channel.scale_error == 0 for channel in calibration.channels)
    return not calibration.steps or has_typed_levels


def _warn_of_misfit(
    readout: "ParityReadout", calibration: Calibration, warn: Callable[[str], None]
) -> None:
    if readout.takes_shots and (misfit := _misfit(Bench(readout, calibration), calibration)):
        warn(
            f"the calibration does not fit the signals: {misfit}. It was made by hand, so it is "
            "used as it is given"
        )


def _misfit(bench: Bench, calibration: Calibration) -> str:
    """The worst level that is out of bounds, in words."""
    window = max(math.ceil(_WINDOW_TAUS * bench.tau.max() / bench.dt), 1)
    settle = bench.settle if calibration.ringing else 2 + max(round(-bench.latency / bench.dt), 0)
    raw = bench.records(_STATES, settle + window, _SHOTS)[:, :, settle:].mean(axis=2)
    raw = raw if calibration.channels[0].is_complex else raw.real
    r = calibration.apply(raw, remove_spurs=False)
    mean = r.mean(axis=0)
    error = r.std(axis=0) / math.sqrt(_SHOTS)
    low, high = _expected(calibration, (settle + window / 2) * bench.dt + bench.latency)
    # An error larger than tau explains is no excuse.
    excess = np.maximum(low - mean, mean - high) - _TOLERANCE - 3 * error.clip(max=0.1)
    row, k = np.unravel_index(excess.argmax(), excess.shape)
    if excess[row, k] < 0:
        return ""
    return (
        f"with {_STATES[row]:03b} prepared, channel {CHANNELS[k]} reads {mean[row, k]:+.2f} where "
        f"{(low + high)[row, k] / 2:+.2f} is expected"
    )


def _expected(calibration: Calibration, time: float) -> tuple[Floats, Floats]:
    """The least and most mean r of each state, so long after its pulses."""
    up = np.array(calibration.rate_up or calibration.mu)
    down = np.array(calibration.rate_down or calibration.mu)
    settled = up / np.maximum(up + down, 1e-300)
    bits = np.arange(8)[:, None] >> np.array([2, 1, 0]) & 1
    levels = np.array(calibration.levels or (1 - 2 * (bits[:, :2] ^ bits[:, 1:])))
    means = []
    for success in (1, 1 - _MOST_SLIPS):
        start = success * bits[list(_STATES)]
        excited = (settled + (start - settled) * np.exp(-(up + down) * max(time, 0)))[:, None]
        means.append(np.where(bits, excited, 1 - excited).prod(axis=-1) @ levels)
    return np.min(means, axis=0), np.max(means, axis=0)


def _worse(bench: Bench, then: Calibration) -> str:
    """What has changed that new levels cannot mend."""
    assert bench.states is not None
    for k, (name, now) in enumerate(zip(CHANNELS, bench.channels, strict=True)):
        ratio = now.tau / then.tau[k]
        worst = int(bench.states.deviations[:, k].argmax())
        if abs(math.log(ratio)) > _TAU_TOLERANCE + 3 * now.tau_error / now.tau:
            return f"tau of channel {name} is {ratio:.2f} times what it was; calibrate again"
        if bench.states.deviations[worst, k] > _MAX_DEVIATION:
            level = bench.states.levels[worst, k]
            return f"state {worst:03b} lies at {level:.2f} on channel {name}; calibrate again"
    if misfit := _misfit(bench, bench.renewed(then)):
        return f"still {misfit}; the pi pulses may miss, or the qubits decay faster than they did"
    return ""
