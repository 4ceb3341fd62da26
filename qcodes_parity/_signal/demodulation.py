"""From a digitizer's integer codes to baseband samples, the same however the stream is cut."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._signal.samples import Parts, ProjectedSamples, Projection
from qcodes_parity._util.validation import positive, whole
from qcodes_parity.errors import AcquisitionError

_MAX_IMAGE = 0.01
_PHASE_TABLE = 1024


@dataclass(frozen=True)
class FrontEnd:
    """Digital down-conversion, then the mean of each `decimation` samples.

    A plain mean keeps white noise white and leaves tau unchanged. Phase is zero at sample 0 of a
    stream or record.
    """

    codes: CodeFormat
    sample_rate: float
    intermediate_frequency: float = 0.0
    decimation: int = 1

    def __post_init__(self) -> None:
        positive("sample_rate", self.sample_rate)
        whole("decimation", self.decimation)
        if not abs(self.intermediate_frequency) < self.sample_rate / 2:
            raise ValueError(
                f"the intermediate frequency, {self.intermediate_frequency:g} Hz, must be below "
                f"half the sample rate of {self.sample_rate:g} Hz"
            )
        if self.intermediate_frequency and self.codes.quadratures == 1:
            taps = self._taps
            if abs(np.sum(taps**2) / np.sum(abs(taps) ** 2)) > _MAX_IMAGE:
                raise ValueError(
                    f"decimation = {self.decimation} does not cancel the image of a real signal at "
                    f"{self.intermediate_frequency:g} Hz; let it span whole periods of "
                    f"{self.sample_rate / abs(self.intermediate_frequency):g} samples"
                )

    @property
    def dt(self) -> float:
        """The time between baseband samples."""
        return self.decimation / self.sample_rate

    @property
    def is_complex(self) -> bool:
        """Whether both quadratures are measured."""
        return self.codes.quadratures == 2 or self.intermediate_frequency != 0

    @property
    def passes_codes(self) -> bool:
        """Whether the codes are baseband samples as they come."""
        return self.decimation == 1 and not self.intermediate_frequency

    @property
    def _taps(self) -> Complexes:
        turns = np.arange(self.decimation) * self.intermediate_frequency / self.sample_rate
        sidebands = 2 if self.intermediate_frequency and self.codes.quadratures == 1 else 1
        return np.exp(-2j * np.pi * turns) * sidebands / self.decimation

    def samples_in(self, duration: float) -> int:
        """The digitizer's samples in `duration`, rounded to whole baseband samples."""
        count = round(positive("duration", duration) / self.dt)
        if count < 1:
            raise ValueError(f"duration = {duration:g} s is less than a sample of {self.dt:g} s")
        return count * self.decimation

    def baseband(self, codes: Codes, first: int = 0) -> Complexes:
        """I + iQ in codes, `(..., n // decimation, 2)`, the first being baseband sample `first`."""
        require_shape(codes, self.codes.quadratures)
        first = whole("first", first, minimum=0)
        if self.passes_codes and self.codes.quadratures == 2:
            return codes.astype(float, order="C").view(complex)[..., 0]
        count = codes.shape[-3] // self.decimation
        records = np.ascontiguousarray(codes).reshape(
            math.prod(codes.shape[:-3]), *codes.shape[-3:]
        )
        signal = np.empty((len(records), count, 2), complex)
        # An exact fraction keeps the phase right after any number of samples.
        step = Fraction(self.intermediate_frequency) * self.decimation / Fraction(self.sample_rate)
        pages = range(first // _PHASE_TABLE, (first + count) // _PHASE_TABLE + 1)
        top, bottom = (step * _PHASE_TABLE).as_integer_ratio()
        coarse = np.array([page * top % bottom / bottom for page in pages])
        fine = np.arange(_PHASE_TABLE) * float(step % 1)
        coarse = np.exp(-2j * np.pi * coarse)
        fine = np.exp(-2j * np.pi * fine)
        _mix_down(records, self._taps, coarse, fine, first % _PHASE_TABLE, signal)
        return signal.reshape(*codes.shape[:-3], count, 2)


class WholeSamples:
    """Recuts a stream's blocks so that each holds whole baseband samples."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._left: Block | None = None
        self._next = 0

    def feed(self, block: Block) -> tuple[int, Codes]:
        """The index of the first baseband sample that `block` completes, and the codes of all."""
        (start, codes) = block
        size = self._front_end.decimation
        require_shape(codes, self._front_end.codes.quadratures)
        if codes.ndim != 3:
            raise ValueError(f"a block's codes must have three axes, got shape {codes.shape}")
        if start < self._next:
            raise AcquisitionError(f"a block starts at sample {start}, before {self._next}")
        if self._left and start == self._next:
            start = self._left.start
            codes = np.concatenate([self._left.codes, codes])
        self._next = block.start + len(block.codes)
        first = -(-start // size)
        codes = codes[first * size - start :]
        count = len(codes) // size
        rest = codes[count * size :]
        self._left = Block((first + count) * size, rest.copy()) if len(rest) else None
        return first, codes[: count * size]


class Normaliser:
    """Turns successive blocks into r = Re(weight * baseband) + shift, for each channel.

    `unmixing` is a matrix and an offset that act on I12, Q12, I23, Q23 before that.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        weights: Complexes,
        shifts: Floats,
        unmixing: tuple[Floats, Floats] | None = None,
    ) -> None:
        if np.shape(weights) != (2,) or np.shape(shifts) != (2,):
            raise ValueError("give one weight and one shift for each of the two channels")
        self._front_end = front_end
        self._whole_samples = WholeSamples(front_end)
        rows = np.diag(np.conj(weights)).astype(complex).view(float)
        if unmixing is not None:
            rows, shifts = rows @ unmixing[0], rows @ unmixing[1] + shifts
        self.projection = Projection(np.column_stack([rows, shifts]))

    def feed(self, block: Block) -> tuple[int, Floats]:
        """The index of the first baseband sample that `block` completes, and those samples."""
        first, parts = self.parts(block)
        return first, ProjectedSamples([parts], self.projection).r

    def parts(self, block: Block) -> tuple[int, Parts]:
        """The same index, and I12, Q12, I23, Q23 of those samples: as codes, where they are."""
        front_end = self._front_end
        (first, codes) = self._whole_samples.feed(block)
        if front_end.passes_codes and front_end.codes.quadratures == 2:
            return first, np.ascontiguousarray(codes).reshape(-1)
        if front_end.passes_codes and codes.dtype == np.int16:
            return first, _with_zero_q(codes)
        return first, front_end.baseband(codes, first).view(float).reshape(-1)


