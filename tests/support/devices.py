"""Three qubits with two parity channels, whose every number is known, and faults that befall them.

`generator.py` makes their signals, and `laboratory.py` gives them a digitizer and a sequencer.
None of the three shares code with the product's simulator. Units are SI. Qubits are numbered 1 to 3
and channels 12 and 23 in arguments, and lie in that order in arrays.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from qcodes_parity.calibration import Calibration
from support.telegraph import log_uniform

HIGHEST_CODE = 8191  # of a 14-bit converter
# (8 states, 3 qubits): 1 where the qubit is excited. Qubit 1 is the highest bit of a state.
IS_EXCITED = np.arange(8)[:, None] >> np.array([2, 1, 0]) & 1


@dataclass(frozen=True)
class Channel:
    """One resonator, pumped on the line of odd parity, with its amplifier and converter.

    The field obeys d(field)/dt = -2 pi (kappa / 2 + i detuning) field + pi kappa, so that it
    settles at 1 for odd parity. The detuning is 2 chi to one side for 00, and to the other for 11.

    Attributes:
        tau: Var(mean of r over T) * T, for long T.
        kappa: The linewidth in Hz; None if the field is at once 1 for odd parity and 0 for even.
        filter_times: The time constants of up to two poles, which filter signal and noise alike.
        reflects: Whether the pump is reflected. Otherwise even parity is nearly dark.
        gain: The codes in one unit of r, with the phase of the channel.
        offset: I + iQ in codes with the pump off.
    """

    tau: float
    kappa: float | None = None
    chi: float = 0.0
    filter_times: tuple[float, ...] = ()
    reflects: bool = True
    gain: complex = 150 * cmath.exp(0.7j)
    offset: complex = 40 - 25j

    def relaxation_rates(self) -> np.ndarray:
        """The field's complex rate of relaxation, with none, one and both of its qubits excited."""
        return 2 * np.pi * (self.kappa / 2 + 2j * self.chi * np.array([-1, 0, 1]))

    def steady_fields(self) -> np.ndarray:
        """The settled field, with none, one and both of its qubits excited."""
        if self.kappa is None:
            return np.array([0, 1, 0], complex)
        return np.pi * self.kappa / self.relaxation_rates()

    def output(self, field: np.ndarray | float) -> np.ndarray:
        """I + iQ in codes, less the offset. Even and odd parity are two units of r apart."""
        contrast = 1 - self.steady_fields()[0].real
        return self.gain * (self.reflects - 2 * field) / contrast

    def filter_memories(self, dt: float) -> np.ndarray:
        """The share of its last output that each of the two poles keeps for one sample."""
        memories = [math.exp(-dt / time) for time in self.filter_times]
        return np.array([*memories, 0.0, 0.0][:2])


@dataclass(frozen=True)
class Device:
    """A chip and its readout.

    Attributes:
        dt: The time between samples.
        t1: Each qubit's 1 / (rate up + rate down).
        population: The share of a long time for which each qubit is excited.
        preparation_error: Each qubit's chance of being excited before a shot's first pulse.
        readout_error: Each qubit's chances that a final readout misreads 0, and that it misreads 1.
    """

    dt: float
    channels: tuple[Channel, Channel]
    t1: tuple[float, float, float]
    population: tuple[float, float, float]
    preparation_error: tuple[float, float, float] = (0.0, 0.0, 0.0)
    readout_error: tuple[tuple[float, float], ...] = ((0.0, 0.0),) * 3

    @property
    def tau(self) -> float:
        """The longer of the two channels' measurement times."""
        return max(channel.tau for channel in self.channels)

    @property
    def rate_up(self) -> np.ndarray:
        return np.divide(self.population, self.t1)

    @property
    def rate_down(self) -> np.ndarray:
        return np.divide(np.subtract(1, self.population), self.t1)

    @property
    def flip_rates(self) -> np.ndarray:
        """Each qubit's flips per second in a long run."""
        return 2 * self.rate_down * self.population

    @property
    def calibration(self) -> Calibration:
        """The calibration that an endless measurement would give."""
        rings = all(channel.kappa is not None for channel in self.channels)
        places = [
            channel.output(channel.steady_fields()[IS_EXCITED[:, k : k + 2].sum(axis=1)])
            + channel.offset
            for k, channel in enumerate(self.channels)
        ]
        return Calibration(
            dt=self.dt,
            channels=[_channel_calibration(channel, self.dt) for channel in self.channels],
            mu=((self.rate_up + self.rate_down) / 2).tolist(),
            rate_up=self.rate_up.tolist(),
            rate_down=self.rate_down.tolist(),
            kappa=[channel.kappa for channel in self.channels] if rings else None,
            chi=[channel.chi for channel in self.channels] if rings else None,
            ringing=rings,
            landmarks={
                "states": [[(place.real, place.imag) for place in row.tolist()] for row in places],
                "dark": [(channel.offset.real, channel.offset.imag) for channel in self.channels],
                "noisiest_tau": [channel.tau for channel in self.channels],
            },
        )


def _channel_calibration(channel: Channel, dt: float) -> dict:
    angle = cmath.phase(channel.gain)
    even, odd, _ = channel.output(channel.steady_fields()) + channel.offset
    first, second = channel.filter_memories(dt).tolist()
    return {
        "angle": angle,
        "shift": float(((even + odd) / 2 * cmath.exp(-1j * angle)).real),
        "scale": abs(channel.gain),
        "tau": channel.tau,
        "is_complex": True,
        "noise_filter": (first + second, -first * second)[: len(channel.filter_times)],
    }


