"""What the name of a column or array says that it holds."""

import re
from dataclasses import dataclass
from typing import Self

from qcodes_parity._units import unit_factor

_BRACKETED = re.compile(r"(.*?)\s*[(\[{]\s*(?:in\s+)?([^)\]}]*?)\s*[)\]}]\s*")
_TRAILING = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,_ -]\s*)([^\s/,_-]+)")
_OTHER_UNITS = {
    "db",
    "dbm",
    "deg",
    "degree",
    "degrees",
    "°",
    "rad",
    "radians",
    "lin",
    "linear",
    "u",
}
_QUADRATURES = {"i": 0, "re": 0, "real": 0, "q": 1, "im": 1, "imag": 1, "imaginary": 1}
_TIME = {"t", "time", "times", "timestamp", "timestamps", "zeit", "temps"}
_INDEX = {"n", "index", "idx", "sample", "samples", "no", "nr", "row", "sequence", "unnamed"}
_INDEX |= {"chunk", "segment", "frame", "point", "points"}


def is_unit(text: str) -> bool:
    plain = text.strip("()[] ")
    known = plain.lower() in _OTHER_UNITS | {"volt", "volts", "a.u.", "arb", "counts", "codes"}
    return known or any(unit_factor(plain, unit) for unit in ("s", "Hz", "V"))


@dataclass(frozen=True)
class Label:
    """`text` is as written; `words` are its lower-case words and numbers, without the unit."""

    text: str
    words: tuple[str, ...]
    unit: str

    @classmethod
    def parse(cls, text: str, unit: str = "") -> Self:
        name = text = text.strip()
        match = _BRACKETED.fullmatch(text) or _TRAILING.fullmatch(text)
        if match and match[1] and (is_unit(match[2]) or match[1].lower() in _TIME):
            name, unit = match[1], unit or match[2]
        words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)
        return cls(text, tuple(word.lower() for word in words), unit.strip("()[] "))

    @property
    def is_time(self) -> bool:
        named = bool(_TIME & set(self.words)) or (
            is_unit(self.text) and bool(unit_factor(self.text, "s"))
        )
        return named or bool(self.unit and unit_factor(self.unit, "s"))

    @property
    def is_index(self) -> bool:
        return self.text == "#" or (
            bool(self.words) and set(self.words) <= _INDEX | {"0", "number"}
        )

    @property
    def quadrature(self) -> int | None:
        """0 for I, 1 for Q."""
        found = {_QUADRATURES[word] for word in self.words if word in _QUADRATURES}
        return found.pop() if len(found) == 1 else None

    @property
    def channel(self) -> tuple[str, ...]:
        """What tells this channel from the other: the numbers if any, else the other words."""
        rest = [word for word in self.words if word not in _QUADRATURES]
        digits = "".join(word for word in rest if word.isdigit())
        return (digits,) if digits else tuple(rest)
