"""Which of a laboratory's code must go along when a tracker is sent to a cluster."""

import hashlib
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

from qcodes_parity.trackers.base import Tracker
from qcodes_parity.trackers.spec import TrackerSpec


def classes_in(tracker: Tracker | TrackerSpec) -> list[type[Tracker]]:
    """Its class, and those of any trackers that it holds."""
    if isinstance(tracker, TrackerSpec):
        return [tracker.kind]
    held = [part for part in vars(tracker).values() if isinstance(part, Tracker)]
    return [type(tracker), *(kind for part in held for kind in classes_in(part))]


def own_modules(classes: Iterable[type[Tracker]]) -> list[ModuleType]:
    """Those of the classes and their parents that are not installed, as a worker lacks them."""
    modules = {sys.modules.get(kind.__module__) for kind in _own_classes(classes)}
    return [
        module
        for module in modules
        if module and not {"site-packages", "dist-packages"} & set(Path(_file_of(module)).parts)
    ]


def code_digest(classes: Iterable[type[Tracker]]) -> str:
    """Changes when a laboratory edits one of its classes; empty for the stock ones."""
    texts = []
    for kind in _own_classes(classes):
        try:
            texts.append(inspect.getsource(sys.modules[kind.__module__]))
        except (OSError, TypeError, KeyError):  # from a notebook's cell, which leaves no file
            codes = [getattr(member, "__code__", None) for member in vars(kind).values()]
            for code in filter(None, codes):
                constants = [value for value in code.co_consts if not inspect.iscode(value)]
                texts.append(f"{code.co_code.hex()}{code.co_names}{constants}")
        texts.append(kind.__qualname__)
    return hashlib.sha256("".join(texts).encode()).hexdigest() if texts else ""


def _own_classes(classes: Iterable[type[Tracker]]) -> list[type]:
    ancestors = dict.fromkeys(parent for kind in classes for parent in kind.__mro__)
    stock = ("qcodes_parity", *sys.stdlib_module_names)
    return [kind for kind in ancestors if kind.__module__.partition(".")[0] not in stock]


def _file_of(module: ModuleType) -> str:
    return getattr(module, "__file__", None) or ""
