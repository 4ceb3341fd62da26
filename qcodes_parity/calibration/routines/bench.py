"""The form in which `experiments/meter.py` and `experiments/checking.py` call the routines."""

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.rates import RateFit
from qcodes_parity.calibration.model import Calibration
from qcodes_parity.calibration.routines.levels import Levels
from qcodes_parity.calibration.routines.probe import ALL as ALL
from qcodes_parity.calibration.routines.probe import GROUND as GROUND
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.step import CheckFailed as CheckFailed
from qcodes_parity.calibration.routines.step import Step as Step
from qcodes_parity.drivers import ParityReadout


class Bench:
    """A probe, with the levels and rates that it last measured. No routine uses this."""

    def __init__(self, readout: ParityReadout, calibration: Calibration | None = None) -> None:
        self.readout = readout
        if calibration is None:
            self.probe = Probe.from_design(readout)
        else:
            self.probe = Probe.from_calibration(readout, calibration)
        self.levels: Levels | None = None
        self.rates: RateFit | None = None

    @property
    def tau(self) -> Floats:
        return self.probe.tau

    @property
    def dark(self) -> Complexes:
        return self.probe.dark

    @dark.setter
    def dark(self, dark: Complexes) -> None:
        self.probe = self.probe.updated(dark=dark)

    def renewed(self, calibration: Calibration) -> Calibration:
        assert self.levels is not None
        return self.levels.put_into(calibration, self.dark)
