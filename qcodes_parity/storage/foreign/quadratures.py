"""Which two columns are the parts of one complex signal, and how they combine."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.labels import Label

_MAGNITUDE_WORDS = {"r", "mag", "magn", "magnitude", "amp", "ampl", "amplitude", "abs", "db"}
_PHASE_WORDS = {"phase", "angle", "ang", "arg", "phi", "theta", "deg", "rad"}
_DEGREES = {"deg", "degree", "degrees", "°"}
_RADIANS = {"rad", "radian", "radians"}


@dataclass(frozen=True)
class Recipe:
    """The one or two columns that make a signal, and their `form`, such as "db-deg"."""

    columns: tuple[int, ...]
    form: str = ""

    def values(self, piece: list[NDArray[Any]]) -> NDArray[Any]:
        parts = [piece[k].astype(np.result_type(piece[k], float)) for k in self.columns]
        if len(parts) == 1:
            return parts[0]
        if self.form == "real-imag":
            return parts[0] + 1j * parts[1]
        magnitude = 10 ** (parts[0] / 20) if self.form.startswith("db") else parts[0]
        phase = np.radians(parts[1]) if self.form.endswith("deg") else parts[1]
        return magnitude * np.exp(1j * phase)


def paired(labels: list[Label], first: list[NDArray[Any]], columns: list[int]) -> Recipe | None:
    """The signal that two columns make, if their names or units say that they make one."""
    if len(columns) != 2 or any(np.iscomplexobj(first[k]) for k in columns):
        return None
    for a, b in (columns, columns[::-1]):
        if _are_cartesian(labels[a], labels[b]):
            return Recipe((a, b), "real-imag")
        if _are_polar(labels[a], labels[b]):
            scale = _magnitude_scale(labels[a], first[a])
            return Recipe((a, b), f"{scale}-{_phase_unit(labels[b], first[b])}")
    return None


def _are_cartesian(real: Label, imaginary: Label) -> bool:
    if (real.quadrature, imaginary.quadrature) == (0, 1):
        return real.channel == imaginary.channel
    renamed = tuple("y" if word == "x" else word for word in real.words)
    return "x" in real.words and renamed == imaginary.words


def _are_polar(magnitude: Label, phase: Label) -> bool:
    if not _is_phase(phase) or _is_phase(magnitude):
        return False
    if {magnitude.channel, phase.channel} == {("12",), ("23",)}:
        return False
    has_angular_unit = phase.unit.lower() in _DEGREES | _RADIANS
    return has_angular_unit or bool(_MAGNITUDE_WORDS & _terms(magnitude))


def _is_phase(label: Label) -> bool:
    return bool((_PHASE_WORDS | _DEGREES | _RADIANS) & _terms(label))


def _magnitude_scale(label: Label, values: NDArray[Any]) -> str:
    is_in_decibels = {"db", "dbm"} & _terms(label) or (not label.unit and values.min() < 0)
    return "db" if is_in_decibels else "lin"


def _phase_unit(label: Label, values: NDArray[Any]) -> str:
    if _RADIANS & _terms(label):
        return "rad"
    if _DEGREES & _terms(label) or abs(values).max() > 2 * np.pi:
        return "deg"
    raise FileFormatError(f"it is ambiguous whether {label.text} is in degrees or in radians")


def _terms(label: Label) -> set[str]:
    return {*label.words, label.unit.lower()}
