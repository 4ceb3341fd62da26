"""A laboratory's own code in a tracker: what a cluster must be sent, and whether it was edited."""

import hashlib
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.spec import TrackerSpec


def classes_in(tracker: Tracker | TrackerSpec) -> list[type[Tracker]]:
    """The tracker's class, and the classes of any trackers that it holds."""
    if isinstance(tracker, TrackerSpec):
        return [tracker.kind]
    classes = [type(tracker)]
    for attribute in vars(tracker).values():
        if isinstance(attribute, Tracker):
            classes += classes_in(attribute)
    return classes


def own_modules(classes: Iterable[type[Tracker]]) -> list[ModuleType]:
    """The modules of the classes and their parents that a worker lacks: any not installed."""
    modules = {sys.modules.get(kind.__module__) for kind in _own_classes(classes)}
    return [module for module in modules if module and not _is_installed(module)]


def code_digest(classes: Iterable[type[Tracker]]) -> str:
    """A checksum that changes when a laboratory edits one of its classes; empty for stock ones."""
    texts = []
    for kind in _own_classes(classes):
        try:
            texts.append(inspect.getsource(sys.modules[kind.__module__]))
        except (OSError, TypeError, KeyError):  # from a notebook's cell, which leaves no file
            texts += _compiled_methods(kind)
        texts.append(kind.__qualname__)
    return hashlib.sha256("".join(texts).encode()).hexdigest() if texts else ""


def _compiled_methods(kind: type) -> list[str]:
    """The byte code, names and constants of each of the class's methods, as text."""
    texts = []
    for member in vars(kind).values():
        code = getattr(member, "__code__", None)
        if code:
            constants = [value for value in code.co_consts if not inspect.iscode(value)]
            texts.append(f"{code.co_code.hex()}{code.co_names}{constants}")
    return texts


def _own_classes(classes: Iterable[type[Tracker]]) -> list[type]:
    """The classes and their ancestors, except those of this package and of Python itself."""
    ancestors = dict.fromkeys(parent for kind in classes for parent in kind.__mro__)
    stock = ("qcodes_parity", *sys.stdlib_module_names)
    return [kind for kind in ancestors if kind.__module__.partition(".")[0] not in stock]


def _is_installed(module: ModuleType) -> bool:
    folders = Path(getattr(module, "__file__", None) or "").parts
    return "site-packages" in folders or "dist-packages" in folders
