"""Which column of a table is the clock, and which are the signals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.quadratures import Recipe, paired

Piece = list[NDArray[Any]]


def find_column(labels: list[Label], wanted: str) -> int:
    """By name, or counted from 1. "#2" can only be a count, and "CH2" also finds the name "2"."""
    if wanted.lstrip("#").isdigit() and 1 <= int(wanted.lstrip("#")) <= len(labels):
        return int(wanted.lstrip("#")) - 1
    for k, label in enumerate(labels):
        if wanted.lower() in (label.text.lower(), f"ch{label.text}"):
            return k
    alike = [k for k, label in enumerate(labels) if label.words == Label.parse(wanted).words]
    if len(alike) != 1:
        known = [label.text or str(k) for k, label in enumerate(labels, 1)]
        raise FileFormatError(unknown("column", wanted, known))
    return alike[0]


def chosen_signals(labels: list[Label], first: Piece, wanted: list[str]) -> list[int]:
    """Those of --columns. An oscilloscope's channels 1 and 2 need not be its first columns."""

    def are_signals(columns: list[int]) -> bool:
        return not any(labels[k].is_time or _rises(first[k]) for k in columns)

    chosen, texts = [find_column(labels, name) for name in wanted], [label.text for label in labels]
    is_counted = texts == [str(k) for k in range(len(labels))]  # as pandas does
    if wanted and set(wanted) <= set(texts) and not is_counted:
        named = [texts.index(name) for name in wanted]
        if named != chosen and are_signals(chosen):
            by_name, by_place = (",".join(mark + name for name in wanted) for mark in ("CH", "#"))
            raise FileFormatError(
                f"--columns {','.join(wanted)} is ambiguous, since the columns have such names "
                f"too; write {by_name} for those names, or {by_place} to count from 1"
            )
        chosen = named
    if not are_signals(chosen):
        raise FileFormatError(
            f"--columns {','.join(wanted)} takes a clock or a counter for a signal; the columns "
            f"are {_listed(labels)}, counted from 1"
        )
    return chosen


def find_clock(labels: list[Label], first: Piece, chosen: list[int]) -> int | None:
    free = [k for k in range(len(labels)) if k not in chosen]
    named = [k for k in free if labels[k].is_time]
    if not all(np.array_equal(first[k], first[named[0]]) for k in named):
        raise FileFormatError("it is ambiguous which column is the time; give --time-column")
    rising = [k for k in free if _rises(first[k])]
    return next(iter(named + [k for k in rising if not labels[k].is_index][-1:] + rising), None)


def find_signals(labels: list[Label], first: Piece, clock: int | None) -> list[int]:
    rest = _possible_signals(labels, first, clock)
    named = [k for k in rest if labels[k].channel in (("12",), ("23",))]
    rest = named if len(named) in (2, 4) else rest
    roles = sorted((labels[k].channel, labels[k].quadrature or 0, k) for k in rest)
    parts = [labels[k].quadrature for *_, k in roles]
    channels = [channel for channel, *_ in roles]
    units = {labels[k].unit for k in rest if labels[k].unit}
    if len(rest) == 2 and not paired(labels, first, rest):
        numbered = all("".join(channel).isdigit() for channel in channels)
        return [k for *_, k in roles] if numbered else rest
    if (
        parts == [0, 1, 0, 1]
        and channels[0] == channels[1] != channels[2] == channels[3]
        and len(units) < 2
    ):
        return [k for *_, k in roles]
    if len(rest) <= 2:
        raise FileFormatError(
            f"it holds only one parity signal, but both are needed ({_listed(labels)}); if the "
            "other has a file of its own, give that with --with. To follow the jumps of one "
            "signal, use `qcodes-parity jumps`"
        )
    raise FileFormatError(
        f"it is ambiguous which of {_listed(labels)} are the signals; give --columns in the order "
        "12,23 or I12,Q12,I23,Q23, by name or counted from 1"
    )