def published_device(dt: float = 64e-9) -> Device:
    """Like that of Livingston et al. (2022). The errors of preparation and readout are guesses."""
    t1 = (22e-6, 23e-6, 23e-6)
    population = tuple(np.multiply(t1, (1800, 1000, 2000)).tolist())
    return Device(
        dt=dt,
        channels=(
            Channel(850e-9, 636e3, 2.02e6),
            Channel(850e-9, 810e3, 2.34e6, gain=110 * cmath.exp(-2.1j), offset=15j),
        ),
        t1=t1,
        population=population,
        preparation_error=(0.01, 0.01, 0.01),
        readout_error=((0.01, 0.03),) * 3,
    )


def random_device(seed: int, *, ringing: bool | None = None) -> Device:
    """Excited populations of 0.1 to 10 %, T1 of 10 to 300 tau, and 3 to 16 samples in tau.

    Unless `ringing` says otherwise, the resonators of odd seeds ring.
    """
    rng = np.random.default_rng([seed, 0])
    rings = bool(seed % 2) if ringing is None else ringing
    tau = log_uniform(rng, 100e-9, 1e-6)
    dt = round(tau / rng.choice([3, 5, 8, 16]), 9)
    taus = rng.permutation([tau, tau * rng.uniform(0.6, 1)]).tolist()
    channels = tuple(_random_channel(rng, own_tau, dt, rings) for own_tau in taus)
    t1 = _three_alike(rng, 10 * tau, 300 * tau)
    population = _three_alike(rng, 0.001, 0.1)
    # Half of the laboratories wait for thermal equilibrium between shots, and half reset actively.
    after_a_reset = tuple(rng.uniform(0, 0.02, 3).tolist())
    preparation_error = population if rng.random() < 0.5 else after_a_reset
    misread = rng.uniform([0.002, 0.01], [0.03, 0.06], (3, 2)).tolist()
    return Device(dt, channels, t1, population, preparation_error, tuple(map(tuple, misread)))


def _three_alike(rng: np.random.Generator, low: float, high: float) -> tuple[float, ...]:
    """Three values between the limits, each within a factor of 1.5 of a common one."""
    common = log_uniform(rng, low, high)
    return tuple(
        log_uniform(rng, max(common / 1.5, low), min(common * 1.5, high)) for _ in range(3)
    )


def _random_channel(rng: np.random.Generator, tau: float, dt: float, rings: bool) -> Channel:
    # The published device has kappa tau = 0.5 and 0.7, and chi / kappa = 3.
    kappa = log_uniform(rng, 0.3, 1.5) / tau
    chi = kappa * rng.uniform(2, 4) * float(rng.choice([-1, 1]))
    filter_times = tuple(tau * log_uniform(rng, 0.05, 0.3) for _ in range(rng.integers(3)))
    # Signal and noise together stay well within the converter's range.
    largest_r = 3 + 6 * math.sqrt(tau / dt)
    scale = rng.uniform(0.2, 0.7) * HIGHEST_CODE / largest_r
    return Channel(
        tau=tau,
        kappa=kappa if rings else None,
        chi=chi if rings else 0.0,
        filter_times=filter_times,
        reflects=bool(rng.random() < 0.7),
        gain=cmath.rect(scale, rng.uniform(-math.pi, math.pi)),
        offset=complex(*rng.uniform(-300, 300, 2)),
    )


# Faults. Their times are seconds since the start of a stream.


@dataclass(frozen=True)
class LostSignal:
    """A channel gives only its offset and its noise, as if its pump were off."""

    channel: int
    start: float
    stop: float = math.inf


@dataclass(frozen=True)
class PhaseDrift:
    """The signals turn steadily by `angle` radians from `start` to `stop`, and stay turned."""

    angle: float
    start: float
    stop: float
    channels: tuple[int, ...] = (12, 23)


@dataclass(frozen=True)
class DroppedBlocks:
    """Each block that begins between `start` and `stop` is lost with the chance `share`."""

    share: float
    start: float = 0.0
    stop: float = math.inf


@dataclass(frozen=True)
class RateChange:
    """A qubit's rates up and down are multiplied by `up` and `down`."""

    qubit: int
    start: float
    stop: float = math.inf
    up: float = 1.0
    down: float = 1.0


@dataclass(frozen=True)
class Burst:
    """Each of the `qubits` has `rate` added to its rates up and down."""

    start: float
    stop: float
    rate: float
    qubits: tuple[int, ...] = (1, 2, 3)


Fault = LostSignal | PhaseDrift | DroppedBlocks | RateChange | Burst


def hot_qubit(qubit: int, start: float, stop: float = math.inf, factor: float = 10) -> RateChange:
    return RateChange(qubit, start, stop, up=factor)


def fallen_t1(device: Device, qubit: int, start: float, share: float = 1 / 3) -> RateChange:
    """T1 falls to this share of its value, through faster decay alone."""
    population = device.population[qubit - 1]
    return RateChange(qubit, start, down=(1 / share - population) / (1 - population))


def wandering_t1(
    qubit: int, duration: float, correlation_time: float, size: float = 0.3, seed: int = 0
) -> list[RateChange]:
    """The logarithm of the decay rate wanders by `size`, rms, as an Ornstein-Uhlenbeck process.

    It moves in ten steps for each `correlation_time`.
    """
    rng = np.random.default_rng([seed, qubit])
    step = correlation_time / 10
    memory = math.exp(-step / correlation_time)
    logarithm = rng.normal(0, size)
    changes = []
    for k in range(math.ceil(duration / step)):
        changes.append(RateChange(qubit, k * step, (k + 1) * step, down=math.exp(logarithm)))
        logarithm = memory * logarithm + rng.normal(0, size * math.sqrt(1 - memory**2))
    return changes
