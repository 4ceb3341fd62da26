"""A record whose signals, or whose quadratures, each have a file of their own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcodes_parity._util.units import unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.columns import Column, Columns
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.roles import Candidates


def side_by_side(tables: Sequence[Columns], names: Sequence[str]) -> Columns:
    """Files with one signal each as one table: their signals in order, and then the first clock."""
    signals: list[Column] = []
    clocks: list[Column] = []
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
    if len({(table.shape, table.is_shots) for table in tables}) > 1:
        shapes = [table.shape[not table.is_shots :] for table in tables]
        raise FileFormatError(f"the files hold different numbers of samples: {shapes}")
    steps = [table.step for table in tables if table.step]
    if not all(step.allows(steps[0].seconds) for step in steps):
        raise FileFormatError(f"the files give different time steps: {[s.seconds for s in steps]}")
    for clock in clocks[1:]:
        _require_same_times(clocks[0], clock)
    if clocks:
        signals = [replace(column, clock=len(signals)) for column in signals]
        signals.append(replace(clocks[0], is_coordinate=True))
    return replace(tables[0], columns=signals, order="given", step=steps[0] if steps else None)


def _label_in_file(label: Label, file: str, number: int, parts: int) -> Label:
    """The file's name is the column's long name, since "I.csv" and "Q.csv" are one signal."""
    text = f"{label.text} of {file}" if label.text else file
    if parts == 2:
        return replace(label, text=text, place=str(number))
    return replace(
        label, text=text, long_words=Label.parse(file.rpartition(".")[0]).words, place=""
    )


def _require_same_times(first: Column, second: Column) -> None:
    """Comparing the ends will do, since the steps between them are checked later."""
    factors = [unit_factor(column.label.unit, "s") for column in (first, second)]
    ends = []
    for column, factor in zip((first, second), factors, strict=True):
        spans = [(slice(0, 1), at) for at in (slice(0, 1), slice(column.grid.samples - 1, None))]
        times = np.array([column.grid.read(span)[0, 0, column.index].real for span in spans], float)
        ends.append(times * float(factor if factor and all(factors) else 1))
    step = abs(ends[0][1] - ends[0][0]) / max(first.grid.samples - 1, 1)
    if abs(ends[0] - ends[1]).max() > max(step / 2, 1e-6 * abs(ends[0]).max()):
        raise FileFormatError(
            f"the files' times differ, so they are not of one record: they run from "
            f"{ends[0][0]:.10g} to {ends[0][1]:.10g}, and from {ends[1][0]:.10g} to "
            f"{ends[1][1]:.10g}"
        )
