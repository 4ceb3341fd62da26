"""The contract that every digitizer must keep."""

import numpy as np

from qcodes_parity._model.codes import Block, Codes
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.code_checks import check_codes
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.results import Summary
from qcodes_parity.testing.contract import BrokenPromiseError, expect, judge

# A test stream has this many blocks of this many samples. A choice: enough blocks for a driver to
# go round its ring of buffers, and few enough for a quick test.
_BLOCK = 16_384
_BLOCKS = 40
# The samples in a test record, and the records in the largest batch. Both are primes, so that a
# board that works in multiples must pad them and cut them back.
_RECORD = 257
_MOST_RECORDS = 37

# A stream's level is judged on this many means over 4 tau, each of which has a noise of 0.5 in r.
_STREAM_WINDOWS = 1000
_STREAM_WINDOW_TAUS = 4
# Records are judged on their second halves, over this many repetitions.
_RECORD_TAUS = 10
_REPETITIONS = 100
# How far r may be from its level. Choices: tighter limits would fail a chip whose qubits decay or
# whose resonators ring, and looser ones would pass a wrong gain.
_STREAM_TOLERANCE = 0.25
_RECORD_TOLERANCE = 0.6


def check_digitizer(readout: ParityReadout, calibration: Calibration | None = None) -> Summary:
    """Test that the readout's digitizer keeps the promises of `drivers.Digitizer`.

    The pumps are switched on meanwhile, and no bias moves. Records are tested only if there is a
    sequencer to trigger them. One test waits for the digitizer's time-out.

    Args:
        readout: The chain that holds the digitizer.
        calibration: A calibration of the present settings. With it, levels are tested too.

    Returns:
        A check for each promise. `passed` says whether all hold, and `failures` which do not.

    Raises:
        SettingsMismatchError: If the readout is not set as `calibration` needs.

    Example:
        >>> from qcodes_parity.sim_backend import simulated_station
        >>> check_digitizer(simulated_station().readout).failures
        []
    """
    contract = _Contract(readout, calibration)
    digitizer = readout.homodyne.digitizer
    promises = [contract.description, contract.modes]
    if "stream" in digitizer.modes:
        promises += [contract.stream, contract.consumer_error, contract.stream_trigger]
        if calibration is not None:
            promises.append(contract.stream_levels)
    if "records" in digitizer.modes and readout.has_sequencer:
        promises += [contract.records, contract.missing_trigger]
        if calibration is not None:
            promises.append(contract.record_levels)
    with readout.hold("a contract test") as hold:
        if calibration is not None:
            calibration.require(readout)
        hold.switch_pumps_on()
        return judge(f"Contract of the digitizer {digitizer.name}", promises)


