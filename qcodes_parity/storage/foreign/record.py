"""Opening a record of two parity signals, or of one signal, from any supported file.

The file's `Contents` become labelled `Columns` (see `selection`). Among those, the signals and the
clock are found (`roles`), and the clock gives the time between samples (`clock`).
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.units import parse_quantity, unit_factor
from qcodes_parity._util.validation import positive, unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.clock import cut_where_counter_changes, read_timing
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.paired_files import side_by_side
from qcodes_parity.storage.foreign.quadratures import Parts, combined, likeliest_form
from qcodes_parity.storage.foreign.roles import Candidates
from qcodes_parity.storage.foreign.selection import record_columns

Names = str | Sequence[str] | None
# What the layout calls the two columns of a complex signal in each form. {} is the signal's name.
_NAMES_OF_PARTS = {
    "real-imag": ("I{}", "Q{}"),
    "db-deg": ("magnitude{} in dB", "phase{} in degrees"),
    "db-rad": ("magnitude{} in dB", "phase{} in radians"),
    "lin-deg": ("magnitude{}", "phase{} in degrees"),
    "lin-rad": ("magnitude{}", "phase{} in radians"),
}


@dataclass(frozen=True)
class _Options:
    """The options of `open_record`, as the user gave them."""

    dt: float | str | None
    dataset: Names
    axes: Names
    columns: Names
    time_column: str | None
    time_unit: str | None
    decimal: str | None
    run_id: int | None


class _Samples:
    """What `Record` and `Signal` share: finding the clock, and reading the signals in pieces."""

    # What the layout calls each signal.
    _SIGNAL_NAMES: tuple[str, ...] = ()

    def __init__(
        self,
        name: str,
        table: Columns,
        columns: list[str],
        time: str | None,
        time_unit: str | None,
        dt: float | None,
    ) -> None:
        self._name = name
        candidates = Candidates(table)
        ignores_times = time is not None and time.lower() == "none"
        given_clock = None if time is None or ignores_times else candidates.find(time)
        self._signals = self._find_signals(candidates, candidates.chosen(columns), given_clock)
        self._forms = [
            likeliest_form(signal, table.labels, candidates.first) for signal in self._signals
        ]

        clocks = [] if given_clock is None else [given_clock]
        if time is None:
            clocks = candidates.clocks(self._signals)
            counter = None if clocks or table.is_shots else candidates.shot_counter()
            if counter is not None:
                table = cut_where_counter_changes(table, counter)
        timing = read_timing(table, clocks, time_unit, dt)
        self._table = timing.table
        self.dt = timing.dt
        self.dt_assumed = timing.assumed
        self.is_shots = timing.table.is_shots
        self.is_complex = any(self._forms) or any(
            np.iscomplexobj(candidates.first[signal.columns[0]]) for signal in self._signals
        )
        self.layout = self._described(candidates)

    def blocks(self) -> Iterator[NDArray[Any]]:
        """The samples in order, piece by piece. NaN or infinity raises an error."""
        places = [place for signal in self._signals for place in signal.columns]
        done = 0
        for span in self._table.spans():
            piece = self._table.read(span, places)
            signals = [
                self._values(signal, form, piece)
                for signal, form in zip(self._signals, self._forms, strict=True)
            ]
            block = np.stack(signals, axis=-1) if len(signals) > 1 else signals[0]
            block = block if self.is_shots else block[0]
            if not np.isfinite(block).all():
                row = done + np.argwhere(~np.isfinite(block))[0][0]
                where = "shot" if self.is_shots else "sample"
                raise FileFormatError(f"{self._name}: {where} {row} holds NaN or infinity")
            done += len(block)
            yield block

    def read(self, limit: int | None = None) -> NDArray[Any]:
        """The whole record in memory, or its start: `limit` samples, or as many whole shots."""
        samples_in_a_row = self._table.shape[1] if self.is_shots else 1
        parts = []
        rows = 0
        for block in self.blocks():
            parts.append(block)
            rows += len(block)
            if limit is not None and rows * samples_in_a_row >= limit:
                return np.concatenate(parts)[: max(limit // samples_in_a_row, 1)]
        return np.concatenate(parts)

    def _find_signals(
        self, candidates: Candidates, chosen: list[int], time: int | None
    ) -> list[Parts]:
        """The columns of each signal. `chosen` and `time` are those that the user named."""
        raise NotImplementedError

    def _values(self, signal: Parts, form: str, piece: dict[int, NDArray[Any]]) -> NDArray[Any]:
        """One signal's samples in a piece, as real or complex floats."""
        parts = [piece[k].astype(np.result_type(piece[k], float)) for k in signal.columns]
        if not form:
            return parts[0]
        return combined(form, parts, [self._table.labels[k] for k in signal.columns])

    def _described(self, candidates: Candidates) -> str:
        """The layout in words, such as "a stream; 12 = CH1, 23 = CH2"."""
        taken = []
        for name, signal, form in zip(self._SIGNAL_NAMES, self._signals, self._forms, strict=True):
            roles = [role.format(name) for role in _NAMES_OF_PARTS.get(form, [name or "signal"])]
            for role, place in zip(roles, signal.columns, strict=True):
                taken.append(f"{role} = {candidates.name(place)}")
        return f"{'shots' if self.is_shots else 'a stream'}; {', '.join(taken)}"


class Record(_Samples):
    """Samples of both parities in a file, read in pieces. Make one with `open_record`.

    Its blocks have the shape `(n, 2)`, or `(shots, n, 2)`.

    Attributes:
        dt: Seconds between samples; None if neither the file nor the caller gave it.
        is_complex: Whether the samples are I + iQ.
        is_shots: Whether the record holds shots rather than one stream.
        layout: In words, what was taken for what.
        dt_assumed: In words, what was assumed to get `dt`; or empty.
    """

    _SIGNAL_NAMES = ("12", "23")

    def _find_signals(
        self, candidates: Candidates, chosen: list[int], time: int | None
    ) -> list[Parts]:
        return candidates.two_parities(chosen, time)


