"""The result of a replay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Check, Panel, Result, Summary
from qcodes_parity.trackers.events import Events, Masks


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """What trackers found in saved samples. The mappings are keyed by tracker.

    Attributes:
        calibration: The one that was used; `origin` is "given", "run", "fitted" or "normalised".
        events: Of a stream; empty if `on_events` took them.
        counts: How many events there were in a stream.
        final_encodings: A stream's last estimate.
        shot_encodings: Each shot's last estimate, for a record of shots.
    """

    samples: int
    calibration: Calibration
    origin: str = "given"
    layout: str | None = None
    events: Mapping[str, Events] = field(default_factory=dict)
    counts: Mapping[str, int] = field(default_factory=dict)
    final_encodings: Mapping[str, Encoding] = field(default_factory=dict)
    shot_encodings: Mapping[str, Masks] = field(default_factory=dict)
    checks: Sequence[Check] = ()
    panels: Sequence[Panel] = ()

    def summary(self) -> Summary:
        values: dict[str, Cell] = {"samples": self.samples}
        table: dict[str, dict[str, Cell]] = {
            name: {"final_encoding": self.final_encodings[name].name, "events": count}
            for name, count in self.counts.items()
        }
        for name, finals in self.shot_encodings.items():
            values["shots"] = len(finals)
            table[name] = {e.name: int(np.count_nonzero(finals == e)) for e in Encoding}
        values |= {"read_as": self.layout} if self.layout else {}
        known = self.calibration.summary().values
        values |= {"calibration": self.origin}
        values |= {key: known[key] for key in ("dt", "tau12", "tau23", "mu1", "mu2", "mu3")}
        checks = list(self.checks)
        if not self.samples:
            checks.append(Check("has_samples", False, "there was no sample to track"))
        if self.origin == "fitted":
            detail = "none was given, so one was fitted from the record, trusting its initial state"
            checks.append(Check("calibration", False, detail, required=False))
            checks += [check for check in self.calibration.checks if not check.passed]
        return Summary("Replay", values, checks, self.panels, table)
