"""Resonator sweeps, as network analysers and measurement programs save them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.units import parse_quantity, unit_factor
from qcodes_parity._util.validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.labels import words_of
from qcodes_parity.storage.foreign.quadratures import combined, magnitude_scale, phase_unit
from qcodes_parity.storage.foreign.traces import Trace, find_traces, s_parameter_in

FORMS = ("real-imag", "db-deg", "db-rad", "lin-deg", "lin-rad", "db", "lin")
# Frequencies without a unit are in hertz from here up, since as kilohertz they would be 100 GHz.
_LOWEST_UNITLESS_HERTZ = 1e8
_MOST_TRACES_IN_A_MESSAGE = 20
# The unit of an angular frequency. The group is its prefix.
_RADIANS_A_SECOND = re.compile(r"\b([kMG]?)rad ?/ ?s")
# A unit of power at the end of a name, as in "Magnitude (mW)".
_WATTS = re.compile(r"[ _(\[][fpnuµμm]?W[)\]]?$")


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

    Repetitions are averaged where the file names them so, and the end of an unfinished sweep is
    left out.

    Args:
        path: A Touchstone, CITI, text, HDF5, netCDF, .npz or MATLAB file, or a QCoDeS database.
        parameter: Which trace, by its name or counted from 1; by default the only one, or S21.
        form: What the columns after the frequency hold, if the header does not say: "real-imag",
            "db-deg", "db-rad", "lin-deg", "lin-rad", "db" or "lin".
        frequency_unit: The unit of the frequencies, such as "GHz", if the header does not say.
        decimal: The decimal mark, if it is ambiguous.
        run_id: The run in a QCoDeS database.
        geometry: With "reflection", the default trace is S11.

    Returns:
        `(n,)` frequencies in Hz, and the `(n,)` response: complex, or a linear magnitude.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
    """
    from qcodes_parity.storage.foreign.formats import contents_of  # xarray is slow to import

    path = as_path(path)
    if form is not None and form not in FORMS:
        raise ValueError(unknown("form", form, FORMS))
    contents = contents_of(path, decimal=decimal, run_id=run_id, is_sweep=True)
    try:
        traces = find_traces(contents, has_two_parts="-" in (form or ""))
        trace = _chosen(traces, parameter, "S11" if geometry == "reflection" else "S21")
        frequency, parts = trace.read()
        frequency = frequency * _hertz_per_unit(trace, frequency, frequency_unit)
    except FileFormatError as error:
        is_named = str(path) in str(error)
        raise FileFormatError(str(error) if is_named else f"{path}: {error}") from None
    response = _response(path, trace, parts, form)
    return _averaged(frequency, response) if trace.is_repeated else (frequency, response)


def _response(
    path: Path, trace: Trace, parts: list[NDArray[Any]], form: str | None
) -> NDArray[Any]:
    """Combine the trace's parts in the user's `form`, or else in the form that the file implies."""
    if len(parts) == 1 and np.iscomplexobj(parts[0]):
        return parts[0]
    form = form or _form(trace, parts)
    if form not in FORMS:
        raise FileFormatError(
            f"{path}: what the columns hold is ambiguous; give --form, one of {', '.join(FORMS)}"
        )
    if len(parts) != len(form.split("-")):
        raise FileFormatError(f"{path} has {len(parts)} columns after the frequency, unlike {form}")
    with np.errstate(over="ignore", invalid="ignore"):  # the fit refuses what is not finite
        magnitude = trace.labels[0]
        if form.startswith("lin") and _WATTS.search(f" {magnitude.unit or magnitude.text}"):
            parts = [np.sqrt(parts[0]), *parts[1:]]  # the fit takes an amplitude, not a power
        return combined(form, parts, trace.labels)


