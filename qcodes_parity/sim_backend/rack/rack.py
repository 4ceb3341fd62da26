"""All of the rack's servers around one chip."""

import json
import threading
from importlib import resources
from string import Template
from typing import Self

from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.presets import DeviceLike, design_values, load_device
from qcodes_parity.sim_backend.rack import sources
from qcodes_parity.sim_backend.rack.capture import Capture
from qcodes_parity.sim_backend.rack.scpi import ScpiServer

# What a two-channel ATS9360 would see, whatever digitizer the device describes.
_BOARD = {"sample_rate": 50e6, "bits": 12, "quadratures": 1, "intermediate_frequency": 12.5e6}


class RehearsalRack:
    """Serves a simulated chip on free loopback ports until it is closed; a context manager.

    Attributes:
        chip: The chip, whose `truth()` judges a calibration.
        servers: By name, each with its VISA `address`: the GS200s `flux1` and `flux3`, the SGS100As
            `pump12`, `pump23`, `oscillator12` and `oscillator23`, `sequencer`, `scope`, `board`;
            and other models on the same lines, `qdac`, `n5183b_12`, `n5183b_23`,
            `n5183b_oscillator12` and `n5183b_oscillator23`.
    """

    def __init__(self, device: DeviceLike = "published", seed: int = 0) -> None:
        device = load_device(device)
        board = device.digitizer.model_copy(update=_BOARD)
        self.chip = Chip(device.model_copy(update={"digitizer": board}), seed)
        self.capture, controls, lock = Capture(self.chip), self.chip.controls, threading.Lock()
        instruments = {
            "flux1": sources.gs200(controls, 0),
            "flux3": sources.gs200(controls, 1),
            "pump12": sources.sgs100a(controls, 0),
            "pump23": sources.sgs100a(controls, 1),
            "oscillator12": sources.sgs100a(controls, 0, "oscillator"),
            "oscillator23": sources.sgs100a(controls, 1, "oscillator"),
            "n5183b_oscillator12": sources.n5183b(controls, 0, "oscillator"),
            "n5183b_oscillator23": sources.n5183b(controls, 1, "oscillator"),
            "qdac": sources.qdac2(controls),
            "n5183b_12": sources.n5183b(controls, 0),
            "n5183b_23": sources.n5183b(controls, 1),
            "sequencer": self.capture.sequencer(),
            "scope": self.capture.scope(),
            "board": self.capture.board(),
        }
        self.servers = {name: ScpiServer(commands, lock) for name, commands in instruments.items()}

    def station_yaml(self) -> str:
        """A Station file that reaches this rack through the stock drivers."""
        template = (resources.files(__package__) / "station.yaml").read_text(encoding="utf-8")
        device = self.chip.device
        # Marked lines are kept only for a device that needs them.
        for mark, needed in (
            ("#oscillator ", device.sources.separate_oscillator),
            ("#locked ", device.digitizer.clock_error),
            ("#unlocked ", not device.digitizer.clock_error),
        ):
            lines = [line for line in template.splitlines(True) if needed or mark not in line]
            template = "".join(lines).replace(mark, "")
        return Template(template).substitute(
            {name: server.address for name, server in self.servers.items()}
            | {name: json.dumps(values) for name, values in design_values(device).items()},
            board_port=self.servers["board"].server_address[1],
            decimation=24 if device.digitizer.clock_error else 4,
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
