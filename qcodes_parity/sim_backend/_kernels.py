"""The inner loops of the simulated chain: resonator fields, amplifier and converter."""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._model.codes import Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import inlined, kernel

# The state of the three qubits. Bits 0 to 2 say which are excited, with qubit 1 as 0b100. Bits 3
# to 5 say, in the same order, which of those have leaked to their second excited level.
States = NDArray[np.uint8]
EXCITED_BITS = np.uint8(0b111)

# Arithmetic on denormal numbers is slow. This term keeps a decaying field out of their range.
_TINY_FIELD = 1e-30 + 1e-30j
# A field this close to its steady photon number is taken to have the steady Kerr shift. That is
# wrong by a thousandth of one photon's shift, and saves most of the work.
_SETTLED_PHOTONS = 1e-3


@inlined
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def kerr_photons(detunings: Floats, kerr: float, resonant: float) -> Floats:
    """The steady photon number n that solves n (1 + (detuning + kerr n)^2) = resonant.

    `detunings` and `kerr` are in half linewidths. Where the resonator is bistable this gives the
    dimmer state, which is the one that an empty resonator reaches under a slowly rising pump.
    """
    photons = np.empty(len(detunings))
    for state, detuning in enumerate(detunings):
        low = 0.0
        high = resonant
        if detuning * kerr < 0 and detuning**2 > 3:  # the left-hand side has a local maximum
            peak = (2 * abs(detuning) - math.sqrt(detuning**2 - 3)) / (3 * abs(kerr))
            if peak * (1 + (detuning + kerr * peak) ** 2) > resonant:
                high = peak
        for _ in range(52):  # one bisection for each bit of a float
            middle = (low + high) / 2
            if middle * (1 + (detuning + kerr * middle) ** 2) > resonant:
                high = middle
            else:
                low = middle
        photons[state] = low
    return photons


@inlined
def next_field(field: complex, steady: complex, decay: complex, kerr: float) -> complex:
    """A resonator's field after one sample. `ring` explains the arguments.

    `decay` holds the steady field's Kerr shift, so the field is then turned by the shift of any
    further photons. That turn, by an angle 2h, is written as (1 - ih) / (1 + ih), which needs no
    sine and keeps the field's size at any angle.
    """
    field = steady + (field - steady + _TINY_FIELD) * decay
    if kerr == 0:
        return field
    extra_photons = squared(field) - squared(steady)
    if abs(extra_photons) < _SETTLED_PHOTONS:
        return field
    half = kerr * extra_photons / 2
    scale = 1 / (1 + half * half)
    return field * complex((1 - half * half) * scale, -2 * half * scale)


@kernel
def ring(
    states: States,
    steady: Complexes,
    decay: Complexes,
    mean_decay: Complexes,
    kerr: Floats,
    fields: tuple[Complexes, Complexes],
    out: Complexes,
) -> None:
    """Integrate both resonators' fields, and average them over each sample.

    While the qubits stay in one state, a field at time t is
    a(t) = steady + (a(0) - steady) exp(-rate t), with the rate of `physics.complex_rates`. That is
    exact without a Kerr shift. Fields are in root photons. Each step must wait for the one before,
    so the two resonators side by side take little longer than one.

    Args:
        states: `(shots, samples)` states of the qubits.
        steady: The steady field, indexed by channel and state.
        decay: exp(-rate dt), indexed by channel and state.
        mean_decay: The mean of exp(-rate t) over one sample, indexed by channel and state.
        kerr: For each channel, the angle by which one photon turns the field in one sample.
        fields: Each channel's `(shots,)` fields at the start, replaced by those at the end.
        out: Receives the `(2 channels, shots, samples)` mean fields.
    """
    for shot in range(len(states)):
        field12 = fields[0][shot]
        field23 = fields[1][shot]
        for n in range(states.shape[1]):
            state = states[shot, n]
            steady12 = steady[0, state]
            steady23 = steady[1, state]
            out[0, shot, n] = steady12 + (field12 - steady12 + _TINY_FIELD) * mean_decay[0, state]
            out[1, shot, n] = steady23 + (field23 - steady23 + _TINY_FIELD) * mean_decay[1, state]
            field12 = next_field(field12, steady12, decay[0, state], kerr[0])
            field23 = next_field(field23, steady23, decay[1, state], kerr[1])
        fields[0][shot] = field12
        fields[1][shot] = field23


