"""Faults in the calls that LabOne Q makes on its emulated data server."""

import asyncio
import re
from weakref import WeakSet

from laboneq.controller.devices.zi_emulator import KernelSessionEmulator
from zhinst.comms_schemas.labone.core.errors import LabOneCoreError, LabOneTimeoutError

from support.controller_faults.bench import Bench
from support.controller_faults.tap import MARK, OF_ANY_CALL, site_of
from support.controllers import open_steady, read_out

_CLOCK = "system/clocks/referenceclock/in/"
_LABORATORYS = {
    f"{_CLOCK}source": 1,
    f"{_CLOCK}sourceactual": 1,
    f"{_CLOCK}freq": 100e6,
    "sgchannels/3/output/on": 1,  # the spare generator
    "sgchannels/3/output/range": -15,
    "sgchannels/3/oscs/0/freq": 12e6,
}
_OUTPUTS = [*(f"sgchannels/{k}/output/on" for k in (0, 1, 2, 4, 5)), "qachannels/0/output/on"]
_TRIGGER = "system/internaltrigger/enable"
# The data server acknowledges each write, so one that is refused is an error. An ignored one is
# tried only for the signals' switches, ranges and oscillators, and for what starts a program.
_SETTINGS = r"put/(on|range|rflfpath)|modulation/enable|freq"
_STARTS = r"(awg|generator|internaltrigger)/enable"


class ShfqcBench(Bench):
    """Answers are matched with their questions here, so a late one is only a time-out."""

    names = "controller|dev12000"
    warning = "could not be switched off"

    def __init__(self, folder):
        super().__init__(folder)
        self.station = open_steady(folder, "shfqc")
        self._play_each_program_once(self.station)
        self._links = WeakSet()
        self._dropped = WeakSet()
        self._ignored = {}  # by node, the value that it was to have
        read_out(self.station, 0, 1)  # the emulator is made on connecting
        self._device = self.station.controller.instrument.device
        for method in ("get", "set", "set_with_expression", "subscribe"):
            self._patch(KernelSessionEmulator, method, self._tapped(method))

    def __exit__(self, *_):
        self.station.controller._disconnect()
        super().__exit__()

    def set_as_found(self):
        self.station.controller._disconnect()
        self._device._node_tree.clear()
        for node, value in _LABORATORYS.items():
            self._device._get_node(node).value = value

    def laboratorys_settings(self):
        return [self._value(node) for node in _LABORATORYS]

    def is_idle(self):
        return True  # a program ends by itself, and LabOne Q waits for that

    def is_off(self):
        return not any(map(self._value, _OUTPUTS))

    def _value(self, node):
        return self._device._get_node(node).value

    def _tapped(self, method):
        usual = getattr(KernelSessionEmulator, method)

        def call(link, request, **options):
            """The site is found here, since a task's stack does not show who has made it."""
            node = link.dev_path(getattr(request, "path", request))
            # LabOne Q sets dozens of nodes in one batch, which count as one site.
            sites = dict.fromkeys(OF_ANY_CALL, site_of(method, "laboneq.controller")[:4])
            is_start = method == "set" and re.search(f"{_STARTS}$", node) and request.value
            if is_start or (method == "set" and re.search(f"({_SETTINGS})$", node)):
                sites["ignored"] = (re.sub(r"\d", "#", node),)
            return self._suffer(link, node, request, sites, lambda: usual(link, request, **options))

        return call

    async def _suffer(self, link, node, request, sites, send):
        self._links.add(link)
        fault = self.tap.meet(sites)
        if fault == "dropped":
            self._dropped |= self._links
        if link in self._dropped:
            raise LabOneCoreError(MARK)
        if fault in ("error", "dead"):
            raise (LabOneCoreError if fault == "error" else LabOneTimeoutError)(MARK)
        if fault == "ignored":
            self._ignored[node] = request.value
            return request
        if node == _TRIGGER and getattr(request, "value", 0):
            # The emulated chip is played from the compiled program, whatever the nodes say.
            self.has_misplayed |= any(self._value(n) != v for n, v in self._ignored.items())
        if not self.tap.has_struck:
            self._ignored.clear()
        answer = await send()
        if fault == "late":
            await asyncio.sleep(0)  # the rest of the batch is carried out meanwhile
            raise LabOneTimeoutError(MARK)
        return answer
