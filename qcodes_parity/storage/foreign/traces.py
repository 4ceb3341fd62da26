"""The traces of a network analyser's file, in whichever format it was saved."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._text import read_text
from qcodes_parity._units import unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.arrays import Source
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.text import TextTable, table_spans

MAX_POINTS = 10_000_000
MAGNITUDE = {"mag", "magn", "magnitude", "amp", "amplitude", "abs", "db", "logmag", "lin", "linear"}
MAGNITUDE |= {"gain", "log"}
PHASE = {"phase", "angle", "ang", "arg", "deg", "rad", "phi"}
_S_PARAMETER = re.compile(r"(?<![a-z])S\[?(\d),?(\d)\]?(?!\d)", re.I)
HERTZ = Label.parse("frequency (Hz)")

Column = tuple[Label, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Trace:
    """`names` are those that it answers to, the plainest first."""

    names: tuple[str, ...]
    frequency: Column
    columns: list[Column]


def text_traces(path: Path, decimal: str | None) -> list[Trace]:
    """Of tables under one another, each with traces side by side."""
    traces, spans = [], table_spans(path)
    for span in spans:
        table, blocks = TextTable(path, decimal, lines=span), []
        for block in table.blocks():
            blocks.append(block)
            _few_enough(path, sum(map(len, blocks)))
        titles = [row[-1] for row in table.preamble if re.match(r"\W*(trace|begin)", row[0], re.I)]
        titles = [re.sub(r"^\W*BEGIN\s+", "", title) for title in titles[-1:]]
        columns = list(zip(table.labels, np.concatenate(blocks).T, strict=True))
        traces += _grouped(path, columns, titles, is_alone=len(spans) == 1)
    return traces


def array_traces(path: Path, sources: dict[str, Source]) -> list[Trace]:
    """From lists of one length, one of them the frequency; or from one table."""
    sources = {name: source.squeezed() for name, source in sources.items()}
    for source in sources.values():
        _few_enough(path, max(source.shape, default=0))
    lists = {name: source for name, source in sources.items() if len(source.shape) == 1}
    if stepped := {name: source for name, source in lists.items() if source.step}:
        traces = []
        for name, source in stepped.items():  # Labber keeps only the first frequency and the step
            label, grid = (
                source.label(name),
                source.start + (source.step or 0) * np.arange(source.shape[0]),
            )
            traces.append(
                Trace(
                    _names([label], []) or (label.text,), (HERTZ, grid), [(label, source.whole())]
                )
            )
        return traces
    lengths = {s.shape for name, s in lists.items() if _is_frequency(s.label(name))}
    columns = [(s.label(name), s.whole()) for name, s in lists.items() if s.shape in lengths]
    if len(lengths) == 1 and len(columns) > 1:
        columns.sort(key=lambda column: not _is_frequency(column[0]))
        return _grouped(path, columns, [], is_alone=True)
    tables = [s for s in sources.values() if len(s.shape) == 2 and min(s.shape) <= 3]
    if len(tables) == 1 and not lengths:
        values = tables[0].whole()
        rows = values.T if len(values) > 3 else values
        return _grouped(path, [(Label.parse(""), row) for row in rows], [], is_alone=True)
    listed = ", ".join(f"{name} {source.shape}" for name, source in list(sources.items())[:20])
    raise FileFormatError(
        f"{path} must hold one sweep: a list named frequency or in Hz, and lists of its length. It "
        f"has {listed}"
    )


def touchstone_traces(path: Path) -> list[Trace]:
    from skrf.io.touchstone import Touchstone  # skrf.Network would try to unpickle the file first

    content = io.StringIO(read_text(path))
    content.name = path.name.lower()
    try:
        frequency, s = Touchstone(content).get_sparameter_arrays()
        if not len(frequency):
            raise ValueError("it holds no points")
    except Exception as error:  # its parser raises whatever a damaged line leads to
        raise FileFormatError(f"{path} is truncated or not Touchstone: {error}") from None
    return [
        Trace((f"S{a + 1}{b + 1}",), (HERTZ, frequency), [(Label.parse(""), s[:, a, b])])
        for a, b in np.ndindex(s.shape[1:])
    ]


def citi_traces(path: Path) -> list[Trace]:
    """scikit-rf reads only those files that hold a whole matrix, and list each frequency."""
    text, traces = read_text(path), []
    try:
        for package in re.split(r"^CITIFILE\b", text, flags=re.M)[1:]:
            if len(re.findall(r"^VAR ", package, re.M)) != 1:
                raise ValueError("it must sweep the frequency and nothing else")
            segments = re.findall(r"^SEG +(\S+) +(\S+) +(\d+)", package, re.M)
            _few_enough(path, sum(int(count) for *_, count in segments))
            parts = [np.linspace(float(a), float(b), int(count)) for a, b, count in segments]
            parts += [_numbers(block) for block in _blocks(package, "VAR_LIST_")]
            frequency, names = (
                np.concatenate(parts),
                re.findall(r"^DATA +(\S+) +(\S+)", package, re.M),
            )
            for (name, form), block in zip(names, _blocks(package, ""), strict=True):
                first, second = _numbers(block).reshape(len(frequency), 2).T
                if form.upper() not in ("RI", "MAGANGLE", "DBANGLE"):
                    raise ValueError(f"its form {form} is unknown")
                size = 10 ** (first / 20) if form.upper() == "DBANGLE" else first
                s = (
                    first + 1j * second
                    if form.upper() == "RI"
                    else size * np.exp(1j * np.radians(second))
                )
                label = Label.parse(name)
                traces.append(Trace((*_names([label], []), name), (HERTZ, frequency), [(label, s)]))
    except ValueError as error:
        raise FileFormatError(
            f"{path} is truncated, or CITI that cannot be read: {error}"
        ) from None
    if not traces:
        raise FileFormatError(f"{path} is a CITI file without data")
    return traces


def _blocks(package: str, prefix: str) -> list[str]:
    return re.findall(rf"^{prefix}BEGIN\s*$(.*?)^{prefix}END\s*$", package, re.M | re.S)


def _numbers(block: str) -> NDArray[np.float64]:
    return np.array(block.replace(",", " ").split(), float)


def _grouped(path: Path, columns: list[Column], titles: list[str], is_alone: bool) -> list[Trace]:
    """Columns belong together if their names differ only in such words as dB and phase."""
    columns = [
        (k, x) for k, x in columns if not (k.is_index or np.array_equal(x, np.arange(len(x))))
    ]
    named = [n for n, (label, _) in enumerate(columns) if _is_frequency(label)] or [0]
    rest = [n for n in range(len(columns)) if n not in named]
    if not rest:
        raise FileFormatError(f"{path} must hold a frequency and one or two more columns")
    groups: dict[tuple[int, str], list[Column]] = {}
    parameters = {_parameter(columns[n][0]) for n in rest} - {""}
    is_one = (
        len(rest) <= 2
        and len(parameters) <= 1
        and not any(np.iscomplexobj(columns[n][1]) for n in rest)
    )
    for n in rest:
        own_frequency = max([k for k in named if k < n] or named[:1])
        groups.setdefault((own_frequency, "" if is_one else _stem(columns[n][0])), []).append(
            columns[n]
        )
    traces = []
    for (frequency, stem), own in groups.items():
        names = _names([label for label, _ in own], titles) + ((stem,) if stem else ())
        is_unnamed = is_alone and len(groups) == 1 and not parameters
        traces.append(Trace(() if is_unnamed else names, columns[frequency], own))
    return traces


def _names(labels: list[Label], titles: list[str]) -> tuple[str, ...]:
    found = [_parameter(label) for label in [*labels, *map(Label.parse, titles)]]
    return tuple(dict.fromkeys(filter(None, [*found, *titles])))


def _parameter(label: Label) -> str:
    found = _S_PARAMETER.search(label.text)
    return f"S{found[1]}{found[2]}" if found else ""


def _stem(label: Label) -> str:
    forms = MAGNITUDE | PHASE | {"re", "real", "im", "imag", "imaginary", "i", "q"}
    return "".join(word for word in label.words if word not in forms)


def _is_frequency(label: Label) -> bool:
    named = bool({"f", "freq", "freqs", "frequency", "frequencies", "stimulus"} & set(label.words))
    return bool(unit_factor(label.unit, "Hz")) if label.unit else named


def _few_enough(path: Path, points: int) -> None:
    if points > MAX_POINTS:
        raise FileFormatError(f"{path} is over the limit of {MAX_POINTS} points")
