"""Quantities as people type and read them."""

import math
import re
from decimal import Decimal

_EXPONENTS = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_PREFIXES = {-12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_PREFIXED_UNITS = {"s", "Hz", "V", "A"}
_SPELLINGS = {"s": r"s|secs?|seconds?", "Hz": r"hz"}
_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "mega": "M"}
_LONG_TIMES = {"min": 60, "minute": 60, "minutes": 60, "h": 3600, "hour": 3600, "hours": 3600}
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(\S*)\s*")


def unit_factor(written: str, unit: str) -> Decimal | None:
    """How many of `unit` one `written` is, or None if that is no multiple of it."""
    if unit == "s" and written.lower() in _LONG_TIMES:
        return Decimal(_LONG_TIMES[written.lower()])
    match = re.fullmatch(rf"(\w*?)(?:{_SPELLINGS.get(unit, re.escape(unit))})", written, re.I)
    if not match:
        return None
    prefix = _WORDS.get(match[1].lower(), match[1])
    # Nobody means megaseconds or millihertz here, so their case need not be trusted.
    prefix = prefix.upper().replace("K", "k") if unit == "Hz" else prefix.lower()
    return Decimal(10) ** _EXPONENTS[prefix] if prefix in _EXPONENTS else None


def parse_quantity(value: object, unit: str) -> float:
    """A number in `unit`, from one that already is or from text such as "10 ms" or "6.3GHz"."""
    match = _QUANTITY.fullmatch(str(value).replace("−", "-"))
    factor = None
    if match:
        factor = unit_factor(match[2], unit) if match[2] else Decimal(1)
    if match is None or factor is None:
        example = {"s": "10ms, 2 us or 1e-7", "Hz": "6.3 GHz or 6.3e9"}.get(unit, "0.5 or 1e-3")
        raise ValueError(f"cannot read {value!r} as a value in {unit}; write it like {example}")
    return float(Decimal(match[1]) * factor)


def parse_rate(value: object) -> float:
    """Events per second, from a number or from text such as "20 kHz", "2e4/s" or "20 /ms"."""
    count, slash, time = str(value).partition("/")
    try:
        if slash:
            return float(count) / parse_quantity(f"1{time.strip()}", "s")
        return parse_quantity(value, "Hz")
    except ValueError:
        raise ValueError(
            f"cannot read {value!r} as a rate; write it like 2e4, 20kHz or 20/ms"
        ) from None


def format_quantity(value: float, unit: str = "", error: float | None = None) -> str:
    """Plain ASCII, with as many digits as the error supports."""
    if not math.isfinite(value):
        return f"{value} {unit}".strip()
    known = error is not None and math.isfinite(error) and error > 0
    size = max(abs(value), error or 0) if known else abs(value)
    exponent = 0
    suffix = f" {unit}".rstrip()
    if unit in _PREFIXED_UNITS and size:
        largest = 9 if unit == "Hz" else 0  # nobody speaks of kiloseconds
        exponent = min(max(3 * math.floor(math.log10(size) / 3 + 1e-9), -12), largest)
        suffix = f" {_PREFIXES[exponent]}{unit}"
    elif known and size < 1e-3:
        exponent = math.floor(math.log10(size))
        suffix = f"e{exponent}{suffix}"
    scaled = value / 10.0**exponent
    if not (error and known):
        digits = 6 if abs(scaled) >= 1e3 else 4
        if unit == "Hz":
            digits = 7
        return f"{scaled:.{digits}g}{suffix}"
    spread = error / 10.0**exponent
    decimals = min(max(1 - math.floor(math.log10(spread)), 0), 12)
    pair = f"{scaled:.{decimals}f} +/- {spread:.{decimals}f}"
    return f"({pair}){suffix}" if suffix.startswith("e") else f"{pair}{suffix}"
