"""The modules of the vendor's dummy cluster, with what the dummy lacks of a real one.

A `DummyModule` sits beneath `qblox-instruments`, where commands arrive as they would over the
network. It therefore knows what the module holds, whatever the driver's caches may say. The
commands and the dummy's attributes that are used here are the same in releases 1.1.1 and 1.4.1.
"""

import contextlib
import copy
import json
import tempfile
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Complexes

# One bin as the cluster sends it, and what a nanosecond at full scale adds to its sums. Both are as
# qblox_instruments decodes them, in native/cluster.py.
_BIN_LAYOUT = np.dtype(
    [("valid", "<u8"), ("path0", "<i8"), ("path1", "<i8"), ("threshold", "<u4"), ("count", "<u4")]
)
_BIN_SCALE = 1 << 22
_ACQUISITION = "SEQuencer#:ACQ:ALISt:ACQuisition"
# The dummy's attributes that a reset puts back.
_STATE = (
    "_sequencer_cfg",
    "_sequencer_status",
    "_channelmap",
    "_acq_channelmap",
    "_port_cfg",
    "_awg_waveforms",
    "_acq_acquisitions",
    "_acq_metadata",
)

_working_directory_lock = threading.Lock()
# The hashes of programs that the assembler has passed. Starting it again would take the most time.
_assembled: set[int] = set()


