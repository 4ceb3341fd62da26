"""Two parity signals from any supported file."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qcodes_parity._files import as_path
from qcodes_parity._units import parse_quantity, unit_factor
from qcodes_parity._validation import positive, unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import arrays
from qcodes_parity.storage.foreign.columns import Columns, of_array, of_arrays, of_table
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.text import TextTable

# A time column without a unit is in seconds only if that makes a plausible sample time.
_LONGEST_UNITLESS_STEP = 5e-6
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc", ".db")
Names = str | Sequence[str] | None


class Record:
    """Samples of both parities in a file, read in pieces. Make one with `open_record`.

    Attributes:
        dt: Seconds between samples; None if neither the file nor the caller gave it.
        is_complex: Whether the samples are I + iQ.
        is_shots: Whether it holds shots rather than one stream.
        layout: In words, what was taken for what.
    """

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
        chosen = [_find(table.labels, column) for column in columns]
        self._clock = _clock(table.labels, first, chosen) if time is None else None
        if time is not None and time.lower() != "none":
            self._clock = _find(table.labels, time)
        self._signals = chosen or _signals(table.labels, first, self._clock)
        complex_columns = any(np.iscomplexobj(first[k]) for k in self._signals)
        if len(self._signals) not in (2, 4) or (len(self._signals) == 4 and complex_columns):
            raise FileFormatError("--columns takes signals 12 and 23, or I12, Q12, I23 and Q23")
        self.is_complex = complex_columns or len(self._signals) == 4
        self.is_shots = first[0].ndim == 2
        self._step, stated = 0.0, table.dt
        if self._clock is not None and first[self._clock].shape[-1] > 1:
            stated = self._read_step(first[self._clock], time_unit, dt or stated) or stated
        if dt and stated and abs(dt / stated - 1) > 1e-3:
            raise FileFormatError(f"it gives dt = {stated:g} s, but {dt:g} s was asked for")
        self.dt = dt or (stated and positive("the file's dt", stated))
        names = [table.labels[k].text or f"column {k + 1}" for k in self._signals]
        roles = ("12", "23") if len(names) == 2 else ("I12", "Q12", "I23", "Q23")
        self.layout = f"{'shots' if self.is_shots else 'a stream'}; " + ", ".join(
            f"{role} = {name}" for role, name in zip(roles, names, strict=True)
        )

    def blocks(self) -> Iterator[NDArray[Any]]:
        """`(n, 2)` or `(shots, n, 2)` arrays in order. A gap in the times raises an error."""
        done, last = 0, np.empty(0)
        for piece in self._table.pieces():
            signals = [piece[k].astype(np.result_type(piece[k], float)) for k in self._signals]
            if len(signals) == 4:
                signals = [signals[0] + 1j * signals[1], signals[2] + 1j * signals[3]]
            block = np.stack(signals, axis=-1)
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
            count += block.size // 2
            if limit is not None and count >= limit:
                each = block[0].size // 2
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
            return float(f"{self._step * float(factor):.7g}")
        if known is None and label.is_time:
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
        source: The file's path, or the object.
        dt: Seconds between samples, if the file does not say.
        dataset: The array that holds the signals, or one for each, by name or HDF5 path.
        axes: That array's axes in order, from "shot", "sample", "channel" and "iq".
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
    step = None if dt is None else positive("dt", parse_quantity(dt, "s"))
    if time_unit is not None and not unit_factor(time_unit, "s"):
        raise ValueError(unknown("time unit", time_unit, ("s", "ms", "us", "ns", "ps")))
    is_file = isinstance(source, str | os.PathLike)
    name = str(source) if is_file else "the record"
    found: dict[str, arrays.Source] | TextTable | None
    try:
        if is_file:
            found = _open(as_path(source), decimal, run_id)
        else:
            found = arrays.from_dataset(source) if hasattr(source, "get_parameter_data") else None
        if isinstance(found, TextTable):
            table = of_table(found)
        elif found is None:
            table = of_array(source, _listed(axes))
        else:
            table = of_arrays(found, _listed(dataset), _listed(axes))
        return Record(name, table, _listed(columns), time_column, time_unit, step)
    except FileFormatError as error:
        raise FileFormatError(str(error) if name in str(error) else f"{name}: {error}") from None


def _open(
    path: Path, decimal: str | None, run_id: int | None
) -> dict[str, arrays.Source] | TextTable:
    """By the file's content, whatever its name."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\x93NUMPY"):
        return arrays.from_npy(path)
    if start.startswith(b"PK") and path.suffix.lower() not in (".xlsx", ".ods"):
        return arrays.from_npz(path)
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or h5py.is_hdf5(path):
        return arrays.from_hdf5(path)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return arrays.from_mat(path)
    if start.startswith(b"SQLite"):
        return arrays.from_database(path, run_id)
    for mark, advice in (
        (b"\x80", "is a pickle, which is never loaded; save the arrays with numpy.save"),
        (b"PK", "is a workbook; save the sheet as CSV"),
        (b"CDF", "is netCDF 3; save it as netCDF 4"),
    ):
        if start.startswith(mark):
            raise FileFormatError(f"{path} {advice}")
    if not start or path.suffix.lower() in _BINARY_SUFFIXES:
        raise FileFormatError(f"{path} is empty, truncated, or not what its name says")
    return TextTable(path, decimal)


