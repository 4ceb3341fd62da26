"""A LabOne Q session that leaves the reference clock alone, and lets Ctrl-C through.

LabOne Q has no public way to either, nor to read a node in its emulator as on an instrument. All
access to the insides of its session is kept here. It was written against LabOne Q 26.7.
"""

import contextlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar
from unittest import mock

from qcodes_parity._util.importing import extra
from qcodes_parity._util.interrupts import interrupts_deferred

# The seconds between looks at a call that is under way. On Windows, Ctrl-C does not end a wait.
_POLL = 0.1

Answer = TypeVar("Answer")


class Session:
    """A connection to one SHFQC, which stops all of its sequencers as it opens.

    Args:
        lq: The module `laboneq.simple`.
        setup: LabOne Q's `DeviceSetup`.
        serial: The instrument's serial number, such as "dev12000".
    """

    def __init__(self, lq: Any, setup: Any, serial: str) -> None:
        self.setup = setup
        self._serial = serial.lower()
        self._session = lq.Session(setup, configure_logging=False)
        # LabOne Q would switch to the internal clock, or else to an external one of 10 MHz. With
        # no nodes to bring about, it leaves the clock as the laboratory has set it.
        device = extra("laboneq.controller.devices.device_shf_base", "shfqc").DeviceSHFBase
        with mock.patch.object(device, "clock_source_control_nodes", lambda _: []):
            self._call(self._connect)

    def compile(self, experiment: Any) -> Any:
        return self._session.compile(experiment, compiler_settings={"LOG_REPORT": False})

    def run(self, compiled: Any) -> Any:
        """Play a compiled experiment, and return LabOne Q's `Results`."""
        return self._call(lambda: self._session.run(compiled), self._cancel)

    def read(self, nodes: Iterable[str]) -> dict[str, Any]:
        """The values of these nodes, whose paths are given without the serial number."""
        paths = {node: f"/{self._serial}/{node}" for node in nodes}
        controller = self._session._controller  # noqa: SLF001  # see the module's docstring
        api = next(iter(controller.devices.values()))._api  # noqa: SLF001
        loop = controller._event_loop  # noqa: SLF001
        values = self._call(lambda: loop.run(api.get_raw, list(paths.values())), self._cancel)
        return {node: values[path] for node, path in paths.items()}

    def switch_off(self, signals: list[Any]) -> None:
        """Switch off the outputs of these logical signals."""
        self._call(lambda: self._session.disable_outputs(signals=signals))

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the data server may be gone
            self._call(self._session.disconnect)

    def _connect(self, **options: Any) -> None:
        # The runtime checks include the firmware's detector of gaps between waveforms, which would
        # shift every later pulse. LabOne Q switches them off by default.
        self._session.connect(disable_runtime_checks=False, **options)

    def _cancel(self) -> None:
        """End whatever LabOne Q is waiting for, as its own handler of Ctrl-C would."""
        self._session._controller._event_loop._sigint_handler()  # noqa: SLF001

    def _call(self, work: Callable[[], Answer], cancel: Callable[[], None] | None = None) -> Answer:
        """Do `work` in a thread of its own, and wait until it has ended, even after Ctrl-C.

        On the main thread LabOne Q takes Ctrl-C for itself. It then raises an ordinary `Exception`,
        which scripts swallow, and does so even in a clean-up that has put Ctrl-C off.
        """
        with ThreadPoolExecutor(1, "parity LabOne Q") as thread:
            outcome = thread.submit(work)
            try:
                while not outcome.done():
                    wait([outcome], _POLL)
            finally:
                with interrupts_deferred():
                    while not outcome.done():
                        if cancel:
                            cancel()
                        wait([outcome], _POLL)
        return outcome.result()
