"""A digitizer that plays prepared codes, on time or as fast as they are taken, with faults."""

import time

import numpy as np

from qcodes_parity._model.codes import Block
from qcodes_parity.drivers import Digitizer, ParityReadout
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend.chip import Chip


class PreparedDigitizer(Digitizer):
    """`pace` is in samples a second. `fault(number, block)` may raise, or return another block."""

    def __init__(self, name, device, samples=1 << 22, pace=None, fault=None, slack=0.1):
        super().__init__(name)
        self._chip = Chip(device, 7)
        self.codes = next(self._chip.stream(samples))[0]
        self.pace, self.fault, self.slack = pace, fault, slack
        self.real_time, self.streaming, self.began = pace is not None, False, 0.0

    def get_sample_rate(self):
        return self._chip.device.digitizer.sample_rate

    def code_format(self):
        return self._chip.code_format

    def stream(self, block_samples, deliver, start=None):
        self.streaming, self.began, number = True, time.perf_counter(), 0
        try:
            while True:
                first = number * block_samples
                if self.pace:
                    early = self.began + (first + block_samples) / self.pace - time.perf_counter()
                    if early < -self.slack:
                        raise AcquisitionError("the digitizer overflowed")
                    time.sleep(max(early, 0))
                offset = number % (len(self.codes) // block_samples) * block_samples
                # A copy, as a driver must make of a board's buffer.
                block = Block(first, np.array(self.codes[offset : offset + block_samples]))
                block = self.fault(number, block) if self.fault else block
                if block is not None and not deliver(block):
                    return
                number += 1
        finally:
            self.streaming, self.ended = False, time.perf_counter()


def rebuilt(readout, **changes):
    """The same roles, but no sequencer or design unless given."""
    roles = {name: dict(module.metadata) for name, module in readout.submodules.items()}
    roles["homodyne"] = {"digitizer": "digitizer"}
    merged = {k: roles[k] | v if k in roles else v for k, v in changes.items()}
    return ParityReadout("rebuilt", **roles | merged)


def with_prepared(station, **options):
    digitizer = PreparedDigitizer("prepared", station.chip.model.device, **options)
    return rebuilt(station.readout, homodyne={"digitizer": digitizer}), digitizer
