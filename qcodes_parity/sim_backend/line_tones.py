"""What comes back of tones on the parity resonators' 00 lines, in a final readout.

A resonator is linear but for its Kerr shift, so a tone's field rings up beside the pump's own:

    da/dt = -2 pi (kappa / 2 + i delta) a + drive,    delta = line of the present state - frame

The qubits go on jumping meanwhile. A tone lights a resonator only while both of its qubits are in
the ground state, so the qubits are taken to feel only the pumps' photons. As in `chain.py`, a
signal above the frame's frequency turns clockwise.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip

# A controller's tone of amplitude 1 counts as a pump of this many dBm.
TONE_FULL_SCALE = 0.0


class Echo(NamedTuple):
    """The two channels' signals in codes, as `(2 channels, shots, samples)` in the tones' frames.

    Attributes:
        tones: What comes back of the tones.
        pumps: What comes back of the pumps.
        noise: That of the amplifiers.
    """

    tones: Complexes
    pumps: Complexes
    noise: NDArray[np.complexfloating]


def echo_of_tones(
    chip: Chip,
    rng: np.random.Generator,
    history: States,
    frames: Floats,
    envelopes: Complexes,
    pumped: int | None = None,
) -> Echo:
    """The signals in the last samples of shots that have just been played.

    Args:
        chip: The chip, with its controls as they were in those shots.
        rng: Draws the noise, and the pumps' phases against the tones.
        history: The `(shots, n)` states of the qubits, up to the end of the readout.
        frames: For each channel, the frequency in Hz to which its envelope and signal refer.
        envelopes: The `(2 channels, samples)` tones in the last samples, as shares of full scale.
        pumped: For how many samples of `history` the pumps sound; by default for all.
    """
    device = chip.device
    samples = envelopes.shape[1]
    controls = replace(
        chip.controls,
        frequency=frames.tolist(),
        power=[TONE_FULL_SCALE] * 2,
        phase=[0.0, 0.0],
        output=[True, True],
        retunes=[0, 0],
    )
    chain = chip.chain_under(controls)
    drives = physics.resonant_fields(device, controls)[:, None] * envelopes
    tones = _tone_outputs(chip, history[:, -samples:], frames, drives, chain.kerr)
    pumps = _pump_outputs(chip, rng, history, frames, samples, pumped)

    quadratures = rng.standard_normal((*tones.shape, 2), np.float32)
    noise = chain.shaped(quadratures.view(np.complex64)[..., 0])
    dt = 1 / device.digitizer.sample_rate
    for k, (resonator, paramp) in enumerate(zip(device.resonators, chain.paramps, strict=True)):
        # As in `Chain.amplifier`. A phase-sensitive amplifier is centred on the pump, so it treats
        # a tone beside that as a phase-preserving one would, and adds its idler's noise.
        excess = paramp.excess_noise * (2 if paramp.is_phase_sensitive else 1)
        variance = excess / (4 * resonator.efficiency * 2 * math.pi * resonator.kappa * dt)
        gain, _ = chain.gain(k, np.array([chip.clock]))
        tones[k] *= gain
        pumps[k] *= gain
        noise[k] *= gain * math.sqrt(variance)
    if chain.crosstalk.any():
        tones = tones + chain.crosstalk[:, None, None] * tones[::-1]
    return Echo(tones, pumps, noise)


def _tone_outputs(
    chip: Chip, states: States, frames: Floats, drives: Complexes, kerr: Floats
) -> Complexes:
    """Each tone's mean field in each sample, less the part that is reflected at once.

    `drives` holds the steady field that each sample of a tone would build on resonance, and `kerr`
    the angle by which one photon turns each field in one sample.
    """
    device = chip.device
    dt = 1 / device.digitizer.sample_rate
    detunings = physics.resonances(device, chip.controls.bias_at_chip) - frames[:, None]
    outputs = np.empty((2, states.shape[1], len(states)), complex)
    for k, resonator in enumerate(device.resonators):
        exponents = 2 * np.pi * (resonator.kappa / 2 + 1j * detunings[k]) * dt
        lorentzian = exponents.real / exponents
        decay = resonator.ringing * np.exp(-exponents)
        mean_decay = resonator.ringing * -np.expm1(-exponents) / exponents
        bypass = 0.5 if resonator.geometry == "reflection" else 0.0
        field = np.zeros(len(states), complex)
        for n, (state, drive) in enumerate(zip(states.T.astype(np.intp), drives[k], strict=True)):
            steady = (drive * lorentzian)[state]
            outputs[k, n] = steady + (field - steady) * mean_decay[state] - bypass * drive
            field = steady + (field - steady) * decay[state]
            if kerr[k]:
                field *= np.exp(-1j * kerr[k] * abs(field) ** 2)
    return outputs.transpose(0, 2, 1)


def _pump_outputs(
    chip: Chip,
    rng: np.random.Generator,
    history: States,
    frames: Floats,
    samples: int,
    pumped: int | None,
) -> Complexes:
    """What comes back of each pump in the last `samples`, with a phase of its own in each shot."""
    dt = 1 / chip.device.digitizer.sample_rate
    outputs = chip.pump_outputs(history, samples, pumped)
    turns_in_a_sample = (np.array(chip.controls.frequency) - frames)[:, None, None] * dt
    beat = np.sinc(turns_in_a_sample) * np.exp(-2j * np.pi * turns_in_a_sample * np.arange(samples))
    return outputs * beat * np.exp(2j * np.pi * rng.random((2, len(history), 1)))
