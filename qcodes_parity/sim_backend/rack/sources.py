"""The commands that the stock QCoDeS drivers send to flux sources and microwave generators.

Each function gives the commands of one instrument, which acts on one `channel` (0 or 1) of the
simulated chip's controls.
"""

import math
import uuid
from collections.abc import Callable
from typing import Any

from qcodes_parity.sim_backend.physics import Controls
from qcodes_parity.sim_backend.rack.scpi import Commands


def serial_number() -> str:
    """A new serial number each time, so that programs do not take two racks for the same one."""
    return f"rehearsal-1{uuid.uuid4().hex[:12]}"


def _setting(
    header: str,
    controls: Controls,
    name: str,
    channel: int,
    parse: Callable[[str], Any],
    show: Callable[[Any], str],
) -> Commands:
    """The command that sets one entry of the list `name` in `controls`, and the query for it."""
    return {
        header: lambda argument: controls.set(name, channel, parse(argument)),
        f"{header}?": lambda _: show(getattr(controls, name)[channel]),
    }


def _within(low: float, high: float, scale: float = 1.0) -> Callable[[str], float]:
    """A parser that refuses a number outside the instrument's range, and scales any other."""

    def parse(argument: str) -> float:
        if not low <= float(argument) <= high:
            raise ValueError(argument)
        return float(argument) * scale

    return parse


def gs200(controls: Controls, channel: int) -> Commands:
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
        **_setting("SOUR:LEV", controls, "bias", channel, _within(-1.2, 1.2), "{:.5E}".format),
    }


def qdac2(controls: Controls) -> Commands:
    """A QDAC-II whose channels 1 and 2 are the two flux lines."""
    commands: dict[str, Any] = {"*IDN?": f"QDevil,QDAC-II,{serial_number()},13-1.57"}
    for channel in (0, 1):
        commands[f"SOUR{channel + 1}:VOLT:MODE"] = ""
        commands |= _setting(
            f"SOUR{channel + 1}:VOLT", controls, "bias", channel, _within(-10, 10), "{:.6f}".format
        )
    return commands


def sgs100a(controls: Controls, channel: int, is_oscillator: bool = False) -> Commands:
    """An R&S SGS100A, as a pump or as a local oscillator."""
    level_controls = _oscillator_levels() if is_oscillator else controls
    reference = {"source": "INT"}
    return {
        "*IDN?": f"Rohde&Schwarz,SGS100A,{serial_number()},4.30",
        "SOUR:ROSC:SOUR": lambda argument: reference.update(source=argument.upper()),
        "SOUR:ROSC:SOUR?": lambda _: reference["source"],
        **_frequency(controls, channel, is_oscillator),
        **_power_and_output(level_controls, channel),
        **_setting("SOUR:PHAS", level_controls, "phase", channel, _within(0, 360), "{:.2f}".format),
    }


def n5183b(controls: Controls, channel: int, is_oscillator: bool = False) -> Commands:
    """A Keysight N51x1 generator, whose phase is in radians from -pi to pi."""
    level_controls = _oscillator_levels() if is_oscillator else controls
    to_degrees = _within(-math.pi, math.pi, math.degrees(1))

    def in_radians(degrees: float) -> str:
        return f"{math.radians(degrees):.4f}"

    return {
        "*IDN?": f"Keysight Technologies,N5183B,{serial_number()},B.01",
        "*OPT?": "520",  # the option for 20 GHz
        **_frequency(controls, channel, is_oscillator),
        **_power_and_output(level_controls, channel),
        **_setting("SOUR:PHAS", level_controls, "phase", channel, to_degrees, in_radians),
    }


def _oscillator_levels() -> Controls:
    """Where an oscillator keeps its power, phase and output, none of which reaches the chip."""
    return Controls(bias=[], frequency=[], power=[13.0] * 2, phase=[0.0] * 2, output=[True] * 2)


def _frequency(controls: Controls, channel: int, is_oscillator: bool) -> Commands:
    name = "oscillator" if is_oscillator else "frequency"
    return _setting("SOUR:FREQ", controls, name, channel, _within(1e6, 20e9), "{:.2f}".format)


def _power_and_output(controls: Controls, channel: int) -> Commands:
    def is_on(argument: str) -> bool:
        return argument in ("1", "ON")

    return {
        **_setting("SOUR:POW", controls, "power", channel, _within(-120, 25), "{:.2f}".format),
        **_setting("OUTP:STAT", controls, "output", channel, is_on, "{:d}".format),
    }
