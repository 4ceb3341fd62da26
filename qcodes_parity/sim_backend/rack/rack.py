"""All of the rack's servers around one chip."""

import json
import threading
from importlib import resources
from string import Template
from typing import Self

from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.device import ATS9360
from qcodes_parity.sim_backend.presets import DeviceLike, design_values, load_device
from qcodes_parity.sim_backend.rack import sources
from qcodes_parity.sim_backend.rack.board import ServedBoard
from qcodes_parity.sim_backend.rack.scope import ServedScope
from qcodes_parity.sim_backend.rack.scpi import ScpiServer
from qcodes_parity.sim_backend.rack.sequencer import ServedSequencer

# The board's samples in one period of the 12.5 MHz intermediate frequency. On its own clock it runs
# at 50 MS/s. Locked to a 10 MHz reference, an ATS9360 runs no slower than 300 MS/s.
_UNLOCKED_DECIMATION = 4
_LOCKED_DECIMATION = 24


class RehearsalRack:
    """Serves a simulated chip on free loopback ports until it is closed; a context manager.

    Attributes:
        chip: The chip, whose `truth()` judges a calibration.
        capture: The digitizer board, whose `overflow_after` makes it overflow.
        servers: By name, each with its VISA `address`: the GS200s `flux1` and `flux3`, the SGS100As
            `pump12`, `pump23`, `oscillator12` and `oscillator23`, `sequencer`, `scope`, `board`;
            and other models on the same lines, `qdac`, `n5183b_12`, `n5183b_23`,
            `n5183b_oscillator12` and `n5183b_oscillator23`.
    """

    def __init__(self, device: DeviceLike = "published", seed: int = 0) -> None:
        device = load_device(device)
        converter = device.digitizer.model_copy(update=ATS9360)
        self.chip = Chip(device.model_copy(update={"digitizer": converter}), seed)
        controls = self.chip.controls
        sequencer = ServedSequencer(self.chip)
        self.capture = ServedBoard(self.chip, sequencer)
        instruments = {
            "flux1": sources.gs200(controls, 0),
            "flux3": sources.gs200(controls, 1),
            "pump12": sources.sgs100a(controls, 0),
            "pump23": sources.sgs100a(controls, 1),
            "oscillator12": sources.sgs100a(controls, 0, is_oscillator=True),
            "oscillator23": sources.sgs100a(controls, 1, is_oscillator=True),
            "n5183b_oscillator12": sources.n5183b(controls, 0, is_oscillator=True),
            "n5183b_oscillator23": sources.n5183b(controls, 1, is_oscillator=True),
            "qdac": sources.qdac2(controls),
            "n5183b_12": sources.n5183b(controls, 0),
            "n5183b_23": sources.n5183b(controls, 1),
            "sequencer": sequencer.commands(),
            "scope": ServedScope(self.chip, sequencer).commands(),
            "board": self.capture.commands(),
        }
        lock = threading.Lock()  # each connection has a thread, and all act on the one chip
        self.servers = {name: ScpiServer(commands, lock) for name, commands in instruments.items()}

    def station_yaml(self) -> str:
        """A Station file that reaches this rack through the stock drivers."""
        template = (resources.files(__package__) / "station.yaml").read_text(encoding="utf-8")
        device = self.chip.device
        needs_locking = bool(device.digitizer.clock_error)
        template = _with_marked_lines(template, "#oscillator ", device.sources.separate_oscillator)
        template = _with_marked_lines(template, "#locked ", needs_locking)
        template = _with_marked_lines(template, "#unlocked ", not needs_locking)
        addresses = {name: server.address for name, server in self.servers.items()}
        resonators = {name: json.dumps(values) for name, values in design_values(device).items()}
        return Template(template).substitute(
            addresses | resonators,
            board_port=self.servers["board"].server_address[1],
            decimation=_LOCKED_DECIMATION if needs_locking else _UNLOCKED_DECIMATION,
        )

    def close(self) -> None:
        """Stop listening."""
        for server in self.servers.values():
            server.shutdown()
            server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _with_marked_lines(text: str, mark: str, keep: bool) -> str:
    """Keep the lines that hold `mark`, without it, or else drop them."""
    lines = [line for line in text.splitlines(keepends=True) if keep or mark not in line]
    return "".join(lines).replace(mark, "")