@kernel
def with_share(own: Complexes, shares: Complexes, other: Complexes, bypass: float) -> Complexes:
    """own + share (other - bypass), for `(shots, samples)` fields and a share for each shot."""
    mixed = np.empty_like(own)
    for shot in range(len(own)):
        share = shares[shot]
        for n in range(own.shape[1]):
            mixed[shot, n] = own[shot, n] + share * (other[shot, n] - bypass)
    return mixed


@kernel
def add_tone(field: Complexes, at_starts: Complexes, turns: Complexes) -> None:
    """Add to `(shots, samples)` fields each shot's tone at its start, times each sample's turn."""
    for shot in range(len(field)):
        at_start = at_starts[shot]
        for n in range(field.shape[1]):
            field[shot, n] += at_start * turns[n]


@kernel
def squeeze(values: Complexes, centre: float, axes: Complexes, weak: float) -> None:
    """Multiply by `weak`, in place, the part of `values - centre` that lies across each axis.

    `values` is `(shots, samples)`, and `axes` holds a complex number of size 1 for each shot.
    """
    for shot in range(len(values)):
        across = 1j * axes[shot]
        for n in range(values.shape[1]):
            value = values[shot, n]
            part = (value.real - centre) * across.real + value.imag * across.imag
            removed = (1 - weak) * part
            values[shot, n] = value - complex(removed * across.real, removed * across.imag)


@kernel
def digitize(
    field: Complexes,
    noise: NDArray[np.complex64],
    noise_size: float,
    bypass: float,
    memory: float,
    filtered: Complexes,
    gain: Complexes,
    carrier: Complexes,
    offset: Complexes,
    top_code: int,
    codes: Codes,
) -> None:
    """Add noise to one channel's field, pass both through the amplifier, and round them to codes.

    The amplifier is a one-pole filter: output[n] = memory output[n - 1] + (1 - memory) input[n].

    Args:
        field: `(shots, samples)` resonator fields, in root photons.
        noise: `(shots, samples)` noise, of unit variance on each quadrature unless it is elongated.
        noise_size: What `noise` is multiplied by, in root photons.
        bypass: The directly reflected pump, which is subtracted from the field.
        memory: The share of the amplifier's output that remains after one sample.
        filtered: `(shots,)` amplifier outputs at the start, which are replaced by those at the end.
        gain: `(shots,)` complex gains, in codes per root photon.
        carrier: `(samples,)` phase factors of the intermediate frequency.
        offset: `(shots,)` offsets as I + iQ, in codes.
        top_code: The highest code. The lowest is `-top_code - 1`.
        codes: Receives the `(shots, samples, quadratures)` codes.
    """
    for shot in range(len(field)):
        # The quadratures are filtered apart, since numba would make each real factor complex.
        real = filtered[shot].real
        imag = filtered[shot].imag
        shot_gain = gain[shot]
        shot_offset = offset[shot]
        for n in range(field.shape[1]):
            signal = field[shot, n]
            added = noise[shot, n]
            real = memory * real + (1 - memory) * (signal.real - bypass + noise_size * added.real)
            imag = memory * imag + (1 - memory) * (signal.imag + noise_size * added.imag)
            value = complex(real, imag) * (shot_gain * carrier[n]) + shot_offset
            codes[shot, n, 0] = min(max(np.rint(value.real), -top_code - 1.0), top_code + 0.0)
            if codes.shape[2] == 2:
                codes[shot, n, 1] = min(max(np.rint(value.imag), -top_code - 1.0), top_code + 0.0)
        filtered[shot] = complex(real, imag)


@kernel
def resample(periods: Codes, cosines: Floats, sines: Floats, top_code: int, out: Codes) -> None:
    """Interpolate a real tone, sampled four times in each period, onto a faster clock.

    Args:
        periods: `(periods, 4, 2 channels)` codes.
        cosines: The cosine of the tone's phase at each new sample of a period.
        sines: The sine of the same phases.
        top_code: The highest code. The lowest is `-top_code - 1`.
        out: Receives the `(periods, len(cosines), 2 channels)` codes.
    """
    for period in range(len(periods)):
        for channel in range(2):
            at_0, at_90, at_180, at_270 = periods[period, :, channel]
            mean = (at_0 + at_90 + at_180 + at_270) / 4
            cosine_part = (at_0 - at_180) / 2
            sine_part = (at_90 - at_270) / 2
            for n in range(len(cosines)):
                value = mean + cosine_part * cosines[n] + sine_part * sines[n]
                out[period, n, channel] = min(max(np.rint(value), -top_code - 1), top_code)
