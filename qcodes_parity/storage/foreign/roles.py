"""Which of a record's columns are its signals, and which is its clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.labels import FREQUENCY_WORDS, Label
from qcodes_parity.storage.foreign.quadratures import Parts, pair_of, signals_among

# Names of digital lines, which are never the signal unless the user says so.
_DIGITAL_WORDS = {"trigger", "trig", "dio", "marker"}
# Names of what a lock-in logs beside its demodulator's x and y.
_AUXILIARY_WORDS = {"aux", "auxin", "temperature", "bandwidth"} | FREQUENCY_WORDS - {"f"}
# With fewer steps than these, noise might rise, or never fall, by chance.
_FEWEST_STEPS_OF_A_CLOCK = 4
_FEWEST_STEPS_OF_A_CONSTANT = 16


class Candidates:
    """A record's columns with their first piece, by which their roles are judged."""

    def __init__(self, table: Columns) -> None:
        self.table = table
        self.labels = table.labels
        self.first = table.first_piece()

    def find(self, wanted: str) -> int:
        """By name, or counted from 1. "#2" can only be a count, and "CH2" finds the name "2"."""
        count = wanted.lstrip("#")
        if count.isdecimal() and 1 <= int(count) <= len(self.labels):
            return int(count) - 1
        words = Label.parse(wanted).words
        tests = (
            lambda label: wanted.lower() in (label.text.lower(), f"ch{label.text}"),
            lambda label: f"/{label.place}/{label.text}".endswith(f"/{wanted.strip('/')}"),
            lambda label: bool(words) and words in (label.words, label.long_words),
        )
        for test in tests:
            found = [k for k, label in enumerate(self.labels) if test(label)]
            if len(found) == 1 or len({self.labels[k] for k in found}) == 1:
                return found[0]
        raise FileFormatError(unknown("column", wanted, map(self.name, range(len(self.labels)))))

    def name(self, place: int) -> str:
        """The column's name, with its group if another column has the same name."""
        label = self.labels[place]
        is_shared = sum(other.text == label.text for other in self.labels) > 1
        if label.text and label.place and is_shared:
            return f"{label.place}/{label.text}"
        return label.text or f"column {place + 1}"

    def chosen(self, wanted: Sequence[str]) -> list[int]:
        """Those of --columns. An oscilloscope's channels 1 and 2 need not be its first columns."""
        chosen = [place for name in wanted for place in self._columns_called(name)]
        texts = [label.text for label in self.labels]
        is_counted = texts == [str(k) for k in range(len(texts))]  # as pandas does
        if wanted and set(wanted) <= set(texts) and not is_counted:
            named = [texts.index(name) for name in wanted]
            if named != chosen and not any(map(self._is_clock, chosen)):
                by_name = ",".join(f"CH{name}" for name in wanted)
                by_place = ",".join(f"#{name}" for name in wanted)
                raise FileFormatError(
                    f"--columns {','.join(wanted)} is ambiguous, since the columns have such names "
                    f"too; write {by_name} for those names, or {by_place} to count from 1"
                )
            chosen = named
        if any(map(self._is_clock, chosen)):
            raise FileFormatError(
                f"--columns {','.join(wanted)} takes a clock or a counter for a signal; the "
                f"columns are {self._all_listed()}, counted from 1"
            )
        return chosen

    def two_parities(self, chosen: list[int], time: int | None) -> list[Parts]:
        """Signals 12 and 23: the `chosen` columns, or else those that the names point to."""
        if len(chosen) == 2:
            return [Parts((k,)) for k in chosen]
        if chosen:
            if len(chosen) != 4 or any(map(self._is_complex, chosen)):
                raise FileFormatError(
                    "--columns takes signals 12 and 23, or I12, Q12, I23 and Q23. For one parity "
                    "signal, use `qcodes-parity jumps`"
                )
            return [pair_of(self.labels, *chosen[:2]), pair_of(self.labels, *chosen[2:])]
        signals = self.signals(time)
        named = [signal for signal in signals if self._label(signal).parity]
        if sorted(self._label(signal).parity for signal in named) == ["12", "23"]:
            signals = named
        if len(signals) == 2 and len(signals[0].columns) == len(signals[1].columns):
            return self._in_order(signals)
        if len(signals) < 2:
            raise self._only_one(signals) if signals else self._no_signal()
        pairs = [signal for signal in signals if len(signal.columns) == 2]
        seen = f" ({self._listed(pairs[0].columns)} are one parity signal)" if pairs else ""
        raise FileFormatError(
            f"it is ambiguous which of {self._all_listed()} are the signals"
            f"{seen}; give --columns{self._or_dataset()} in the order 12,23 or I12,Q12,I23,Q23, by "
            "name or counted from 1. For one signal, use `qcodes-parity jumps`"
        )

    def one_signal(self, chosen: list[int], time: int | None) -> Parts:
        """The `chosen` column or pair of columns, or else the only signal that there is."""
        if len(chosen) == 1:
            return Parts((chosen[0],))
        if chosen:
            if len(chosen) != 2 or any(map(self._is_complex, chosen)):
                raise FileFormatError("--columns takes one signal, or its two real quadratures")
            return pair_of(self.labels, *chosen)
        signals = self.signals(time)
        if not signals:
            raise self._no_signal()
        if len(signals) == 1:
            return signals[0]
        raise FileFormatError(
            f"it is ambiguous which of {self._all_listed()} is the signal; give "
            "--columns with its one column, or with its two quadratures, by name or counted from 1"
        )

    def signals(self, time: int | None) -> list[Parts]:
        """Every signal that the columns make, without what is only logged beside them."""
        labels = {k: label for k, label in enumerate(self.labels) if self._may_be_signal(k, time)}
        signals = signals_among(labels, [k for k in labels if self._is_complex(k)])
        is_demodulated = any(len(signal.columns) == 2 for signal in signals)
        ignored = _DIGITAL_WORDS | (_AUXILIARY_WORDS if is_demodulated else set())
        return [
            signal
            for signal in signals
            if len(signal.columns) == 2 or not self._is_named_only(signal.columns[0], ignored)
        ] or signals

    def clocks(self, signals: Sequence[Parts]) -> list[int]:
        """The times that the file gives to the signals, or else the likeliest clock, or nothing."""
        used = [k for signal in signals for k in signal.columns]
        own = [self.table.columns[k].clock for k in used]
        if clocks := [clock for clock in dict.fromkeys(own) if clock is not None]:
            return clocks
        free = [k for k in range(len(self.labels)) if k not in used]
        named = [k for k in free if self._is_named_clock(k)]
        if not all(np.array_equal(self.first[k], self.first[named[0]]) for k in named):
            raise FileFormatError(
                f"it is ambiguous which of {self._listed(named)} is the time; give --time-column"
            )
        rising = [k for k in free if not self.table.columns[k].is_coordinate and self._rises(k)]
        unnamed = [k for k in rising if not self.labels[k].is_counter]
        return [*named, *unnamed[-1:], *rising][:1]

    def shot_counter(self) -> int | None:
        """A column such as "shot" or "repetition", whose number stays for several samples."""
        for k, label in enumerate(self.labels):
            values = self.first[k][0]
            if label.is_repetition and self._never_falls(k) and values[0] == values[1]:
                return k
        return None

    def _columns_called(self, wanted: str) -> tuple[int, ...]:
        """One column, or both of a signal: "q1" stands for "q1_I" and "q1_Q"."""
        try:
            return (self.find(wanted),)
        except FileFormatError:
            stem = Label.parse(wanted).words
            found = [signal for signal in self.signals(None) if stem and signal.stem == stem]
            if len(found) != 1:
                raise
            return found[0].columns

    def _in_order(self, signals: list[Parts]) -> list[Parts]:
        labels = [self._label(signal) for signal in signals]
        is_reversed = [label.parity for label in labels] == ["23", "12"]
        if self.table.order == "numbered" and labels[0].numbers and labels[1].numbers:
            is_reversed = labels[0].numbers > labels[1].numbers
        elif self.table.order == "numbered" and all(map(_is_lettered, signals)):
            is_reversed = signals[0].stem > signals[1].stem
        return signals[::-1] if is_reversed and self.table.order != "given" else signals

    def _no_signal(self) -> FileFormatError:
        return FileFormatError(
            f"it holds no signal, but only clocks, counters and constants: {self._all_listed()}. "
            "If one of those is a signal after all, name it with --columns"
        )

    def _only_one(self, signals: list[Parts]) -> FileFormatError:
        seen = self._listed(signals[0].columns)
        advice = "If the other parity has a file of its own, give that with --with"
        if signals[0].kind != "single":
            form = "I and Q" if signals[0].kind == "cartesian" else "magnitude and phase"
            seen = f"{seen}, as its {form}"
            advice += "; if those columns are the two parities, name them with --columns"
        elif self.table.is_shots:
            advice += "; if one of its axes holds channels, name them with --axes"
        return FileFormatError(
            f"it holds only one parity signal ({seen}), but both are needed. Follow the jumps of "
            f"one signal with `qcodes-parity jumps`. {advice}"
        )

    def _may_be_signal(self, place: int, time: int | None) -> bool:
        """Beside other columns, one that never falls is a constant or counts chunks."""
        label = self.labels[place]
        if place == time or self.table.columns[place].is_coordinate or self._is_clock(place):
            return False
        if self.first[place].dtype == bool or label.parity:  # a qubit that stays put is constant
            return True
        others = sum(
            not column.is_coordinate or column.label.is_time for column in self.table.columns
        )
        return not ((others > 2 or label.is_counter) and self._never_falls(place))

    def _is_clock(self, place: int) -> bool:
        return self._is_named_clock(place) or self._rises(place)

    def _is_named_clock(self, place: int) -> bool:
        """A signal may be called "time_trace", or be a conductance in nS; but then it is noisy."""
        label = self.labels[place]
        if not label.is_time or label.is_only_time:
            return label.is_time
        steps = self._steps(place)
        is_too_short = steps.size < _FEWEST_STEPS_OF_A_CONSTANT
        return is_too_short or bool(2 * np.sum(steps < 0) <= np.sum(steps > 0))

    def _rises(self, place: int) -> bool:
        """Noise falls about as often as it rises. A clock falls only where it starts again."""
        steps = self._steps(place)
        rises = steps[steps > 0]
        if steps.size < _FEWEST_STEPS_OF_A_CLOCK or 2 * rises.size <= steps.size:
            return False
        if np.mean(steps < 0) < 0.01:
            return True
        is_even = abs(steps - np.median(rises)) < 0.01 * np.median(rises)
        return steps.size >= _FEWEST_STEPS_OF_A_CONSTANT and bool(np.mean(is_even) > 0.7)

    def _never_falls(self, place: int) -> bool:
        steps = self._steps(place)
        return steps.size >= _FEWEST_STEPS_OF_A_CONSTANT and not np.any(steps < 0)

    def _steps(self, place: int) -> NDArray[Any]:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.diff(self.first[place].real.astype(float))

    def _is_complex(self, place: int) -> bool:
        return np.iscomplexobj(self.first[place])

    def _is_named_only(self, place: int, allowed: set[str]) -> bool:
        words = {word for word in self.labels[place].words if not word.isdigit()} - {"in", "input"}
        return bool(words) and words <= allowed

    def _label(self, signal: Parts) -> Label:
        return self.labels[signal.columns[0]]

    def _listed(self, places: Sequence[int]) -> str:
        return ", ".join(map(self.name, places))

    def _all_listed(self) -> str:
        return self._listed(range(len(self.labels)))

    def _or_dataset(self) -> str:
        arrays = {column.grid for column in self.table.columns if not column.is_coordinate}
        return " (or --dataset)" if len(arrays) > 1 else ""


def _is_lettered(signal: Parts) -> bool:
    """As "I_a" and "Q_a" are, whose letter numbers them."""
    return signal.kind == "cartesian" and any(len(word) == 1 for word in signal.stem)
