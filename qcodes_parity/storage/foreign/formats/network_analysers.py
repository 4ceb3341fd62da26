"""Touchstone and CITI files. Both state their frequencies exactly, in hertz."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_parity._util.text import read_text
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents
from qcodes_parity.storage.foreign.formats.labelled import in_memory, labelled
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.quadratures import combined
from qcodes_parity.storage.foreign.traces import MAX_POINTS

# CITI's names for the forms of `quadratures`.
_CITI_FORMS = {"RI": "real-imag", "MAGANGLE": "lin-deg", "DBANGLE": "db-deg"}


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix, re.I))


def is_start_of_citi(line: str) -> bool:
    return bool(re.match(r"CITIFILE\b", line))


def read_touchstone(path: Path) -> Contents:
    from skrf.io.touchstone import Touchstone  # skrf.Network would try to unpickle the file first

    content = io.StringIO(read_text(path))
    content.name = path.name.lower()
    try:
        frequency, s = Touchstone(content).get_sparameter_arrays()
        if not len(frequency):
            raise ValueError("it holds no points")
    except Exception as error:  # its parser raises whatever a damaged line leads to
        raise FileFormatError(f"{path} is truncated or not Touchstone: {error}") from None
    traces = {}
    for receiver, source in np.ndindex(s.shape[1:]):
        traces[f"S{receiver + 1}{source + 1}"] = _trace(frequency, s[:, receiver, source])
    return Contents(traces)


def read_citi(path: Path) -> Contents:
    """Read each package of a CITI file, which is what follows a line that says CITIFILE.

    scikit-rf is not used, since it reads only files that hold a whole matrix and list each
    frequency.
    """
    arrays = {}
    packages = re.split(r"^CITIFILE\b", read_text(path), flags=re.M)[1:]
    try:
        for number, package in enumerate(packages, 1):
            for name, trace in _citi_traces(package).items():
                arrays[f"{number}/{name}" if len(packages) > 1 else name] = trace
    except ValueError as error:
        raise FileFormatError(
            f"{path} is truncated, or CITI that cannot be read: {error}"
        ) from None
    if not arrays:
        raise FileFormatError(f"{path} is a CITI file without data")
    return Contents(arrays)


def _citi_traces(package: str) -> dict[str, xr.DataArray]:
    """The traces of one package, by name.

    The frequencies are listed one by one, or as lines "SEG start stop count". Each line "DATA name
    form" declares a trace, and the traces' blocks of numbers follow in the same order.
    """
    if len(re.findall(r"^VAR ", package, re.M)) != 1:
        raise ValueError("it must sweep the frequency and nothing else")
    segments = re.findall(r"^SEG +(\S+) +(\S+) +(\d+)", package, re.M)
    if sum(int(count) for *_, count in segments) > MAX_POINTS:
        raise ValueError(f"it is over the limit of {MAX_POINTS} points")
    parts = [np.linspace(float(start), float(stop), int(count)) for start, stop, count in segments]
    frequency = np.concatenate(parts + _blocks(package, "VAR_LIST_"))
    traces = {}
    declared = re.findall(r"^DATA +(\S+) +(\S+)", package, re.M)
    for (name, form), block in zip(declared, _blocks(package, ""), strict=True):
        if form.upper() not in _CITI_FORMS:
            raise ValueError(f"its form {form} is unknown")
        columns = list(block.reshape(len(frequency), 2).T)
        values = combined(_CITI_FORMS[form.upper()], columns, [Label.parse("")] * 2)
        traces[name] = _trace(frequency, values)
    return traces


def _blocks(package: str, prefix: str) -> list[NDArray[np.float64]]:
    """The numbers between each BEGIN and its END."""
    blocks = []
    numbers: list[str] | None = None
    for line in package.split("\n"):
        if line.rstrip() == f"{prefix}BEGIN":
            numbers = []
        elif numbers is not None and line.rstrip() == f"{prefix}END":
            blocks.append(np.array(numbers, float))
            numbers = None
        elif numbers is not None:
            numbers += line.replace(",", " ").split()
    return blocks


def _trace(frequency: NDArray[Any], values: NDArray[Any]) -> xr.DataArray:
    # With `is_exact`, the unit holds even against the user's --frequency-unit.
    grid = in_memory(frequency, ["frequency"], units="Hz", is_exact=True)
    return labelled(in_memory(values, ["frequency"]), {"frequency": grid})
