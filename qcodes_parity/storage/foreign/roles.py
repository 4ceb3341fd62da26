"""Which of a record's columns are its signals, and which is its clock.

Columns are referred to by their place in `Columns`. In the arguments, `chosen` are the places that
the user gave with --columns, and `time` is the place given with --time-column.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.validation import unknown
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.axes import LONGEST_SHORT_AXIS
from qcodes_parity.storage.foreign.columns import Columns
from qcodes_parity.storage.foreign.labels import FREQUENCY_WORDS, Label
from qcodes_parity.storage.foreign.quadratures import Parts, pair_of, signals_among

# Names of digital lines, which are never the signal unless the user says so.
_DIGITAL_WORDS = {"trigger", "trig", "dio", "marker"}
# Names of what a lock-in logs beside its demodulator's x and y.
_AUXILIARY_WORDS = {"aux", "auxin", "temperature", "bandwidth"} | FREQUENCY_WORDS - {"f"}
# Names of a column that someone has made from the signal with a threshold.
_DERIVED_NAMES = {("state",), ("states",), ("thresholded",), ("digitized",), ("digitised",)}
# Names of a column that says which channel each row belongs to.
_CHANNEL_NAMES = {("channel",), ("chan",), ("ch",)}
# With fewer steps than these, noise might rise, or never fall, by chance.
_FEWEST_STEPS_OF_A_CLOCK = 4
_FEWEST_STEPS_OF_A_CONSTANT = 16
# A column that mostly rises is a clock if less than this share of its steps are falls.
_MOST_FALLS_OF_A_CLOCK = 0.01
# A clock of short shots falls more often. It is known by its even steps instead: more than the
# given share of them lie within the tolerance of the usual rise.
_SHARE_OF_EVEN_STEPS = 0.7
_EVEN_STEP_TOLERANCE = 0.01


class Candidates:
    """A record's columns with their first piece, by which their roles are judged."""

    def __init__(self, table: Columns) -> None:
        self.table = table
        self.labels = table.labels
        self.first = table.first_piece()

    def find(self, wanted: str) -> int:
        """The place of the column that the user means by a name, or by a count from 1.

        "#2" can only be a count, and "CH2" also finds a column whose name is "2".
        """
        count = wanted.lstrip("#")
        if count.isdecimal() and 1 <= int(count) <= len(self.labels):
            return int(count) - 1
        words = Label.parse(wanted).words

        def has_name(label: Label) -> bool:
            return wanted.lower() in (label.text.lower(), f"ch{label.text}")

        def has_path(label: Label) -> bool:
            return f"/{label.place}/{label.text}".endswith(f"/{wanted.strip('/')}")

        def has_words(label: Label) -> bool:
            return bool(words) and words in (label.words, label.long_words)

        for matches in (has_name, has_path, has_words):
            found = [k for k, label in enumerate(self.labels) if matches(label)]
            if len({self.labels[k] for k in found}) == 1:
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
        """The places of the columns that --columns names.

        A number may be a count or a name: an oscilloscope's channels "1" and "2" need not be its
        first two columns. If it could be either, it is refused.
        """
        chosen = [place for name in wanted for place in self._columns_called(name)]
        texts = [label.text for label in self.labels]
        is_counted = texts == [str(k) for k in range(len(texts))]  # pandas' 0, 1, 2 are no names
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
        if len(labels) > 1:
            self._refuse_stacked_channels(labels)
        measured = {k: label for k, label in labels.items() if label.words not in _DERIVED_NAMES}
        labels = measured or labels
        signals = signals_among(labels, [k for k in labels if self._is_complex(k)])
        is_demodulated = any(len(signal.columns) == 2 for signal in signals)
        ignored = _DIGITAL_WORDS | (_AUXILIARY_WORDS if is_demodulated else set())
        return [
            signal
            for signal in signals
            if len(signal.columns) == 2 or not self._is_named_only(signal.columns[0], ignored)
        ] or signals

    def clocks(self, signals: Sequence[Parts]) -> list[int]:
        """The places of the signals' clocks; empty if there is none.

        These are the times that the file gives to each signal. Otherwise there is one clock: a
        column that is named as a time, or else a column that rises steadily.
        """
        used = [k for signal in signals for k in signal.columns]
        own = [self.table.columns[k].clock for k in used]
        clocks = [clock for clock in dict.fromkeys(own) if clock is not None]
        if clocks:
            return clocks
        free = [k for k in range(len(self.labels)) if k not in used]
        named = [k for k in free if self._is_named_clock(k)]
        if not all(np.array_equal(self.first[k], self.first[named[0]]) for k in named):
            raise FileFormatError(
                f"it is ambiguous which of {self._listed(named)} is the time; give --time-column"
            )
        rising = [k for k in free if not self.table.columns[k].is_coordinate and self._rises(k)]
        # Of several rising columns, the first is more likely to number the rows.
        not_counters = [k for k in rising if not self.labels[k].is_counter]
        return named[:1] or not_counters[-1:] or rising[:1]

    def shot_counter(self) -> int | None:
        """A column such as "shot" or "repetition", whose number stays for several samples."""
        for k, label in enumerate(self.labels):
            values = self.first[k][0]
            if label.is_repetition and self._never_falls(k) and values[0] == values[1]:
                return k
        return None

    def _refuse_stacked_channels(self, places: Iterable[int]) -> None:
        """Refuse a table such as "channel,value", in which the channels share one column."""
        for place in places:
            if self.labels[place].words in _CHANNEL_NAMES and not self._is_complex(place):
                numbers = np.unique(self.first[place].astype(float))
                if 1 < len(numbers) <= LONGEST_SHORT_AXIS and np.all(numbers == numbers.round()):
                    raise FileFormatError(
                        f"its column {self.name(place)} seems to say which channel each row is "
                        "from; give each channel a column of its own, as pandas' pivot does. If "
                        "that column is a signal after all, name it with --columns"
                    )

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
        """Two signals in the order 12, 23, by the rule that `Columns.order` names."""
        if self.table.order == "given":
            return signals
        first, second = map(self._label, signals)
        is_reversed = (first.parity, second.parity) == ("23", "12")
        if self.table.order == "numbered" and first.numbers and second.numbers:
            is_reversed = first.numbers > second.numbers
        elif self.table.order == "numbered" and all(map(_is_lettered, signals)):
            is_reversed = signals[0].stem > signals[1].stem
        return signals[::-1] if is_reversed else signals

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
        """Whether the column is no clock, coordinate, counter or constant."""
        label = self.labels[place]
        if place == time or self.table.columns[place].is_coordinate or self._is_clock(place):
            return False
        if self.first[place].dtype == bool or label.parity:  # a qubit that stays put is constant
            return True
        # A column that never falls is a constant, or counts chunks. But where there are only two
        # columns, it is kept as a signal unless it is named as a counter.
        count = sum(not each.is_coordinate or each.label.is_time for each in self.table.columns)
        return not ((count > 2 or label.is_counter) and self._never_falls(place))

    def _is_clock(self, place: int) -> bool:
        return self._is_named_clock(place) or self._rises(place)

    def _is_named_clock(self, place: int) -> bool:
        """Whether the column is named as a time, and behaves like one.

        A signal may be called "time_trace", or be a conductance in nS; but then it is noisy.
        """
        label = self.labels[place]
        if not label.is_time or label.is_only_time:
            return label.is_time
        steps = self._steps(place)
        is_too_short = steps.size < _FEWEST_STEPS_OF_A_CONSTANT
        return is_too_short or bool(2 * np.sum(steps < 0) <= np.sum(steps > 0))

    def _rises(self, place: int) -> bool:
        """Whether the values rise like a clock's, whatever the column is called.

        Noise falls about as often as it rises. A clock falls only where it starts again.
        """
        steps = self._steps(place)
        rises = steps[steps > 0]
        if steps.size < _FEWEST_STEPS_OF_A_CLOCK or 2 * rises.size <= steps.size:
            return False
        if np.mean(steps < 0) < _MOST_FALLS_OF_A_CLOCK:
            return True
        usual = np.median(rises)
        share_even = np.mean(abs(steps - usual) < _EVEN_STEP_TOLERANCE * usual)
        return steps.size >= _FEWEST_STEPS_OF_A_CONSTANT and bool(share_even > _SHARE_OF_EVEN_STEPS)

    def _never_falls(self, place: int) -> bool:
        steps = self._steps(place)
        return steps.size >= _FEWEST_STEPS_OF_A_CONSTANT and not np.any(steps < 0)

    def _steps(self, place: int) -> NDArray[Any]:
        """The differences between successive samples, within each shot of the first piece."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.diff(self.first[place].real.astype(float))

    def _is_complex(self, place: int) -> bool:
        return np.iscomplexobj(self.first[place])

    def _is_named_only(self, place: int, allowed: set[str]) -> bool:
        """Whether the name has only `allowed` words, apart from numbers, "in" and "input"."""
        words = {word for word in self.labels[place].words if not word.isdigit()} - {"in", "input"}
        return bool(words) and words <= allowed

    def _label(self, signal: Parts) -> Label:
        return self.labels[signal.columns[0]]

    def _listed(self, places: Sequence[int]) -> str:
        return ", ".join(map(self.name, places))

    def _all_listed(self) -> str:
        return self._listed(range(len(self.labels)))

    def _or_dataset(self) -> str:
        """Words for a message that offer --dataset too, if the columns are of several arrays."""
        arrays = {column.grid for column in self.table.columns if not column.is_coordinate}
        return " (or --dataset)" if len(arrays) > 1 else ""


def _is_lettered(signal: Parts) -> bool:
    """Whether a letter stands in place of the signal's number, as in "I_a" and "Q_a"."""
    return signal.kind == "cartesian" and any(len(word) == 1 for word in signal.stem)