def _listed(names: Names) -> list[str]:
    parts = names.split(",") if isinstance(names, str) else names or ()
    return [str(part).strip() for part in parts]


def _find(labels: list[Label], wanted: str) -> int:
    for k, label in enumerate(labels):
        if wanted.lower() == label.text.lower() and not wanted.isdigit():
            return k
    if wanted.isdigit() and 1 <= int(wanted) <= len(labels):
        return int(wanted) - 1
    alike = [k for k, label in enumerate(labels) if label.words == Label.parse(wanted).words]
    if len(alike) != 1:
        known = [label.text or str(k) for k, label in enumerate(labels, 1)]
        raise FileFormatError(unknown("column", wanted, known))
    return alike[0]


def _rises(column: NDArray[Any]) -> bool:
    """Noise falls about as often as it rises; a clock, even a coarsely rounded one, does not."""
    steps = np.diff(column.real.astype(float))
    return steps.size >= 4 and bool(np.mean(steps < 0) < 0.01 and np.mean(steps > 0) > 0.5)


def _clock(labels: list[Label], first: list[NDArray[Any]], chosen: list[int]) -> int | None:
    free = [k for k in range(len(labels)) if k not in chosen]
    named = [k for k in free if labels[k].is_time]
    if len(named) > 1:
        raise FileFormatError("it is ambiguous which column is the time; give --time-column")
    rising = [k for k in free if _rises(first[k])]
    return next(iter(named + [k for k in rising if not labels[k].is_index][-1:] + rising), None)


def _signals(labels: list[Label], first: list[NDArray[Any]], clock: int | None) -> list[int]:
    rest = [
        k
        for k, label in enumerate(labels)
        if k != clock and not label.is_time and not _rises(first[k])
    ]
    named = [k for k in rest if labels[k].channel in (("12",), ("23",))]
    rest = named if len(named) in (2, 4) else rest
    roles = sorted((labels[k].channel, labels[k].quadrature or 0, k) for k in rest)
    parts = [labels[k].quadrature for *_, k in roles]
    channels = [channel for channel, *_ in roles]
    units = {labels[k].unit for k in rest if labels[k].unit}
    if len(rest) == 2 and not (parts == [0, 1] and channels[0] == channels[1]):
        numbered = all("".join(channel).isdigit() for channel in channels)
        return [k for *_, k in roles] if numbered else rest
    if (
        parts == [0, 1, 0, 1]
        and channels[0] == channels[1] != channels[2] == channels[3]
        and len(units) < 2
    ):
        return [k for *_, k in roles]
    listed = ", ".join(label.text or f"column {k}" for k, label in enumerate(labels, 1))
    if len(rest) <= 2:
        raise FileFormatError(f"it holds only one parity signal, but both are needed ({listed})")
    raise FileFormatError(
        f"it is ambiguous which of {listed} are the signals; give --columns in the order 12,23 "
        "or I12,Q12,I23,Q23, by name or counted from 1"
    )
