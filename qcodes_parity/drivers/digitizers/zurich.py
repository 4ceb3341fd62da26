"""Two demodulator streams of a Zurich Instruments lock-in, through `zhinst-qcodes`."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument, InstrumentBaseKWArgs

from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._numeric.arrays import Indices
from qcodes_parity._util.units import parse_quantity
from qcodes_parity._util.validation import positive, whole
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.drivers.interfaces import Deliver, Digitizer, Start, time_for_triggers
from qcodes_parity.errors import AcquisitionError

# The lock-in gives volts as floats, and this driver rounds them to signed codes of 24 bits.
_HIGHEST_CODE = 2**23 - 1
# The least seconds of samples in one poll for records. A choice: shorter polls mean more requests
# to the data server, and longer ones a longer wait after the last record.
_POLL_DURATION = 0.02


class ZurichDigitizer(Digitizer):
    """A lock-in whose two demodulators carry the parity signals, as 24-bit codes.

    A poll takes the data of the whole session, so nothing else may use that session meanwhile.

    Without `trigger_bit` it takes no records, and a stream does not begin at the sequencer's
    trigger. It then shows the qubits at rest, whatever state was prepared.

    Args:
        name: The instrument's name.
        device: The `zhinst.qcodes` instrument, or its name. Set it up and enable both streams.
        full_scale: The volts that become the highest code; more counts as clipping.
        demodulators: The indices, from 0, of the demodulators for signals 12 and 23.
        timeout: The longest wait for samples from both.
        trigger_bit: The bit of each sample's `trigger` field that shows the sequencer's trigger,
            which must last longer than a sample. Records are then cut from the stream.
    """

    def __init__(
        self,
        name: str,
        device: Instrument | str,
        full_scale: float | str,
        demodulators: Sequence[int] = (0, 1),
        timeout: float | str = 5.0,
        trigger_bit: int | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._indices = [whole("a demodulator", index, minimum=0) for index in demodulators]
        if len(set(self._indices)) != 2 or len(self._indices) != 2:
            raise ValueError(f"demodulators must name two different ones, got {demodulators}")
        self._volts_per_code = (
            positive("full_scale", parse_quantity(full_scale, "V")) / _HIGHEST_CODE
        )
        self._timeout = positive("timeout", parse_quantity(timeout, "s"))
        self._trigger_mask = (
            0 if trigger_bit is None else 1 << whole("trigger_bit", trigger_bit, minimum=0)
        )
        close_namesake(name, ZurichDigitizer)
        super().__init__(name, **kwargs)
        self._device = device

    def get_sample_rate(self) -> float:
        rates = {float(demodulator.rate()) for demodulator in self._demodulators()}
        if len(rates) > 1:
            raise ValueError(f"both demodulators need one rate, not {sorted(rates)}")
        return rates.pop()

    def code_format(self) -> CodeFormat:
        return CodeFormat(-_HIGHEST_CODE, _HIGHEST_CODE, self._volts_per_code)

    @property
    def modes(self) -> frozenset[str]:
        return frozenset(("stream", "records") if self._trigger_mask else ("stream",))

    def stream(self, block_samples: int, deliver: Deliver, start: Start | None = None) -> None:
        # The index of the sample that begins the stream; None until the trigger has shown it.
        origin = None if self._trigger_mask and start else 0
        deadline = time.monotonic() + self._timeout

        def take(block: Block, triggers: Indices) -> bool:
            nonlocal origin
            if origin is None and len(triggers):
                origin = triggers[0]
                block = Block(triggers[0], block.codes[triggers[0] - block.start :])
            if origin is not None:
                return deliver(Block(int(block.start - origin), block.codes))
            if time.monotonic() > deadline:
                raise AcquisitionError(f"{self.name} timed out waiting for a trigger")
            return True

        self._poll(block_samples, take, start)

    def records(self, count: int, samples: int, start: Start) -> Codes:
        if not self._trigger_mask:
            raise ValueError(f"the digitizer {self.name} takes no records without a `trigger_bit`")
        codes = np.empty((count, samples, 2, 2), np.int32)
        starts: list[int] = []  # the index of each record's first sample
        done = 0  # how many records are complete
        end = 0  # the index after the last sample so far
        deadline = time.monotonic() + self._timeout + 2 * time_for_triggers(self, count)

        def take(block: Block, triggers: Indices) -> bool:
            nonlocal done, end
            if starts and block.start != end:  # a trigger may be among the lost samples
                raise AcquisitionError(f"{self.name} lost {block.start - end} samples")
            starts.extend(triggers[: count - len(starts)].tolist())
            end = block.start + len(block.codes)
            for record, first in enumerate(starts[done:], done):
                # Copy the part of this record that lies within the block.
                low = max(first, block.start)
                high = min(first + samples, end)
                codes[record, low - first : high - first] = block.codes[
                    low - block.start : high - block.start
                ]
                if first + samples <= end:
                    done += 1
            if done < count and time.monotonic() > deadline:
                raise AcquisitionError(
                    f"{self.name} timed out after {len(starts)} of {count} triggers"
                )
            return done < count

        self._poll(max(samples, round(_POLL_DURATION * self.get_sample_rate())), take, start)
        return codes

    def _poll(
        self, block_samples: int, take: Callable[[Block, Indices], bool], start: Start | None
    ) -> None:
        """Call `take` with each block and the indices of its triggers, until it returns False."""
        from zhinst.toolkit import PollFlags

        flags = PollFlags.DETECT_AND_THROW  # never FILL, which would invent the lost samples
        device: Any = resolve(self._device, Instrument)
        rate = self.get_sample_rate()
        nodes = [demodulator.sample for demodulator in self._demodulators()]
        if not all(demodulator.enable() for demodulator in self._demodulators()):
            raise AcquisitionError(f"enable demodulators {self._indices} of {device.name}")
        aligner = _Aligner(round(device.clockbase() / rate), self._trigger_mask)
        try:
            for node in nodes:
                node.subscribe()
            device.session.sync()
            if start:
                start()
            last_heard = time.monotonic()
            while time.monotonic() < last_heard + self._timeout:
                try:
                    polled = device.session.poll(block_samples / rate, flags=flags)
                except EOFError:
                    continue  # the next timestamps will say how much was lost
                for channel, node in enumerate(nodes):
                    if node in polled:
                        aligner.add(channel, polled[node])
                for first, volts, triggers in aligner.take():
                    codes = (
                        np.rint(volts / self._volts_per_code)
                        .clip(-_HIGHEST_CODE, _HIGHEST_CODE)
                        .astype(np.int32)
                    )
                    if not take(Block(first, codes), triggers):
                        return
                    last_heard = time.monotonic()
            raise AcquisitionError(f"{device.name} timed out: no samples of both demodulators")
        finally:
            for node in nodes:
                node.unsubscribe()

    def _demodulators(self) -> list[Any]:
        return [resolve(self._device, Instrument).demods[index] for index in self._indices]


class _Aligner:
    """Pairs the two demodulators' samples by timestamp. A sample without its twin makes a gap.

    Args:
        ticks: The ticks of the lock-in's clock from one sample to the next.
        trigger_mask: The bit of a sample's `trigger` field that shows the trigger; 0 for none.
    """

    def __init__(self, ticks: int, trigger_mask: int) -> None:
        self._ticks = ticks
        self._trigger_mask = trigger_mask
        self._trigger_was_high = False
        self._first_stamp: int | None = None
        # For each channel, the samples that wait for their twins. A row holds x and y in volts, and
        # whether the trigger is high.
        self._stamps = [np.empty(0, np.int64)] * 2
        self._rows = [np.empty((0, 3))] * 2
        # For each channel, its latest timestamp in a list, which is empty at first.
        self._last_stamp: list[list[int]] = [[], []]

    def add(self, channel: int, data: dict[str, Any]) -> None:
        """Take in what one poll gave for one demodulator."""
        stamps = np.asarray(data["timestamp"], np.int64)
        trigger = np.zeros(len(stamps))
        if self._trigger_mask:
            trigger = np.asarray(data["trigger"]) & self._trigger_mask
        rows = np.stack([data["x"], data["y"], trigger != 0], axis=1)

        previous = self._last_stamp[channel]
        steps = np.diff(np.concatenate([np.array(previous, np.int64), stamps]))
        if np.any((steps <= 0) | (steps % self._ticks != 0)):
            raise AcquisitionError("the timestamps do not follow the demodulators' rate")
        reports_loss = np.any(data.get("time", {}).get("dataloss", False))
        if reports_loss and previous and np.all(steps == self._ticks):
            raise AcquisitionError("the lock-in reports lost data, but not how much")
        self._last_stamp[channel] = stamps[-1:].tolist() or previous

        is_valid = np.isfinite(rows).all(axis=1)
        self._stamps[channel] = np.concatenate([self._stamps[channel], stamps[is_valid]])
        self._rows[channel] = np.concatenate([self._rows[channel], rows[is_valid]])

    def take(self) -> Iterator[tuple[int, NDArray[np.float64], Indices]]:
        """Hand out the paired samples, in stretches without a gap.

        Yields:
            The index of a stretch's first sample, its `(n, 2 channels, 2 quadratures)` volts, and
            the indices of the samples at which the trigger rose.
        """
        stamps, *positions = np.intersect1d(
            self._stamps[0], self._stamps[1], assume_unique=True, return_indices=True
        )
        if not len(stamps):
            return
        paired = np.stack([self._rows[channel][positions[channel]] for channel in (0, 1)], axis=1)
        for channel in (0, 1):
            later = slice(positions[channel][-1] + 1, None)
            self._stamps[channel] = self._stamps[channel][later]
            self._rows[channel] = self._rows[channel][later]

        if self._first_stamp is None:
            self._first_stamp = stamps[0]
        indices = (stamps - self._first_stamp) // self._ticks
        gaps = np.flatnonzero(np.diff(indices) > 1) + 1
        for stretch, rows in zip(np.split(indices, gaps), np.split(paired, gaps), strict=True):
            is_high = np.r_[self._trigger_was_high, rows[:, 0, 2] > 0]
            self._trigger_was_high = bool(is_high[-1])
            rises = is_high[1:] & ~is_high[:-1]
            yield int(stretch[0]), rows[..., :2], stretch[rises]
