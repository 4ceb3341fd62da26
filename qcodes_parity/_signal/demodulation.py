"""From a digitizer's integer codes to baseband samples, the same however the stream is cut."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._numeric.jit import inlined, kernel
from qcodes_parity._signal.samples import Parts
from qcodes_parity._util.validation import positive, whole
from qcodes_parity.errors import AcquisitionError

# Mixing a real signal down leaves an image at twice the intermediate frequency, which the mean over
# `decimation` samples must cancel. This much of its amplitude may remain. A choice: less would
# refuse more pairs of frequency and decimation, and more would leave a ripple on r.
_MAX_IMAGE = 0.01
# The local oscillator's phase is found exactly once in each page of so many baseband samples, and
# from a table within the page. Longer pages need a larger table, and shorter ones more fractions.
_PAGE = 1024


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
            image = abs(np.sum(taps**2) / np.sum(abs(taps) ** 2))
            if image > _MAX_IMAGE:
                raise ValueError(
                    f"decimation = {self.decimation} does not cancel the image of a real signal at "
                    f"{self.intermediate_frequency:g} Hz; let it span whole periods of "
                    f"{self.sample_rate / abs(self.intermediate_frequency):g} samples"
                )

    @property
    def dt(self) -> float:
        """The time between baseband samples, in seconds."""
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
        """The factor of each code within one baseband sample, which mixes down and averages."""
        turns = np.arange(self.decimation) * self.intermediate_frequency / self.sample_rate
        # A real signal has half of its amplitude in the sideband that is dropped.
        sidebands = 2 if self.intermediate_frequency and self.codes.quadratures == 1 else 1
        return np.exp(-2j * np.pi * turns) * sidebands / self.decimation

    def samples_in(self, duration: float) -> int:
        """The digitizer's samples in `duration`, rounded to whole baseband samples."""
        count = round(positive("duration", duration) / self.dt)
        if count < 1:
            raise ValueError(f"duration = {duration:g} s is less than a sample of {self.dt:g} s")
        return count * self.decimation

    def baseband(self, codes: Codes, first: int = 0) -> Complexes:
        """Mix codes down to baseband, and take the mean of each `decimation` samples.

        Args:
            codes: `(..., n, 2 channels, quadratures)`. Any leading axes count records.
            first: The index in its stream of the first baseband sample, which sets the phase.

        Returns:
            I + iQ in codes, of shape `(..., n // decimation, 2)`.
        """
        require_shape(codes, self.codes.quadratures)
        first = whole("first", first, minimum=0)
        if self.passes_codes and self.codes.quadratures == 2:
            return codes.astype(float, order="C").view(complex)[..., 0]
        count = codes.shape[-3] // self.decimation
        record_count = math.prod(codes.shape[:-3])
        records = np.ascontiguousarray(codes).reshape(record_count, *codes.shape[-3:])
        signal = np.empty((record_count, count, 2), complex)
        coarse, fine = self._oscillator(first, count)
        _mix_down(records, self._taps, coarse, fine, first % _PAGE, signal)
        return signal.reshape(*codes.shape[:-3], count, 2)

    def _oscillator(self, first: int, count: int) -> tuple[Complexes, Complexes]:
        """The local oscillator at the start of each page that is needed, and within a page."""
        # The turns in one baseband sample. An exact fraction keeps the phase right for ever.
        step = Fraction(self.intermediate_frequency) * self.decimation / Fraction(self.sample_rate)
        numerator, denominator = (step * _PAGE).as_integer_ratio()
        pages = range(first // _PAGE, (first + count) // _PAGE + 1)
        turns_at_pages = np.array([page * numerator % denominator / denominator for page in pages])
        turns_within = np.arange(_PAGE) * float(step % 1)
        return np.exp(-2j * np.pi * turns_at_pages), np.exp(-2j * np.pi * turns_within)


class WholeSamples:
    """Recuts a stream's blocks so that each holds whole baseband samples."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._left: Block | None = None  # the codes of an unfinished baseband sample
        self._next = 0  # where the next block starts, unless there is a gap

    def feed(self, block: Block) -> tuple[int, Codes]:
        """The index of the first baseband sample that `block` completes, and the codes of all."""
        start, codes = block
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
        first = -(-start // size)  # rounded up: a gap drops the baseband sample that it cuts
        codes = codes[first * size - start :]
        count = len(codes) // size
        rest = codes[count * size :]
        self._left = Block((first + count) * size, rest.copy()) if len(rest) else None
        return first, codes[: count * size]


class Demodulator:
    """Turns the successive blocks of one stream into the parts of its baseband samples."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._whole_samples = WholeSamples(front_end)

    def feed(self, block: Block) -> tuple[int, Parts]:
        """The index of the first baseband sample that `block` completes, and the parts of all.

        Where no mixing or decimation is needed, the parts stay integer codes if they can.
        """
        front_end = self._front_end
        first, codes = self._whole_samples.feed(block)
        if front_end.passes_codes and front_end.codes.quadratures == 2:
            return first, np.ascontiguousarray(codes).reshape(-1)
        if front_end.passes_codes and codes.dtype == np.int16:
            return first, _with_zero_q(codes)
        return first, front_end.baseband(codes, first).view(float).reshape(-1)


def _with_zero_q(codes: Codes) -> Codes:
    """The int16 codes of real signals, each followed by a Q of zero.

    Widening each code to 32 bits puts the zero after it, far faster than interleaving would.
    """
    return codes.reshape(-1).view(np.uint16).astype("<u4").view("<i2")


def require_shape(codes: Codes, quadratures: int) -> None:
    """Refuse codes of a wrong shape, since the kernels would read past their end."""
    if codes.ndim < 3 or codes.shape[-2:] != (2, quadratures):
        raise ValueError(
            f"codes must have shape (..., samples, 2 channels, {quadratures} quadratures), got "
            f"shape {codes.shape}"
        )


@kernel
def _mix_down(
    records: Codes, taps: Complexes, coarse: Complexes, fine: Complexes, offset: int, out: Complexes
) -> None:
    """Fill `out`, whose first sample lies `offset` samples into the first page of `coarse`."""
    size = len(taps)
    has_q = records.shape[3] == 2
    for n in range(0, out.shape[1], _PAGE):
        steps = offset + np.arange(n, min(n + _PAGE, out.shape[1]))
        oscillator = coarse[steps // _PAGE] * fine[steps % _PAGE]
        for record in range(len(records)):
            codes = records[record, n * size :].reshape(-1)
            signal = out[record, n:].reshape(-1)
            if has_q:
                _mix_complex(codes, taps, oscillator, signal)
            else:
                _mix_real(codes, taps, oscillator, signal)


# In the next two the index is unsigned, which spares numba's test for a negative one.


@inlined
def _mix_complex(codes: Codes, taps: Complexes, oscillator: Complexes, out: Complexes) -> None:
    for n in range(len(oscillator)):
        sum12 = sum23 = 0j
        for k in range(len(taps)):
            at = np.uint64(4 * (n * len(taps) + k))
            sum12 += taps[k] * complex(codes[at], codes[at + np.uint64(1)])
            sum23 += taps[k] * complex(codes[at + np.uint64(2)], codes[at + np.uint64(3)])
        out[2 * n], out[2 * n + 1] = sum12 * oscillator[n], sum23 * oscillator[n]


@inlined
def _mix_real(codes: Codes, taps: Complexes, oscillator: Complexes, out: Complexes) -> None:
    for n in range(len(oscillator)):
        i12 = q12 = i23 = q23 = 0.0
        for k in range(len(taps)):
            at = np.uint64(2 * (n * len(taps) + k))
            code12 = codes[at]
            code23 = codes[at + np.uint64(1)]
            i12 = i12 + taps[k].real * code12
            q12 = q12 + taps[k].imag * code12
            i23 = i23 + taps[k].real * code23
            q23 = q23 + taps[k].imag * code23
        phasor = oscillator[n]
        out[2 * n], out[2 * n + 1] = complex(i12, q12) * phasor, complex(i23, q23) * phasor
