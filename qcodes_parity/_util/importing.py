"""Importing a laboratory's own module, which may lie in a folder that is not on the path."""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def import_from(folder: Path, name: str) -> ModuleType:
    """An installed module of that name comes first."""
    sys.path.append(str(folder))
    try:
        importlib.invalidate_caches()
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(folder))


def extra(module: str, name: str) -> Any:
    """A vendor's module, which comes with the optional extra of that `name`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"this needs {error.name}: install qcodes-parity with its extra [{name}]"
        ) from None
