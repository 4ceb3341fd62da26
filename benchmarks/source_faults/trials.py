"""What is tried at which call, and the count of the outcomes."""

import random
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

FAULTS = ("error", "dead", "late", "interrupt", "two interrupts", "dropped", "moved")
ROUTINES = ("spectroscopy", "flux_maps", "match_chi", "tune_pumps", "calibrate_signals")
# A routine outlives a dropped link, and perhaps a move. An error ends it this many calls later,
# which leaves time to reconnect and has the clean-up meet the links that are still down.
CALLS_TO_GO_ON = 15
# A routine outlives a few other faults too, such as a late answer to a command that has none.
CALLS_TO_CLEAN_UP = 500


@dataclass
class Work:
    """One thing to inject faults into: a routine, a run or an experiment.

    Attributes:
        prepare: Takes a file's path, and gives what to do and how to read its data afterwards.
        controls: The simulated chip's settings from which the work starts.
        calls: The numbers of the instrument calls at which faults are to be tried.
    """

    name: str
    prepare: Callable[[Path], tuple[Callable[[], object], Callable[[], None]]]
    controls: Any
    calls: list[int] = field(default_factory=list)
    total_calls: int = 0


class Trial(NamedTuple):
    """One of the `FAULTS`, what happens at which call, and whether the pumps start switched on."""

    kind: str
    faults: dict[int, str]
    pumps_on: bool


class Tally:
    """Counts the trials of each fault, and prints each broken promise at once."""

    def __init__(self) -> None:
        self.tried = Counter[str]()
        self.kept = Counter[str]()
        self._output = sys.stdout  # what is printed during a trial is thrown away

    def add(self, work: Any, trial: Any, broken: list[str]) -> None:
        """`work` has a `name` and `trial` a `kind`, in the controllers' sweep too."""
        self.tried[trial.kind] += 1
        self.kept[trial.kind] += not broken
        if broken:
            print(f"{work.name}, {trial}: {'; '.join(broken)}", file=self._output, flush=True)
        if self.tried.total() % 500 == 0:
            print(
                f"so far {self.kept.total()} of {self.tried.total()}", file=self._output, flush=True
            )


def trial_at(work: Work, call: int, kind: str, chance: random.Random) -> Trial:
    """Half the time, the second of two interrupts comes later, in the midst of the clean-up."""
    faults = {call: kind}
    if kind == "two interrupts" and chance.random() < 0.5:
        faults = {call: "interrupt", call + chance.randint(1, 25): "interrupt"}
    if work.name in ROUTINES:
        later = CALLS_TO_GO_ON if kind in ("dropped", "moved") else CALLS_TO_CLEAN_UP
        faults[call + later] = "error"
    return Trial(kind, faults, pumps_on=chance.random() < 0.5)
