"""Bringing the many spellings of one instrument's address to a common form."""

import functools
import os
import re
import socket

# On one host, these all reach the instrument's own SCPI parser. Any other port or device name may
# be one of several instruments behind a gateway.
_MAIN_ENTRANCES = ("inst0", "hislip0", "5024", "5025")


def normal_forms(address: str) -> list[str]:
    """The address in one or more standard spellings.

    Two addresses are of one instrument if they have any of these in common. A host has several: its
    name, and each of its IP addresses.

    Example:
        >>> normal_forms("gpib::07") == normal_forms("GPIB0::7::INSTR")
        True
    """
    if network := _host_and_entrance(address):
        host, entrance = network
        suffix = "" if entrance in _MAIN_ENTRANCES else f" {entrance}"
        return [f"tcpip {each}{suffix}" for each in _numeric_hosts(host)]
    first, *parts = re.sub(r"::(INSTR|RAW)$", "", address.strip(), flags=re.I).split("::")
    if bus := re.fullmatch(r"GPIB(\d*)", first, re.I):
        return [" ".join(["gpib", _plain(bus[1] or "0"), *map(_plain, parts)])]
    if re.fullmatch(r"USB\d*", first, re.I):
        return [" ".join(["usb", *map(_plain, parts[:3])])]  # vendor, product and serial number
    if port := re.fullmatch(r"(?:ASRL(?:COM)?|COM)(\d+)", first, re.I):
        return [f"serial {int(port[1])}"]
    if device := re.fullmatch(r"(?:ASRL)?(/.+)", first, re.I):
        return [f"serial {os.path.realpath(device[1])}"]
    return [address.strip().lower()]


def keeps_programs_apart(address: str) -> bool:
    """Whether each program gets its own answers there, so that two may use different channels.

    Over GPIB, USB, a serial line or VXI-11, the instrument may have one queue of answers for all.
    """
    network = _host_and_entrance(address)
    if network is None:
        return False
    _, entrance = network
    is_raw_socket = entrance.isdigit()
    return is_raw_socket or entrance.startswith("hislip")


def _host_and_entrance(address: str) -> tuple[str, str] | None:
    """The host of a network address, and its entrance: a port, or a device name like "inst0"."""
    pattern = r"TCPIP\d*::(\[[^]]+\]|[^:]+)(?:::(.+?))??(?:::INSTR|::SOCKET)?"
    found = re.fullmatch(pattern, address.strip(), re.I)
    if not found:
        return None
    host = found[1].strip("[]").partition(",")[0]  # pyvisa-py takes "host,port" for VXI-11
    entrance = _plain(found[2] or "inst0")
    if entrance.startswith("hislip"):
        entrance = entrance.removesuffix(",4880")  # HiSLIP's usual port
    return host.lower().removesuffix("."), entrance


@functools.cache
def _numeric_hosts(host: str) -> tuple[str, ...]:
    """The IP addresses of a host, and its name, which must serve if the name server fails."""
    try:
        numeric = {str(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        numeric = set()
    return tuple(sorted({host, *numeric}))


def _plain(part: str) -> str:
    """One part of an address in lower case, and as a plain decimal if it is a number."""
    part = part.strip().lower()
    if re.fullmatch(r"0x[0-9a-f]+", part):
        return str(int(part, 16))
    return str(int(part)) if part.isdecimal() else part
