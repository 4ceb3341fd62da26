"""Resonator sweeps from text and Touchstone files."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._files import PathLike, as_path
from qcodes_parity._text import read_text
from qcodes_parity._units import unit_factor
from qcodes_parity._validation import Floats, unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.text import TextTable

FORMS = ("real-imag", "db-deg", "db-rad", "lin-deg", "lin-rad", "db", "lin")
MAX_POINTS = 10_000_000
_LOWEST_UNITLESS_HERTZ = 1e8
_MAGNITUDE = {
    "mag",
    "magnitude",
    "amp",
    "amplitude",
    "abs",
    "db",
    "logmag",
    "lin",
    "linear",
    "gain",
}
_PHASE = {"phase", "angle", "ang", "arg", "deg", "rad", "phi"}


def read_sweep(
    path: PathLike,
    *,
    parameter: str | None = None,
    form: str | None = None,
    frequency_unit: str | None = None,
    decimal: str | None = None,
) -> tuple[Floats, NDArray[Any]]:
    """Read a resonator sweep, for `fit_resonator`.

    Args:
        path: A Touchstone file, or text with a frequency and one or two more columns.
        parameter: Of a Touchstone file; by default S21, or S11 for one port.
        form: What the columns after the frequency hold, if the header does not say: "real-imag",
            "db-deg", "db-rad", "lin-deg", "lin-rad", "db" or "lin".
        frequency_unit: Such as "GHz", if the header does not say.
        decimal: The decimal mark, if it is ambiguous.

    Returns:
        `(n,)` frequencies in Hz, and the `(n,)` response: complex, or a linear magnitude.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
    """
    path = as_path(path)
    if re.fullmatch(r"\.(s\d+p|ts)", path.suffix, re.I):
        return _touchstone(path, parameter)
    if form is not None and form not in FORMS:
        raise ValueError(unknown("form", form, FORMS))
    table, blocks = TextTable(path, decimal), []
    for block in table.blocks():
        blocks.append(block)
        if sum(map(len, blocks)) > MAX_POINTS:
            raise FileFormatError(f"{path} is over the limit of {MAX_POINTS} points")
    columns = list(zip(table.labels, np.concatenate(blocks).T, strict=True))
    columns = [
        (k, x) for k, x in columns if not (k.is_index or np.array_equal(x, np.arange(len(x))))
    ]
    if len(columns) not in (2, 3):
        raise FileFormatError(f"{path} must hold a frequency and one or two more columns")
    named = (k for k, (label, _) in enumerate(columns) if _is_frequency(label))
    label, frequency = columns.pop(next(named, 0))
    unit = (
        frequency_unit or label.unit or ("Hz" if frequency.min() >= _LOWEST_UNITLESS_HERTZ else "?")
    )
    if not (factor := unit_factor(unit, "Hz")):
        raise FileFormatError(f"{path}: the frequency's unit is ambiguous; give --frequency-unit")
    if form is None:
        columns.sort(key=lambda c: c[0].quadrature == 1 or bool(_PHASE & _terms(c[0])))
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


def _is_frequency(label: Label) -> bool:
    named = bool({"f", "freq", "frequency"} & set(label.words))
    return named or bool(label.unit and unit_factor(label.unit, "Hz"))


def _form(path: Path, columns: list[tuple[Label, Floats]]) -> str:
    if [label.quadrature for label, _ in columns] == [0, 1]:
        return "real-imag"
    (label, values), parts = columns[0], []
    terms = _terms(label)
    if terms & {"db", "dbm", "logmag"} or (terms & _MAGNITUDE and values.min() < 0):
        parts.append("db")
    elif terms & {"lin", "linear", "u"} or (label.unit and unit_factor(label.unit, "V")):
        parts.append("lin")
    for label, values in columns[1:]:
        terms, jump = _terms(label), abs(np.diff(values)).max(initial=0)
        # Without a unit, only the size of a wrap tells degrees from radians.
        if terms & {"deg", "degree", "degrees", "°"} or (
            terms & _PHASE and "rad" not in terms and jump > 180
        ):
            parts.append("deg")
        elif terms & {"rad", "radians"} or (
            terms & _PHASE and jump > np.pi and np.ptp(values) < 6.3
        ):
            parts.append("rad")
    if len(parts) != len(columns) or "-".join(parts) not in FORMS:
        raise FileFormatError(
            f"{path}: what the columns hold is ambiguous; give --form, one of {', '.join(FORMS)}"
        )
    return "-".join(parts)


def _touchstone(path: Path, parameter: str | None) -> tuple[Floats, NDArray[Any]]:
    from skrf.io.touchstone import Touchstone  # skrf.Network would try to unpickle the file first

    content = io.StringIO(read_text(path))
    content.name = path.name.lower()
    try:
        frequency, s = Touchstone(content).get_sparameter_arrays()
        ports = s.shape[1]
        if not len(frequency):
            raise ValueError("it holds no points")
    except Exception as error:  # its parser raises whatever a damaged line leads to
        raise FileFormatError(f"{path} is truncated or not Touchstone: {error}") from None
    known = {f"S{a + 1}{b + 1}": (a, b) for a in range(ports) for b in range(ports)}
    name = (parameter or ("S21" if ports > 1 else "S11")).upper()
    if name not in known:
        raise FileFormatError(f"{path}: {unknown('parameter', name, known)}")
    return frequency, s[:, known[name][0], known[name][1]]
