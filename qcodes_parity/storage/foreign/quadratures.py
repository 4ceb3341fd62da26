"""Which two columns are the parts of one complex signal, and how they combine.

Records and sweeps both ask here. Two columns belong together if their names differ only in the
words for a part, as "q1_I" and "q1_Q" do, or "S21 (dB)" and "S21 (deg)". What is left of the names
is the signal's *stem*.

A *form* says how the parts are stored. It is "real-imag", or the magnitude's scale and the phase's
unit, as in "db-deg" and "lin-rad", or a scale alone for a magnitude without a phase.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.units import unit_factor
from qcodes_parity.storage.foreign.labels import DECIBELS, DEGREES, RADIANS, Label

_REAL = {"i", "re", "real", "inphase", "x"}
_IMAGINARY = {"q", "im", "imag", "imaginary", "quadrature", "quad", "y"}
_LOGARITHMIC = {"logmag", "log", "mlog"} | DECIBELS
_LINEAR = {"lin", "linear", "linmag", "mlin", "r", "abs", "modulus"}
_MAGNITUDE = {"mag", "magn", "magnitude", "amp", "amps", "ampl", "amplitude", "gain"}
_MAGNITUDE |= {"mags", "magnitudes", "amplitudes"} | _LOGARITHMIC | _LINEAR
_PHASE = {"phase", "phases", "pha", "phs", "angle", "ang", "arg", "phi", "theta"}
_PHASE |= DEGREES | RADIANS
# Words that only number an instrument's outputs, as in "CH1" and Quantify's "y0".
_OUTPUT = {"ch", "channel", "out", "output", "y"}
# Words that may stand in one part's name and not in the other's.
_FILLERS = {"iq", "part", "component", "unwrapped"}
# Phases in radians span one turn, and a little more if they were rounded.
_LARGEST_SPAN_IN_RADIANS = 2 * np.pi + 0.02

Words = tuple[str, ...]
Kind = Literal["single", "cartesian", "polar"]


@dataclass(frozen=True)
class Parts:
    """The columns of one signal: a single one, real and imaginary, or magnitude and phase."""

    columns: tuple[int, ...]
    kind: Kind = "single"
    stem: Words = ()


def signals_among(labels: Mapping[int, Label], complex_columns: Collection[int]) -> list[Parts]:
    """Group columns into signals, in the order of each signal's first column.

    A signal that is stored twice, as x and y and also as magnitude or phase, is given once.
    """
    signals = [Parts((k,), stem=stem_of(labels[k])) for k in labels if k in complex_columns]
    free = {k: label for k, label in labels.items() if k not in complex_columns}
    signals += _take_pairs(free, "cartesian", _stems_as_real, _stems_as_imaginary)
    for k in _repeated_in_polar_form(free, signals, labels):
        del free[k]
    signals += _take_pairs(free, "polar", _stems_as_magnitude, _stems_as_phase)
    signals += _take_neighbours(free)
    signals += [Parts((k,), stem=stem_of(label)) for k, label in free.items()]
    return sorted(signals, key=lambda signal: min(signal.columns))


def pair_of(labels: Sequence[Label], first: int, second: int) -> Parts:
    """Two real columns that the user gave as one signal: I and Q, unless their names disagree."""
    found = signals_among({k: labels[k] for k in (first, second)}, ())
    return found[0] if len(found[0].columns) == 2 else Parts((first, second), "cartesian")


def stem_of(label: Label) -> Words:
    """The name without its words for magnitude and phase."""
    return tuple(word for word in label.words if word not in _MAGNITUDE | _PHASE | _FILLERS)


def without_quadrature(label: Label) -> Words:
    """The name without its words for real and imaginary parts."""
    return tuple(word for word in label.words if word not in _REAL | _IMAGINARY)


def is_magnitude(label: Label) -> bool:
    return bool(_MAGNITUDE & label.terms) and not is_phase(label)


def is_phase(label: Label) -> bool:
    if label.unit.lower() in DECIBELS:
        return False
    if _PHASE & {*label.words, label.unit.lower(), label.text.lower()}:
        return True
    # A long name may mention both parts, so it counts only if nothing speaks of a magnitude.
    return bool(_PHASE & set(label.long_words)) and not _MAGNITUDE & label.terms


def magnitude_scale(label: Label, values: NDArray[Any]) -> str | None:
    """Whether a magnitude is in "db" or "lin"; None if neither its name nor its values tell."""
    if _LOGARITHMIC & label.terms or (is_magnitude(label) and np.any(values < 0)):
        return "db"
    is_in_volts = unit_factor(label.unit, "V") or label.unit.lower() in ("volt", "volts")
    if is_in_volts or {"lin", "linear", "u"} & label.terms:
        return "lin"
    # Behind an amplifier, decibels can be positive too; but they would not all stay below 1.
    if is_magnitude(label) and (_LINEAR & label.terms or not np.any(values > 1)):
        return "lin"
    return None


def phase_unit(label: Label, values: NDArray[Any]) -> str | None:
    """Whether a phase is in "deg" or "rad". Without a unit, only the size of a wrap tells."""
    if DEGREES & label.terms:
        return "deg"
    if RADIANS & label.terms:
        return "rad"
    values = values[np.isfinite(values)]
    wrap = abs(np.diff(values)).max(initial=0)
    if is_phase(label) and wrap > 180:
        return "deg"
    if is_phase(label) and wrap > np.pi and np.ptp(values) < _LARGEST_SPAN_IN_RADIANS:
        return "rad"
    return None


def likeliest_form(signal: Parts, labels: Sequence[Label], values: Mapping[int, Any]) -> str:
    """The form of a record's signal, or "" if it is one column.

    A sweep's fit depends on the units, so `read_sweep` asks where they are in doubt. Two levels
    stay two levels in any of them, so a record takes the likeliest, and shows it in its layout.
    """
    if signal.kind != "polar":
        return "real-imag" if signal.kind == "cartesian" else ""
    magnitude, phase = signal.columns
    scale = magnitude_scale(labels[magnitude], values[magnitude]) or "lin"
    exceeds_a_turn = np.any(abs(values[phase]) > 2 * np.pi)
    unit = phase_unit(labels[phase], values[phase]) or ("deg" if exceeds_a_turn else "rad")
    return f"{scale}-{unit}"


def combined(form: str, parts: Sequence[NDArray[Any]], labels: Sequence[Label]) -> NDArray[Any]:
    """The signal that `parts` make in a `form` such as "real-imag", "db-deg" or "lin"."""
    if form == "real-imag":
        # One part may be in V and the other in mV.
        real_unit, imaginary_unit = (unit_factor(label.unit, "V") for label in labels)
        ratio = float(imaginary_unit / real_unit) if real_unit and imaginary_unit else 1
        return parts[0] + 1j * ratio * parts[1]
    magnitude = 10 ** (parts[0] / 20) if form.startswith("db") else parts[0]
    if len(parts) == 1:
        return magnitude
    phase = np.radians(parts[1]) if form.endswith("deg") else parts[1]
    return magnitude * np.exp(1j * phase)


# Gives the stems that a column would have, if it were a certain part of a signal.
Stems = Callable[[Label], list[Words]]


def _stems_as_real(label: Label) -> list[Words]:
    return _stems_without(_REAL, label)


def _stems_as_imaginary(label: Label) -> list[Words]:
    return _stems_without(_IMAGINARY, label)


def _stems_without(part_words: set[str], label: Label) -> list[Words]:
    """Each way of taking one of `part_words` out of the name, with the likeliest ways first.

    There can be several: in "q1_Q", either q might be the part. The part may also be joined to
    another word, as in "Vx" and "avgi".
    """
    if label.unit.lower() in DEGREES | RADIANS | DECIBELS:
        return []
    without_a_word = []
    without_an_affix = []
    for words in (label.words, label.long_words):
        kept = [word for word in words if word not in _FILLERS]
        for n, word in enumerate(kept):
            before = kept[:n]
            after = kept[n + 1 :]
            if word in part_words:
                without_a_word.append((*before, *after))
            rests = [word.removeprefix(each) for each in sorted(part_words)]
            rests += [word.removesuffix(each) for each in sorted(part_words)]
            for rest in rests:
                if rest not in ("", word):
                    without_an_affix.append((*before, rest, *after))
    return without_a_word + without_an_affix


def _stems_as_magnitude(label: Label) -> list[Words]:
    return [] if is_phase(label) else [stem_of(label)]


def _stems_as_phase(label: Label) -> list[Words]:
    return [stem_of(label)] if is_phase(label) else []


def _take_pairs(
    free: dict[int, Label], kind: Kind, first_stems: Stems, second_stems: Stems
) -> list[Parts]:
    """Remove from `free` the pairs of columns that have one stem and one place."""
    seconds = defaultdict(list)
    for k, label in free.items():
        for stem in second_stems(label):
            seconds[label.place, stem].append(k)
    pairs = []
    for first, label in list(free.items()):
        for stem in first_stems(label):
            partners = [k for k in seconds[label.place, stem] if k in free and k != first]
            partners = [k for k in partners if not _are_both_parities(label, free[k])]
            if partners and first in free:
                pairs.append(Parts((first, partners[0]), kind, stem))
                del free[first], free[partners[0]]
    return pairs


def _repeated_in_polar_form(
    free: dict[int, Label], signals: list[Parts], labels: Mapping[int, Label]
) -> list[int]:
    """The free columns that are only the magnitude or phase of one of the `signals`."""
    known = {(labels[signal.columns[0]].place, signal.stem) for signal in signals}
    return [
        k
        for k, label in free.items()
        if (is_magnitude(label) or is_phase(label)) and (label.place, stem_of(label)) in known
    ]


def _take_neighbours(free: dict[int, Label]) -> list[Parts]:
    """Remove from `free` the pairs that stand side by side, though their stems differ."""
    columns = list(free)
    neighbours = [(columns[n], columns[n + 1]) for n in range(len(columns) - 1)]
    if len(columns) == 2:
        neighbours.append((columns[1], columns[0]))
    pairs = []
    for first, second in neighbours:
        if first not in free or second not in free:
            continue
        kind = _kind_of(free[first], free[second])
        if kind:
            pairs.append(Parts((first, second), kind, stem_of(free[first])))
            del free[first], free[second]
    return pairs


def _are_both_parities(first: Label, second: Label) -> bool:
    """Whether the names say 12 and 23. "I12" and "Q23" are two signals, each in one quadrature."""
    return {first.parity, second.parity} == {"12", "23"}


def _kind_of(first: Label, second: Label) -> Kind | None:
    """The kind of signal that two neighbouring columns make; None if they make none."""
    if first.place != second.place or _are_both_parities(first, second):
        return None
    are_numbered_apart = first.numbers and second.numbers and first.numbers != second.numbers
    if is_phase(second) and not is_phase(first):
        # A lock-in's outputs may be "CH1 (V)" and "CH2 (deg)"; "amp1" and "phase2" are two signals.
        are_outputs = all(word.isdigit() or word in _OUTPUT for word in first.words + second.words)
        has_evidence = is_magnitude(first) or second.unit.lower() in DEGREES | RADIANS
        return "polar" if has_evidence and (are_outputs or not are_numbered_apart) else None
    # The letters x and y are too common to count, where the rest of the names differs.
    is_real = (_REAL - {"x"}) & set(first.words)
    is_imaginary = (_IMAGINARY - {"y"}) & set(second.words) and not _REAL & set(second.words)
    return "cartesian" if is_real and is_imaginary and not are_numbered_apart else None
