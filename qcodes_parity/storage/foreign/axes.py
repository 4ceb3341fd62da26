"""What each dimension of an array counts: samples, shots, channels, or I and Q.

The user's --axes comes first, then what the file says by names and coordinates, and the array's
shape only where the file says nothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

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
MOST_CHANNELS = 64
# An axis that is no longer than this is taken to hold channels, unless the file says otherwise.
_LONGEST_SHORT_AXIS = 5
# With fewer samples than this in each of more shots, the axes may well be the other way round.
_FEWEST_SAMPLES_OF_A_SHOT = 24

_WORDS_OF_ROLES = {
    "iq": {"iq", "quadrature", "quadratures", "complex", "reim", "ri"},
    "channel": {"channel", "channels", "chan", "ch", "parity", "parities", "qubit", "qubits"}
    | {"resonator", "resonators", "demod", "demodulator", "port", "signal", "signals", COLUMN},
    "shot": {"segment", "segments", "record", "records", "frame", "frames"},
    "sample": {"sample", "samples", "point", "points", ROW},
}
_FILLERS = {"n", "acq", "index", "idx", "id", "number", "name"}
# The roles of axes by whether each is short.
_ROLES_BY_SHAPE = {
    (False,): ["sample"],
    (False, False): ["shot", "sample"],
    (False, True): ["sample", "channel"],
    (True, False): ["channel", "sample"],
    (False, False, True): ["shot", "sample", "channel"],
    (False, True, False): ["shot", "channel", "sample"],
    (True, False, False): ["channel", "shot", "sample"],
    (False, True, True): ["sample", "channel", "iq"],
    (False, False, True, True): ["shot", "sample", "channel", "iq"],
}

Roles = dict[Any, str]
Times = Sequence[tuple[Label, "Variable"]]


def given_roles(array: "DataArray", axes: Sequence[str]) -> Roles:
    """Those of --axes, which may name the axes of length 1 or leave them out."""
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
    stated = {dim: role for dim in array.dims if (role := stated_role(array, dim))}
    candidates = _possible_sample_dims(array, stated, times, dt)
    stated = {dim: role for dim, role in stated.items() if role != "sample"}
    if candidates:
        stated[candidates[-1]] = "sample"
    attempts = [(stated, _by_shape(array)), (stated, _completed(array, stated, is_one_channel))]
    if not candidates:  # readouts that are merely called shots or repetitions are then the samples
        others = {dim: role for dim, role in stated.items() if role != "shot"}
        attempts += [(others, _by_shape(array)), (others, _completed(array, others, False))]
    for known, roles in attempts:
        guessed = {role for dim, role in roles.items() if dim not in known}
        is_doubtful = is_one_channel and {"channel", "iq"} & guessed
        if known.items() <= roles.items() and _are_usable(array, roles) and not is_doubtful:
            return roles
    names = "" if all(map(is_anonymous, array.dims)) else f", named {array.dims},"
    raise FileFormatError(
        f"the axes of shape {array.shape}{names} are ambiguous; name them with --axes, from "
        f"{', '.join(ROLES)}"
    )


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
    return "channel" if 0 < len(names) <= _LONGEST_SHORT_AXIS else None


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
    values = [str(n) for n in range(1, array.sizes[dim] + 1)]
    heading = "" if is_anonymous(dim) else f"{dim} "
    for name, coordinate in array.coords.items():
        if varying_dims(coordinate.variable) == [dim]:
            index = {each: slice(None) if each == dim else 0 for each in coordinate.dims}
            values = [f"{value:g}" for value in coordinate.variable[index].values]
            heading = f"{name}="
            if sorted(values) == ["12", "23"]:
                return [_joined(base, Label.parse(value)) for value in values]
            if name == dim:
                break
    return [
        replace(base, text=base.text and f"{base.text}[{heading}{value}]").at(heading + value)
        for value in values
    ]


def _joined(base: Label, own: Label) -> Label:
    text = f"{base.text}[{own.text}]" if base.text else own.text
    return replace(base, text=text, words=base.words + own.words, unit=own.unit or base.unit)


def _names_along(array: "DataArray", dim: Any) -> list[str]:
    """The text of a coordinate such as ["q1", "q2"]; or nothing."""
    if array.sizes[dim] <= MOST_CHANNELS:
        for name in (dim, *array.coords):
            coordinate = array.coords.variables.get(name)
            is_text = coordinate is not None and coordinate.dtype.kind not in "biufc"
            if coordinate is not None and is_text and coordinate.dims == (dim,):
                texts = coordinate.values.tolist()
                return [
                    t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in texts
                ]
    return []


def _possible_sample_dims(
    array: "DataArray", stated: Roles, times: Times, dt: float | None
) -> list[Any]:
    """The likeliest comes last. Shots may have times too, but those are further apart."""
    steps = {}
    of_shots = set()
    for label, time in times:
        factor = unit_factor(label.unit, "s") if label.unit else None
        for dim in varying_dims(time):
            line = first_line(time, dim).real.astype(float)
            differences = np.diff(line[np.isfinite(line)])
            if len(differences) < _LONGEST_SHORT_AXIS or stated.get(dim, "sample") != "sample":
                continue
            step = float(np.median(differences))
            seconds = step * float(factor or 1)
            if not np.all(abs(differences - step) < 0.5 * step):
                continue
            # Unless a known step confirms them, timestamps or a few times may be those of shots.
            is_doubtful = "timestamp" in label.words or array.sizes[dim] < _FEWEST_SAMPLES_OF_A_SHOT
            if dt and not Step(seconds, bool(factor)).allows(dt):
                of_shots.add(dim)
            elif dt or not is_doubtful or label.text in array.coords:
                steps[dim] = seconds
    named = [dim for dim, role in stated.items() if role == "sample" and dim not in of_shots]
    candidates = [dim for dim in array.dims if dim in steps or dim in named]
    if all(dim in steps for dim in candidates):
        candidates.sort(key=lambda dim: -steps[dim])
    return candidates


def _by_shape(array: "DataArray") -> Roles:
    is_short = tuple(size <= _LONGEST_SHORT_AXIS for size in array.shape)
    roles = _ROLES_BY_SHAPE.get(is_short, [])
    if is_short == (True, False, True) and array.shape[0] != 2:
        roles = ["shot", "sample", "channel"]
    sizes = dict(zip(roles, array.shape, strict=False))
    if sizes.get("sample", 0) < min(_FEWEST_SAMPLES_OF_A_SHOT, sizes.get("shot", 0)):
        return {}
    return dict(zip(array.dims, roles, strict=False))


def _completed(array: "DataArray", stated: Roles, is_one_channel: bool) -> Roles:
    """What is stated, and what follows from that for the other dimensions."""
    if not stated:
        return {}
    roles = dict(stated)
    others = [dim for dim in array.dims if dim not in stated]
    long_dims = [dim for dim in others if array.sizes[dim] > _LONGEST_SHORT_AXIS]
    possible = long_dims or (others if is_one_channel else [])
    if "sample" not in stated.values() and len(possible) == 1:
        roles[possible[0]] = "sample"
    elif "sample" not in stated.values() and len(long_dims) == 2:
        roles |= _by_shape(array.isel({dim: 0 for dim in array.dims if dim not in long_dims}))
    for dim in others:
        if dim not in roles and dim in long_dims:
            roles[dim] = "shot"
        elif dim not in roles and array.sizes[dim] == 2 and "channel" not in roles.values():
            roles[dim] = "channel"
    return roles


def _are_usable(array: "DataArray", roles: Roles) -> bool:
    single = [role for role in roles.values() if role != "shot"]
    return (
        all(dim in roles for dim in array.dims if array.sizes[dim] != 1)
        and "sample" in single
        and len(set(single)) == len(single)
        and all(array.sizes[dim] == 2 for dim, role in roles.items() if role == "iq")
    )
