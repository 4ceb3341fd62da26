"""The thread that takes blocks from the digitizer, and the bounded queue that it fills."""

import contextlib
import queue
import threading
from functools import partial
from typing import TYPE_CHECKING

from qcodes_parity._model.codes import Block, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.trackers.events import Masks

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

POLL = 0.05
_STOP_TIMEOUT = 30.0
_BATCH_SECONDS = 0.5
_LARGE_BLOCK = 1 << 16  # samples
_PRESSING_FILL = 0.25
_AHEAD = 10  # blocks, or two takes; more from a digitizer that can wait would gain nothing


def default_block(front_end: FrontEnd) -> int:
    """Enough samples to make Python's share small, in at most 50 ms and 8 MB."""
    wanted = min((1 << 17) * front_end.decimation, 1 << 20, front_end.sample_rate * 0.05)
    return max(int(wanted), 1)


class Acquisition:
    """Streams `total` samples, or endlessly.

    When the queue is full, a digitizer that can wait does. From one that cannot, the block is
    dropped, which shows as a gap of known length rather than as an overflow. Blocks that pile up
    are taken together, up to `at_once` samples.
    """

    def __init__(
        self,
        readout: "ParityReadout",
        prepare: int,
        block: int,
        capacity: int,
        total: int | None,
        at_once: int = 0,
    ) -> None:
        self._stream = partial(readout.stream, block, self._deliver, prepare)
        self._digitizer = readout.homodyne.digitizer
        self._total = total
        if not self._digitizer.real_time:
            two_takes = 2 * at_once // block if block >= _LARGE_BLOCK else 0
            capacity = min(capacity, max(_AHEAD, two_takes))
        self._queue: queue.Queue[Block] = queue.Queue(capacity)
        self._stopping = threading.Event()
        self._ended = threading.Event()
        self._held: list[Block] = []
        self._most_at_once = at_once
        self.delivered = 0
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="parity acquisition", daemon=True)

    @property
    def fill(self) -> float:
        return self._queue.qsize() / self._queue.maxsize

    @property
    def finished(self) -> bool:
        """Whether every block has been taken. Raises the digitizer's error, if it had one."""
        if not (self._ended.is_set() and self._queue.empty()) or self._held:
            return False
        if self._error:
            raise self._error
        return True

    def start(self) -> None:
        self._thread.start()

    def take(self, wait: bool = True) -> list[Block]:
        """The next block, with a few that have piled up behind it and follow on from it.

        Small blocks were chosen to be told of events block by block, so they come singly unless
        samples may soon be lost.
        """
        blocks = self._held
        self._held = []
        with contextlib.suppress(queue.Empty):
            blocks = blocks or [self._queue.get(wait and not self._ended.is_set(), POLL)]
            size = max(len(blocks[0].codes), 1)
            is_pressing = self._digitizer.real_time and self.fill > _PRESSING_FILL
            most = self._most_at_once // size if size >= _LARGE_BLOCK or is_pressing else 1
            while len(blocks) < most:
                block = self._queue.get_nowait()
                if block.start != blocks[-1].start + len(blocks[-1].codes):
                    self._held = [block]
                    break
                blocks.append(block)
        return blocks

    def stop(self) -> None:
        self._stopping.set()

    def join(self) -> None:
        self.stop()
        if self._thread.is_alive():
            self._thread.join(_STOP_TIMEOUT)
        if self._thread.is_alive():
            raise AcquisitionError(f"{self._digitizer.name} did not stop; it may need a restart")

    def _run(self) -> None:
        try:
            self._stream()
            if not self._stopping.is_set():
                raise AcquisitionError(f"{self._digitizer.name} ended its stream early")
        except BaseException as error:
            self._error = error
        finally:
            self._ended.set()

    def _deliver(self, block: Block) -> bool:
        self.delivered = block.start + len(block.codes)
        last = self._total is not None and block.start + len(block.codes) >= self._total
        if last:
            assert self._total is not None
            start = min(block.start, self._total)
            block = Block(start, block.codes[: self._total - start])
        return self._queue_up(block, last, may_wait=last or not self._digitizer.real_time)

    def _queue_up(self, block: Block, last: bool, may_wait: bool) -> bool:
        while not self._stopping.is_set():
            with contextlib.suppress(queue.Full):
                self._queue.put(block, may_wait, POLL)
                break
            if not may_wait:
                break
        if last:
            self.stop()
        return not self._stopping.is_set()


class ShotBlock(Block):
    """Whole records, end to end, with the final readout of each if there is one."""

    readouts: Masks


class ShotAcquisition(Acquisition):
    """Plays one shot over and over, until its records add up to `total` samples, or endlessly."""

    def __init__(
        self, readout: "ParityReadout", shot: Shot, block: int, capacity: int, total: int | None
    ) -> None:
        super().__init__(readout, shot.prepare, block, capacity, total)
        samples = readout.homodyne.front_end().samples_in(shot.duration)
        in_time = _BATCH_SECONDS / (shot.duration + readout.sequencer.reset_time.get())
        batch = max(int(min(block / samples, in_time)), 1)
        shots = total and total // samples
        self._stream = partial(readout.stream_shots, shot, batch, shots, self._deliver_shots)

    def _deliver_shots(self, codes: Codes, readouts: Masks) -> bool:
        block = ShotBlock(self.delivered, codes.reshape(-1, *codes.shape[2:]))
        block.readouts = readouts
        self.delivered += len(block.codes)
        return self._queue_up(block, last=self.delivered == self._total, may_wait=True)
