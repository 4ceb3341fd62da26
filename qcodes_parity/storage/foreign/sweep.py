"""Resonator sweeps, as network analysers and measurement programs save them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._files import PathLike, as_path
from qcodes_parity._text import text_encoding
from qcodes_parity._units import unit_factor
from qcodes_parity._validation import Floats, unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign import traces
from qcodes_parity.storage.foreign.formats import arrays_in
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.traces import MAGNITUDE, PHASE, Column, Trace

FORMS = ("real-imag", "db-deg", "db-rad", "lin-deg", "lin-rad", "db", "lin")
_LOWEST_UNITLESS_HERTZ = 1e8


def read_sweep(
    path: PathLike,
    *,
    parameter: str | None = None,
    form: str | None = None,
    frequency_unit: str | None = None,
    decimal: str | None = None,
    run_id: int | None = None,
    geometry: str | None = None,
) -> tuple[Floats, NDArray[Any]]:
    """Read a resonator sweep, for `fit_resonator`.

    Args:
        path: A Touchstone, CITI, text, HDF5, .npz or MATLAB file, or a QCoDeS database.
        parameter: Which trace, by its name or counted from 1; by default the only one, or S21.
        form: What the columns after the frequency hold, if the header does not say: "real-imag",
            "db-deg", "db-rad", "lin-deg", "lin-rad", "db" or "lin".
        frequency_unit: Such as "GHz", if the header does not say.
        decimal: The decimal mark, if it is ambiguous.
        run_id: The run in a QCoDeS database.
        geometry: With "reflection", the default trace is S11.

    Returns:
        `(n,)` frequencies in Hz, and the `(n,)` response: complex, or a linear magnitude.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
    """
    path = as_path(path)
    if form is not None and form not in FORMS:
        raise ValueError(unknown("form", form, FORMS))
    usual = "S11" if geometry == "reflection" else "S21"
    trace = _chosen(path, _traces(path, decimal, run_id), parameter, usual)
    (label, frequency), columns = trace.frequency, list(trace.columns)
    frequency = frequency.real
    if label is traces.HERTZ:  # the format says so
        frequency_unit = None
    unit = (
        frequency_unit or label.unit or ("Hz" if frequency.min() >= _LOWEST_UNITLESS_HERTZ else "?")
    )
    if not (factor := unit_factor(unit, "Hz")):
        raise FileFormatError(f"{path}: the frequency's unit is ambiguous; give --frequency-unit")
    if len(columns) == 1 and np.iscomplexobj(columns[0][1]):
        return frequency * float(factor), columns[0][1]
    if len(columns) > 2:
        raise FileFormatError(
            f"{path} must hold a frequency and one or two more columns for each trace"
        )
    if form is None:
        columns.sort(key=lambda c: c[0].quadrature == 1 or bool(PHASE & _terms(c[0])))
        form = _form(path, columns)
    if len(columns) != 1 + ("-" in form):
        raise FileFormatError(
            f"{path} has {len(columns)} columns after the frequency, unlike {form}"
        )
    first, last = columns[0][1], columns[-1][1]
    if form == "real-imag":
        return frequency * float(factor), first + 1j * last
    response = 10 ** (first / 20) if form.startswith("db") else first
    if "-" in form:
        response = response * np.exp(1j * (np.radians(last) if form.endswith("deg") else last))
    return frequency * float(factor), response


def _terms(label: Label) -> set[str]:
    return {*label.words, label.unit.lower(), label.text.lower()}


def _traces(path: Path, decimal: str | None, run_id: int | None) -> list[Trace]:
    if re.fullmatch(r"\.(s\d+p|ts)", path.suffix, re.I):
        return traces.touchstone_traces(path)
    if (sources := arrays_in(path, run_id)) is not None:
        return traces.array_traces(path, sources)
    with path.open(encoding=text_encoding(path), errors="replace") as file:
        is_citi = re.search(r"^CITIFILE\b", file.read(4096), re.M)
    return traces.citi_traces(path) if is_citi else traces.text_traces(path, decimal)


def _chosen(path: Path, found: list[Trace], asked: str | None, usual: str) -> Trace:
    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name).lower()

    if len(found) == 1 and (asked is None or not found[0].names):
        return found[0]
    if asked and asked.isdigit() and 1 <= int(asked) <= len(found):
        return found[int(asked) - 1]
    named = [trace for trace in found if plain(asked or usual) in map(plain, trace.names)]
    if len(named) == 1:
        return named[0]
    names = [trace.names[0] if trace.names else str(n) for n, trace in enumerate(found, 1)]
    if asked and not named:
        raise FileFormatError(f"{path}: {unknown('parameter', asked, names)}")
    raise FileFormatError(
        f"{path} holds several tables or traces: {', '.join(names)}; choose one with --parameter, "
        "by its name or counted from 1"
    )


def _form(path: Path, columns: list[Column]) -> str:
    if [label.quadrature for label, _ in columns] == [0, 1]:
        return "real-imag"
    (label, values), parts = columns[0], []
    terms = _terms(label)
    if terms & {"db", "dbm", "logmag"} or (terms & MAGNITUDE and values.min() < 0):
        parts.append("db")
    elif terms & {"lin", "linear", "u"} or (label.unit and unit_factor(label.unit, "V")):
        parts.append("lin")
    for label, values in columns[1:]:
        terms, jump = _terms(label), abs(np.diff(values)).max(initial=0)
        # Without a unit, only the size of a wrap tells degrees from radians.
        if terms & {"deg", "degree", "degrees", "°"} or (
            terms & PHASE and "rad" not in terms and jump > 180
        ):
            parts.append("deg")
        elif terms & {"rad", "radians"} or (
            terms & PHASE and jump > np.pi and np.ptp(values) < 6.3
        ):
            parts.append("rad")
    if len(parts) != len(columns) or "-".join(parts) not in FORMS:
        raise FileFormatError(
            f"{path}: what the columns hold is ambiguous; give --form, one of {', '.join(FORMS)}"
        )
    return "-".join(parts)
