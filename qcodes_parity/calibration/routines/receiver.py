"""What the amplifiers and the mixer do to a signal: its noise, and whether both quadratures pass.

A phase-sensitive amplifier passes one quadrature, and so does a digitizer that takes only I. As the
pump's phase p is turned, the signal then no longer goes round a circle, but round a flat ellipse,

    a exp(i sense p) + b exp(-i sense p),   with b nearly as large as a.

Two measurements a quarter of a turn apart give `a`, which follows the resonator's field as the
signal of any other chain does. `Probe.settled_means` takes both once it knows the `sense`.
"""

import math

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.calibration.fits.noise import integrated_noise
from qcodes_parity.calibration.fits.spurs import find_tones, without_tones
from qcodes_parity.calibration.routines.probe import GROUND, MIDDLE, DarkTone, Probe, dark_level
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import CHANNELS

_TAUS_AT_EACH_PHASE = 800  # which gives b / a to 0.02
# Both quadratures count as passed while b / a is below this, beyond so many standard errors. A
# mixer whose I and Q differ by 5 % gives 0.025, and does the fits no harm.
_MOST_IMBALANCE = 0.08
_SURE = 4


def measure_noise(probe: Probe, step: Step) -> Probe:
    """Return a probe that knows the level, the noise and the tones with both pumps off.

    They hold for the pumps' present frequencies. The pumps end switched on.
    """
    dark = probe.dark_records()
    for k, name in enumerate(CHANNELS):
        if np.all(dark[..., k] == dark[0, :, k]):  # every record is like the first
            advice = (
                "check its cable and amplifiers; a separate local oscillator must be near its "
                f"pump, and follow it as `oscillator{name}`"
            )
            step.require(f"noise{name}", False, f"channel {name} shows not even noise", advice)
    tones = find_tones(dark[..., 0], dark[..., 1])
    return probe.updated(
        dark=dark_level(dark),
        noise=np.array([_fit_noise(dark[..., k], tones) for k in (0, 1)]),
        dark_tones=tuple(_fit_tones(dark[..., k], tones) for k in (0, 1)),
    )


def _fit_noise(dark: Complexes, tones: list[float]) -> float:
    """The integrated noise of one channel's records, as the mean of I and Q, without the tones."""
    digitized = [x.astype(float) for x in (dark.real, dark.imag) if np.any(x != x[0])]
    return sum(integrated_noise(x, tones=tones).density for x in digitized) / 2


def _fit_tones(dark: Complexes, tones: list[float]) -> tuple[DarkTone, ...]:
    """The size of each tone in one channel's records."""
    sizes = [np.std(dark - without_tones(dark, [tone])) for tone in tones]
    on_one_quadrature = np.divide(sizes, math.sqrt(2))
    return tuple(map(DarkTone, tones, on_one_quadrature))


def measure_phase_sense(probe: Probe, k: int) -> int:
    """Turn the phase of pump `k` right round, and return its `Estimates.phase_sense`.

    The pump must have a phase, and be where 000 or 010 gives a signal. It ends on, and alone.
    """
    probe.pump_alone(k)
    shots = probe.shots_for(k, _TAUS_AT_EACH_PHASE)
    quarters = []
    for degrees in (0, 90, 180, 270):
        with probe.phases_turned([k], degrees):
            quarters.append(probe.digitized_means([GROUND, MIDDLE], shots)[..., k])
    harmonics = np.fft.fft(quarters, axis=0)[[1, -1]] / 4  # (senses, shots, states)
    sizes = abs(harmonics.mean(axis=1))
    state = sizes.max(axis=0).argmax()
    with_phase, against_phase = sizes[:, state]
    error = harmonics[..., state].std(axis=1).max() / math.sqrt(2 * shots)
    weaker, stronger = sorted([with_phase, against_phase])
    if weaker < _MOST_IMBALANCE * stronger + _SURE * error:
        return 0
    return 1 if with_phase >= against_phase else -1
