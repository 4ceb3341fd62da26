"""The time between samples, under the names that instruments and programs give it."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence

from qcodes_parity._units import parse_quantity
from qcodes_parity.storage.foreign.labels import Label

_STEP = re.compile(
    r"dt|deltat|timestep|increment|[xt]inc(rement)?|hresolution"
    r"|(sampl(e|ing)|horizontal|time|t)(interval|period)"
)
_RATE = re.compile(r"fs|sampl(e|ing)(rate|frequency|freq)")
_VALUE = re.compile(r"([+-]?[\d.,]*\d\.?(?:[eE][+-]?\d+)?)\s*([^\s:;,]*)\W*")
_SAMPLES_A_SECOND = re.compile(r"(sa|s|samples)(/s|ps)$", re.I)


def names_a_step(name: str) -> bool:
    key = "".join(Label.parse(name).words)
    return bool(_STEP.fullmatch(key) or _RATE.fullmatch(key))


def step_from(name: str, value: float, unit: str = "") -> float | None:
    """In seconds, if `name` is that of a time step or a sample rate, and the unit fits."""
    label = Label.parse(
        _SAMPLES_A_SECOND.sub("Hz", name.rstrip(")] ")) + name[len(name.rstrip(")] ")) :]
    )
    key, unit = "".join(label.words), _SAMPLES_A_SECOND.sub("Hz", unit or label.unit)
    with contextlib.suppress(ValueError):
        if math.isfinite(value) and value > 0 and _STEP.fullmatch(key):
            return parse_quantity(f"{value!r} {unit}", "s")
        if math.isfinite(value) and value > 0 and _RATE.fullmatch(key):
            return 1 / parse_quantity(f"{value!r} {unit}", "Hz")
    return None


def step_in_rows(
    rows: Sequence[Sequence[str]], number: Callable[[str], float], data_columns: Sequence[int]
) -> float | None:
    """From a setting above or beside a table. The value is in its cell, the next, or below."""
    for r, row in enumerate(rows):
        for c, cell in enumerate(row):
            name, *inline = re.split(r"\s*[:=]\s*", cell.lstrip("#%!/ "), maxsplit=1)
            if not names_a_step(
                _SAMPLES_A_SECOND.sub("Hz", name.rstrip(")] ")).split("(")[0].split("[")[0]
            ):
                continue
            beside = [*inline, *row[c + 1 : c + 3]]
            candidates = [" ".join(beside[k : k + 2]) for k in range(2)] + beside[:2]
            if c not in data_columns and r + 1 < len(rows):
                candidates += rows[r + 1][c : c + 1]
            for text in candidates:
                with contextlib.suppress(ValueError):
                    found = _VALUE.fullmatch(text.strip())
                    if found and (step := step_from(name, number(found[1]), found[2])):
                        return step
    return None
