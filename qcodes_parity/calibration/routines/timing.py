"""How early or late pulses show in a record, and whether the resonators ring."""

import math
from dataclasses import dataclass

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.transient import find_step, fit_rise
from qcodes_parity.calibration.routines.bench import GROUND, MIDDLE, Bench, Step
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Quantity

_REACHES = (2e-6, 16e-6)  # how far from its time a pulse is sought, first and then
_SHOTS = 1600
_MOST_SHOTS = 8000
_GROUPS = 16
_LEAST_WIDTH = 8
_MOST_SAMPLES = 4096


@dataclass(frozen=True, eq=False)
class Flip:
    """The mean record of a flip of qubit 2, `meant` for one sample and `seen` near one."""

    record: Complexes
    meant: int
    seen: int
    width: int


def find_latency(bench: Bench) -> Flip | None:
    """Set `bench.latency` roughly, erring on the late side. None if no flip shows."""
    width = max(bench.ring, _LEAST_WIDTH)
    shots = int(np.clip(_SHOTS * bench.tau.max() / 1e-6, _SHOTS, _MOST_SHOTS)) // _GROUPS * _GROUPS
    for reach in _REACHES:
        meant = width + min(math.ceil(reach / bench.dt), _MOST_SAMPLES)
        shot = Shot(GROUND, 2 * meant * bench.dt, ((meant * bench.dt, MIDDLE),))
        sums = np.zeros((_GROUPS, 2 * meant, 2), complex)
        done = 0
        try:
            for batch in bench.readout.shot_batches([shot], shots):
                for group, total in enumerate(sums):
                    total += batch.signal[(group - done) % _GROUPS :: _GROUPS, 0].sum(axis=0)
                done += len(batch.signal)
        except (NotImplementedError, ValueError) as error:
            if type(error) not in (NotImplementedError, ValueError):
                raise
            return None  # the sequencer only prepares states
        if (seen := find_step(sums, width)) is not None:
            bench.latency = (meant - seen) * bench.dt
            return Flip(sums.sum(axis=0) / shots, meant, seen, width)
    return None


def report(bench: Bench, step: Step, flip: Flip | None, early_level: float) -> None:
    """Refine the latency with the normalised record, and say whether the signals ring.

    Without a `flip`, that is judged by the mean r of odd states over their first ring time.
    """
    if flip is None:
        # A ringing signal averages +0.26 there, on its way from +1 to -1.
        bench.ringing = step.values["ringing"] = bool(early_level > -0.4)
        detail = (
            f"a flip of qubit 2 in mid-record did not show within {_REACHES[-1] * 1e6:g} us of its "
            "time; pulses are taken to come with the trigger, and `ringing` rests on that"
        )
        step.warn_unless("latency", False, detail)
        return
    assert bench.states is not None
    filters = [channel.noise_filter for channel in bench.channels]
    rise = fit_rise(bench.states.apply(flip.record), filters, bench.tones, flip.seen, flip.width)
    bench.latency = (flip.meant - rise.start) * bench.dt
    step.values["latency"] = Quantity(bench.latency, rise.start_error * bench.dt, "s")
    ring_times = 1 / (math.pi * bench.kappa * bench.dt)
    bench.ringing = step.values["ringing"] = bool(np.mean(rise.times / ring_times) > 0.4)
    times = (np.arange(len(flip.record)) + 0.5 - flip.meant) * bench.dt * 1e6
    curves = []
    for k, name in enumerate(CHANNELS):
        value = rise.times[k] * bench.dt
        error = rise.time_errors[k] * bench.dt
        step.values[f"rise_time{name}"] = Quantity(value, error, "s")
        curves.append(Curve(name, times, rise.measured[:, k], "points", colour=k))
        curves.append(Curve("", times, rise.fitted[:, k], colour=k))
    step.panels.append(Panel("A flip of qubit 2", "time after it was due (µs)", "r", curves))
    size = format_quantity(round(abs(bench.latency), 9), "s")
    side = "early" if bench.latency > 0 else "late"
    step.warn_unless("latency", True, f"pulses show {size} {side}, which is allowed for")
