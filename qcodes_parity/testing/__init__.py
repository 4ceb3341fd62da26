"""The contracts that a laboratory runs on its own tracker, digitizer or sequencer."""

from qcodes_parity.testing.digitizer import check_digitizer
from qcodes_parity.testing.sequencer import check_sequencer
from qcodes_parity.testing.signals import ideal_signal
from qcodes_parity.testing.tracker import check_tracker

__all__ = ["check_digitizer", "check_sequencer", "check_tracker", "ideal_signal"]
