"""What surrounds a rehearsal rack in a laboratory: other programs, a network, a front panel."""

import contextlib
import socket
import subprocess
import sys
import textwrap
import threading

from qcodes_parity.calibration import Calibration, ChannelCalibration

VISA = {"visalib": "@py", "device_clear": False}
SOURCES = ("flux1", "flux3", "pump12", "pump23")

_PROGRAM = """
import os, sys
from qcodes_parity.drivers import load_station

def ready():
    print("ready", os.getpid(), flush=True)
    sys.stdin.readline()

"""


@contextlib.contextmanager
def other_program(folder, body, *arguments):
    """Run `body` as a script until it calls `ready()`. It is killed at the end of the block."""
    script = folder / "other_program.py"
    script.write_text(_PROGRAM + textwrap.dedent(body), encoding="utf-8")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, script, *arguments], text=True, **pipes) as process:
        try:
            said = []
            while not (line := process.stdout.readline()).startswith("ready"):
                assert line, "".join(said)
                said.append(line)
            process.own_pid, process.said = int(line.split()[1]), "".join(said)
            yield process
        finally:
            process.kill()


def rough_calibration(**fields):
    """Good enough to start a run on the rack, with `test_levels=False`."""
    channel = ChannelCalibration(angle=0, shift=0, scale=10, tau=1e-7, is_complex=True)
    return Calibration(dt=80e-9, channels=[channel] * 2, mu=[1e4] * 3, **fields)


def after_each_command(server, action):
    """Have the instrument call `action` with each command, once it has carried that out."""
    execute = server.execute

    def execute_and_act(command):
        answer = execute(command)
        action(command.strip())
        return answer

    server.execute = execute_and_act


def heard_by(rack):
    """A list that collects every command and query which any of the rack's instruments gets."""
    heard = []
    for server in rack.servers.values():
        after_each_command(server, heard.append)
    return heard


class Relay:
    """A stretch of network on this computer, in front of one of the rack's instruments.

    Attributes:
        target: The server behind it.
        drops_at: Given each piece that a driver sends. If true, the link drops and that is lost.
    """

    def __init__(self, target):
        self.target = target
        self.drops_at = lambda sent: False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.05)
        self._links, self._forgotten, self._is_open = [], set(), True
        self.port = self._listener.getsockname()[1]
        self.address = f"TCPIP0::127.0.0.1::{self.port}::SOCKET"
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()

    def drop(self):
        """Close the open links, as an instrument does with idle ones."""
        for end in list(self._links):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def forget(self):
        """Pass nothing more on the open links, and tell nobody, as a firewall does."""
        self._forgotten.update(self._links)

    def close(self):
        self._is_open = False
        self._accepting.join()
        self._listener.close()
        self.drop()
        for end in self._links:
            end.close()

    def _accept(self):
        while self._is_open:
            with contextlib.suppress(TimeoutError):
                near = self._listener.accept()[0]
                far = socket.create_connection(self.target.server_address)
                self._links += [near, far]
                for ends in ((near, far, True), (far, near, False)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink, is_from_driver):
        with contextlib.suppress(OSError):
            while sent := source.recv(1 << 16):
                if is_from_driver and self.drops_at(sent):
                    self.drop()
                    return
                if source not in self._forgotten:
                    sink.sendall(sent)


def levels(rack, name="flux1"):
    """Each level that a flux source of the rack has been sent."""
    return [float(command.split()[1]) for command in rack.servers[name].writes]


def wiring_of(station):
    """What lies between a rehearsed pulse controller and the simulated chip."""
    return next(part.wiring for part in station.components.values() if hasattr(part, "wiring"))
