"""Faults in what the stock QCoDeS drivers send to an emulated AWG."""

import re
from functools import partial
from unittest import mock

from pyvisa import VisaIOError
from pyvisa.constants import StatusCode

from qcodes_parity.drivers import links
from qcodes_parity.sim_backend.controllers import stations
from support.controller_faults.bench import Bench
from support.controller_faults.tap import FAULTS, MARK, OF_ANY_CALL, site_of
from support.controllers import AWG70000, open_steady

# As set at the front panel. A file keeps all but the last, which must be set again after it.
_LABORATORYS = {
    "SOURCE2:SKEW": "1.5e-09",
    "AWGCONTROL:DC2:VOLTAGE:OFFSET": "0.37",
    "SOURCE1:ROSCILLATOR:FREQUENCY": "100000000",
    "SOURCE3:VOLTAGE:LEVEL:IMMEDIATE:OFFS": "-0.012",
    "AWGCONTROL:DC:STATE": "1",
}


class _InjectedError(VisaIOError):
    def __init__(self, code):
        super().__init__(code)
        self.args = (MARK,)


class Awg5014Bench(Bench):
    """The AWG is taken to be on the network, so that a dropped link can be opened again."""

    # A short sequence may have ended by the time that the AWG is asked whether it runs. So if it
    # ignores the command to start, only the digitizer can tell.
    names = r"\bawg\b|digitizer timed out"
    warning = "could not be stopped"
    _kind = "tektronix"

    def __init__(self, folder):
        super().__init__(folder)
        self._patches.enter_context(mock.patch.dict(stations.CONTROLLERS, awg70000=AWG70000))
        self.station = open_steady(folder, self._kind)
        self._play_each_program_once(self.station)
        self._awg = awg = self.station.awg.visa_handle
        self._at_power_up = dict(awg._values)
        self._is_dropped = False
        self._is_within_a_call = False
        self._late_answers = []
        for method in ("write", "write_raw", "query"):
            self._patch(awg, method, partial(self._call, getattr(awg, method)))
        self._patch(awg, "clear", partial(self._call, self._clear, "device clear"))
        self._patch(links, "can_reopen", lambda instrument: instrument is self.station.awg)
        self._patch(links, "reopen", lambda instrument: self._reconnect())

    def set_as_found(self):
        awg = self._awg
        self._reconnect()
        awg._values = self._at_power_up | _LABORATORYS
        awg.is_running = False
        awg._setup_name = ""
        for memory in (awg.errors, awg.tracks, awg._sequences):
            memory.clear()

    def laboratorys_settings(self):
        return [self._awg.rate, *map(self._awg._values.get, _LABORATORYS)]

    def is_idle(self):
        return not self._awg.is_running

    def _reconnect(self):
        self._is_dropped = False
        self._late_answers.clear()

    def _clear(self, _):
        self._late_answers.clear()

    def _call(self, send, message):
        if self._is_within_a_call:  # `write_raw` passes text on to `write`
            return send(message)
        self._is_within_a_call = True
        try:
            return self._suffer(send, message)
        finally:
            self._is_within_a_call = False

    def _suffer(self, send, message):
        text = message if isinstance(message, str) else message[:40].decode("latin-1")
        header = re.sub(r"\d", "#", text.split()[0])
        is_query = "?" in header
        # The stock driver reads dozens of settings for one call of ours, which count as one site.
        site = site_of("a query" if is_query else header)
        fault = self.tap.meet(dict.fromkeys(OF_ANY_CALL if is_query else FAULTS, site))
        self._is_dropped |= fault == "dropped"
        if self._is_dropped:
            raise _InjectedError(StatusCode.error_connection_lost)
        if fault == "error":
            raise _InjectedError(StatusCode.error_system_error)
        if fault == "dead":
            raise _InjectedError(StatusCode.error_timeout)
        if fault == "refused":
            self._awg.errors.append(f'-200,"{MARK}"')
        if fault in ("refused", "ignored"):
            return None
        answer = send(message)
        if is_query:
            self._late_answers.append(answer)
        if fault == "late":
            raise _InjectedError(StatusCode.error_timeout)
        return self._late_answers.pop(0) if is_query else None


class Awg70000Bench(Awg5014Bench):
    _kind = "awg70000"
