"""The routines behind `Calibrator`: the code that drives the instruments for the fits.

A routine is a function `routine(probe, step, ...) -> result`.

- The `Probe` (`probe.py`) takes shots. It is immutable, and holds the estimates of kappa, tau and
  the latency that decide how long to wait and to average.
- The `Step` (`step.py`) collects the values, checks, plots and data that a person will read. It is
  filled as the work goes on, so that a failure keeps everything up to its cause.
- The other arguments are what the routine needs of earlier results.
- The result is a frozen dataclass, derived from `RoutineResult`, for later routines to use.

Within a routine, functions that acquire, that fit and that plot are kept apart. Those that fit and
plot touch no instrument. `flip_rates.py` is a short example to copy.

`table.py` lists the routines and the results that each needs. To add a routine, write its module
and give it a row there.

The routines are `spectroscopy`, `flux_maps`, `matching`, `pumps`, `signals`, `flip_rates` and
`stream`. `verification` and `last_look` test a calibration that exists already. The other modules
are measurements that several of these share.

Throughout, `k` is 0 for resonator 12 with its pump, channel and outer qubit 1, and 1 for resonator
23 with qubit 3. A "line" is a resonator's frequency with the qubits in a given state. Averaging
times are given in units of tau, so that they yield the same precision on any chip.
"""
