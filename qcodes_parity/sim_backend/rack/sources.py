"""The commands that the stock QCoDeS drivers send to flux and pump sources."""

import math
import uuid
from collections.abc import Callable
from typing import Any

from qcodes_parity.sim_backend.physics import Controls
from qcodes_parity.sim_backend.rack.scpi import Commands


def serial_number() -> str:
    """A new one each time, or programs on two rehearsal racks would take them for the same one."""
    return f"rehearsal-1{uuid.uuid4().hex[:12]}"


def _setting(
    header: str,
    controls: Controls,
    name: str,
    k: int,
    parse: Callable[[str], Any],
    show: Callable[[Any], str],
) -> Commands:
    return {
        header: lambda argument: controls.set(name, k, parse(argument)),
        f"{header}?": lambda _: show(getattr(controls, name)[k]),
    }


def _within(low: float, high: float, scale: float = 1.0) -> Callable[[str], float]:
    def parse(argument: str) -> float:
        if not low <= float(argument) <= high:
            raise ValueError(argument)
        return float(argument) * scale

    return parse


def gs200(controls: Controls, k: int) -> Commands:
    """A Yokogawa GS200 in voltage mode, on its 1 V range, with its output on."""
    fixed = {
        "SOUR:FUNC": "VOLT",
        "SOUR:RANG": "1E+0",
        "OUTPUT": "1",
        "SYST:LFR": "50",
        "*OPT": "NONE",
    }
    return {
        "*IDN?": f"YOKOGAWA,GS210,{serial_number()},2.02",
        **{f"{header}?": answer for header, answer in fixed.items()},
        **_setting("SOUR:LEV", controls, "bias", k, _within(-1.2, 1.2), "{:.5E}".format),
    }


def qdac2(controls: Controls) -> Commands:
    """A QDAC-II whose channels 1 and 2 are the two flux lines."""
    commands: dict[str, Any] = {"*IDN?": f"QDevil,QDAC-II,{serial_number()},13-1.57"}
    for k in (0, 1):
        commands[f"SOUR{k + 1}:VOLT:MODE"] = ""
        commands |= _setting(
            f"SOUR{k + 1}:VOLT", controls, "bias", k, _within(-10, 10), "{:.6f}".format
        )
    return commands


def sgs100a(controls: Controls, k: int, tone: str = "frequency") -> Commands:
    """An R&S SGS100A as a pump; with `tone="oscillator"`, as a local oscillator."""
    own = _settings_of(controls, tone)
    reference = {"source": "INT"}
    return {
        "*IDN?": f"Rohde&Schwarz,SGS100A,{serial_number()},4.30",
        "SOUR:ROSC:SOUR": lambda argument: reference.update(source=argument.upper()),
        "SOUR:ROSC:SOUR?": lambda _: reference["source"],
        **_tone(controls, k, tone, own),
        **_setting("SOUR:PHAS", own, "phase", k, _within(0, 360), "{:.2f}".format),
    }


def n5183b(controls: Controls, k: int, tone: str = "frequency") -> Commands:
    """A Keysight N51x1 generator, whose phase is in radians from -pi to pi."""
    own = _settings_of(controls, tone)
    degrees = _within(-math.pi, math.pi, math.degrees(1))
    return {
        "*IDN?": f"Keysight Technologies,N5183B,{serial_number()},B.01",
        "*OPT?": "520",
        **_tone(controls, k, tone, own),
        **_setting("SOUR:PHAS", own, "phase", k, degrees, lambda x: f"{math.radians(x):.4f}"),
    }


def _settings_of(controls: Controls, tone: str) -> Controls:
    """Of an oscillator, only the frequency reaches the chip. It is found on, at 13 dBm."""
    if tone == "frequency":
        return controls
    return Controls([], [], [13.0] * 2, [0.0] * 2, [True] * 2)


def _tone(controls: Controls, k: int, tone: str, own: Controls) -> Commands:
    return {
        **_setting("SOUR:FREQ", controls, tone, k, _within(1e6, 20e9), "{:.2f}".format),
        **_setting("SOUR:POW", own, "power", k, _within(-120, 25), "{:.2f}".format),
        **_setting("OUTP:STAT", own, "output", k, lambda x: x in ("1", "ON"), "{:d}".format),
    }