class DummyModule:
    """Gives one of the dummy's modules programs that stay, flags, and a limited memory for bins.

    Args:
        transport: The vendor's `ModuleDummyTransport`.

    Attributes:
        most_bins: How many bins all its sequencers can have together.
        uploads: How many programs it has been sent.
        flags: For each sequencer, the names of the warnings and errors of its last program.
    """

    def __init__(self, transport: Any) -> None:
        self.most_bins = 3_000_000
        self.uploads = 0
        self.flags: dict[int, tuple[list[str], list[str]]] = {}
        self._transport = transport
        self._at_power_up = {name: copy.deepcopy(getattr(transport, name)) for name in _STATE}
        self._programs: dict[int, str] = {}
        self._bins: dict[int, dict[str, np.ndarray]] = {}  # by sequencer, and then by name
        self._replace("SEQuencer#:PROGram", self._assemble)
        self._replace("SEQuencer#:STATE?", self._report_state)
        self._replace(f"{_ACQUISITION}:NEW", self._allocate_bins)
        self._replace(f"{_ACQUISITION}:DELete", self._free_bins)
        self._replace(f"{_ACQUISITION}:DATA:DELete", self._clear_bins)
        self._replace("SEQuencer#:ACQ:ALISt?", self._send_bins)
        self.after("ARM", lambda index: self.flags.pop(index, None))
        self.after("CLR:FLAGS", lambda index: self.flags.pop(index, None))

    @property
    def is_readout(self) -> bool:
        return bool(self._transport.is_qrm_type)

    def after(self, command: str, action: Callable[[int], object]) -> None:
        """Call `action` with a sequencer's index, whenever that has been given this command."""

        def both(usual: Callable[..., None], index: int, *arguments: Any) -> None:
            usual(*arguments)
            action(index)

        self._replace(f"SEQuencer#:{command}", both)

    def reset(self) -> None:
        for name, value in self._at_power_up.items():
            setattr(self._transport, name, copy.deepcopy(value))
        self.flags.clear()
        self._programs.clear()
        self._bins.clear()

    def configuration(self, index: int) -> dict[str, Any]:
        """A sequencer's settings, by the firmware's own keys."""
        transport = self._transport
        transport._get_sequencer_config([str(index)], [], None)
        return dict(json.loads(transport._decode_bin(transport._bin_out)))

    def sequence(self, index: int) -> dict[str, Any]:
        """The program, waveforms and acquisitions that a sequencer holds."""
        waveforms = {
            name: {"index": int(held["index"]), "data": np.frombuffer(held["wave"], "<f4").tolist()}
            for name, held in self._transport._awg_waveforms.get(str(index), {}).items()
        }
        indices = self._transport._acq_metadata.get(str(index), {})
        acquisitions = {
            name: {"index": int(indices[name]["index"]), "num_bins": len(bins)}
            for name, bins in self._bins.get(index, {}).items()
        }
        return {
            "program": self._programs.get(index, ""),
            "waveforms": waveforms,
            "weights": {},
            "acquisitions": acquisitions,
        }

    def reaches(self, index: int, output: int) -> bool:
        """Whether a sequencer's I and Q are connected to this RF output."""
        i, q = self._transport._channelmap[str(index)]
        return 2 * output in i and 2 * output + 1 in q

    def listens(self, index: int) -> bool:
        return self.is_readout and self._transport._acq_channelmap[str(index)] == [[0], [1]]

    def oscillator(self, output: int) -> float | None:
        """The frequency in Hz of an output's oscillator; None if that is off."""
        number = 1 if self.is_readout else output  # as the vendor's commands count them
        port = self._transport._port_cfg.get(f"out{number}", {})
        return float(port.get("lo_freq", 0)) if int(port.get("lo_ena", 0)) else None

    def store(self, index: int, bins: np.ndarray, sums: Complexes) -> None:
        """Add each sum to its bin, as the hardware accumulates until it is cleared."""
        (results,) = self._bins[index].values()
        size = len(results)
        if bins.max() >= size:
            self.flags[index] = ([], ["ACQ BIN INDEX INVALID"])
            return
        for path, part in (("path0", sums.real), ("path1", sums.imag)):
            results[path] += np.rint(np.bincount(bins, part, size) * _BIN_SCALE).astype(np.int64)
        results["count"] += np.bincount(bins, minlength=size).astype(np.uint32)
        results["valid"] = results["count"] > 0

    def _replace(self, command: str, handler: Callable[..., None]) -> None:
        """`handler` gets the dummy's own way to do it, the sequencer's index, and the arguments."""
        commands = self._transport._cmds
        usual = commands.get(command, lambda *_: None)

        def replacement(numbers: list[str], arguments: list[str], block: bytes | None) -> None:
            handler(partial(usual, numbers), int(numbers[0]), arguments, block)

        commands[command] = replacement

    def _assemble(self, usual: Callable[..., None], index: int, words: Any, block: bytes) -> None:
        """A sequencer keeps its old program if the new one does not assemble."""
        transport = self._transport
        self.uploads += 1
        if hash(block) in _assembled:
            transport._asm_status = True
        else:  # the assembler writes into the working directory
            with (
                _working_directory_lock,
                tempfile.TemporaryDirectory() as folder,
                contextlib.chdir(folder),
            ):
                usual(words, block)
        if transport._asm_status:
            _assembled.add(hash(block))
            self._programs[index] = transport._decode_bin(block).decode("ascii")

    def _report_state(self, usual: Callable[..., None], index: int, *arguments: Any) -> None:
        usual(*arguments)
        fields = self._transport._data_out.split(";")  # status;state;notes;warnings;errors;log
        warnings, errors = self.flags.get(index, ([], []))
        fields[0] = "ERROR" if errors else "WARNING" if warnings else "OKAY"
        fields[3:5] = ("".join(f"{flag}," for flag in flags) for flags in (warnings, errors))
        self._transport._data_out = ";".join(fields)

    def _allocate_bins(self, usual: Callable[..., None], index: int, words: Any, _: Any) -> None:
        """The dummy is told of one bin only, since it would make a dictionary for each."""
        name, count = words
        taken = sum(len(bins) for named in self._bins.values() for bins in named.values())
        if taken + int(count) > self.most_bins:
            self._transport._system_error.append(f"No memory for {count} bins beside {taken}.")
            return
        usual([name, "1"], None)
        self._bins.setdefault(index, {})[name] = np.zeros(int(count), _BIN_LAYOUT)

    def _free_bins(self, usual: Callable[..., None], index: int, words: Any, _: Any) -> None:
        usual(words, None)
        held = self._bins.get(index, {})
        self._bins[index] = {name: held[name] for name in held if words[0] not in (name, "all")}

    def _clear_bins(self, usual: Callable[..., None], index: int, words: Any, _: Any) -> None:
        usual(words, None)
        for name, bins in self._bins.get(index, {}).items():
            if words[0] in (name, "all"):
                bins.fill(0)

    def _send_bins(self, usual: Callable[..., None], index: int, *arguments: Any) -> None:
        """The answer ends with the last acquisition's bins, which replace the dummy's empty one."""
        transport = self._transport
        usual(*arguments)
        if held := list(self._bins.get(index, {}).values()):
            empty = transport._encode_bin(bytes(_BIN_LAYOUT.itemsize))
            filled = transport._encode_bin(held[-1].tobytes())
            transport._bin_out = transport._bin_out[: -len(empty)] + filled


def tap_cluster(
    transport: Any, slots: list[int], on_request: Callable[[], None]
) -> dict[int, DummyModule]:
    """Make the modules of the vendor's `ClusterDummyTransport`, and have it keep its reference."""
    transports = {slot: transport._modules[str(slot)] for slot in slots}
    modules = {slot: DummyModule(own) for slot, own in transports.items()}

    def counted(parse: Callable[[str], Any], command: str) -> Any:
        if command:  # and not only the end of the line after a block of data
            on_request()
        return parse(command)

    for each in (transport, *transports.values()):
        each._parse_cmd = partial(counted, each._parse_cmd)

    def reset(usual: Callable[..., None], *arguments: Any) -> None:
        usual(*arguments)
        for module in modules.values():
            module.reset()

    reference = ["0"]  # which is the external one

    def set_reference(_numbers: Any, words: list[str], _block: Any) -> None:
        reference[:] = words

    def get_reference(*_: Any) -> None:
        transport._data_out = reference[0]

    commands = transport._cmds
    commands["*RST"] = partial(reset, commands["*RST"])
    commands["STATus:QUEStionable:FREQuency:REFerence:SRC"] = set_reference
    commands["STATus:QUEStionable:FREQuency:REFerence:SRC?"] = get_reference
    return modules
