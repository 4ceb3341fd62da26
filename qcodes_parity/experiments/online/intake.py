"""A run's blocks of codes, on their way through the checks and the pipeline."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

from qcodes_parity._model.codes import Block, CodeFormat, Codes
from qcodes_parity._signal.normalising import StreamNormaliser
from qcodes_parity.drivers.code_checks import check_codes, none_clipped, refuse_clipping
from qcodes_parity.experiments.pipeline import Pipeline, TrackedBlock
from qcodes_parity.experiments.relay import THREADS, Turns


class Taken(NamedTuple):
    """The blocks that were sound, with what was found in them; and the fault of the next."""

    blocks: list[Block]
    tracked: TrackedBlock | None
    fault: Exception | None


class Intake:
    def __init__(self, form: CodeFormat, normaliser: StreamNormaliser, pipeline: Pipeline) -> None:
        self.under_way: deque[Future[Taken]] = deque()
        self._form = form
        self._normaliser = normaliser
        self._pipeline = pipeline

    @property
    def has_room(self) -> bool:
        return len(self.under_way) <= THREADS

    def begin(self, blocks: list[Block]) -> None:
        """They follow on from each other, and are tracked as one to spread Python's share thin."""
        self.under_way.append(self._pipeline.relay.begin(lambda turns: self._take(blocks, turns)))

    def _take(self, blocks: list[Block], turns: Turns) -> Taken:
        sound, fault = _up_to_a_fault(blocks, partial(check_codes, self._form))
        if sound and not none_clipped(self._form, [block.codes for block in sound]):
            sound, clipping = _up_to_a_fault(sound, partial(refuse_clipping, self._form))
            fault = clipping or fault
        normalise = partial(self._normaliser.feed, *sound)
        return Taken(sound, self._pipeline.track(normalise, turns) if sound else None, fault)


def _up_to_a_fault(
    blocks: list[Block], check: Callable[[Codes], None]
) -> tuple[list[Block], Exception | None]:
    for count, block in enumerate(blocks):
        try:
            check(block.codes)
        except Exception as error:
            return blocks[:count], error
    return blocks, None
