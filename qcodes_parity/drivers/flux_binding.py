"""The keys of a flux role, and the checks that catch a number which has lost its unit.

A *bare* number is one that is written without a unit, and so counts in volts or amperes. Where the
other values are in millivolts, `step: 5` would mean 5 V, and would remove the ramp altogether.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pydantic

from qcodes_parity._util.config import Number, Positive, Seconds
from qcodes_parity._util.units import format_quantity, parse_quantity, unit_factor
from qcodes_parity.drivers.binding import ParameterRef, SwitchedBinding

_BIAS_KEYS = ("limits", "step", "rate", "resolution")
# A step of this share of the limits' span gets from their middle to either end in one write.
_STEP_THAT_IS_NO_RAMP = 0.5
# Half of that is still no ramp to speak of: a lost unit, as in `step: 0.5` for 0.5 mV, may give it.
_DOUBTFUL_STEP = 0.25
# Seconds for a ramp from one limit to the other. A source takes some milliseconds for each command,
# so it could not ramp this fast.
_IMPOSSIBLE_CROSSING = 0.02
# A ramp that is meant to protect a SQUID takes longer than this, so a faster one gets a warning.
_DOUBTFUL_CROSSING = 1.0
# A lost "milli" makes one limit a thousand times the other. Nobody chooses them this lopsided.
_LOPSIDED_LIMITS = 100


class FluxBinding(SwitchedBinding):
    """The keys of a flux role, in volts or amperes. docs/rack.md lists them."""

    level: ParameterRef
    limits: tuple[Number, Number]
    step: Positive
    rate: Positive
    unit: Literal["V", "A"] = "V"
    resolution: Positive | None = None
    time_constant: Seconds | None = None
    _has_doubtful_rate: bool = pydantic.PrivateAttr(False)

    @property
    def span(self) -> float:
        return self.limits[1] - self.limits[0]

    def doubts(self) -> list[str]:
        """What is allowed but leaves the bias without a real ramp, for `check` to warn of."""
        doubts = []
        if self.step > _DOUBTFUL_STEP * self.span:
            doubts.append(
                f"a step of {format_quantity(self.step, self.unit)} leaves little or no ramp "
                f"within limits that span {format_quantity(self.span, self.unit)}"
            )
        if self._has_doubtful_rate:
            doubts.append(
                f"the bare rate is taken as {self.rate:g} {self.unit}/s, which crosses the limits "
                f"in {format_quantity(self.span / self.rate, 's')}; write its unit"
            )
        return doubts

    @pydantic.model_validator(mode="wrap")
    @classmethod
    def _from_written_units(cls, data: Any, validate: Any) -> Self:
        """Convert text such as "2 mA/s", and bare numbers in a `unit` such as mV, to V or A."""
        if not isinstance(data, Mapping):
            return validate(data)
        given = {key: data[key] for key in _BIAS_KEYS if data.get(key) is not None}
        mentions_amperes = re.search(r"A\b", str(given))
        bare_unit = str(data.get("unit") or ("A" if mentions_amperes else "V"))
        unit = bare_unit[-1]
        factor = unit_factor(bare_unit, unit) if unit in "VA" else None
        if factor is None:
            return validate(data)  # which refuses the unit

        def converted(key: str, value: Any) -> Any:
            if isinstance(value, list | tuple | np.ndarray):
                return [converted(key, item) for item in value]
            if _has_unit(value):
                return _ramp_rate(value, unit) if key == "rate" else parse_quantity(value, unit)
            return value if factor == 1 else parse_quantity(f"{value} {bare_unit}", unit)

        in_si_units = {key: converted(key, value) for key, value in given.items()}
        binding = validate({**data, **in_si_units, "unit": unit})
        if binding.span <= 0:
            raise ValueError(f"limits must be [lowest, highest], got {list(binding.limits)}")
        if factor == 1:  # otherwise `unit` has said just what the bare numbers mean
            binding._judge_bare_numbers(given)  # noqa: SLF001  # of this very class
        return binding

    def _judge_bare_numbers(self, given: Mapping[str, Any]) -> None:
        """Refuse a bare number that stands among numbers with units and makes no sense in V or A.

        Where all are bare, a wide step or a high rate may be meant, as it is for a simulator.
        """
        written = [*given["limits"], *(given[key] for key in given if key != "limits")]
        if not any(_has_unit(value) for value in written):
            return
        prefixed = [unit for unit in map(_prefixed_unit, written) if unit]
        likely_unit = prefixed[0] if prefixed else f"m{self.unit}"
        limits = f"limits that span {format_quantity(self.span, self.unit)}"

        for key in ("step", "resolution"):
            if key in given and not _has_unit(given[key]):
                size = getattr(self, key)
                if size > _STEP_THAT_IS_NO_RAMP * self.span:
                    raise _lost_unit(key, size, self.unit, likely_unit, f"too wide for {limits}")

        self._judge_bare_limit(given["limits"])

        if prefixed and not _has_unit(given["rate"]):
            crossing = self.span / self.rate
            if crossing < _IMPOSSIBLE_CROSSING and any(map(_prefixed_unit, given["limits"])):
                why = f"too fast for {limits}"
                raise _lost_unit("rate", self.rate, f"{self.unit}/s", f"{likely_unit}/s", why)
            self._has_doubtful_rate = crossing < _DOUBTFUL_CROSSING

    def _judge_bare_limit(self, written: Sequence[Any]) -> None:
        """Refuse limits such as [-800 mV, 800], of which one has plainly lost its unit."""
        # In [1 mV, 0.8] the bare limit is a fair number of volts, and may be meant.
        if not self.limits[0] < 0 < self.limits[1]:
            return
        for suspect, other in ((0, 1), (1, 0)):
            is_lopsided = abs(self.limits[suspect]) > _LOPSIDED_LIMITS * abs(self.limits[other])
            other_unit = _prefixed_unit(written[other])
            if is_lopsided and other_unit and not _has_unit(written[suspect]):
                why = "far beyond the other limit"
                raise _lost_unit("limit", self.limits[suspect], self.unit, other_unit, why)


def _ramp_rate(text: str, unit: str) -> float:
    """Volts or amperes per second, from text such as "2 mA/s" or "0.6 V/min"."""
    change, slash, time = text.partition("/")
    if not (slash and _has_unit(change)):
        raise ValueError(f"cannot read {text!r} as a ramp's rate; write it like 2 m{unit}/s")
    return parse_quantity(change, unit) / parse_quantity(f"1 {time.strip()}", "s")


def _has_unit(value: Any) -> bool:
    return isinstance(value, str) and value.rstrip()[-1:].isalpha()


def _prefixed_unit(value: Any) -> str | None:
    """The "mV" of "5 mV" or "5 mV/s"; None for a bare number, and for plain volts or amperes."""
    found = re.search(r"([^\W\d]+[VA])(/s)?\s*$", value, re.I) if _has_unit(value) else None
    return found[1] if found else None


def _lost_unit(key: str, value: float, taken_unit: str, likely_unit: str, why: str) -> ValueError:
    return ValueError(
        f"a bare {key} of {value:g} means {value:g} {taken_unit}, which is {why}; write its unit, "
        f"as in {value:g} {likely_unit}"
    )
