"""Forking a calibration in mid-call, so that a fault trial need not repeat all that came before.

The child is a whole copy: the routine, the drivers and the simulated chip. Only the rack's threads
and sockets, and the claim on it, are not copied, and are made anew.
"""

import json
import os
import threading
from pathlib import Path
from typing import Any, NoReturn

from qcodes_parity.drivers import links
from qcodes_parity.drivers.readout import owner_of
from qcodes_parity.drivers.sharing.folder import VARIABLE
from qcodes_parity.sim_backend import RehearsalRack
from qcodes_parity.sim_backend.rack.scpi import ScpiServer

CAN_BRANCH = hasattr(os, "fork")


def branch(report: Path) -> list[str] | None:
    """Fork. The child gets None at once; the parent waits for what it passes to `end_branch`."""
    report.unlink(missing_ok=True)
    child = os.fork()
    if child == 0:
        return None
    _, status = os.waitpid(child, 0)
    if not report.exists():
        return [f"the trial's process ended with status {status}"]
    return json.loads(report.read_text(encoding="utf-8"))


def end_branch(report: Path, broken: list[str]) -> NoReturn:
    """In the child: hand the broken promises to the parent, and exit without any clean-up."""
    report.write_text(json.dumps(broken), encoding="utf-8")
    os._exit(0)


def move_to_own_rack(
    rack: RehearsalRack, station: Any, servers: dict[str, str], claims: Path
) -> None:
    """In the child: serve its copy of the chip on new ports, and connect its drivers to those.

    `servers` gives the name of the server behind each VISA instrument of the station.
    """
    lock = threading.Lock()
    for name in (*servers.values(), "board"):
        rack.servers[name] = ScpiServer(rack.servers[name].commands, lock)
    for instrument, name in servers.items():
        handle = station.components[instrument].visa_handle
        vars(handle)["_resource_name"] = rack.servers[name].address
        links.reopen(station.components[instrument])
    station.card.api.disconnect()
    vars(station.card.api)["_port"] = rack.servers["board"].server_address[1]

    os.environ[VARIABLE] = str(claims)
    owner = owner_of(station.readout)
    if owner.holds:
        owner.tenure.begin("a trial")
        owner.tenure.write_down(owner.to_put_back())