class _Contract:
    """Each public method is a promise, whose docstring the user reads; see `contract`."""

    def __init__(self, readout: ParityReadout, calibration: Calibration | None) -> None:
        self._readout = readout
        self._calibration = calibration
        self._digitizer = readout.homodyne.digitizer

    def description(self) -> None:
        """it gives its rate, its codes' format and a snapshot"""
        form = self._readout.homodyne.front_end().codes
        expect(form.low < 0 < form.high, f"codes must be signed, not {form.low} to {form.high}")
        expect(form.volts_per_code > 0, "volts_per_code must be positive")
        self._digitizer.snapshot(update=True)

    def modes(self) -> None:
        """it offers a mode, and refuses by name any that it lacks"""
        expect(self._digitizer.modes, "it overrides neither `stream` nor `records`")
        for mode in {"stream", "records"} - self._digitizer.modes:
            try:
                getattr(self._digitizer, mode)(16, 16, None)
            except ValueError as error:
                expect(self._digitizer.name in str(error), f"its refusal does not name it: {error}")

    def stream(self) -> None:
        """blocks follow each other from 0, are never reused, and end when asked; twice over"""
        for _ in range(2):
            blocks, copies = self._take_blocks()
            expect(
                len(blocks) == _BLOCKS, f"told to stop at {_BLOCKS} blocks, it gave {len(blocks)}"
            )
            start = 0
            for block, delivered in zip(blocks, copies, strict=True):
                self._expect_codes(delivered, axes=3)
                expect(block.start == start, f"a block starts at {block.start}, not at {start}")
                expect(np.array_equal(block.codes, delivered), "it reused a block; deliver a copy")
                start += len(delivered)

    def consumer_error(self) -> None:
        """an error in `deliver` comes out, and leaves it usable"""

        def fail(_: Block) -> bool:
            raise ZeroDivisionError

        try:
            self._readout.stream(_BLOCK, fail)
        except ZeroDivisionError:
            blocks, _ = self._take_blocks()
            expect(blocks[0].start == 0, "the next stream did not start at 0")
        else:
            raise BrokenPromiseError("it swallowed the error")

    def stream_trigger(self) -> None:
        """it calls `start` once, before the first block"""
        order: list[str] = []

        def start() -> None:
            order.append("start")
            raise InterruptedError  # no trigger would follow

        def deliver(_: Block) -> bool:
            order.append("block")
            return False

        try:
            self._digitizer.stream(_BLOCK, deliver, start)
        except InterruptedError:
            order.append("raised")
        expect(order == ["start", "raised"], f"what happened was {order}")

    def stream_levels(self) -> None:
        """a stream shows the calibration's levels"""
        assert self._calibration is not None
        dt = self._calibration.dt
        window = max(round(_STREAM_WINDOW_TAUS * self._calibration.tau.max() / dt), 1)
        signal = self._readout.homodyne.capture(_STREAM_WINDOWS * window * dt)
        # The qubits flip at random, so only the size of r is known, and not its sign.
        means = self._normalised(signal).reshape(-1, window, 2).mean(axis=1)
        found = np.median(abs(means), axis=0)
        expect(
            np.all(abs(found - 1) < _STREAM_TOLERANCE),
            f"|r| is {found.round(2)} where it should be 1",
        )

    def records(self) -> None:
        """it gives just the records and samples that were asked for"""
        duration = _RECORD * self._readout.homodyne.front_end().dt
        most = min(_MOST_RECORDS, self._digitizer.max_records or _MOST_RECORDS)
        for count in (1, 7, most):
            codes = self._readout.shot_codes([Shot(Encoding.III, duration)], count)[0]
            self._expect_codes(codes, axes=4)

    def missing_trigger(self) -> None:
        """without a trigger it raises AcquisitionError, and stays usable"""
        homodyne = self._readout.homodyne
        try:
            homodyne.record_codes(4, _RECORD * homodyne.front_end().dt, lambda: None)
        except AcquisitionError:
            self.records()
        else:
            raise BrokenPromiseError("it gave records although nothing triggered it")

    def record_levels(self) -> None:
        """records come in order, each channel with its own parity"""
        assert self._calibration is not None
        states = (Encoding.III, Encoding.XII, Encoding.IIX)
        duration = max(_RECORD_TAUS * self._calibration.tau.max(), 4 * self._calibration.dt)
        shots = [Shot(state, duration) for state in states]
        r = self._normalised(self._readout.run_shots(shots, _REPETITIONS).signal)
        second_halves = r[:, :, r.shape[2] // 2 :]  # of (repetitions, shots, samples, 2)
        found = np.median(second_halves.mean(axis=2), axis=0)
        expected = np.array([state.parities for state in states])
        expect(
            np.all(abs(found - expected) < _RECORD_TOLERANCE),
            f"r is {found.round(1)} for {expected}",
        )

    def _take_blocks(self) -> tuple[list[Block], list[Codes]]:
        """Stream, and return the blocks along with copies of their codes as they were delivered."""
        blocks = []
        copies = []

        def keep(block: Block) -> bool:
            blocks.append(block)
            copies.append(block.codes.copy())
            expect(len(blocks) < 2 * _BLOCKS, "it goes on after `deliver` has returned False")
            return len(blocks) < _BLOCKS

        self._readout.stream(_BLOCK, keep)
        return blocks, copies

    def _expect_codes(self, codes: Codes, axes: int) -> None:
        form = self._digitizer.code_format()
        check_codes(form, codes)
        expect(codes.ndim == axes, f"the codes have shape {codes.shape}, not {axes} axes")
        inside = codes.size == 0 or (form.low <= codes.min() and codes.max() <= form.high)
        expect(inside, f"codes lie outside {form.low} to {form.high}")

    def _normalised(self, signal: Complexes) -> np.ndarray:
        assert self._calibration is not None
        return self._calibration.apply(
            signal if self._calibration.channels[0].is_complex else signal.real
        )
