"""Measuring the levels, tau and spurs of both channels, from shots of all eight states."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcodes_parity._model.parts import Spur
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity.calibration.fits.channel import ChannelFit
from qcodes_parity.calibration.fits.crosstalk import FAR_STATES, in_coarse_bins
from qcodes_parity.calibration.fits.mixing import used_correlation
from qcodes_parity.calibration.fits.spurs import find_tones, resolved_tones, spurs_in
from qcodes_parity.calibration.fits.states import StatesFit, fit_states
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines.probe import ALL, GROUND, MIDDLE, OUTER, Probe
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.encoding import Encoding

# Shots of each state for a full measurement. On the published device this gives tau to about 1 %.
SHOTS = 2500
# A level that is surely further than this from +1 or -1 lies nearer to the threshold at 0 than to
# its own place, and no calibration is made with it.
MAX_DEVIATION = 0.5

# The settled part of a record lasts so many tau. A sample counts towards a level only if 4 tau to
# each side of it are free of jumps, which needs records of some 10 tau.
_RECORD_TAUS = 20
# To fit the noise, it also has at least the larger of these numbers of samples. With coarse samples
# that would outlast a typical T1, in seconds, and then as few as the smaller number will do.
_TYPICAL_T1 = 20e-6
_RANGE_OF_LEAST_SAMPLES = (24, 128)
# To bound the memory, no record is longer than the first, and fewer are taken beyond the second.
_MOST_SAMPLES = 8192
_MOST_SAMPLES_AT_FULL_SHOTS = 1000

# A few long records of the ground state show the spurs, and resolve slow ones.
_LONG_RECORDS = 48
_LONG_RECORD_TAUS = 200
_LEAST_SAMPLES_OF_A_LONG_RECORD = 256
# The digitizer's own offset becomes a tone at the intermediate frequency. With at least so many
# periods in one tau it averages out, and is not worth a notch.
_HARMLESS_PERIODS_IN_TAU = 3

# Fewer extra shots for the crosstalk would add little to the main ones, and are not taken.
_LEAST_FAR_SHOTS = 1000

# The single records that are kept in the step's data, as a sample to look at.
_KEPT_STATES = [GROUND, ALL, OUTER, MIDDLE]
_KEPT_SHOTS = 25


@dataclass(frozen=True, eq=False)
class Levels:
    """How to normalise both channels at the present settings.

    Attributes:
        states: The fit to all eight states.
        tones: Each channel's tones in turns per sample, even those that harm nothing.
        spurs: The tones that must be taken out of r.
    """

    states: StatesFit
    tones: tuple[tuple[float, ...], ...]
    spurs: tuple[Spur, ...]

    @property
    def channels(self) -> list[ChannelFit]:
        return self.states.channels

    @property
    def tau(self) -> Floats:
        return np.array([channel.tau for channel in self.channels])

    @property
    def correlation(self) -> float:
        """The correlation of the two channels' noise if it is beyond doubt, and otherwise 0."""
        return used_correlation(self.states.correlation)

    def calibration_fields(self, dark: Complexes) -> dict[str, Any]:
        """The fields of a `Calibration` that describe the signals, given the `dark` level."""
        return {
            "channels": self.channels,
            "unmixing": self.states.unmixing,
            "correlation": self.correlation,
            "levels": self.states.used_levels,
            "spurs": self.spurs,
            "landmarks": self.states.landmarks(dark),
        }

    def put_into(self, calibration: Calibration, dark: Complexes) -> Calibration:
        """A copy of `calibration` with these levels in place of its own."""
        return Calibration(**dict(calibration) | self.calibration_fields(dark))


@dataclass(frozen=True, eq=False)
class _Shots:
    """The records behind a fit of the levels.

    Attributes:
        states: `(shots, 8 states, samples, 2)`, from the trigger on.
        settling: How many samples at the start of those must be left out of the fit.
        resting: `(shots, samples, 2)`, long records of the ground state.
        far: Any extra shots of the `FAR_STATES`, settled and in coarse bins.
    """

    states: np.ndarray
    settling: int
    resting: np.ndarray
    far: Complexes | None


