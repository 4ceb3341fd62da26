"""Two parity signals, or one signal, from any supported file."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._files import as_path
from qcodes_parity._units import parse_quantity, unit_factor
from qcodes_parity._validation import positive, unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import arrays
from qcodes_parity.storage.foreign.columns import Columns, of_array, of_arrays, of_table
from qcodes_parity.storage.foreign.formats import arrays_in
from qcodes_parity.storage.foreign.quadratures import Recipe
from qcodes_parity.storage.foreign.roles import (
    Piece,
    chosen_signals,
    find_clock,
    find_column,
    find_one_signal,
    find_signals,
    side_by_side,
)
from qcodes_parity.storage.foreign.text import TextTable

# A time column without a unit is in seconds only if that makes a plausible sample time.
_LONGEST_UNITLESS_STEP = 5e-6
Names = str | Sequence[str] | None


class _Samples:
    """What `Record` and `Signal` share: the clock, and reading the signals in pieces."""

    def __init__(
        self,
        name: str,
        table: Columns,
        columns: list[str],
        time: str | None,
        time_unit: str | None,
        dt: float | None,
    ) -> None:
        self._name, self._table = name, table
        first = next(table.pieces(), None)
        if first is None:
            raise FileFormatError("it holds no samples")
        chosen = chosen_signals(table.labels, first, columns)
        self._clock = find_clock(table.labels, first, chosen) if time is None else None
        if time is not None and time.lower() != "none":
            self._clock = find_column(table.labels, time)
        self._signals = self._find_signals(first, chosen)
        self.is_complex = any(np.iscomplexobj(s.values(first)) for s in self._signals)
        self.is_shots = first[0].ndim == 2
        self._step, self.dt_assumed, stated = 0.0, "", table.dt
        if self._clock is not None and first[self._clock].shape[-1] > 1:
            stated = self._read_step(first[self._clock], time_unit, dt or stated) or stated
        if dt or table.dt:
            self.dt_assumed = ""
        if dt and stated and abs(dt / stated - 1) > 1e-3:
            raise FileFormatError(f"it gives dt = {stated:g} s, but {dt:g} s was asked for")
        self.dt = dt or (stated and positive("the file's dt", stated))
        columns_read = [k for signal in self._signals for k in signal.columns]
        names = [table.labels[k].text or f"column {k + 1}" for k in columns_read]
        self.layout = f"{'shots' if self.is_shots else 'a stream'}; " + ", ".join(
            f"{role} = {name}" for role, name in zip(self._roles(), names, strict=True)
        )

    def _find_signals(self, first: Piece, chosen: list[int]) -> list[Recipe]:
        raise NotImplementedError

    def _roles(self) -> tuple[str, ...]:
        raise NotImplementedError

    def blocks(self) -> Iterator[NDArray[Any]]:
        """The samples in order, piece by piece. A gap in the times raises an error."""
        done, last = 0, np.empty(0)
        for piece in self._table.pieces():
            signals = [signal.values(piece) for signal in self._signals]
            block = np.stack(signals, axis=-1) if len(signals) > 1 else signals[0]
            if not np.isfinite(block).all():
                row = done + np.argwhere(~np.isfinite(block))[0][0]
                where = "shot" if self.is_shots else "sample"
                raise FileFormatError(f"{self._name}: {where} {row} holds NaN or infinity")
            if self._clock is not None and self._step:
                ticks = piece[self._clock].astype(float)
                joined = ticks if self.is_shots else np.concatenate([last, ticks])
                self._refuse_gaps(joined, 0 if self.is_shots else done - len(last))
                last = ticks[-1:]
            done += len(block)
            yield block

    def read(self, limit: int | None = None) -> NDArray[Any]:
        """The whole record in memory, or its start: `limit` samples, or as many whole shots."""
        parts, count = [], 0
        for block in self.blocks():
            parts.append(block)
            count += block.size // len(self._signals)
            if limit is not None and count >= limit:
                each = block[0].size // len(self._signals)
                return np.concatenate(parts)[: max(limit // each, 1)]
        return np.concatenate(parts)

    def _read_step(
        self, ticks: NDArray[Any], unit: str | None, known: float | None
    ) -> float | None:
        assert self._clock is not None
        times = ticks.reshape(-1, ticks.shape[-1])[0].astype(float)
        label = self._table.labels[self._clock]
        self._step = float(np.median(np.diff(times)))
        self._refuse_gaps(times, 0)
        self._step = float((times[-1] - times[0]) / (len(times) - 1))
        unit = unit or label.unit or (label.text if unit_factor(label.text, "s") else "")
        if factor := unit_factor(unit, "s") if unit else self._step < _LONGEST_UNITLESS_STEP:
            self.dt_assumed = "" if unit else "the times have no unit, and were taken as seconds"
            return float(f"{self._step * float(factor):.7g}")
        only_counts = not label.is_time and (label.is_index or self._step == 1)
        if known is None and not only_counts:
            raise FileFormatError(
                f"the unit of the time column, with steps of {self._step:g} {unit}, is ambiguous; "
                "give --time-unit (such as us) or --dt"
            )
        return None

    def _refuse_gaps(self, times: NDArray[Any], first: int) -> None:
        bad = ~(abs(np.diff(times) - self._step) < 0.5 * self._step)
        if bad.any():
            *shot, at = np.argwhere(bad)[0]
            before, after = times[(*shot, slice(at, at + 2))]
            raise FileFormatError(
                f"the times have a gap: after sample {first + at} they go from {before:.10g} to "
                f"{after:.10g}, in steps of {self._step:.6g}. Split the record there; or, if the "
                "times were only rounded, give --time-column none and --dt"
            )


class Record(_Samples):
    """Samples of both parities in a file, read in pieces. Make one with `open_record`.

    Its blocks have the shape `(n, 2)`, or `(shots, n, 2)`.

    Attributes:
        dt: Seconds between samples; None if neither the file nor the caller gave it.
        is_complex: Whether the samples are I + iQ.
        is_shots: Whether it holds shots rather than one stream.
        layout: In words, what was taken for what.
        dt_assumed: In words, what was assumed to get `dt`; or empty.
    """

    def _find_signals(self, first: Piece, chosen: list[int]) -> list[Recipe]:
        columns = chosen or find_signals(self._table.labels, first, self._clock)
        if len(columns) == 2:
            return [Recipe((column,)) for column in columns]
        if len(columns) != 4 or any(np.iscomplexobj(first[k]) for k in columns):
            raise FileFormatError("--columns takes signals 12 and 23, or I12, Q12, I23 and Q23")
        return [Recipe(tuple(pair), "real-imag") for pair in (columns[:2], columns[2:])]

    def _roles(self) -> tuple[str, ...]:
        return ("I12", "Q12", "I23", "Q23") if self._signals[0].form else ("12", "23")


class Signal(_Samples):
    """Samples of one signal in a file, read in pieces. Make one with `open_signal`.

    Its blocks have the shape `(n,)`, or `(shots, n)`. It has the attributes of a `Record`.
    """

    @property
    def unit(self) -> str:
        """The signal's unit as the file states it; or empty."""
        signal = self._signals[0]
        return "" if signal.form.startswith("db") else self._table.labels[signal.columns[0]].unit

    def _find_signals(self, first: Piece, chosen: list[int]) -> list[Recipe]:
        return [find_one_signal(self._table.labels, first, self._clock, chosen)]

    def _roles(self) -> tuple[str, ...]:
        roles = {"": ("signal",), "real-imag": ("I", "Q")}
        return roles.get(self._signals[0].form, ("magnitude", "phase"))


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
    """Open a .npy, .npz, HDF5, netCDF, .mat, QCoDeS .db or text file, a QCoDeS dataset or an array.

    No option is needed unless the file is ambiguous, and then the error names the one that is.

    Args:
        source: The file's path, or the object; or a list of paths with one signal in each.
        dt: Seconds between samples, if the file does not say.
        dataset: The array that holds the signals, or one for each, by name or HDF5 path.
        axes: That array's axes in order, from "shot", "sample", "channel" and "iq". Several may
            count shots.
        columns: Signals 12 and 23, or I12, Q12, I23 and Q23; by name, or counted from 1.
        time_column: Likewise, or "none" to ignore the times.
        time_unit: Such as "us".
        decimal: A text file's decimal mark.
        run_id: The run in a QCoDeS database.

    Returns:
        The record, whose samples are read piece by piece when asked for.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
    """
    return _open(
        Record, source, dt, dataset, axes, columns, time_column, time_unit, decimal, run_id
    )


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
    return _open(
        Signal, source, dt, dataset, axes, columns, time_column, time_unit, decimal, run_id
    )


