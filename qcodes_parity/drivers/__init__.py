"""QCoDeS instruments for the parity readout chain.

Start with `readout.py`, whose `ParityReadout` is the whole chain as one instrument. `roles.py`
explains how it is bound to a laboratory's own instruments, and `ownership.py` who may use them. A
driver for a new digitizer or sequencer implements a class of `interfaces.py`.
"""

from qcodes_parity._model.codes import Block, CodeFormat
from qcodes_parity._model.qubit_curve import QubitCurve
from qcodes_parity._model.shots import Shot, ShotData
from qcodes_parity.drivers.digitizers.alazar import AlazarDigitizer
from qcodes_parity.drivers.digitizers.infiniium import InfiniiumDigitizer
from qcodes_parity.drivers.digitizers.zurich import ZurichDigitizer
from qcodes_parity.drivers.interfaces import Digitizer, Sequencer
from qcodes_parity.drivers.readout import ParityReadout
from qcodes_parity.drivers.sequencers.qblox import QbloxController
from qcodes_parity.drivers.sequencers.shfqc import ShfqcController
from qcodes_parity.drivers.sequencers.tektronix import TektronixSequencer
from qcodes_parity.drivers.station import close_station, find_readout, load_station

__all__ = [
    "AlazarDigitizer",
    "Block",
    "CodeFormat",
    "Digitizer",
    "InfiniiumDigitizer",
    "ParityReadout",
    "QbloxController",
    "QubitCurve",
    "Sequencer",
    "ShfqcController",
    "Shot",
    "ShotData",
    "TektronixSequencer",
    "ZurichDigitizer",
    "close_station",
    "find_readout",
    "load_station",
]
