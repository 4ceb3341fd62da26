"""A controller's readout pulses on the parity resonators, and what its inputs make of the echo."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.sim_backend import physics
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.controllers.signals import Burst, Windows
from qcodes_parity.sim_backend.line_tones import echo_of_tones

# A resonator is driven by what lies within this many Hz of its 00 line. That takes in all of its
# lines, and nothing meant for the other resonator, which in the presets is 75 MHz away or more.
_BAND = 25e6
# A tone for a qubit's own resonator lies within this many Hz of it: half of its linewidth.
_OWN_BAND = 2e6
# A pulse holds a tone in a band if this share of its energy lies there. One sideband of one of
# three equal tones has a sixth.
_LEAST_ENERGY = 0.02


def is_for_parity_resonators(chip: Chip, burst: Burst, own_resonators: Sequence[float]) -> bool:
    """Whether a readout pulse holds a tone for those, and none at these other frequencies.

    The second condition leaves out the unused sidebands of a readout of each qubit.
    """
    spectrum = abs(np.fft.fft(burst.samples)) ** 2
    frequencies = burst.carrier + np.fft.fftfreq(len(spectrum), 1 / burst.rate)

    def holds_a_tone(lines: ArrayLike, band: float) -> bool:
        in_bands = (abs(np.subtract.outer(lines, frequencies)) <= band) @ spectrum
        return bool(in_bands.max() > _LEAST_ENERGY * spectrum.sum())

    return holds_a_tone(_lines_of_00(chip), _BAND) and not holds_a_tone(own_resonators, _OWN_BAND)


class ResonatorEcho:
    """What comes back of readout pulses that begin together, once in each shot.

    The controllers write a signal as exp(+2 pi i f t), and the chip as exp(-2 pi i f t). So the
    pulses are conjugated on their way in, and the echo on its way out.

    Args:
        chip: The chip, just after the shots.
        rng: Draws the noise.
        history: The `(shots, n)` states, up to the end of the pulses.
        bursts: The pulses.
        samples: For how many of the chip's samples they last.
        pumped: As for `echo_of_tones`.
    """

    def __init__(
        self,
        chip: Chip,
        rng: np.random.Generator,
        history: States,
        bursts: Sequence[Burst],
        samples: int,
        pumped: int | None,
    ) -> None:
        self._chip = chip
        self._rng = rng
        self._rate = chip.device.digitizer.sample_rate
        self._frames = _lines_of_00(chip)
        envelopes = np.zeros((2, samples), complex)
        for burst in bursts:
            times = np.arange(len(burst.samples)) / burst.rate
            for k, frame in enumerate(self._frames):
                sums = self._sums_by_sample(times, _near(frame, burst), samples)
                envelopes[k] += sums * self._rate / burst.rate
        echo = echo_of_tones(chip, rng, history, self._frames, envelopes.conj(), pumped)
        self._tones = echo.tones.conj()
        self._signals = self._tones + echo.pumps.conj()
        self._noise = echo.noise

    def means(self, channel: int, windows: Windows, arrivals: Floats) -> Complexes:
        """What an integrator near one resonator gives in each window, as a share of full scale.

        `arrivals` says when each shot's echo reaches the input. Each shot has the same windows.
        """
        signal = self._signals[channel] + self._noise[channel]
        starts = windows.starts.reshape(len(signal), -1)[0] - arrivals[0]
        offset = self._frames[channel] - windows.carrier
        means = []
        for start in starts:
            times = start + np.arange(len(windows.weights)) / windows.rate
            weights = np.exp(2j * np.pi * offset * times) * windows.weights.conj() / len(times)
            means.append(signal @ self._sums_by_sample(times, weights, signal.shape[1]))
        return np.stack(means, axis=1).ravel() / -self._chip.code_format.low

    def mixed_down(self, oscillator: float) -> Floats:
        """The `(shots, samples)` real signal in codes, behind a mixer of that frequency."""
        times = np.arange(self._signals.shape[2]) / self._rate
        carriers = np.exp(2j * np.pi * np.outer(self._frames - oscillator, times))
        # Both tones come back on one line, whose noise is there only once. Each channel stands for
        # half of it. The real signal then folds in the noise of each tone's image too.
        signals = self._signals + self._noise / np.sqrt(2)
        return np.einsum("ksn,kn->sn", signals, carriers).real

    def beside_the_pump(self, channel: int) -> Floats:
        """Likewise one tone behind its pump's mixer, whose phase against it is any in each shot."""
        tones = self._tones[channel]
        chip = self._chip
        offset = self._frames[channel] - chip.controls.frequency[channel]
        frequency = chip.device.digitizer.intermediate_frequency + offset
        turns = frequency / self._rate * np.arange(tones.shape[1])
        return (tones * np.exp(2j * np.pi * (turns + self._rng.random((len(tones), 1))))).real

    def _sums_by_sample(self, times: Floats, values: Complexes, samples: int) -> Complexes:
        """Add up the values that lie within each of the chip's samples. Others are dropped."""
        index = np.floor(times * self._rate + 1e-6).astype(int)  # not a sample short by rounding
        inside = (index >= 0) & (index < samples)
        sums = np.zeros(samples, complex)
        np.add.at(sums, index[inside], values[inside])
        return sums


def _lines_of_00(chip: Chip) -> Floats:
    return physics.resonances(chip.device, chip.controls.bias_at_chip)[:, 0]


def _near(frequency: float, burst: Burst) -> Complexes:
    """The part of a pulse that lies near `frequency`, in the frame of that frequency."""
    count = len(burst.samples)
    turns = (burst.carrier - frequency) / burst.rate * np.arange(count)
    spectrum = np.fft.fft(burst.samples * np.exp(2j * np.pi * turns), 2 * count)
    spectrum[abs(np.fft.fftfreq(2 * count, 1 / burst.rate)) > _BAND] = 0
    return np.fft.ifft(spectrum)[:count]
