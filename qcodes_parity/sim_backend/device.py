"""Everything that defines a simulated device. Each imperfection is off at its default."""

from typing import Annotated, Literal, Self

import pydantic
from pydantic import Field

from qcodes_parity._util.config import (
    ChipFrequency,
    Dbm,
    Duration,
    Frequency,
    Hertz,
    NonNegative,
    Number,
    Positive,
    Seconds,
    Settings,
    SignedSeconds,
    Tau,
)

Probability = Annotated[Number, Field(ge=0, le=0.5)]


class Qubit(Settings):
    frequency: ChipFrequency
    anharmonicity: Annotated[Hertz, Field(lt=0)]
    decay: NonNegative = 0.0
    excitation: NonNegative = 0.0
    preparation_error: Probability = 0.0
    readout_error: Probability = 0.0
    leakage: NonNegative = 0.0
    seepage: Positive | None = None

    @property
    def return_rate(self) -> float:
        """From the second excited level to the first; for a transmon, twice the decay."""
        return self.seepage or 2 * self.decay


class TunableQubit(Qubit):
    """`frequency` is that at the sweet spot; biases are in volts."""

    period: Positive = 1.0
    sweet_spot: Number = 0.0
    asymmetry: Annotated[Number, Field(gt=0, le=1)] = 0.9
    crosstalk: Annotated[Number, Field(gt=-0.5, lt=0.5)] = 0.0
    drive_slope: Number = 0.0


class Spur(Settings):
    """A tone that is not locked to the trigger: its offset from the pump, and its size in codes."""

    frequency: Hertz
    amplitude: Positive


class Resonator(Settings):
    """`frequency` is the centre, midway between 00 and 11, with the SQUID at its sweet spot."""

    frequency: ChipFrequency
    kappa: ChipFrequency
    coupling_outer: ChipFrequency
    coupling_middle: ChipFrequency
    photons: Positive
    at_power: Dbm = -20.0
    geometry: Literal["reflection", "transmission"] = "reflection"
    centre_moves: bool = False
    ringing: bool = False
    efficiency: Annotated[Number, Field(gt=0, le=1)] = 1.0
    amplifier_bandwidth: Frequency | None = None
    cable_delay: Seconds = 0.0
    phase: Number = 0.0
    gain: Positive = 120.0
    offset: tuple[Number, Number] = (0.0, 0.0)
    pump_dead: bool = False
    shift_11: Hertz = 0.0
    crosstalk: Annotated[Number, Field(ge=0, lt=0.9)] = 0.0
    crosstalk_phase: Number = 0.0
    noise_elongation: Annotated[Number, Field(ge=1)] = 1.0
    noise_angle: Number = 0.0
    spurs: tuple[Spur, ...] = ()
    design_tau: Tau | None = None


class Drift(Settings):
    """Amplitudes of a slow sine: relative for gain, in codes for offset, in radians for phase."""

    gain: Probability = 0.0
    offset: NonNegative = 0.0
    phase: NonNegative = 0.0
    period: Duration = 600.0


class Pulses(Settings):
    """Pi pulses are perfect unless they have a `duration`. Then they have a frequency too."""

    duration: Duration | None = None
    shape: Literal["square", "gaussian"] = "square"
    tunable: bool = True
    latency: SignedSeconds = 0.0
    error: Probability = 0.0
    loop_delay: Seconds = 0.0


class Sources(Settings):
    separate_oscillator: bool = False
    relock: Literal["same", "half_turn", "random"] = "same"


class Converter(Settings):
    sample_rate: Frequency = 100e6
    bits: Annotated[int, Field(ge=4, le=16)] = 14
    quadratures: Literal[1, 2] = 2
    intermediate_frequency: Hertz = 0.0
    noise_correlation: Annotated[Number, Field(gt=-1, lt=1)] = 0.0
    swapped_channels: bool = False
    clock_error: Annotated[Number, Field(gt=-0.01, lt=0.01)] = 0.0
    trigger_jitter: Seconds = 0.0

    @property
    def decimation(self) -> int:
        """One period of a real intermediate frequency; for a complex one, about 32 ns."""
        if not self.intermediate_frequency:
            return 1
        rate = abs(self.intermediate_frequency) if self.quadratures == 1 else 31.25e6
        return max(round(self.sample_rate / rate), 1)


class Device(Settings):
    """A chip with its readout chain. docs/simulator.md lists the keys.

    Attributes:
        tuned: Whether flux and pumps start at the working point, or at 0 V and off it.
    """

    qubit1: TunableQubit
    qubit2: Qubit
    qubit3: TunableQubit
    resonator12: Resonator
    resonator23: Resonator
    digitizer: Converter = Converter()
    drift: Drift = Drift()
    tuned: bool = False
    pulses: Pulses = Pulses()
    sources: Sources = Sources()

    @property
    def qubits(self) -> tuple[TunableQubit, Qubit, TunableQubit]:
        return self.qubit1, self.qubit2, self.qubit3

    @property
    def resonators(self) -> tuple[Resonator, Resonator]:
        return self.resonator12, self.resonator23

    @pydantic.model_validator(mode="after")
    def _dispersive(self) -> Self:
        for resonator, outer in zip(self.resonators, (self.qubit1, self.qubit3), strict=True):
            coupling = max(resonator.coupling_outer, resonator.coupling_middle)
            lowest = (
                outer.frequency - outer.anharmonicity
            ) * outer.asymmetry**0.5 + outer.anharmonicity
            for qubit, low in ((outer, lowest), (self.qubit2, self.qubit2.frequency)):
                # Above the resonator it is the transition from 1 to 2 that comes nearest.
                above = low + qubit.anharmonicity - resonator.frequency
                if max(resonator.frequency - qubit.frequency, above) < 3 * coupling:
                    raise ValueError(
                        "each qubit's first two transitions must lie 3 couplings or more to one "
                        "side of its resonator, at any flux"
                    )
        if abs(self.digitizer.intermediate_frequency) >= self.digitizer.sample_rate / 2:
            raise ValueError("the intermediate frequency must be below half the sample rate")
        return self
