"""A tracker's settings, which are its constructor's arguments, whatever signature that has.

Throughout, `kind` is a subclass of `Tracker`.
"""

import inspect
import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, Protocol, TypeVar

import numpy as np

from qcodes_parity._util.validation import unknown
from qcodes_parity.encoding import Encoding


class _Buildable(Protocol):
    """What `build` uses of a tracker."""

    @property
    def dt(self) -> float: ...

    def reset(self, initial: int | str | None = None) -> None: ...


Kind = TypeVar("Kind", bound=_Buildable)
# The settings that every tracker has. They belong to the stream, and not to the filter.
_COMMON = ("dt", "initial")


def given_to(kind: type, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments by name, with the defaults, but without `dt` and `initial`."""
    bound = signature_of(kind).bind(*args, **kwargs)
    bound.apply_defaults()
    given: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        role = bound.signature.parameters[name].kind
        if role is inspect.Parameter.VAR_KEYWORD:
            given |= value
        elif role is not inspect.Parameter.VAR_POSITIONAL:
            given[name] = value
    return without_common(given)


def without_common(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings other than `dt` and `initial`."""
    return {name: value for name, value in settings.items() if name not in _COMMON}


def accepted_by(kind: type, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that the constructor of `kind` takes by name."""
    return {key: value for key, value in settings.items() if key in _names(kind)}


def require_known(kind: type, keys: Iterable[str]) -> None:
    """Raise `ValueError`, with a suggestion, for a setting that `kind` does not take."""
    for key in keys:
        if key not in (*_names(kind), *_COMMON) and not _takes_any(kind):
            raise ValueError(f"{kind.__name__}: {unknown('setting', key, _names(kind))}")


def build(kind: type[Kind], settings: Mapping[str, Any]) -> Kind:
    """A tracker of this class with these settings.

    A laboratory's constructor may do without `initial`, which is then set afterwards. It may also
    do without `dt`, if its own is the one that is asked for.

    Raises:
        ValueError: If the settings do not fit the constructor in any other way.
    """
    require_known(kind, settings)
    passed = dict(settings) if _takes_any(kind) else accepted_by(kind, settings)
    try:
        tracker = kind(**passed)
    except TypeError as error:
        raise ValueError(f"{kind.__name__} cannot be built from {list(passed)}: {error}") from error
    if "initial" in settings and "initial" not in passed:
        tracker.reset(settings["initial"])
    if "dt" in settings and "dt" not in passed and not math.isclose(tracker.dt, settings["dt"]):
        raise ValueError(f"{kind.__name__} takes no dt, and its own is not {settings['dt']:g} s")
    return tracker


def plain(value: Any) -> Any:
    """A setting as JSON would give it back: arrays as lists, and numpy's numbers as Python's."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Encoding):
        return value.name
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def signature_of(kind: type) -> inspect.Signature:
    """The constructor's signature, without `self`."""
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    return signature.replace(parameters=list(signature.parameters.values())[1:])


@cache
def _takes_any(kind: type) -> bool:
    """Whether the constructor takes **kwargs."""
    return any(p.kind is p.VAR_KEYWORD for p in signature_of(kind).parameters.values())


@cache
def _names(kind: type) -> tuple[str, ...]:
    """The names that the constructor takes. Any **kwargs are assumed to go to the parent's."""
    names: list[str] = []
    for ancestor in kind.__mro__[:-1]:
        parameters = signature_of(ancestor).parameters.values()
        names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if not _takes_any(ancestor):
            break
    return tuple(dict.fromkeys(names))