def _chosen(traces: list[Trace], asked: str | None, usual: str) -> Trace:
    """The trace that is `asked` for by name or number.

    By default it is the one with the `usual` name, or else the only one that is a response.
    """
    if asked and asked.isdecimal() and 1 <= int(asked) <= len(traces):
        return traces[int(asked) - 1]
    single_sweeps = [trace for trace in traces if not trace.is_from_a_map] or traces
    if asked:
        found = _named(traces, asked)
        if not found and len(single_sweeps) == 1 and _may_be_called(single_sweeps[0], asked):
            found = single_sweeps
    else:
        found = _named(single_sweeps, usual) or single_sweeps
    found = [trace for trace in found if trace.is_recognised] or found
    if len(found) == 1:
        return found[0]

    names = [trace.name or str(n) for n, trace in enumerate(traces, 1)]
    if not found:
        raise FileFormatError(unknown("parameter", asked, names[:_MOST_TRACES_IN_A_MESSAGE]))
    listed = ", ".join(names[:_MOST_TRACES_IN_A_MESSAGE])
    unlisted = len(names) - _MOST_TRACES_IN_A_MESSAGE
    more = f" and {unlisted} more" if unlisted > 0 else ""
    raise FileFormatError(
        f"it holds several tables or traces: {listed}{more}; choose one with --parameter, by its "
        "name or counted from 1"
    )


def _may_be_called(trace: Trace, asked: str) -> bool:
    """Whether a file's only trace answers to a name like S21. It must have no other such name."""
    aliases = " ".join(trace.aliases)
    is_generic = asked.isdecimal() or s_parameter_in(asked) or not aliases
    return bool(is_generic) and not s_parameter_in(aliases)


def _named(traces: list[Trace], asked: str) -> list[Trace]:
    """The traces of that name: exactly, or else but for case and punctuation, or else in part."""

    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name).lower()

    def spaced(name: str) -> str:
        return f" {' '.join(words_of(name))} "

    return (
        [trace for trace in traces if asked in (trace.name, *trace.aliases)]
        or [trace for trace in traces if plain(asked) in map(plain, (trace.name, *trace.aliases))]
        or [trace for trace in traces if words_of(asked) and spaced(asked) in spaced(trace.name)]
    )


def _hertz_per_unit(trace: Trace, frequency: Floats, given: str | None) -> float:
    """The user's unit comes before the file's, except in formats that fix the unit."""
    stated = trace.frequency.label.unit
    unit = stated if trace.frequency.values.attrs.get("is_exact") else given or stated
    angular = _RADIANS_A_SECOND.search(f"{stated} {trace.frequency.label.text}")
    if angular and not given:
        return parse_quantity(f"1 {angular[1]}Hz", "Hz") / (2 * np.pi)
    if not unit and np.nanmin(frequency) >= _LOWEST_UNITLESS_HERTZ:
        unit = "Hz"
    factor = unit_factor(unit, "Hz")
    if not factor:
        raise FileFormatError("the frequency's unit is ambiguous; give --frequency-unit")
    return float(factor)


def _form(trace: Trace, parts: list[NDArray[Any]]) -> str:
    """One of FORMS if the names, units and values settle it; otherwise other text."""
    if trace.kind == "cartesian":
        return "real-imag"
    units = [magnitude_scale(trace.labels[0], parts[0])]
    units += map(phase_unit, trace.labels[1:], parts[1:])
    return "-".join(unit or "unknown" for unit in units)


def _averaged(frequency: Floats, response: NDArray[Any]) -> tuple[Floats, NDArray[Any]]:
    """The mean response at each frequency that was measured, in the order of the sweep."""
    is_measured = np.isfinite(frequency) & np.isfinite(response)
    distinct, first, which, counts = np.unique(
        frequency[is_measured], return_index=True, return_inverse=True, return_counts=True
    )
    sums = np.zeros(len(distinct), np.result_type(response, float))
    np.add.at(sums, which, response[is_measured])
    order = np.argsort(first)
    return distinct[order], (sums / counts)[order]