class Signal(_Samples):
    """Samples of one signal in a file, read in pieces. Make one with `open_signal`.

    Its blocks have the shape `(n,)`, or `(shots, n)`. It has the attributes of a `Record`.
    """

    _SIGNAL_NAMES = ("",)

    @property
    def unit(self) -> str:
        """The signal's unit as the file states it; or empty. Decibels are read as a ratio."""
        label = self._table.labels[self._signals[0].columns[0]]
        return "" if self._forms[0].startswith("db") else label.unit

    def _find_signals(
        self, candidates: Candidates, chosen: list[int], time: int | None
    ) -> list[Parts]:
        return [candidates.one_signal(chosen, time)]


Opened = TypeVar("Opened", bound=_Samples)


def open_record(
    source: Any,
    *,
    dt: float | str | None = None,
    dataset: Names = None,
    axes: Names = None,
    columns: Names = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    run_id: int | None = None,
) -> Record:
    """Open two parity signals in a .npy, .npz, HDF5, netCDF, .mat, QCoDeS .db or text file.

    An array, a data frame, an xarray object or a QCoDeS dataset may stand in place of the file.
    No option is needed unless the file is ambiguous, and then the error names the one that is.

    Args:
        source: The file's path, or the object; or a list of paths with one signal in each.
        dt: Seconds between samples, if the file does not say.
        dataset: The array that holds the signals, or one for each in the order 12, 23; by name
            or HDF5 path.
        axes: That array's axes in order, from "shot", "sample", "channel" and "iq". Several may
            count shots.
        columns: Signals 12 and 23, or I12, Q12, I23 and Q23; by name, or counted from 1.
        time_column: The column of times, by name or counted from 1; or "none" to ignore the times.
        time_unit: The unit of the times, such as "us".
        decimal: A text file's decimal mark.
        run_id: The run in a QCoDeS database.

    Returns:
        The record, whose samples are read piece by piece when asked for.

    Raises:
        FileFormatError: If the file is damaged or ambiguous, or holds only one signal.
    """
    options = _Options(dt, dataset, axes, columns, time_column, time_unit, decimal, run_id)
    return _open(Record, source, options)


def open_signal(
    source: Any,
    *,
    dt: float | str | None = None,
    dataset: Names = None,
    axes: Names = None,
    columns: Names = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    run_id: int | None = None,
) -> Signal:
    """Open one real or complex signal, with the sources and options of `open_record`.

    `columns` names the signal, or its two quadratures. Two files in a list are its I and Q.
    """
    options = _Options(dt, dataset, axes, columns, time_column, time_unit, decimal, run_id)
    return _open(Signal, source, options)


def _open(kind: type[Opened], source: Any, options: _Options) -> Opened:
    """Open a `Record` or a `Signal`, and see that any refusal names the file."""
    dt = None if options.dt is None else positive("dt", parse_quantity(options.dt, "s"))
    if options.time_unit is not None and not unit_factor(options.time_unit, "s"):
        raise ValueError(unknown("time unit", options.time_unit, ("s", "ms", "us", "ns", "ps")))
    is_list_of_files = isinstance(source, list | tuple) and source and all(map(_is_path, source))
    sources = list(source) if is_list_of_files else [source]
    names = [str(each) if _is_path(each) else "the record" for each in sources]
    name = " and ".join(names)
    try:
        tables = [_columns_of(each, options, dt) for each in sources]
        if len(tables) > 1:
            table = side_by_side(tables, [Path(each).name for each in names])
            implied_columns = _in_order_of_files(table, len(tables), kind)
        else:
            # An object's coordinates come along unasked, so they are no reason to refuse it.
            table = replace(tables[0], needs_time_unit=_is_path(sources[0]))
            implied_columns = _datasets_as_columns(table, _listed(options.dataset))
        columns = _listed(options.columns) or implied_columns
        return kind(name, table, columns, options.time_column, options.time_unit, dt)
    except FileFormatError as error:
        is_named = any(each in str(error) for each in names)
        raise FileFormatError(str(error) if is_named else f"{name}: {error}") from None


def _columns_of(source: Any, options: _Options, dt: float | None) -> Columns:
    from qcodes_parity.storage.foreign.formats import contents_of  # xarray is slow to import

    return record_columns(
        contents_of(source, decimal=options.decimal, run_id=options.run_id),
        dataset=_listed(options.dataset),
        given_axes=_listed(options.axes),
        wanted_columns=_listed(options.columns),
        dt=dt,
    )


def _datasets_as_columns(table: Columns, dataset: list[str]) -> list[str]:
    """A text table has no separate arrays, so there --dataset may name columns."""
    is_text_table = table.order == "numbered"
    are_columns = set(dataset) <= {label.text for label in table.labels}
    return dataset if is_text_table and are_columns else []


def _in_order_of_files(table: Columns, files: int, kind: type[_Samples]) -> list[str]:
    """The --columns that twice as many files as signals imply: the files are I and Q in turn."""
    signals = 1 if kind is Signal else 2
    columns = sum(not column.is_coordinate for column in table.columns)
    return [f"#{n}" for n in range(1, files + 1)] if files == columns == 2 * signals else []


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _listed(names: Names) -> list[str]:
    """The names in a list, or in text with commas between them."""
    parts = names.split(",") if isinstance(names, str) else names or ()
    return [str(part).strip() for part in parts]
