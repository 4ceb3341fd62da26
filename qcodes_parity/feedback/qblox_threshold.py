"""The threshold controller for a Qblox cluster: its integers, its twin, and its Q1ASM.

Both parity sequencers send each bin over the cluster's feedback network (LINQ). Each drive
sequencer runs the same filter on them, and plays only its own qubit's pulses.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.encoding import PARITIES, QUBIT_FLIPS, Encoding
from qcodes_parity.feedback import _kernels as kernels
from qcodes_parity.feedback import q1asm
from qcodes_parity.feedback.controllers import Controller, State, ThresholdController
from qcodes_parity.trackers.events import Masks

if TYPE_CHECKING:
    from qcodes_parity._model.calibration import CalibrationData

SHORTEST_BIN = 400  # ns; the longest way through the program
NETWORK_DELAY = 504  # ns, from a bin's end until both values are with the drives
EVENTS = (16, 17)
PULSE_COUNT = "R5"
INPUT_VOLTS = 0.5
_COUNTS_IN_A_NANOSECOND = 1 << 12  # at full scale
_LARGEST, _LEAST_CONTRAST = 1 << 21, 64  # so that no product leaves 32 bits
_MOST_IN_FLIGHT = 30
_SHARE = 256


@dataclass(frozen=True, kw_only=True)
class QbloxThreshold(ThresholdController):
    """A `ThresholdController` on bins of `dt`, in the integers of a Q1 processor.

    Attributes:
        centres: For each channel, the mean between the parities, as a share of full scale.
        sizes: Likewise, half the distance between them.
        angles: Each signal's axis in radians, which the tone's own phase turns onto I.
    """

    centres: tuple[float, float]
    sizes: tuple[float, float]
    angles: tuple[float, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bin < SHORTEST_BIN or abs(self.dt * 1e9 - self.bin) > 1e-3 or self.bin % 4:
            raise ValueError(
                f"bins of {self.dt * 1e9:g} ns are beyond the cluster: for feedback the limit is "
                f"{SHORTEST_BIN} ns, in steps of 4 ns"
            )
        if self.latency * 1e9 < NETWORK_DELAY + SHORTEST_BIN - 1e-3:
            raise ValueError(
                f"a latency of {self.latency * 1e9:g} ns is too fast for the cluster: the limit is "
                f"{NETWORK_DELAY + SHORTEST_BIN} ns, plus the time through the fridge"
            )
        if self.in_flight > _MOST_IN_FLIGHT or self.bin > 60_000:
            raise ValueError(
                f"the limits are bins of 60 us, and a latency of {_MOST_IN_FLIGHT} bins"
            )
        if self.share < 8:
            raise ValueError("the time constant is over the limit of 32 bins; lengthen the bins")
        if min(self.sizes) * self._counts < _LEAST_CONTRAST:
            raise ValueError(
                f"a signal of {min(self.sizes):.2g} of full scale is below the limit of "
                f"{_LEAST_CONTRAST / self._counts:.2g} that the cluster's integers resolve"
            )
        reach = max(
            np.abs(self.centres) + np.multiply(self.sizes, max(1, *map(abs, self.thresholds)))
        )
        if reach > 1:
            raise ValueError(f"the signals reach {reach:.2g} of full scale, over the limit of 1")

    @classmethod
    def of(
        cls, controller: Controller, calibration: "CalibrationData", dt: float
    ) -> "QbloxThreshold":
        """`calibration` should be the cluster's own. If it gives no volts, codes have 16 bits."""
        if not isinstance(controller, ThresholdController):
            raise ValueError(
                f"a cluster runs threshold controllers, not a {type(controller).__name__}"
            )
        if calibration.unmixing:
            raise ValueError(
                "the cluster's controller takes one quadrature of each channel, so it cannot "
                "represent a calibration that undoes crosstalk"
            )
        volts = calibration.settings.get("homodyne.volts_per_code", INPUT_VOLTS / 2**15)
        channels = calibration.channels
        share = volts / INPUT_VOLTS
        own: Any = {
            "centres": tuple(channel.shift * share for channel in channels),
            "sizes": tuple(channel.scale * share for channel in channels),
            "angles": tuple(channel.angle for channel in channels),
        }
        own |= {key: getattr(controller, key) for key in ("latency", "time_constant", "thresholds")}
        return cls(dt=dt, **own)

    @property
    def bin(self) -> int:
        return round(self.dt * 1e9)

    @property
    def in_flight(self) -> int:
        return round(self.latency / self.dt)

    @property
    def share(self) -> int:
        return round(-math.expm1(-self.dt / self.time_constant) * _SHARE)

    @property
    def shift(self) -> int:
        """The bits that are dropped from a long bin's sum."""
        return max(math.ceil(math.log2(self.bin * _COUNTS_IN_A_NANOSECOND / _LARGEST)), 0)

    @property
    def _counts(self) -> float:
        return self.bin * _COUNTS_IN_A_NANOSECOND / 2**self.shift

    def turns(self, code: Encoding) -> list[complex]:
        """What each tone is multiplied by, so that the code space's parity lies towards +I."""
        return [
            p * np.exp(-1j * angle) for p, angle in zip(code.parities, self.angles, strict=True)
        ]

    def levels(self, code: Encoding) -> kernels.Integers:
        """For each channel: the centre, the three thresholds, and the code space's own level."""
        centres = np.multiply(self.centres, code.parities)[:, None]
        places = centres + np.outer(self.sizes, [0, *self.thresholds, 1])
        return np.rint(places * self._counts).astype(np.int64)

    def counts(self, r: Floats, code: Encoding) -> kernels.Integers:
        """What the filter takes in for these samples."""
        along = ((r * self.sizes + self.centres) * code.parities).clip(-1, 1)
        return (along * self.bin * _COUNTS_IN_A_NANOSECOND).astype(np.int64) >> self.shift

    def start(self, shots: int, code: Encoding) -> State:
        filtered = np.tile(self.levels(code)[:, -1], (shots, 1))
        return {"code": code, "filtered": filtered, "histories": np.zeros((shots, 2), np.int64)}

    def advance(self, r: Floats, state: State) -> Masks:
        settings = np.vstack([[self.share, self.in_flight, 0, 0, 0], self.levels(state["code"])])
        pulses = np.empty(r.shape[:2], np.uint8)
        x = self.counts(r, state["code"])
        kernels.qblox_threshold(x, settings, state["filtered"], state["histories"], pulses)
        return pulses

    def sender(self, channel: int) -> tuple[str, ...]:
        """The first lines of a parity sequencer's program. Channel 12's bins arrive first."""
        return (f"fb_acq_iq_id {EVENTS[channel]},4",)

    def drive_program(self, qubit: int, code: Encoding, timing: "Timing", marker: int) -> str:
        """For qubit 0, 1 or 2. R10 and R11 are the filters; R20 and R21, pulses in flight."""
        levels = self.levels(code)
        lines = q1asm.opening(marker)
        lines += [f"move {timing.repetitions},R0", f"move 0,{PULSE_COUNT}", f"move {self.share},R6"]
        for k, (centre, low, high, middle, _) in enumerate(levels.tolist()):
            constants = {3: 2 * centre, 4: low, 5: high, 6: middle}
            lines += [f"move {value & 0xFFFFFFFF},R{tens}{k}" for tens, value in constants.items()]
        lines += [f"again: move {timing.bins},R7", "move 0,R20", "move 0,R21"]
        lines += [f"move {levels[k, -1] & 0xFFFFFFFF},R1{k}" for k in (0, 1)]
        now = 0
        if timing.prepared[qubit] is not None:
            lines += [*q1asm.waits(timing.prepared[qubit] or 0, len(lines)), "play 0,1,4"]
            now = (timing.prepared[qubit] or 0) + 4
        first = timing.first_pulse[qubit]
        lines += q1asm.waits(first - now, len(lines))
        lines += [*self._filter(), *self._decision()]
        for flipped, mask in enumerate(QUBIT_FLIPS):
            lines += self._correction(flipped, mask, is_own=flipped == qubit)
        lines += [f"quiet: wait {self.bin}", "next: sub R7,1,R7", "jnz @top"]
        lines += q1asm.waits(timing.period - first - timing.bins * self.bin, len(lines))
        return "\n".join([*lines, "sub R0,1,R0", "jnz @again", *q1asm.CLOSING])

    def _filter(self) -> list[str]:
        """The channels take turns, since a register cannot be read just after it is written."""
        lines = [f"top: fb_pop_data {EVENTS[0]},R1", f"fb_pop_data {EVENTS[1]},R2"]
        if self.shift:
            lines += [f"asr R{x},{self.shift},R{x}" for x in (1, 2)]
        for k in (0, 1):
            lines += [f"test R2{k},1", f"jz @upright{k}", f"sub R3{k},R{k + 1},R{k + 1}"]
            lines.append(f"upright{k}: asr R2{k},1,R2{k}")
        for step in (
            "sub R{x},R1{k},R{x}",
            "muls32l R{x},R6,R{x}",
            "asr R{x},8,R{x}",
            "add R1{k},R{x},R1{k}",
        ):
            lines += [step.format(k=k, x=k + 1) for k in (0, 1)]
        return lines

    def _decision(self) -> list[str]:
        return [
            *("cmp R10,R60", "jge @outer", "cmp R11,R61", "jl @flip1"),
            *("outer: cmp R10,R40", "jge @third", "cmp R11,R51", "jg @flip0"),
            *("third: cmp R11,R41", "jge @quiet", "cmp R10,R50", "jg @flip2", "jmp @quiet"),
        ]

    def _correction(self, flipped: int, mask: int, is_own: bool) -> list[str]:
        lines = [f"flip{flipped}: " + (f"play 0,1,{self.bin}" if is_own else f"wait {self.bin}")]
        if is_own:
            lines.append(f"add {PULSE_COUNT},1,{PULSE_COUNT}")
        for k in (0, 1):
            if PARITIES[mask][k] < 0:
                lines += [f"sub R3{k},R1{k},R1{k}", f"xor R2{k},{(1 << self.in_flight) - 1},R2{k}"]
        return [*lines, "jmp @next"]


@dataclass(frozen=True)
class Timing:
    """Of one shot, in nanoseconds from its start. Triples hold a value for each qubit.

    Attributes:
        prepared: When its preparing pulse begins, or None.
        first_pulse: When a correction for the first bin would begin.
    """

    period: int
    bins: int
    repetitions: int
    prepared: tuple[int | None, ...]
    first_pulse: tuple[int, ...]
