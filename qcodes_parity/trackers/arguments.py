"""A tracker's settings as its constructor's arguments, whatever signature a laboratory gave it."""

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
_COMMON = ("dt", "initial")


def given_to(kind: type, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """By name and with the defaults filled in, but without `dt` and `initial`."""
    bound = signature_of(kind).bind(*args, **kwargs)
    bound.apply_defaults()
    given: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        role = bound.signature.parameters[name].kind
        if role is inspect.Parameter.VAR_KEYWORD:
            given |= value
        elif role is not inspect.Parameter.VAR_POSITIONAL:
            given[name] = value
    return {name: value for name, value in given.items() if name not in _COMMON}


def accepted_by(kind: type, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key in _names(kind)}


def require_known(kind: type, keys: Iterable[str]) -> None:
    for key in keys:
        if key not in (*_names(kind), *_COMMON) and not _takes_any(kind):
            raise ValueError(f"{kind.__name__}: {unknown('setting', key, _names(kind))}")


def build(kind: type[Kind], settings: Mapping[str, Any]) -> Kind:
    """A constructor may do without `dt` or `initial`; any other misfit is a `ValueError`."""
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
    """Arrays as lists and numpy's numbers as Python's, as JSON would give them back."""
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
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    return signature.replace(parameters=list(signature.parameters.values())[1:])


@cache
def _takes_any(kind: type) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in signature_of(kind).parameters.values())


@cache
def _names(kind: type) -> tuple[str, ...]:
    """A constructor that takes **kwargs is taken to hand them to its parent's."""
    names: list[str] = []
    for ancestor in kind.__mro__[:-1]:
        parameters = signature_of(ancestor).parameters.values()
        names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if not _takes_any(ancestor):
            break
    return tuple(dict.fromkeys(names))
