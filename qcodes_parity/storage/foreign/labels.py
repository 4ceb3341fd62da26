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
# Words that may stand in the name of a count of repetitions, as in "acq_repetition" or "shot_id".
_WORDS_BESIDE_REPETITION = _COUNTER_WORDS | {"acq", "id", "count"}
# Any word after "time" is taken for its unit, so that an unknown unit is refused; but not these.
_NO_UNITS_OF_TIME = {"trace", "traces", "series", "signal", "record", "domain", "step", "interval"}
# Units that take no prefix. Network analysers write "U" for a linear ratio.
_PLAIN_UNITS = {"lin", "linear", "u", "volt", "volts", "a.u.", "arb", "counts", "codes"}

# Text that is longer than this is a note and no name. The patterns below would be slow on it.
_LONGEST_NAME = 200
# A name and its unit, as in "Time (us)", "Time [us]" or "Time (in us)".
_BRACKETED_UNIT = re.compile(r"(.*?) ?[(\[{] ?(?:in )?([^)\]}]*?) ?[)\]}]")
# A name and its unit, as in "Time in us", "Time / us" or "time_us".
_TRAILING_UNIT = re.compile(r"(.+?)(?: in | ?[/,_ -] ?)([^ /,_-]+)")
# A word ends where the case changes or digits begin: "ADCValue2" is ADC, Value and 2.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
_IN_PHASE = re.compile(r"(?i)(?<![a-z])in[ _-]?phase")
_DECIBEL = re.compile(r"(?<![A-Za-z])dB(?=[mV]?(?![a-z]))([mV]?)")
_SPELLED_OUT = {"θ": " theta ", "φ": " phi ", "ϕ": " phi "}
# Quantify calls whatever it sets x0, x1, ... and whatever it measures y0, y1, ...
_PLACEHOLDER = re.compile(r"[xy]\d+|")


def is_unit(text: str) -> bool:
    """Whether `text` is a unit of time, frequency, voltage, angle or level, perhaps in brackets."""
    plain = text.strip("()[] ")
    if len(plain) > _LONGEST_NAME:
        return False
    known = plain.lower() in _PLAIN_UNITS | DEGREES | RADIANS | DECIBELS
    return known or any(unit_factor(plain, unit) for unit in ("s", "Hz", "V"))


def words_of(text: str) -> tuple[str, ...]:
    """The words and numbers of a name, in lower case: "Ch12_Real" gives ch, 12 and real."""
    text = text[:_LONGEST_NAME]
    for letter, word in _SPELLED_OUT.items():
        text = text.replace(letter, word)
    # Each of these is one word: "in-phase" is no phase, and "dB" is not d and B.
    text = _IN_PHASE.sub(" inphase ", text)
    text = _DECIBEL.sub(lambda match: f" {match[0].lower()} ", text)
    return tuple(word.lower() for word in _WORD.findall(text))


def _is_unit_of(name: str, ending: str) -> bool:
    return is_unit(ending) or (
        name.lower() in TIME_WORDS and ending.lower() not in _NO_UNITS_OF_TIME
    )


@dataclass(frozen=True)
class Label:
    """A name, taken apart.

    Attributes:
        text: The name as it is written.
        words: The name's words and numbers, without the unit.
        unit: From the name, as in "Time (us)", or from wherever else the file states it.
        long_words: The words of a longer name, if the file has one.
        place: The group or channel, which tells apart columns of the same name.
    """

    text: str
    words: tuple[str, ...]
    unit: str
    long_words: tuple[str, ...] = ()
    place: str = ""

    @classmethod
    def parse(cls, text: str, unit: str = "") -> Self:
        """The label of a name. A `unit` that is stated elsewhere overrides one in the name."""
        text = " ".join(text.split())[:_LONGEST_NAME]
        name = text
        match = _BRACKETED_UNIT.fullmatch(text) or _TRAILING_UNIT.fullmatch(text)
        if match and match[1] and _is_unit_of(match[1], match[2]):
            name = match[1]
            unit = unit or match[2]
        # netCDF gives dates a unit such as "seconds since 2020-01-01".
        unit = unit[:_LONGEST_NAME].partition(" since ")[0]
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
        """The same label, with `place` added to the end of its own."""
        return replace(self, place=f"{self.place}/{place}".strip("/"))

    @property
    def terms(self) -> set[str]:
        """Every word, the unit and the whole name, in lower case."""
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
        """Whether the name or the unit suggests a time. The values may still show otherwise."""
        is_in_seconds = unit_factor(self.unit or self.text, "s")
        return bool(TIME_WORDS & set(self.words) or is_in_seconds or self.is_only_time)

    @property
    def is_only_time(self) -> bool:
        """Whether the name says time and nothing else, unlike a signal named "time_trace"."""
        return any(set(words) <= TIME_WORDS for words in (self.words, self.long_words) if words)

    @property
    def is_frequency(self) -> bool:
        if self.unit:
            return bool(unit_factor(self.unit, "Hz"))
        return bool(FREQUENCY_WORDS & {*self.words, *self.long_words})

    @property
    def is_counter(self) -> bool:
        """Whether the name is that of a running number, such as "index" or "shot"."""
        allowed = _COUNTER_WORDS | REPETITION_WORDS | {"0"}  # pandas writes "Unnamed: 0"
        return self.text == "#" or (bool(self.words) and set(self.words) <= allowed)

    @property
    def is_repetition(self) -> bool:
        """Whether the name is that of a count of shots or repetitions."""
        for words in (set(self.words), set(self.long_words)):
            if words & REPETITION_WORDS and words <= REPETITION_WORDS | _WORDS_BESIDE_REPETITION:
                return True
        return False
