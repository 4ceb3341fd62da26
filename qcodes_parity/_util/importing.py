"""Importing what may not be installed: a laboratory's own module, or a vendor's package."""

import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def import_from(folder: Path, name: str) -> ModuleType:
    """Import the module `name` from `folder`, unless a module of that name is installed."""
    sys.path.append(str(folder))
    try:
        importlib.invalidate_caches()
        return importlib.import_module(name)
    finally:
        sys.path.remove(str(folder))


def extra(module: str, name: str) -> Any:
    """Import a vendor's `module`. If it is missing, say to install the optional extra `name`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"this needs {error.name}: install qcodes-parity with its extra [{name}]"
        ) from None
