"""Watch prepared states for natural flips until each rate is known well enough."""

import math

import numpy as np

from qcodes_parity.calibration.fits.rates import fit_rates
from qcodes_parity.calibration.fits.statistics import binned
from qcodes_parity.calibration.routines.bench import GROUND, Bench, Step
from qcodes_parity.calibration.routines.signals import normalised
from qcodes_parity.encoding import QUBIT_FLIPS

_STATES = (GROUND, *QUBIT_FLIPS)
_RECORD_TAUS = 200
_SHOTS_PER_ROUND, _MAX_ROUNDS = 400, 4
_ENOUGH_FLIPS = 100


def run(bench: Bench, step: Step) -> None:
    size = math.ceil(bench.tau.max() / bench.dt)
    taken = []
    for _ in range(_MAX_ROUNDS):
        for batch in bench.batches(_STATES, bench.settle + _RECORD_TAUS * size, _SHOTS_PER_ROUND):
            raw = binned(batch[:, :, bench.settle :], size, axis=2)
            taken.append(normalised(bench.channels, raw))
        r = np.concatenate(taken).reshape(-1, _RECORD_TAUS, 2)
        prepared = np.tile(_STATES, len(r) // len(_STATES))
        step.data |= {"r": r.astype(np.float32), "prepared": prepared, "dt": size * bench.dt}
        bench.rates = fit_rates(r, prepared, dt=size * bench.dt, tau=bench.tau)
        if bench.rates.counts.min() >= _ENOUGH_FLIPS:
            break
    assert bench.rates is not None
    report = bench.rates.summary()
    step.values |= report.values
    step.checks += report.checks
    step.panels += report.panels