def _open(
    kind: type[Opened],
    source: Any,
    dt: float | str | None,
    dataset: Names,
    axes: Names,
    columns: Names,
    time_column: str | None,
    time_unit: str | None,
    decimal: str | None,
    run_id: int | None,
) -> Opened:
    step = None if dt is None else positive("dt", parse_quantity(dt, "s"))
    if time_unit is not None and not unit_factor(time_unit, "s"):
        raise ValueError(unknown("time unit", time_unit, ("s", "ms", "us", "ns", "ps")))
    is_listed = isinstance(source, list | tuple) and all(
        isinstance(s, str | os.PathLike) for s in source
    )
    parts = list(source) if is_listed and len(source) else [source]
    names = [str(part) if isinstance(part, str | os.PathLike) else "the record" for part in parts]
    name, wanted = " and ".join(names), _listed(columns)
    try:
        is_half = len(parts) > 1 or kind is Signal
        tables = [_table_of(p, decimal, run_id, dataset, axes, is_half) for p in parts]
        table = tables[0]
        if len(tables) > 1:
            if wanted:
                raise FileFormatError(
                    "--columns cannot apply: each file is one signal, in their order"
                )
            table, wanted = side_by_side(tables, [Path(name).name for name in names])
        return kind(name, table, wanted, time_column, time_unit, step)
    except FileFormatError as error:
        is_named = any(each in str(error) for each in names)
        raise FileFormatError(str(error) if is_named else f"{name}: {error}") from None


def _table_of(
    source: Any, decimal: str | None, run_id: int | None, dataset: Names, axes: Names, is_half: bool
) -> Columns:
    if isinstance(source, str | os.PathLike):
        found = arrays_in(as_path(source), run_id)
        if found is None:
            return of_table(TextTable(as_path(source), decimal, least_columns=1))
    elif hasattr(source, "get_parameter_data"):
        found = arrays.from_dataset(source)
    elif hasattr(source, "coords"):
        found = arrays.from_xarray(source)
    else:
        return of_array(source, _listed(axes), is_half=is_half)
    return of_arrays(found, _listed(dataset), _listed(axes), is_half=is_half)


def _listed(names: Names) -> list[str]:
    parts = names.split(",") if isinstance(names, str) else names or ()
    return [str(part).strip() for part in parts]
