"""What each dimension of an array counts: samples, shots, channels, or I and Q.

The user's --axes comes first, then what the file says by names and coordinates, and the array's
shape only where the file says nothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.units import unit_factor
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage.foreign.contents import (
    COLUMN,
    COLUMN_UNITS,
    ROW,
    first_line,
    is_anonymous,
    varying_dims,
)
from qcodes_parity.storage.foreign.labels import Label
from qcodes_parity.storage.foreign.quadratures import signals_among
from qcodes_parity.storage.foreign.settings import Step

if TYPE_CHECKING:
    from xarray import DataArray, Variable

ROLES = ("shot", "sample", "channel", "iq")
# A record with more channels than this has probably had its axes mistaken.
MOST_CHANNELS = 64
# An axis that is no longer than this is taken to hold channels, unless the file says otherwise.
LONGEST_SHORT_AXIS = 5
# With fewer samples than this in each of more shots, the axes may well be the other way round.
_FEWEST_SAMPLES_OF_A_SHOT = 24

_WORDS_OF_ROLES = {
    "iq": {"iq", "quadrature", "quadratures", "complex", "reim", "ri"},
    "channel": {"channel", "channels", "chan", "ch", "parity", "parities", "qubit", "qubits"}
    | {"resonator", "resonators", "demod", "demodulator", "port", "signal", "signals", COLUMN},
    "shot": {"segment", "segments", "record", "records", "frame", "frames"},
    "sample": {"sample", "samples", "point", "points", ROW},
}
# Words that say nothing about what a dimension counts, as in "channel_index".
_FILLERS = {"n", "acq", "index", "idx", "id", "number", "name"}
# The roles of an array's axes, where only their lengths are known.
_ROLES_BY_SHAPE: dict[tuple[str, ...], list[str]] = {
    ("long",): ["sample"],
    ("long", "long"): ["shot", "sample"],
    ("long", "short"): ["sample", "channel"],
    ("short", "long"): ["channel", "sample"],
    ("long", "long", "short"): ["shot", "sample", "channel"],
    ("long", "short", "long"): ["shot", "channel", "sample"],
    ("short", "long", "long"): ["channel", "shot", "sample"],
    ("long", "short", "short"): ["sample", "channel", "iq"],
    ("long", "long", "short", "short"): ["shot", "sample", "channel", "iq"],
}

# One of ROLES for each dimension, by the dimension's name.
Roles = dict[Any, str]
Times = Sequence[tuple[Label, "Variable"]]


def given_roles(array: "DataArray", axes: Sequence[str]) -> Roles:
    """The roles that the user's --axes gives. It may name axes of length 1, or leave them out."""
    long_dims = [dim for dim in array.dims if array.sizes[dim] != 1]
    named = dict(zip(array.dims if len(axes) == array.ndim else long_dims, axes, strict=False))
    roles = {dim: role for dim, role in named.items() if dim in long_dims}
    is_complete = len(axes) in (array.ndim, len(long_dims)) and set(axes) <= set(ROLES)
    if not is_complete or not _are_usable(array, roles):
        raise FileFormatError(
            f"--axes must name each axis of shape {array.shape} from {', '.join(ROLES)}; one must "
            "be sample, only shot may come more than once, and iq must have the length 2"
        )
    return roles


def found_roles(array: "DataArray", times: Times, dt: float | None, is_one_channel: bool) -> Roles:
    """The roles of the dimensions of a squeezed array.

    Args:
        times: The file's times, each laid along the array.
        dt: The time between samples, if it is known already.
        is_one_channel: Whether the array is one of several that are a channel each.
    """
    if array.ndim == 1:
        return {array.dims[0]: "sample"}
    all_stated = {dim: role for dim in array.dims if (role := stated_role(array, dim))}
    sample_dims = _possible_sample_dims(array, all_stated, times, dt)
    stated = {dim: role for dim, role in all_stated.items() if role != "sample"}
    if sample_dims:
        stated[sample_dims[-1]] = "sample"

    # Each attempt is what must hold, and a guess at all the roles. The first that agrees is taken.
    attempts = [(stated, _by_shape(array)), (stated, _completed(array, stated, is_one_channel))]
    if not sample_dims:  # readouts that are merely called shots or repetitions are then the samples
        others = {dim: role for dim, role in stated.items() if role != "shot"}
        attempts.append((others, _by_shape(array)))
        attempts.append((others, _completed(array, others, is_one_channel=False)))
    for known, roles in attempts:
        agrees = known.items() <= roles.items()
        guessed = {role for dim, role in roles.items() if dim not in known}
        is_doubtful = is_one_channel and {"channel", "iq"} & guessed
        if agrees and _are_usable(array, roles) and not is_doubtful:
            return roles
    names = "" if all(map(is_anonymous, array.dims)) else f", named {array.dims},"
    raise FileFormatError(
        f"the axes of shape {array.shape}{names} are ambiguous; name them with --axes, from "
        f"{', '.join(ROLES)}"
    )


