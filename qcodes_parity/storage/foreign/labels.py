"""What the name of a column, an array or a dimension says that it holds."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from qcodes_parity._util.units import unit_factor

if TYPE_CHECKING:
    from xarray import DataArray, Variable

DEGREES = {"deg", "degs", "degree", "degrees", "°"}
RADIANS = {"rad", "rads", "radian", "radians"}
DECIBELS = {"db", "dbm", "dbv"}
FREQUENCY_WORDS = {"f", "freq", "freqs", "frequency", "frequencies", "stimulus"}
TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "zeit", "temps"}
# Words for doing the same thing again: each value is a shot of a record, or a repeat of a sweep.
REPETITION_WORDS = {
    *("shot", "shots", "repetition", "repetitions", "rep", "reps", "repeat", "repeats"),
    *("trial", "trials", "iteration", "iterations", "run", "runs", "avg", "average", "averages"),
}
_COUNTER_WORDS = {
    *("n", "index", "idx", "sample", "samples", "no", "nr", "number", "row", "sequence"),
    *("unnamed", "chunk", "segment", "frame", "point", "points"),
}
_PLAIN_UNITS = {"lin", "linear", "u", "volt", "volts", "a.u.", "arb", "counts", "codes"}

# Text that is longer than this is a note and no name. The patterns below would be slow on it.
_LONGEST_NAME = 200
_BRACKETED_UNIT = re.compile(r"(.*?) ?[(\[{] ?(?:in )?([^)\]}]*?) ?[)\]}]")
_TRAILING_UNIT = re.compile(r"(.+?)(?: in | ?[/,_ -] ?)([^ /,_-]+)")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
_SPELLED_OUT = {"θ": " theta ", "φ": " phi ", "ϕ": " phi "}
# Quantify calls whatever it sets x0, x1, ... and whatever it measures y0, y1, ...
_PLACEHOLDER = re.compile(r"[xy]\d+|")


def is_unit(text: str) -> bool:
    plain = text.strip("()[] ")
    if len(plain) > _LONGEST_NAME:
        return False
    known = plain.lower() in _PLAIN_UNITS | DEGREES | RADIANS | DECIBELS
    return known or any(unit_factor(plain, unit) for unit in ("s", "Hz", "V"))


def words_of(text: str) -> tuple[str, ...]:
    """In lower case, with each number as a word: "Ch12_Real" gives ch, 12 and real."""
    text = text[:_LONGEST_NAME]
    for letter, word in _SPELLED_OUT.items():
        text = text.replace(letter, word)
    text = re.sub(r"(?i)(?<![a-z])in[ _-]?phase", " inphase ", text)
    text = re.sub(r"(?<![A-Za-z])dB(?=[mV]?(?![a-z]))([mV]?)", lambda m: f" {m[0].lower()} ", text)
    return tuple(word.lower() for word in _WORD.findall(text))


@dataclass(frozen=True)
class Label:
    """A name, taken apart.

    Attributes:
        text: The name as it is written.
        words: Its words and numbers, without the unit.
        unit: From the name, as in "Time (us)", or from wherever else the file states it.
        long_words: The words of a longer name, if the file has one.
        place: What tells it from others of the same name: its group, or its channel.
    """

    text: str
    words: tuple[str, ...]
    unit: str
    long_words: tuple[str, ...] = ()
    place: str = ""

    @classmethod
    def parse(cls, text: str, unit: str = "") -> Self:
        text = " ".join(text.split())[:_LONGEST_NAME]
        name = text
        match = _BRACKETED_UNIT.fullmatch(text) or _TRAILING_UNIT.fullmatch(text)
        if match and match[1] and (is_unit(match[2]) or match[1].lower() in TIME_WORDS):
            name = match[1]
            unit = unit or match[2]
        unit = unit[:_LONGEST_NAME].partition(" since ")[0]  # netCDF writes dates in this way
        return cls(text, words_of(name), unit.strip("()[] "))

    @classmethod
    def of(cls, path: object, array: "DataArray | Variable") -> Self:
        """The label of an array or a coordinate."""
        group, _, name = str(path).rpartition("/")
        own = cls.parse(name, array.attrs.get("units", ""))
        long = cls.parse(array.attrs.get("long_name", ""))
        words = long.words if long.words and _PLACEHOLDER.fullmatch(name) else own.words
        return cls(own.text, words, own.unit or long.unit, long.words, group)

    def at(self, place: str) -> Self:
        return replace(self, place=f"{self.place}/{place}".strip("/"))

    @property
    def terms(self) -> set[str]:
        """Everything that describes it, in lower case."""
        return {*self.words, *self.long_words, self.unit.lower(), self.text.lower()}

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(int(word) for word in self.words if word.isdigit())

    @property
    def parity(self) -> str:
        """The parity that the name's digits spell, "12" or "23"; or empty."""
        digits = "".join(word for word in self.words if word.isdigit())
        return digits if digits in ("12", "23") else ""

    @property
    def is_time(self) -> bool:
        is_in_seconds = unit_factor(self.unit or self.text, "s")
        return bool(TIME_WORDS & set(self.words) or is_in_seconds or self.is_only_time)

    @property
    def is_only_time(self) -> bool:
        """Whether it is called time and nothing else, unlike a signal named "time_trace"."""
        return any(set(words) <= TIME_WORDS for words in (self.words, self.long_words) if words)

    @property
    def is_frequency(self) -> bool:
        if self.unit:
            return bool(unit_factor(self.unit, "Hz"))
        return bool(FREQUENCY_WORDS & {*self.words, *self.long_words})

    @property
    def is_counter(self) -> bool:
        return self.text == "#" or self._has_only(_COUNTER_WORDS | REPETITION_WORDS | {"0"})

    @property
    def is_repetition(self) -> bool:
        return any(
            set(words) & REPETITION_WORDS
            and set(words) <= REPETITION_WORDS | _COUNTER_WORDS | {"acq", "id", "count"}
            for words in (self.words, self.long_words)
        )

    def _has_only(self, allowed: set[str]) -> bool:
        return bool(self.words) and set(self.words) <= allowed
