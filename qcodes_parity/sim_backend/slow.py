"""What changes as the chip's clock runs: filtered bias lines, flux jumps and steady drifts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend.device import Device, FluxJump

# Shots are simulated in spells, within which the chip is taken to be constant. In one spell a
# filtered line moves by at most this share of its way, or by this many flux quanta if that is more.
# The latter moves a published qubit by under 0.2 MHz. Smaller steps would cost more spells.
_SHARE_OF_LAG_IN_A_SPELL = 0.2
_NEGLIGIBLE_FLUX = 2e-4
# A drift is cut into at least this many spells. A choice, with the same trade-off.
_SPELLS_IN_A_DRIFT = 50
# In linewidths: chi counts as matched within the limit to which a calibration is held.
_MATCHED = 0.02


class Change(NamedTuple):
    """A change of the device. Each array has a value for each channel.

    Attributes:
        flux: Added to the flux in the outer qubit's SQUID, in flux quanta.
        gain: A factor on the channel's gain.
        phase: Added to the channel's phase, in radians.
    """

    flux: Floats
    gain: Floats = np.ones(2)
    phase: Floats = np.zeros(2)

    def applied_to(self, device: Device, share: float = 1.0) -> Device:
        """The device after this share of the change."""
        parts: dict[str, Any] = {}
        for k, qubit in enumerate((device.qubit1, device.qubit3)):
            sweet_spot = qubit.sweet_spot - share * float(self.flux[k]) * qubit.period
            parts[f"qubit{2 * k + 1}"] = qubit.model_copy(update={"sweet_spot": sweet_spot})
            resonator = device.resonators[k]
            gain = resonator.gain * float(self.gain[k]) ** share
            phase = resonator.phase + share * float(self.phase[k])
            name = ("resonator12", "resonator23")[k]
            parts[name] = resonator.model_copy(update={"gain": gain, "phase": phase})
        return device.model_copy(update=parts)


@dataclass
class _Drift:
    """A change that is spread evenly over `duration` seconds, of which so many are `left`."""

    change: Change
    duration: float
    left: float


@dataclass(eq=False)
class _ComingJump:
    """A flux jump that waits for so many more `events`, and then for so many `seconds`."""

    jump: FluxJump
    events: int
    seconds: float
    last_seen: Any


class SlowChanges:
    """The changes of one chip that are under way or still to come.

    Attributes:
        jump_times: When each flux jump so far has happened, in seconds of the chip's clock.
    """

    def __init__(self, jumps: Sequence[FluxJump], controls: physics.Controls) -> None:
        self.jump_times: list[float] = []
        self._drifts: list[_Drift] = []
        self._jumps = [
            _ComingJump(jump, jump.count if jump.after else 0, jump.delay, _setting(jump, controls))
            for jump in jumps
        ]

    def begin_drift(self, change: Change, duration: float) -> None:
        self._drifts.append(_Drift(change, duration, duration))

    def notice(self, device: Device, controls: physics.Controls) -> None:
        """Count the events for which jumps wait. Call this as a measurement begins."""
        for coming in self._jumps:
            if not coming.events:
                continue
            if coming.jump.after == "match":
                is_matched = _is_matched(device, controls)
                coming.events -= is_matched and not coming.last_seen
                coming.last_seen = is_matched
            else:
                setting = _setting(coming.jump, controls)
                coming.events -= setting != coming.last_seen
                coming.last_seen = setting

    def steady_time(self, device: Device, controls: physics.Controls) -> float:
        """For how many seconds from now the chip may be taken to be constant."""
        times = [math.inf]
        times += [coming.seconds for coming in self._jumps if not coming.events]
        times += [drift.duration / _SPELLS_IN_A_DRIFT for drift in self._drifts]
        for k, qubit in enumerate((device.qubit1, device.qubit3)):
            lag = abs(controls.bias_at_chip[k] - controls.bias[k]) / qubit.period
            if lag > _NEGLIGIBLE_FLUX:
                share = max(_SHARE_OF_LAG_IN_A_SPELL, _NEGLIGIBLE_FLUX / lag)
                times.append(-qubit.bias_time_constant * math.log1p(-share))
        return min(times)

    def advance(
        self, device: Device, controls: physics.Controls, clock: float, seconds: float
    ) -> Device:
        """Let `seconds` pass from `clock`. The filtered biases move, and the device is returned."""
        for k, qubit in enumerate((device.qubit1, device.qubit3)):
            filtered = None
            if qubit.bias_time_constant:
                lag = controls.bias_at_chip[k] - controls.bias[k]
                filtered = controls.bias[k] + lag * math.exp(-seconds / qubit.bias_time_constant)
            controls.filtered_bias[k] = filtered

        for drift in self._drifts:
            device = drift.change.applied_to(device, min(seconds, drift.left) / drift.duration)
            drift.left -= seconds
        self._drifts = [drift for drift in self._drifts if drift.left > 0]

        for coming in [coming for coming in self._jumps if not coming.events]:
            if coming.seconds > seconds:
                coming.seconds -= seconds
                continue
            flux = coming.jump.size * np.eye(2)[coming.jump.qubit // 2]
            device = Change(flux).applied_to(device)
            self.jump_times.append(clock + coming.seconds)
            self._jumps.remove(coming)
        return device


def _setting(jump: FluxJump, controls: physics.Controls) -> float | None:
    """The setting whose changes the jump counts, on its qubit's channel; None if it counts none."""
    if jump.after in (None, "match"):
        return None
    return float(getattr(controls, str(jump.after))[jump.qubit // 2])


def _is_matched(device: Device, controls: physics.Controls) -> bool:
    for channel, flux in enumerate(physics.fluxes(device, controls.bias)):
        line = physics.shifts(device, channel, flux)
        if abs(line.chi_outer - line.chi_middle) > _MATCHED * device.resonators[channel].kappa:
            return False
    return True
