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

_TOP = 2**23 - 1
_POLL = 0.02


class ZurichDigitizer(Digitizer):
    """Gives 24-bit codes. Polling drains the whole session, so share it with nothing.

    Without `trigger_bit` it only streams, from the qubits at rest whatever a sequencer prepares.

    Args:
        name: The instrument's name.
        device: The `zhinst.qcodes` instrument, or its name. Set it up and enable both streams.
        full_scale: The volts that become the highest code; more counts as clipping.
        demodulators: The indices, from 0, of those that carry signals 12 and 23.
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
        self._step = positive("full_scale", parse_quantity(full_scale, "V")) / _TOP
        self._timeout = positive("timeout", parse_quantity(timeout, "s"))
        self._mask = 0 if trigger_bit is None else 1 << whole("trigger_bit", trigger_bit, minimum=0)
        close_namesake(name, ZurichDigitizer)
        super().__init__(name, **kwargs)
        self._device = device

    def get_sample_rate(self) -> float:
        rates = {float(demodulator.rate()) for demodulator in self._demodulators()}
        if len(rates) > 1:
            raise ValueError(f"both demodulators need one rate, not {sorted(rates)}")
        return rates.pop()

    def code_format(self) -> CodeFormat:
        return CodeFormat(-_TOP, _TOP, self._step)

    @property
    def modes(self) -> frozenset[str]:
        return frozenset(("stream", "records") if self._mask else ("stream",))

    def stream(self, block_samples: int, deliver: Deliver, start: Start | None = None) -> None:
        origin = None if self._mask and start else 0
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
        if not self._mask:
            raise ValueError(f"the digitizer {self.name} takes no records without a `trigger_bit`")
        codes = np.empty((count, samples, 2, 2), np.int32)
        starts: list[int] = []
        done = end = 0
        deadline = time.monotonic() + self._timeout + 2 * time_for_triggers(self, count)

        def take(block: Block, triggers: Indices) -> bool:
            nonlocal done, end
            if starts and block.start != end:  # a trigger may have been among them
                raise AcquisitionError(f"{self.name} lost {block.start - end} samples")
            starts.extend(triggers[: count - len(starts)].tolist())
            end = block.start + len(block.codes)
            for record, first in enumerate(starts[done:], done):
                low = max(first, block.start)
                high = min(first + samples, end)
                codes[record, low - first : high - first] = block.codes[
                    low - block.start : high - block.start
                ]
                done += first + samples <= end
            if done < count and time.monotonic() > deadline:
                raise AcquisitionError(
                    f"{self.name} timed out after {len(starts)} of {count} triggers"
                )
            return done < count

        self._poll(max(samples, round(_POLL * self.get_sample_rate())), take, start)
        return codes

    def _poll(
        self, block_samples: int, take: Callable[[Block, Indices], bool], start: Start | None
    ) -> None:
        """Hand on each block, with the samples at which the trigger rose, until told to stop."""
        from zhinst.toolkit import PollFlags

        flags = PollFlags.DETECT_AND_THROW  # never FILL, which would invent the lost samples
        device: Any = resolve(self._device, Instrument)
        rate = self.get_sample_rate()
        nodes = [d.sample for d in self._demodulators()]
        if not all(demodulator.enable() for demodulator in self._demodulators()):
            raise AcquisitionError(f"enable demodulators {self._indices} of {device.name}")
        aligner = _Aligner(round(device.clockbase() / rate), self._mask)
        try:
            for node in nodes:
                node.subscribe()
            device.session.sync()
            if start:
                start()
            heard = time.monotonic()
            while time.monotonic() < heard + self._timeout:
                try:
                    polled = device.session.poll(block_samples / rate, flags=flags)
                except EOFError:
                    continue  # the next timestamps will say how much was lost
                for channel, node in enumerate(nodes):
                    if node in polled:
                        aligner.add(channel, polled[node])
                for first, volts, triggers in aligner.take():
                    codes = np.rint(volts / self._step).clip(-_TOP, _TOP).astype(np.int32)
                    if not take(Block(first, codes), triggers):
                        return
                    heard = time.monotonic()
            raise AcquisitionError(f"{device.name} timed out: no samples of both demodulators")
        finally:
            for node in nodes:
                node.unsubscribe()

    def _demodulators(self) -> list[Any]:
        return [resolve(self._device, Instrument).demods[index] for index in self._indices]


class _Aligner:
    """Pairs the two demodulators' samples by timestamp; a sample without its twin is a gap."""

    def __init__(self, ticks: int, trigger_mask: int) -> None:
        self._ticks = ticks
        self._mask = trigger_mask
        self._was_high = False
        self._origin: int | None = None
        self._stamps = [np.empty(0, np.int64)] * 2
        self._volts = [np.empty((0, 3))] * 2  # x, y, and whether the trigger is high
        self._last: list[list[int]] = [[], []]

    def add(self, channel: int, data: dict[str, Any]) -> None:
        stamps = np.asarray(data["timestamp"], np.int64)
        high = np.asarray(data["trigger"]) & self._mask if self._mask else np.zeros(len(stamps))
        volts = np.stack([data["x"], data["y"], high != 0], axis=1)
        steps = np.diff(np.concatenate([np.array(self._last[channel], np.int64), stamps]))
        if np.any((steps <= 0) | (steps % self._ticks != 0)):
            raise AcquisitionError("the timestamps do not follow the demodulators' rate")
        flagged = np.any(data.get("time", {}).get("dataloss", False))
        if flagged and self._last[channel] and np.all(steps == self._ticks):
            raise AcquisitionError("the lock-in reports lost data, but not how much")
        self._last[channel] = stamps[-1:].tolist() or self._last[channel]
        valid = np.isfinite(volts).all(axis=1)
        self._stamps[channel] = np.concatenate([self._stamps[channel], stamps[valid]])
        self._volts[channel] = np.concatenate([self._volts[channel], volts[valid]])

    def take(self) -> Iterator[tuple[int, NDArray[np.float64], Indices]]:
        stamps, *rows = np.intersect1d(self._stamps[0], self._stamps[1], True, return_indices=True)
        if not len(stamps):
            return
        volts = np.stack([self._volts[k][rows[k]] for k in (0, 1)], axis=1)
        for k in (0, 1):
            rest = slice(rows[k][-1] + 1, None)
            self._stamps[k], self._volts[k] = self._stamps[k][rest], self._volts[k][rest]
        self._origin = stamps[0] if self._origin is None else self._origin
        indices = (stamps - self._origin) // self._ticks
        cuts = np.flatnonzero(np.diff(indices) > 1) + 1
        for run, values in zip(np.split(indices, cuts), np.split(volts, cuts), strict=True):
            high = np.r_[self._was_high, values[:, 0, 2] > 0]
            self._was_high = bool(high[-1])
            yield int(run[0]), values[..., :2], run[high[1:] & ~high[:-1]]
