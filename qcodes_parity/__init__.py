"""Always-on quantum error tracking with continuous parity measurements."""

from importlib import import_module
from typing import Any

from qcodes_parity.encoding import Encoding

__version__ = "0.1.0"

__all__ = ["Encoding", "ParityReadout", "__version__", "load_run"]

# The subpackage of each name that is imported on first use, so that the trackers and `--help` do
# not wait for QCoDeS.
_LAZY = {"ParityReadout": "drivers", "load_run": "storage"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