def measure_levels(
    probe: Probe,
    step: Step,
    shots: int,
    far_shots: int = 0,
    *,
    adding_to: Levels | None = None,
    record_taus: float = _RECORD_TAUS,
) -> tuple[Levels, np.ndarray]:
    """Take `shots` records of each of the eight states, and fit both channels to them.

    Args:
        far_shots: Further shots of three states, which serve only to measure the crosstalk.
        adding_to: An earlier fit at the same settings, on whose shots the levels rest too.
        record_taus: The length of a record's settled part, in units of tau.

    Returns:
        The levels, and the records as `(shots, 8 states, samples, 2)` from the trigger on. The
        records are real if only one quadrature is digitized.
    """
    front_end = probe.readout.homodyne.front_end()
    taken = _acquire(probe, shots, far_shots, record_taus)
    means = taken.states.mean(axis=0)
    step.data["first_records"] = taken.states[:_KEPT_SHOTS, _KEPT_STATES]
    step.data["mean_records"] = means[_KEPT_STATES]
    step.data["mean_of_each_state"] = means
    if not front_end.is_complex:
        taken = replace(taken, states=taken.states.real, resting=taken.resting.real)
    return _fit(taken, front_end, probe.dt, probe.tau, adding_to), taken.states


def _acquire(probe: Probe, shots: int, far_shots: int, record_taus: float) -> _Shots:
    tau = probe.tau.max()
    long = _LONG_RECORD_TAUS * tau / probe.dt
    long = int(np.clip(long, _LEAST_SAMPLES_OF_A_LONG_RECORD, _MOST_SAMPLES))
    resting = probe.records([GROUND], long, _LONG_RECORDS)[:, 0]

    least = int(np.clip(_TYPICAL_T1 / probe.dt, *_RANGE_OF_LEAST_SAMPLES))
    settled = min(max(math.ceil(record_taus * tau / probe.dt), least), _MOST_SAMPLES)
    settling = probe.settling_samples
    shots = min(shots, shots * _MOST_SAMPLES_AT_FULL_SHOTS // settled)
    far_shots = min(far_shots, far_shots * _MOST_SAMPLES_AT_FULL_SHOTS // settled)
    far = None
    if far_shots >= _LEAST_FAR_SHOTS:
        batches = probe.batches(FAR_STATES, settling + settled, far_shots)
        far = np.concatenate([in_coarse_bins(batch[:, :, settling:]) for batch in batches])
    states = probe.records(list(Encoding), settling + settled, shots)
    return _Shots(states, settling, resting, far)


def _fit(
    taken: _Shots, front_end: FrontEnd, dt: float, rough_tau: Floats, earlier: Levels | None
) -> Levels:
    resting = taken.resting
    settled = taken.states[:, :, taken.settling :]
    tones = find_tones(resting[..., 0], resting[..., 1])
    resolved = [resolved_tones(resting[..., k], tones, settled.shape[2]) for k in (0, 1)]
    states = fit_states(settled, dt, resolved, taken.far, earlier.states if earlier else None)

    offset_tone = abs(math.remainder(front_end.intermediate_frequency * dt, 1))
    samples_in_tau = rough_tau.min() / dt

    def is_harmless(tone: float) -> bool:
        is_the_offset = abs(tone - offset_tone) * resting.shape[1] <= 1  # within one Fourier bin
        return is_the_offset and tone * samples_in_tau >= _HARMLESS_PERIODS_IN_TAU

    harmful = [tone for tone in tones if not is_harmless(tone)]
    spurs = spurs_in(states.apply(resting), harmful, dt)
    return Levels(states, tuple(tuple(own) for own in resolved), spurs)
