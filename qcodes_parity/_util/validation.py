"""Argument checks, so that every entry point words a refusal the same way.

Each check takes the argument's `name`, for the message, and returns the value in a plain form.
"""

import difflib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._numeric.arrays import Floats


def positive(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, got {value!r}") from None
    if not (math.isfinite(number) and number > 0):
        raise ValueError(f"{name} must be positive and finite, got {value!r}")
    return number


def whole(name: str, value: Any, minimum: int = 1) -> int:
    try:
        if value == int(value) and value >= minimum:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")


def one_or_each(name: str, value: ArrayLike, count: int, *, zero_ok: bool = False) -> Floats:
    """Broadcast one positive value to `count`, or take exactly that many."""
    try:
        values = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be one number or {count}, got {value!r}") from None
    if values.shape not in ((1,), (count,)):
        raise ValueError(f"{name} takes one value or {count}, got shape {values.shape}")
    has_right_sign = values >= 0 if zero_ok else values > 0
    if not np.all(np.isfinite(values) & has_right_sign):
        sign = "zero or positive" if zero_ok else "positive"
        raise ValueError(f"{name} must be {sign} and finite, got {value!r}")
    return np.broadcast_to(values, count).copy()


def numeric(name: str, value: ArrayLike) -> NDArray[Any]:
    """An array of integer, real or complex numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length, so it has no shape") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must hold numbers, got dtype {array.dtype}")
    return array


def finite(name: str, value: ArrayLike) -> NDArray[Any]:
    """An array of numbers, none of which is NaN or infinite."""
    array = numeric(name, value)
    bad = ~np.isfinite(array)
    if bad.any():
        where = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        what = "NaN" if np.isnan(array[where]) else "an infinite value"
        raise ValueError(f"{name} must be finite, but holds {what} at index {where}")
    return array


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message that refuses `name` as a `kind` of thing, and suggests the nearest known name."""
    choices = list(known)
    by_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    hint = f"did you mean {by_case[near[0]]!r}?" if near else f"choose from {', '.join(choices)}"
    return f"unknown {kind} {name!r}; {hint}"
