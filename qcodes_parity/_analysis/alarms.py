"""Putting alarms into words. An alarm says that a signal has stopped fitting its calibration."""

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.units import format_quantity
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Check


def describe_alarm(alarm: np.void, dt: float) -> str:
    """When and why one alarm was raised. What its `value` means depends on its kind."""
    sample, channel, _, value = alarm.tolist()
    causes = {
        b"scatter": f"it scatters {value:.2g} times as much as tau implies",
        b"turned": f"it has turned by {value:.1f} rad or more; are all the clocks locked?",
        b"dark": f"it has shown no pump for {value * dt * 1e3:.2g} ms; is the pump dead?",
        b"inverted": f"it reads odd {value:.0%} of the time; has a source relocked 180 deg away?",
    }
    cause = causes.get(alarm["kind"], f"its levels have moved by {value:.2f} in r")
    time = format_quantity(sample * dt, "s")
    return f"at {time} channel {CHANNELS[channel]} stopped fitting the calibration: {cause}"


def alarm_check(alarms: NDArray[np.void], dt: float) -> Check:
    """A check that warns if there are any alarms, and describes the first."""
    detail = f"{len(alarms)} alarm(s); {describe_alarm(alarms[0], dt)}" if len(alarms) else "none"
    return Check("no_alarms", not len(alarms), detail, required=False)
