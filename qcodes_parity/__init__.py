"""Always-on quantum error tracking with continuous parity measurements."""

from qcodes_parity.encoding import Encoding

__version__ = "0.1.0"

__all__ = ["Encoding", "__version__"]