def with_iq_by_name(roles: Roles, array: "DataArray", label: Label) -> Roles:
    """In a real array with a name like "iq", the only axis of length 2 holds I and Q."""
    if "iq" not in label.words or array.dtype.kind == "c" or "iq" in roles.values():
        return roles
    for dim, role in roles.items():
        if role == "channel" and array.sizes[dim] == 2 and stated_role(array, dim) is None:
            return roles | {dim: "iq"}
    return roles


def stated_role(array: "DataArray", dim: Any) -> str | None:
    """What the dimension's name, or its coordinate, says that it counts."""
    names = _names_along(array, dim)
    if dim != COLUMN and len(names) == 2:
        parts = signals_among(dict(enumerate(map(Label.parse, names))), ())
        if len(parts[0].columns) == 2:
            return "iq"
    if is_repetition(array, dim):
        return "shot"
    label = Label.parse(str(dim))
    words = set(label.words) - _FILLERS
    for role, known in _WORDS_OF_ROLES.items():
        if words and all(word in known or word.isdigit() for word in words) and words & known:
            return role
    if label.is_time:
        return "sample"
    return "channel" if 0 < len(names) <= LONGEST_SHORT_AXIS else None


def is_repetition(array: "DataArray", dim: Any) -> bool:
    """Whether the same measurement is repeated along the dimension."""
    if Label.parse(str(dim)).is_repetition:
        return True
    return array.ndim > 1 and any(
        Label.of(name, coordinate).is_repetition and varying_dims(coordinate.variable) == [dim]
        for name, coordinate in array.coords.items()
    )


def labels_along(base: Label, array: "DataArray", dim: Any, role: str | None) -> list[Label]:
    """The label of each slice of an array, across a dimension of channels or of I and Q.

    `base` is the array's own label. It has no text if the array is the only one.
    """
    names = _names_along(array, dim)
    if dim == COLUMN and COLUMN_UNITS in array.coords:
        units = array.coords[COLUMN_UNITS].values
        return [Label.parse(*each).at(base.place) for each in zip(names, units, strict=True)]
    if role == "iq" and not (names and stated_role(array, dim) == "iq"):
        names = ["I", "Q"]
    if names:
        return [_joined(base, Label.parse(name)) for name in names]
    heading, values = _numbers_along(array, dim)
    if sorted(values) == ["12", "23"]:
        return [_joined(base, Label.parse(value)) for value in values]
    return [
        replace(base, text=base.text and f"{base.text}[{heading}{value}]").at(heading + value)
        for value in values
    ]


def labels_along_each(
    bases: Sequence[Label], array: "DataArray", dim: Any, role: str | None
) -> list[Label]:
    """Apply `labels_along` to slices that are labelled already. The new dimension runs fastest."""
    return [label for base in bases for label in labels_along(base, array, dim, role)]


def _numbers_along(array: "DataArray", dim: Any) -> tuple[str, list[str]]:
    """A heading such as "power=", and a number for each slice: from a coordinate, or from 1 up."""
    heading = "" if is_anonymous(dim) else f"{dim} "
    values = [str(n) for n in range(1, array.sizes[dim] + 1)]
    for name, coordinate in array.coords.items():
        if varying_dims(coordinate.variable) == [dim]:
            index = {each: slice(None) if each == dim else 0 for each in coordinate.dims}
            values = [f"{value:g}" for value in coordinate.variable[index].values]
            heading = f"{name}="
            if name == dim or sorted(values) == ["12", "23"]:
                break
    return heading, values


def _joined(base: Label, own: Label) -> Label:
    """The label of a named slice of an array, such as "I[q1]"."""
    text = f"{base.text}[{own.text}]" if base.text else own.text
    return replace(base, text=text, words=base.words + own.words, unit=own.unit or base.unit)


