"""A small SCPI server for one simulated instrument, on this computer only."""

import contextlib
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

HOST = "127.0.0.1"

# An instrument's commands. Each header has a fixed answer, or a function of the command's argument.
# Only a query's answer is sent: bytes as a binary block, and anything else as text.
Commands = Mapping[str, str | Callable[[str], Any]]
# How the sequencer and the board answer a query that tells them to do something.
DONE = 1
REFUSED = 0

# Limits on memory: the bytes of one line, and the commands that `ScpiServer.writes` remembers.
_LONGEST_LINE = 1 << 20
_WRITES_KEPT = 1000
# How often a server looks whether it should stop, in seconds. Closing it takes up to this long.
_POLL_INTERVAL = 0.02


class ScpiServer(socketserver.ThreadingTCPServer):
    """Serves one instrument's commands on a free port, holding `lock` while it carries one out.

    Headers are matched in upper case, without a leading colon, and only in the spelling given. A
    command that is unknown or has a bad argument leaves an entry in the error queue.

    Attributes:
        muted: While set, the instrument takes nothing in and answers nothing.
        late: For a query's header, the seconds for which its next answer stalls half sent.
        writes: The latest commands received that are not queries.
    """

    daemon_threads = True
    block_on_close = False

    def __init__(self, commands: Commands, lock: threading.Lock) -> None:
        super().__init__((HOST, 0), _Connection)
        self.muted = False
        self.late: dict[str, float] = {}
        self.writes: list[str] = []
        self.commands = commands
        self._lock = lock
        self._errors: list[str] = []
        self._connections: set[socket.socket] = set()
        threading.Thread(target=self.serve_forever, args=(_POLL_INTERVAL,), daemon=True).start()

    @property
    def address(self) -> str:
        return f"TCPIP0::{HOST}::{self.server_address[1]}::SOCKET"

    def drop_connections(self) -> None:
        """Close every connection, as many instruments do with idle ones. New ones are taken."""
        for connection in list(self._connections):
            with contextlib.suppress(OSError):  # its client has just closed it
                connection.shutdown(socket.SHUT_RDWR)

    def process_request(self, request: Any, client_address: Any) -> None:
        self._connections.add(request)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().shutdown_request(request)

    def execute(self, command: str) -> bytes | None:
        """Carry out one command, and return its answer if it has one."""
        header = _header(command)
        argument = command.strip().partition(" ")[2]
        if header in ("SYST:ERR?", "SYSTEM:ERROR?"):
            return (self._errors.pop(0) if self._errors else '0,"No error"').encode()
        if header == "*CLS":
            self._errors.clear()
            return None
        if not header.endswith("?"):
            self.writes.append(command.strip())
            del self.writes[:-_WRITES_KEPT]
        try:
            action = self.commands[header]
            with self._lock:
                answer = action(argument) if callable(action) else action
        except (KeyError, ValueError, TypeError):
            known = header in self.commands
            self._errors.append('-222,"Data out of range"' if known else '-113,"Undefined header"')
            return None
        if not header.endswith("?"):
            return None
        if isinstance(answer, bytes):  # an IEEE 488.2 block of definite length
            size = str(len(answer))
            return f"#{len(size)}{size}".encode() + answer
        return str(answer).encode()


class _Connection(socketserver.StreamRequestHandler):
    server: ScpiServer
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            while line := self.rfile.readline(_LONGEST_LINE):
                # Otherwise a query that follows a write waits 40 ms for its acknowledgement.
                if hasattr(socket, "TCP_QUICKACK"):
                    self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                if not self.server.muted:
                    for command in line.decode(errors="replace").split(";"):
                        self._answer(command)

    def _answer(self, command: str) -> None:
        answer = self.server.execute(command)
        if answer is None:
            return
        if delay := self.server.late.pop(_header(command), 0):
            half = len(answer) // 2
            self.wfile.write(answer[:half])
            time.sleep(delay)
            answer = answer[half:]
        self.wfile.write(answer + b"\n")


def _header(command: str) -> str:
    return command.strip().partition(" ")[0].upper().lstrip(":")
