"""How early or late pulses show in a record, and whether the resonators ring.

Both come from the mean record of a flip of qubit 2 in mid-record. The raw record gives a rough
latency, which is enough to measure the levels. The normalised record then gives the exact one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.transient import Rise, find_step, fit_rise
from qcodes_parity.calibration.routines.levels import Levels
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, OUTER, Probe
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Quantity

# How far from its time a pulse is sought, in seconds: first in short records, which are quick and
# serve most racks, and then in long ones. The limit in samples bounds the memory.
_REACHES = (2e-6, 16e-6)
_MOST_SAMPLES_OF_REACH = 4096
# A step is sought between means over the settling time, and over no fewer samples than this.
_LEAST_WIDTH = 8

# A longer tau than this takes more shots in proportion, which keeps the mean record's noise.
_SHOTS = 1600
_TAU_OF_THOSE_SHOTS = 1e-6
_MOST_SHOTS = 8000
# The shots are summed in groups, whose scatter gives the noise against which a step is judged.
_GROUPS = 16

# The signals ring if they rise with over this share of the time constant that kappa implies. The
# share is near 1 if they do, and near 0 if they jump.
_LEAST_RISE_TO_RING = 0.4
# Over its first ring time, an odd state's r averages +0.26 if it rings on its way from +1 to -1,
# and -1 if it jumps. This lies about halfway.
_LEAST_EARLY_LEVEL_TO_RING = -0.4


@dataclass(frozen=True, eq=False)
class Flip:
    """The mean record of a flip of qubit 2.

    Attributes:
        record: `(samples, 2)` I + iQ in codes.
        dt: The time between its samples.
        due: The sample at which the pulse was asked for.
        seen: The sample around which the signals change most.
        width: The samples to each side over which that change was taken.
    """

    record: Complexes
    dt: float
    due: int
    seen: int
    width: int

    @property
    def rough_latency(self) -> float:
        """The latency in seconds. It errs on the late side, since `seen` is after a rise begins."""
        return (self.due - self.seen) * self.dt


class Timing(NamedTuple):
    """The `latency` and `ringing` of a `Calibration`."""

    latency: float
    ringing: bool


def find_flip(probe: Probe) -> Flip | None:
    """Flip qubit 2 in mid-record. None if no flip shows, or the sequencer only prepares states."""
    width = max(probe.ringing_samples, _LEAST_WIDTH)
    wanted_shots = _SHOTS * probe.tau.max() / _TAU_OF_THOSE_SHOTS
    shots = int(np.clip(wanted_shots, _SHOTS, _MOST_SHOTS)) // _GROUPS * _GROUPS
    for reach in _REACHES:
        due = width + min(math.ceil(reach / probe.dt), _MOST_SAMPLES_OF_REACH)
        sums = _acquire_flips(probe, due, shots)
        if sums is None:
            return None
        seen = find_step(sums, width)
        if seen is not None:
            return Flip(sums.sum(axis=0) / shots, probe.dt, due, seen, width)
    return None


def _acquire_flips(probe: Probe, due: int, shots: int) -> Complexes | None:
    """Sums `(groups, 2 * due, 2)` of records with a flip at sample `due`; None if it is refused."""
    shot = Shot(GROUND, 2 * due * probe.dt, ((due * probe.dt, MIDDLE),))
    sums = np.zeros((_GROUPS, 2 * due, 2), complex)
    done = 0
    try:
        for batch in probe.readout.shot_batches([shot], shots):
            for group, total in enumerate(sums):  # shots are dealt to the groups in turn
                total += batch.signal[(group - done) % _GROUPS :: _GROUPS, 0].sum(axis=0)
            done += len(batch.signal)
    except (NotImplementedError, ValueError) as error:
        # A sequencer refuses a pulse with one of these very types. A subclass is another fault.
        if type(error) not in (NotImplementedError, ValueError):
            raise
        return None
    return sums


def timing_from_flip(step: Step, flip: Flip, levels: Levels, kappa: Floats) -> Timing:
    """Fit the rise of the normalised record, and report it."""
    dt = flip.dt
    filters = [channel.noise_filter for channel in levels.channels]
    rise = fit_rise(levels.states.apply(flip.record), filters, levels.tones, flip.seen, flip.width)
    latency = (flip.due - rise.start) * dt
    ring_times = 1 / (math.pi * kappa * dt)  # in samples, like the rise times
    ringing = bool(np.mean(rise.times / ring_times) > _LEAST_RISE_TO_RING)

    step.values["latency"] = Quantity(latency, rise.start_error * dt, "s")
    step.values["ringing"] = ringing
    for k, name in enumerate(CHANNELS):
        step.values[f"rise_time{name}"] = Quantity(
            rise.times[k] * dt, rise.time_errors[k] * dt, "s"
        )
    step.panels.append(_plot_rise(flip, rise))
    size = format_quantity(round(abs(latency), 9), "s")
    side = "early" if latency > 0 else "late"
    step.warn_unless("latency", True, f"pulses show {size} {side}, which is allowed for")
    return Timing(latency, ringing)


def timing_without_flip(probe: Probe, step: Step, means: Floats) -> Timing:
    """Keep the probe's latency, and judge the ringing by how the prepared odd states begin.

    Args:
        means: The mean r of all eight states from the trigger on, as `(8, samples, 2)`.
    """
    ring_time = math.ceil(1 / (math.pi * probe.kappa.max() * probe.dt))
    early_level = means[[OUTER, MIDDLE], :ring_time].mean()
    ringing = bool(early_level > _LEAST_EARLY_LEVEL_TO_RING)
    step.values["ringing"] = ringing
    detail = (
        f"a flip of qubit 2 in mid-record did not show within {_REACHES[-1] * 1e6:g} us of its "
        "time; pulses are taken to come with the trigger, and `ringing` rests on that"
    )
    step.warn_unless("latency", False, detail)
    return Timing(probe.latency, ringing)


def _plot_rise(flip: Flip, rise: Rise) -> Panel:
    microseconds = (np.arange(len(flip.record)) + 0.5 - flip.due) * flip.dt * 1e6
    curves = []
    for k, name in enumerate(CHANNELS):
        curves.append(Curve(name, microseconds, rise.measured[:, k], "points", colour=k))
        curves.append(Curve("", microseconds, rise.fitted[:, k], colour=k))
    return Panel("A flip of qubit 2", "time after it was due (µs)", "r", curves)