def _names_along(array: "DataArray", dim: Any) -> list[str]:
    """The text of a coordinate such as ["q1", "q2"]; or nothing."""
    if array.sizes[dim] > MOST_CHANNELS:
        return []
    for name in (dim, *array.coords):
        coordinate = array.coords.variables.get(name)
        if coordinate is None or coordinate.dims != (dim,) or coordinate.dtype.kind in "biufc":
            continue
        return [
            text.decode(errors="replace") if isinstance(text, bytes) else str(text)
            for text in coordinate.values.tolist()
        ]
    return []


def _possible_sample_dims(
    array: "DataArray", stated: Roles, times: Times, dt: float | None
) -> list[Any]:
    """The dimensions that may count samples, by their names or their times; the likeliest last.

    Shots may have times too, but those are further apart.
    """
    steps = {}  # in seconds, for each dimension along which the times are evenly spaced
    with_other_step = set()  # dimensions whose times do not step by `dt`
    for label, time in times:
        factor = unit_factor(label.unit, "s") if label.unit else None
        for dim in varying_dims(time):
            step = _even_step(first_line(time, dim))
            if step is None or stated.get(dim, "sample") != "sample":
                continue
            seconds = step * float(factor or 1)
            # Unless a known step confirms them, timestamps or a few times may be those of shots.
            is_doubtful = "timestamp" in label.words or array.sizes[dim] < _FEWEST_SAMPLES_OF_A_SHOT
            if dt and not Step(seconds, has_unit=bool(factor)).allows(dt):
                with_other_step.add(dim)
            elif dt or not is_doubtful or label.text in array.coords:
                steps[dim] = seconds
    named = [dim for dim, role in stated.items() if role == "sample" and dim not in with_other_step]
    candidates = [dim for dim in array.dims if dim in steps or dim in named]
    if all(dim in steps for dim in candidates):
        candidates.sort(key=lambda dim: -steps[dim])
    return candidates


def _even_step(times: NDArray[Any]) -> float | None:
    """The median step, if there are enough times and every step is within half of it."""
    times = times.real.astype(float)
    differences = np.diff(times[np.isfinite(times)])
    if len(differences) < LONGEST_SHORT_AXIS:
        return None
    step = float(np.median(differences))
    return step if np.all(abs(differences - step) < 0.5 * step) else None


def _by_shape(array: "DataArray") -> Roles:
    """The roles that the lengths of the axes suggest; empty if they suggest none."""
    lengths = tuple("short" if size <= LONGEST_SHORT_AXIS else "long" for size in array.shape)
    roles = _ROLES_BY_SHAPE.get(lengths, [])
    # A first axis of length 2 might hold the channels instead, so that is left ambiguous.
    if lengths == ("short", "long", "short") and array.shape[0] != 2:
        roles = ["shot", "sample", "channel"]
    sizes = dict(zip(roles, array.shape, strict=False))
    if sizes.get("sample", 0) < min(_FEWEST_SAMPLES_OF_A_SHOT, sizes.get("shot", 0)):
        return {}
    return dict(zip(array.dims, roles, strict=False))


def _completed(array: "DataArray", stated: Roles, is_one_channel: bool) -> Roles:
    """The `stated` roles, and those that follow from them for the other dimensions."""
    if not stated:
        return {}
    roles = dict(stated)
    others = [dim for dim in array.dims if dim not in stated]
    long_dims = [dim for dim in others if array.sizes[dim] > LONGEST_SHORT_AXIS]
    if "sample" not in stated.values():
        possible = long_dims or (others if is_one_channel else [])
        if len(possible) == 1:
            roles[possible[0]] = "sample"
        elif len(long_dims) == 2:
            roles |= _by_shape(array.isel({dim: 0 for dim in array.dims if dim not in long_dims}))
    for dim in others:
        if dim not in roles and dim in long_dims:
            roles[dim] = "shot"
        elif dim not in roles and array.sizes[dim] == 2 and "channel" not in roles.values():
            roles[dim] = "channel"
    return roles


def _are_usable(array: "DataArray", roles: Roles) -> bool:
    """Whether each dimension has a role, one counts samples, and only "shot" comes twice."""
    single = [role for role in roles.values() if role != "shot"]
    return (
        all(dim in roles for dim in array.dims if array.sizes[dim] != 1)
        and "sample" in single
        and len(set(single)) == len(single)
        and all(array.sizes[dim] == 2 for dim, role in roles.items() if role == "iq")
    )