def _with_zero_q(codes: Codes) -> Codes:
    """Widening each code's bits puts a zero after it, far sooner than interleaving would."""
    return codes.reshape(-1).view(np.uint16).astype("<u4").view("<i2")


def require_shape(codes: Codes, quadratures: int) -> None:
    """The kernels take the shape on trust, and would read past the end of any other."""
    if codes.ndim < 3 or codes.shape[-2:] != (2, quadratures):
        raise ValueError(
            f"codes must have shape (..., samples, 2 channels, {quadratures} quadratures), got "
            f"shape {codes.shape}"
        )


@kernel
def _mix_down(
    records: Codes, taps: Complexes, coarse: Complexes, fine: Complexes, offset: int, out: Complexes
) -> None:
    size = len(taps)
    both = records.shape[3] == 2
    for n in range(0, out.shape[1], _PHASE_TABLE):
        steps = offset + np.arange(n, min(n + _PHASE_TABLE, out.shape[1]))
        turns = coarse[steps // _PHASE_TABLE] * fine[steps % _PHASE_TABLE]
        for record in range(len(records)):
            codes = records[record, n * size :].reshape(-1)
            signal = out[record, n:].reshape(-1)
            if both:
                _mix_pairs(codes, taps, turns, signal)
            else:
                _mix_singles(codes, taps, turns, signal)


@inlined
def _mix_pairs(codes: Codes, taps: Complexes, turns: Complexes, out: Complexes) -> None:
    for n in range(len(turns)):
        first = second = 0j
        for k in range(len(taps)):
            at = np.uint64(
                4 * (n * len(taps) + k)
            )  # unsigned, so that no test for wrapping is made
            first += taps[k] * complex(codes[at], codes[at + np.uint64(1)])
            second += taps[k] * complex(codes[at + np.uint64(2)], codes[at + np.uint64(3)])
        out[2 * n], out[2 * n + 1] = first * turns[n], second * turns[n]


@inlined
def _mix_singles(codes: Codes, taps: Complexes, turns: Complexes, out: Complexes) -> None:
    for n in range(len(turns)):
        a = b = c = d = 0.0
        for k in range(len(taps)):
            at = np.uint64(2 * (n * len(taps) + k))
            first = codes[at]
            second = codes[at + np.uint64(1)]
            a = a + taps[k].real * first
            b = b + taps[k].imag * first
            c = c + taps[k].real * second
            d = d + taps[k].imag * second
        out[2 * n], out[2 * n + 1] = complex(a, b) * turns[n], complex(c, d) * turns[n]
