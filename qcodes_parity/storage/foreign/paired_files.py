"""A record whose signals, or whose quadratures, each have a file of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.columns import Column, Columns
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.roles import Candidates

# Times are often written with about seven digits, so two files may differ by this share of them.
_ROUNDING_OF_TIMES = 1e-6


def side_by_side(tables: Sequence[Columns], names: Sequence[str]) -> Columns:
    """Join files that hold one signal each: their signals in order, and then the first clock.

    Without a clock, a column that numbers the shots comes last instead.
    """
    signals: list[Column] = []
    clocks: list[Column] = []
    shot_counters: list[Column] = []
    for number, (table, name) in enumerate(zip(tables, names, strict=True), 1):
        candidates = Candidates(table)
        own = candidates.signals(None)
        if len(own) != 1:
            raise FileFormatError(
                f"each file that --with pairs must hold one signal, or its I and Q, but {name} has "
                f"{', '.join(map(candidates.name, range(len(table.columns))))}"
            )
        for k in own[0].columns:
            label = _label_in_file(table.labels[k], name, number, len(own[0].columns))
            signals.append(replace(table.columns[k], label=label, clock=None))
        clocks += [table.columns[k] for k in candidates.clocks(own)[:1]]
        counter = candidates.shot_counter()
        if counter is not None:
            shot_counters.append(table.columns[counter])
    _require_same_shape(tables)
    steps = [table.step for table in tables if table.step]
    if not all(step.allows(steps[0].seconds) for step in steps):
        seconds = [step.seconds for step in steps]
        raise FileFormatError(f"the files give different time steps: {seconds}")
    for clock in clocks[1:]:
        _require_same_times(clocks[0], clock)
    if clocks:
        signals = [replace(column, clock=len(signals)) for column in signals]
        signals.append(replace(clocks[0], is_coordinate=True))
    elif shot_counters:
        signals.append(replace(shot_counters[0], is_coordinate=True))
    return replace(tables[0], columns=signals, order="given", step=steps[0] if steps else None)


def _label_in_file(label: Label, file: str, number: int, parts: int) -> Label:
    """The label of a column of the file with this `number`, whose signal has so many `parts`."""
    text = f"{label.text} of {file}" if label.text else file
    if parts == 2:  # a place of their own keeps this file's I and Q together
        return replace(label, text=text, place=str(number))
    # The file's name becomes the long name, so that "I.csv" and "Q.csv" are seen to be one signal.
    without_suffix = file.rpartition(".")[0]
    return replace(label, text=text, long_words=Label.parse(without_suffix).words, place="")


def _require_same_shape(tables: Sequence[Columns]) -> None:
    shapes = [table.shape if table.is_shots else table.shape[1:] for table in tables]
    if len(set(shapes)) > 1:
        raise FileFormatError(f"the files hold different numbers of samples: {shapes}")


def _require_same_times(clock: Column, other: Column) -> None:
    """Compare the ends of two clocks. That will do, since the steps between are checked later."""
    ends = _first_and_last(clock)
    other_ends = _first_and_last(other)
    factor = unit_factor(clock.label.unit, "s")
    other_factor = unit_factor(other.label.unit, "s")
    if factor and other_factor:
        ends = ends * float(factor)
        other_ends = other_ends * float(other_factor)
    step = abs(ends[1] - ends[0]) / max(clock.grid.samples - 1, 1)
    if abs(ends - other_ends).max() > max(step / 2, _ROUNDING_OF_TIMES * abs(ends).max()):
        raise FileFormatError(
            f"the files' times differ, so they are not of one record: they run from "
            f"{ends[0]:.10g} to {ends[1]:.10g}, and from {other_ends[0]:.10g} to "
            f"{other_ends[1]:.10g}"
        )


def _first_and_last(clock: Column) -> Floats:
    """The times at both ends of the stream, or of the first shot."""
    times = []
    for sample in (0, clock.grid.samples - 1):
        piece = clock.grid.read((slice(0, 1), slice(sample, sample + 1)))
        times.append(piece[0, 0, clock.index].real)
    return np.array(times, float)
