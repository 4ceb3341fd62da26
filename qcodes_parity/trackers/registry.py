"""Finding a tracker's class: by a stock name, an entry point, or `module:Class`."""

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from qcodes_parity._util.importing import import_from
from qcodes_parity._util.tracker_names import ENTRY_POINT_GROUP, tracker_names
from qcodes_parity._util.validation import unknown
from qcodes_parity.errors import MissingTrackerError
from qcodes_parity.trackers.arguments import build
from qcodes_parity.trackers.base import Tracker

Kind = TypeVar("Kind", bound=type[Tracker])

# The package's own trackers, by name.
STOCK: dict[str, type[Tracker]] = {}
# False within `names_from_a_file`.
_may_import = ContextVar("may_import", default=True)


def stock(kind: Kind) -> Kind:
    """Marks one of this package's trackers, which files and commands know by its `name`."""
    STOCK[kind.name] = kind
    return kind


def make_tracker(name: str, **settings: Any) -> Tracker:
    """Build a tracker from its constructor's arguments.

    Args:
        name: A stock name such as "half-boxcar", that of an entry point, or "module:Class".
        **settings: The arguments, `dt` among them; for instance another tracker's `settings`.

    Returns:
        The tracker, at its start.

    Raises:
        ValueError: If there is no such tracker, or a setting is unknown, missing or out of range.

    Example:
        >>> make_tracker("boxcar", dt=1e-8, box=1e-6)
        BoxcarTracker(dt=1e-08, box=1e-06, initial='III')
    """
    return build(tracker_class(name), settings)


def tracker_class(name: str) -> type[Tracker]:
    """The class for a stock name, the name of an entry point, or "module:Class"."""
    if name in STOCK:
        return STOCK[name]
    if not _may_import.get():
        return _without_importing(name)
    if ":" in name:
        return _imported(name)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        return _imported(f"{entry.module}:{entry.attr}")
    raise ValueError(f"{unknown('tracker', name, tracker_names())}; or give module:Class")


def class_name(kind: type[Tracker]) -> str:
    """The text by which `tracker_class` finds exactly this class, and never a parent of it."""
    if STOCK.get(kind.name) is kind:
        return kind.name
    return f"{kind.__module__}:{kind.__qualname__}"


@contextmanager
def names_from_a_file() -> Iterator[None]:
    """Within this, a name finds only a class that is defined already or is installed as a tracker.

    Whoever wrote a file must not get to choose what code runs here.
    """
    token = _may_import.set(False)
    try:
        yield
    finally:
        _may_import.reset(token)


def import_module_or_file(name: str) -> ModuleType:
    """A module that is installed or lies in the working directory, or a .py file by its path."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111
    try:
        if path.suffix != ".py":
            return import_from(Path.cwd(), name)
        if not path.is_file():
            raise ImportError("there is no such file")
        module = import_from(path.resolve().parent, path.stem)
    except Exception as error:
        raise ValueError(f"cannot import {name}: {type(error).__name__}: {error}") from error
    if not module.__file__ or not path.samefile(module.__file__):
        raise ValueError(f"cannot import {name}: another module is called {path.stem}")
    return module


def defined_classes(parent: type[Tracker] = Tracker) -> Iterator[type[Tracker]]:
    """All classes below `parent` that exist now, each parent's in the order of definition."""
    for kind in parent.__subclasses__():
        yield kind
        yield from defined_classes(kind)


def _imported(name: str) -> type[Tracker]:
    """The class of "module:Class", whose module is imported if need be."""
    module_name, _, attributes = name.rpartition(":")
    if "<locals>" in attributes:  # defined within a function, where no import can reach
        return _without_importing(name)
    module = import_module_or_file(module_name)
    try:
        kind = functools.reduce(getattr, attributes.split("."), module)
    except AttributeError:
        raise ValueError(f"{module_name}: {unknown('class', attributes, dir(module))}") from None
    if not (isinstance(kind, type) and issubclass(kind, Tracker)):
        raise ValueError(f"{name} is not a subclass of qcodes_parity.trackers.Tracker")
    return kind


def _without_importing(name: str) -> type[Tracker]:
    """The class of this name that is defined already, or else installed as an entry point."""
    found = _defined(name)
    if not found:
        _load_entry_points(name)
        found = _defined(name)
    if found:
        return found[-1]  # the latest, as when a notebook's cell has been run again
    raise MissingTrackerError(
        f"the tracker {name} is not defined here, and a file is never trusted to import it; import "
        "its module first (on the command line: --import MODULE), or name other trackers"
    )


def _defined(name: str) -> list[type[Tracker]]:
    # Files of version 1 know a laboratory's class only by its `name`.
    return [
        kind for kind in defined_classes() if name in (class_name(kind), vars(kind).get("name"))
    ]


def _load_entry_points(name: str) -> None:
    """Load the trackers that the package of "module:Class" has installed as entry points."""
    package = name.partition(":")[0].partition(".")[0]
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        if entry.module.partition(".")[0] == package:
            entry.load()  # it may offer a class that is defined deeper in its package
