"""What Zurich Instruments' LabOne saves, where that is no plain table or array."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import Contents, group_of, name_of, path_in
from qcodes_parity.storage.foreign.formats.labelled import assembled, in_memory, refuse_too_many
from qcodes_parity.storage.foreign.text import (
    cells_of,
    chunks_of,
    is_blank,
    is_comment,
    number_in,
)

# The line "chunk;timestamp;size;fieldname", with any delimiter, which is the pattern's group.
_HEADER = re.compile(r'"?chunk"?([;,\t|])[ "]*timestamp"?\1[ "]*size"?\1[ "]*fieldname', re.I)
# LabOne states no units, but its manual fixes them.
_UNITS = {"frequency": "Hz", "x": "V", "y": "V", "r": "V", "phase": "rad"}
# The rest of a sweep's fields are its settings and the statistics of its averages.
_MEASURED_FIELDS = {*_UNITS, "realz", "imagz", "absz", "phasez"}


def is_header_of_fields(line: str) -> bool:
    return bool(_HEADER.match(line.lstrip()))


def read_fields(path: Path, decimal: str | None) -> Contents:
    """Read the sweeper's CSV, which has a row for each field of each sweep (a "chunk")."""
    sweeps: dict[str, dict[str, Floats]] = {}
    for chunk, field, values in _rows(path, decimal):
        sweeps.setdefault(chunk, {})[field] = values
        refuse_too_many(sweeps, path)
    variables = {}
    for chunk, fields in sweeps.items():
        if "grid" in fields:  # whatever was swept
            fields.setdefault("frequency", fields["grid"])
        group = f"chunk {chunk}" if len(sweeps) > 1 else ""
        for field in [name for name in fields if name in _MEASURED_FIELDS] or fields:
            variables[path_in(group, field)] = in_memory(fields[field], units=_UNITS.get(field, ""))
    return assembled(variables)


def add_units(contents: Contents) -> None:
    """Give a demodulator's fields their units, in LabOne's HDF5 and MATLAB files."""
    for path, array in contents.arrays.items():
        field = name_of(path)
        if "demods" in group_of(path).split("/") and not array.attrs.get("units"):
            array.attrs["units"] = _UNITS.get(field, "")


def _rows(path: Path, decimal: str | None) -> Iterator[tuple[str, str, Floats]]:
    """The chunk, the field's name and the values of each row."""
    delimiter = None
    for first, lines in chunks_of(path):
        for number, line in enumerate(lines, first + 1):
            if header := _HEADER.match(line.lstrip()):
                delimiter = header[1]
            elif delimiter and not is_blank(line) and not is_comment(line):
                try:
                    chunk, _, size, field, *cells = cells_of(line, delimiter)
                    mark = decimal or ("," if any("," in cell for cell in cells) else ".")
                    values = np.array([number_in(cell, mark) for cell in cells])
                    if field in _MEASURED_FIELDS and len(values) < number_in(size, mark):
                        raise ValueError(line)
                except ValueError:
                    raise FileFormatError(
                        f"{path} line {number} is cut short, or holds a cell that is no number: "
                        f"{line.strip()[:60]!r}"
                    ) from None
                yield chunk, field, values
