"""LabVIEW's measurement files (.lvm): a table whose header may be repeated for each segment.

A segment's header gives its start (X0 and Time), its step (Delta_X) and its units. Its last line
names the columns, of which those called X_Value hold the times.
"""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import COLUMN, Contents
from qcodes_parity.storage.foreign.formats.table import TextTable, as_array, spooled
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.text import Chunk, cells_of, chunks_of, is_blank, is_comment

_DELIMITER = re.compile(r"[\t;,|]| +")
_ROW_OF_NUMBERS = re.compile(r"[\t;,]?[+-]?\d[\d.,eE+-]*([\t;,]|$)")
# How the first line of a segment's header may begin.
_SEGMENT_OPENERS = ("Channels", "Notes", "Test_", "UUT_")
# Segments follow on without a pause if each starts within this share of its length of where the
# last one ended. Delta_X may be rounded to three digits.
_PAUSE_TOLERANCE = 0.005
_SECONDS_IN_A_DAY = 86_400


@dataclass
class _Segment:
    """The cells of a segment's header, by their rows' names, and the number of rows under it."""

    header: dict[str, list[str]] = field(default_factory=dict)
    rows: int = 0

    def numbers(self, name: str) -> list[float]:
        """Each channel's value in the row of that name; none if the row is not numbers."""
        with contextlib.suppress(ValueError):
            return [float(cell.replace(",", ".")) for cell in self.header.get(name, [])]
        return []

    def time_of_day(self) -> float:
        """The seconds from midnight to the segment's start; NaN if the header does not say."""
        with contextlib.suppress(ValueError, KeyError, IndexError):
            hours, minutes, seconds = self.header["Time"][0].replace(",", ".").split(":")
            return 3600 * float(hours) + 60 * float(minutes) + float(seconds)
        return np.nan


def is_first_line(line: str) -> bool:
    return line.lstrip('" ').startswith("LabVIEW Measurement")


def read_lvm(path: Path, decimal: str | None) -> Contents:
    """The file's table: one stream if its segments follow on without a pause, or else shots."""
    segments: list[_Segment] = []
    table = TextTable(path, lambda: _without_headers(path, segments), decimal, least_columns=1)
    rows = spooled(table)
    first = segments[0]
    steps = [step for segment in segments for step in segment.numbers("Delta_X")]
    is_against_time = first.header.get("X_Dimension", ["Time"])[:1] == ["Time"]
    has_step = any(step != 1.0 for step in steps)  # 1 is LabVIEW's default for "unknown"
    is_timed = is_against_time and has_step
    labels = _with_units(table.labels, first, is_timed)
    settings = {"dt": [f"{step!r} s" for step in dict.fromkeys(steps)]} if is_timed else {}
    if len(segments) == 1 or not is_timed:
        return Contents({"": as_array(rows, labels)}, settings)
    # The headers give each segment's start and step more exactly than the X values do.
    signals = [k for k, label in enumerate(labels) if label.text != "X_Value"]
    shots = len(segments) if _has_pauses(segments, steps[0]) else 1
    lengths = sorted({segment.rows for segment in segments})
    if shots > 1 and (len(lengths) > 1 or lengths[0] * shots != rows.count):
        raise FileFormatError(
            f"{path} has pauses between its segments, so they are shots; but their lengths are "
            f"uneven, from {lengths[0]} to {lengths[-1]} samples"
        )
    return Contents({"": as_array(rows, labels, shots).isel({COLUMN: signals})}, settings)


def _without_headers(path: Path, segments: list[_Segment]) -> Iterator[Chunk]:
    """The file with every line of a header blanked, but for the first names of the columns.

    The headers' contents are put into `segments`.
    """
    segments[:] = [_Segment()]
    is_in_header = True
    for number, lines in chunks_of(path):
        for n, line in enumerate(lines):
            start = line.lstrip('" ')
            if not is_in_header and start.startswith(_SEGMENT_OPENERS):
                segments.append(_Segment())
                is_in_header = True
            if is_in_header and _ROW_OF_NUMBERS.match(start):  # the columns need not be named
                is_in_header = False
            if not is_in_header:
                segments[-1].rows += not (is_blank(line) or is_comment(line))
                continue
            is_in_header = not start.startswith("X_Value")
            if is_in_header or len(segments) > 1:
                lines[n] = ""
            if delimiter := _DELIMITER.search(start):
                cells = cells_of(line, delimiter[0][0]) or [""]
                segments[-1].header[cells[0]] = [cell for cell in cells[1:] if cell]
        yield number, lines


def _with_units(labels: list[Label], segment: _Segment, is_timed: bool) -> list[Label]:
    """The columns' labels, with the units that the segment's header gives them."""
    units = segment.header.get("Y_Unit_Label", [])
    signals = [label for label in labels if label.text != "X_Value"]
    each_unit = iter(units if len(units) == len(signals) else [])
    is_swept = segment.header.get("X_Dimension", [])[:1] == ["Frequency"]
    x_unit = "Hz" if is_swept else ""
    if is_timed:
        x_unit = "s"
    return [
        Label.parse(label.text, x_unit if label.text == "X_Value" else next(each_unit, label.unit))
        for label in labels
    ]


def _has_pauses(segments: list[_Segment], step: float) -> bool:
    """Whether any segment starts at another time than that at which the last one ended."""
    # X0 holds each segment's start if times are relative. If they are absolute, it is always 0.
    starts = [next(iter(segment.numbers("X0")), 0.0) for segment in segments]
    if len(set(starts)) == 1:
        starts = [segment.time_of_day() for segment in segments]
    for segment, (start, next_start) in zip(segments, pairwise(starts), strict=False):
        length = segment.rows * step
        elapsed = (next_start - start) % _SECONDS_IN_A_DAY  # midnight may lie between them
        if not abs(elapsed - length) <= step / 2 + _PAUSE_TOLERANCE * length:
            return True
    return False
