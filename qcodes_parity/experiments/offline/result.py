"""The result of a replay."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity._analysis.assessing import Assessment
from qcodes_parity._analysis.expected_flips import ShotLayout
from qcodes_parity._analysis.flip_report import (
    Evidence,
    FlipReport,
    FlipSource,
    ending_of,
    surest_tracker,
    with_time_series,
)
from qcodes_parity._analysis.flips import Flips
from qcodes_parity._analysis.rates.report import RateReport
from qcodes_parity._analysis.tables import bursts_frame, flips_frame, with_tracking
from qcodes_parity._analysis.timeline import Time, Window
from qcodes_parity._analysis.validity import LeftOut
from qcodes_parity._figures.panels import Panel
from qcodes_parity._model.conditions import setting_cells
from qcodes_parity._numeric.arrays import Indices
from qcodes_parity._signal.verdicts import ALARM_DTYPE
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Check, Result, Summary
from qcodes_parity.storage.run_shots import against_readouts
from qcodes_parity.trackers.events import Events, Masks

if TYPE_CHECKING:
    import pandas
    import xarray


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Result):
    """What trackers found in saved samples. The mappings are keyed by tracker.

    Attributes:
        samples: How many samples of `dt` were spanned.
        calibration: The calibration that was used.
        origin: Where that came from: "given", "run", "fitted" or "normalised".
        layout: How a record from another tool was read.
        events: A stream's events; empty if `on_events` took them.
        counts: How many events there were in a stream.
        final_encodings: A stream's last estimate.
        shot_encodings: Each shot's last estimate, if the samples are shots.
        lasting: A stream's lasting flips, as arrays; `flips` gives them as a table.
        gaps: A row for each gap, with its first sample and the first sample after it.
        source: The name of the file that was replayed.
        shot_layout: The shots' length and prepared state, for a run that is made of shots.
        readouts: The final readouts of such a run, if it has any.
        evidence: What the signal itself says of the rates, and of the time that was not valid.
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
    lasting: Mapping[str, tuple[FlipSource, Flips]] = field(default_factory=dict)
    gaps: Indices = field(default_factory=lambda: np.empty((0, 2), np.int64))
    source: str | None = None
    shot_layout: ShotLayout | None = None
    readouts: Masks = field(default_factory=lambda: np.empty(0, np.uint8))
    evidence: Evidence | None = None

    def flips(
        self, tracker: str | None = None, *, start: Time = None, stop: Time = None
    ) -> "pandas.DataFrame":
        """A stream's flips that lasted, with the arguments of `Run.flips`.

        Returns:
            A row for each flip: `time` in seconds, `qubit`, `confidence`, `sample` and `encoding`.

        Raises:
            ValueError: If there is no such tracker, or the record held shots.
        """
        _, flips, _ = self._flips_in_window(tracker, start, stop)
        return flips_frame(flips, self.calibration.dt, self._evidence.left_out)

    def bursts(self, tracker: str | None = None) -> "pandas.DataFrame":
        """Where several qubits at once flip far more often than usual, as in `Run.bursts`.

        Returns:
            A row for each burst: `time` and `duration` in seconds, the number of `flips`, and the
            `qubits` that took part.
        """
        return bursts_frame(self.flip_report(tracker).bursts, self.calibration.dt)

    def flip_report(
        self, tracker: str | None = None, *, start: Time = None, stop: Time = None
    ) -> FlipReport:
        """The statistics of a stream's flips, with the arguments of `Run.flip_report`.

        Returns:
            Rates, T1, dwell times and bursts, beside what the calibration expects.
        """
        source, flips, window = self._flips_in_window(tracker, start, stop)
        return FlipReport(source, lambda: [flips], window, self._evidence)

    def to_xarray(self) -> "xarray.Dataset":
        """The summary, with a stream's flips and events, or each shot's `shot_encoding`."""
        flips = {name: own for name, (_, own) in self.lasting.items()}
        dataset = with_tracking(super().to_xarray(), flips, self.events, self.calibration.dt)
        if self.lasting and self.samples:
            dataset = with_time_series(dataset, self.flip_report())
        if self.shot_encodings:
            dataset["shot_encoding"] = (("tracker", "shot"), list(self.shot_encodings.values()))
        return dataset

    def summary(self) -> Summary:
        values: dict[str, Cell] = {}
        checks = list(self.checks)
        panels = list(self.panels)
        report = None
        if self.lasting and self.samples:
            report = self.flip_report()
            values |= report.values()
            checks += [check for check in report.checks() if not check.passed]
            panels += report.panels()
        elif self.evidence and self.evidence.rows and self.samples:  # a record of shots
            calibration, _, left_out, _, shots = self.evidence
            window = Window(0, self.samples, calibration.dt)
            rates = RateReport(self.evidence.rows(window), window, calibration, left_out, shots)
            values |= rates.values()
            checks += [check for check in rates.checks() if not check.passed]
        values |= self._own_values()

        if not self.samples:
            checks.append(Check("has_samples", False, "there was no sample to track"))
        if self.origin == "fitted":
            detail = "none was given, so one was fitted from the record, trusting its initial state"
            checks.append(Check("calibration", False, detail, required=False))
            checks += [check for check in self.calibration.checks if not check.passed]

        about: dict[str, Cell] = {"source": self.source, "station": self.calibration.station}
        about |= setting_cells(self.calibration.settings, self.calibration.bias_units)
        return Summary("Replay", values, checks, panels, self._tracker_table(report), about=about)

    @property
    def _evidence(self) -> Evidence:
        """`evidence`, or for a result that was put together by hand, what its other fields say."""
        if self.evidence:
            return self.evidence
        left_out = LeftOut(self.gaps, Assessment.empty().faults, self.samples)
        return Evidence(
            self.calibration, None, left_out, np.empty(0, ALARM_DTYPE), self.shot_layout
        )

    def _own_values(self) -> dict[str, Cell]:
        """The summary's values that do not come from the flip report."""
        values: dict[str, Cell] = {"samples": self.samples}
        for name, (source, _) in self.lasting.items():
            values[f"flips: {name}"] = source.count
        for finals in self.shot_encodings.values():
            values["shots"] = len(finals)
        if self.layout:
            values["read_as"] = self.layout
        values["calibration"] = self.origin
        calibrated = self.calibration.summary().values
        values |= {key: calibrated[key] for key in ("dt", "tau12", "tau23")}
        values |= {key: cell for key, cell in calibrated.items() if key.startswith("mu")}
        return values

    def _tracker_table(self, report: FlipReport | None) -> dict[str, dict[str, Cell]]:
        """A row for each tracker. Of shots without readouts, it counts the last estimates."""
        table: dict[str, dict[str, Cell]] = {}
        for name, count in self.counts.items():
            final = self.final_encodings[name]
            table[name] = {"final_encoding": final.name}
            if report and name in self.lasting:
                table[name] = ending_of(report, self.lasting[name][0], final)
            table[name]["events"] = count
        for name, finals in self.shot_encodings.items():
            if len(self.readouts):
                table[name] |= against_readouts(finals, self.readouts)
            else:
                table[name] = {
                    encoding.name: int(np.count_nonzero(finals == encoding))
                    for encoding in Encoding
                }
        return table

    def _flips_in_window(
        self, tracker: str | None, start: Time, stop: Time
    ) -> tuple[FlipSource, Flips, Window]:
        if not self.lasting:
            raise ValueError("flips are listed for a stream; for shots, see `shot_encodings`")
        kinds = {name: source.kind for name, (source, _) in self.lasting.items()}
        source, flips = self.lasting[surest_tracker(kinds, tracker)]
        window = Window.between(start, stop, self.calibration.dt, self.samples)
        first_row, end_row = np.searchsorted(flips["sample"], [window.start, window.stop])
        flips = flips[first_row:end_row]
        return replace(source, count=len(flips)), flips, window