def find_one_signal(
    labels: list[Label], first: Piece, clock: int | None, chosen: list[int]
) -> Recipe:
    """The `chosen` column or pair of columns, or else the only signal that there is."""
    columns = chosen or _possible_signals(labels, first, clock)
    if len(columns) == 1:
        return Recipe((columns[0],))
    if recipe := paired(labels, first, columns):
        return recipe
    if len(chosen) == 2 and not any(np.iscomplexobj(first[k]) for k in chosen):
        return Recipe(tuple(chosen), "real-imag")
    raise FileFormatError(
        f"it is ambiguous which of {_listed(labels)} is the signal; give --columns with its one "
        "column, or with its two quadratures, by name or counted from 1"
    )


def side_by_side(tables: Sequence[Columns], names: Sequence[str]) -> tuple[Columns, list[str]]:
    """Files with one signal each as one table, and its signals' columns, in the files' order."""
    labels, signals, clocks = [], [], []
    for table, name in zip(tables, names, strict=True):
        first = next(table.pieces(), None)
        if first is None:
            raise FileFormatError(f"{name} holds no samples")
        clock = find_clock(table.labels, first, [])
        own = _possible_signals(table.labels, first, clock)
        own.sort(key=lambda k, table=table: table.labels[k].quadrature or 0)  # type: ignore[misc]
        if len(own) != 1 and [table.labels[k].quadrature for k in own] != [0, 1]:
            raise FileFormatError(
                f"each file that --with pairs must hold one signal, or its I and Q, but {name} has "
                f"{_listed(table.labels)}"
            )
        labels += [
            Label(f"{table.labels[k].text} of {name}".removeprefix(" of "), (), "") for k in own
        ]
        signals.append(own)
        clocks.append(clock)
    if len({table.dt for table in tables if table.dt}) > 1:
        raise FileFormatError(f"the files give different time steps: {[t.dt for t in tables]}")
    columns = [f"#{k + 1}" for k in range(len(labels))]
    timed = [(n, clock) for n, clock in enumerate(clocks) if clock is not None]
    labels += [tables[n].labels[clock] for n, clock in timed[:1]]

    def pieces() -> Iterator[Piece]:
        for parts in _in_step(tables):
            times = [parts[n][clock] for n, clock in timed]
            for other in times[1:]:
                step = np.ptp(other) / max(other.shape[-1] - 1, 1)
                if abs(other - times[0]).max() > max(step / 2, 1e-6 * abs(other).max()):
                    raise FileFormatError("the files' times differ, so they are not of one record")
            yield [part[k] for part, own in zip(parts, signals, strict=True) for k in own] + times[
                :1
            ]

    return Columns(labels, pieces, next((table.dt for table in tables if table.dt), None)), columns


def _in_step(tables: Sequence[Columns]) -> Iterator[list[Piece]]:
    """The tables' pieces, cut again so that they are of one length."""
    streams = [table.pieces() for table in tables]
    held = [next(stream, None) for stream in streams]
    while present := [piece for piece in held if piece is not None]:
        if len(present) < len(held) or len({piece[0].shape[1:] for piece in present}) > 1:
            raise FileFormatError("the files hold different numbers of samples")
        count = min(len(piece[0]) for piece in present)
        yield [[column[:count] for column in piece] for piece in present]
        held = [
            [column[count:] for column in piece] if len(piece[0]) > count else next(stream, None)
            for piece, stream in zip(present, streams, strict=True)
        ]


def _possible_signals(labels: list[Label], first: Piece, clock: int | None) -> list[int]:
    """Beside other columns, one that never falls is a constant or counts chunks."""
    return [
        k
        for k, label in enumerate(labels)
        if not (k == clock or label.is_time or _rises(first[k]))
        and not ((len(labels) > 2 or label.is_index) and _never_falls(first[k]))
    ]


def _never_falls(column: NDArray[Any]) -> bool:
    steps = np.diff(column.real.astype(float))
    return steps.size >= 16 and not np.any(steps < 0)


def _rises(column: NDArray[Any]) -> bool:
    """Noise falls about as often as it rises; a clock, even a coarsely rounded one, does not."""
    steps = np.diff(column.real.astype(float))
    return steps.size >= 4 and bool(np.mean(steps < 0) < 0.01 and np.mean(steps > 0) > 0.5)


def _listed(labels: list[Label]) -> str:
    return ", ".join(label.text or f"column {k}" for k, label in enumerate(labels, 1))
