"""Watch prepared states for natural flips until each rate is known well enough."""

import math
from dataclasses import replace

import numpy as np

from qcodes_parity.calibration.fits.leakage import fit_leakage
from qcodes_parity.calibration.fits.rates import fit_rates, in_bins
from qcodes_parity.calibration.fits.spurs import records_without
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.routines.bench import GROUND, Bench, Step
from qcodes_parity.encoding import QUBIT_FLIPS

_STATES = (GROUND, *QUBIT_FLIPS)
_RECORD_TAUS = 200
_SHOTS_PER_ROUND = 400
_MAX_ROUNDS = 4
_ENOUGH_FLIPS = 100
_MOST_DECAY_IN_A_SAMPLE = 0.045


def run(bench: Bench, step: Step) -> None:
    assert bench.states is not None
    size = math.ceil(bench.tau.max() / bench.dt)
    taken = []
    tones = [spur.frequency * bench.dt for spur in bench.spurs]
    known = {key: bench.signal_fields()[key] for key in ("correlation", "levels")}
    for _ in range(_MAX_ROUNDS):
        for batch in bench.batches(_STATES, bench.settle + _RECORD_TAUS * size, _SHOTS_PER_ROUND):
            raw = binned(records_without(batch[:, :, bench.settle :], tones), size, axis=2)
            taken.append(bench.states.apply(raw))
        r = np.concatenate(taken).reshape(-1, _RECORD_TAUS, 2)
        prepared = np.tile(np.array(_STATES, np.uint8), len(r) // len(_STATES))
        step.data |= {"r": r.astype(np.float32), "prepared": prepared, "dt": size * bench.dt}
        rates = fit_rates(r, prepared, dt=size * bench.dt, tau=bench.tau, **known)
        if rates.counts.min() >= _ENOUGH_FLIPS:
            break
    if (decayed := (rates.up + rates.down).max() * bench.dt) > _MOST_DECAY_IN_A_SAMPLE:
        detail = f"a sample of {bench.dt * 1e9:.0f} ns is {decayed:.0%} of T1, which biases tau"
        step.require("sample_time", False, detail, "use shorter bins, or less decimation")
    bins = in_bins(r, prepared, size * bench.dt, bench.tau, **known)
    bench.leakage = leaks = fit_leakage(bins, rates.up, rates.down, rates.slips)
    if bench.ringing:
        # An excitation shows only once the field has rung up; those that decay sooner are missed.
        ring_up = 1 / (np.pi * bench.kappa)
        missed = np.exp(rates.down * [ring_up[0], ring_up.mean(), ring_up[1]])
        rates = replace(rates, up=rates.up * missed, up_error=rates.up_error * missed)
    # Flips fall between the bins' borders, which loses about this share of them.
    lost = rates.down * bench.tau.max() * [0.6, 1.3, 0.6]
    rates = replace(
        rates,
        up_error=np.hypot(rates.up_error, lost * rates.up),
        down_error=np.hypot(rates.down_error, lost * rates.down / 2),
    )
    bench.rates, report = rates, rates.summary()
    step.values |= {**report.values, **leaks.values()}
    step.checks += [*report.checks, leaks.check()]
    step.panels += report.panels
