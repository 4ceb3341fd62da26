"""A SQUID's flux bias, which only ever moves in ramps."""

import math
import re
import threading
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike
from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.instrument_drivers.yokogawa import YokogawaGS200
from qcodes.parameters import DelegateParameter, Parameter, ParameterBase

from qcodes_parity._config import Number, Positive
from qcodes_parity._units import parse_quantity, unit_factor
from qcodes_parity._validation import Floats, finite
from qcodes_parity.drivers import connection
from qcodes_parity.drivers.binding import ParameterRef, SwitchedBinding, parameter
from qcodes_parity.drivers.controls import Control
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.read_back import ReadBackParameter
from qcodes_parity.errors import AcquisitionError, SettingsMismatchError

if TYPE_CHECKING:
    from qcodes.dataset import LinSweep

_SETTLE_TIMEOUT = 5.0
# Late answers can agree with each other, so a ramp starts only from this many equal readings.
_AGREEING_READINGS = 3
# One step of the coarsest source in common use: 16 bits over +/-10 V.
_COARSE_RESOLUTION = 20 / 2**16
_BIAS_KEYS = ("limits", "step", "rate", "resolution")


class FluxBinding(SwitchedBinding):
    level: ParameterRef
    limits: tuple[Number, Number]
    step: Positive
    rate: Positive
    unit: Literal["V", "A"] = "V"
    resolution: Positive | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _in_volts_or_amperes(cls, data: Any) -> Any:
        """From text such as "5 mV" or "2 mA/s", and from bare numbers in a `unit` such as mV."""
        if not isinstance(data, Mapping):
            return data
        given = {key: data[key] for key in _BIAS_KEYS if data.get(key) is not None}
        written = str(data.get("unit") or ("A" if re.search(r"A\b", str(given)) else "V"))
        unit = written[-1]
        if unit not in "VA" or (factor := unit_factor(written, unit)) is None:
            return data

        def converted(value: Any) -> Any:
            if isinstance(value, list | tuple | np.ndarray):
                return [converted(item) for item in value]
            if isinstance(value, str) and value.rstrip()[-1:].isalpha():
                return parse_quantity(value.strip().removesuffix("/s"), unit)
            return value if factor == 1 else parse_quantity(f"{value} {written}", unit)

        return {**data, **{key: converted(value) for key, value in given.items()}, "unit": unit}

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.limits[0] >= self.limits[1]:
            raise ValueError(f"limits must be [lowest, highest], got {list(self.limits)}")
        return self


class FluxModule(InstrumentModule):
    """One flux line. Its source's output is read but never switched, since that would be a jump."""

    def __init__(
        self, parent: InstrumentBase, name: str, binding: FluxBinding, owner: ChainOwner
    ) -> None:
        super().__init__(parent, name, metadata=binding.describe())
        self._binding, self._owner = binding, owner
        self._ramping = threading.Lock()
        self.ramp_time = 0.0
        """Seconds spent in ramps so far."""
        self.bias: Parameter = self.add_parameter(
            "bias",
            ReadBackParameter,
            label=f"{name} bias",
            unit=binding.unit,
            vals=validators.Numbers(*binding.limits),
            read=self._read,
            move=self._ramp,
        )
        """Setting it ramps there from a fresh reading."""
        self.output: Parameter = self.add_parameter("output", get_cmd=binding.is_on, set_cmd=False)
        """Whether the source is on."""
        owner.controls[f"{name}.bias"] = Control(
            self.bias, binding.level, self._in_own_unit, self.tolerance, self.limits
        )
        if binding.output is not None:
            owner.controls[f"{name}.output"] = Control(
                self.output, binding.output, binding.means_on
            )

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest bias allowed."""
        return self._binding.limits

    @property
    def tolerance(self) -> float:
        """Readings this close count as the same bias."""
        span = self.limits[1] - self.limits[0]
        # Narrow limits suggest a finer source, on which a coarse step would hide a real change.
        resolution = self._binding.resolution or min(_COARSE_RESOLUTION, 2e-3 * span)
        return max(1e-4 * span, resolution)

    def check(self, biases: ArrayLike) -> None:
        """Raise, without moving, unless the limits and the source allow every one of `biases`."""
        values, (low, high) = _as_written(biases), self.limits
        for value in (float(values.min()), float(values.max())):
            if not low <= value <= high:
                raise ValueError(
                    f"{self.short_name}: {value:g} {self._binding.unit} is outside the limits "
                    f"[{low:g}, {high:g}]"
                )
            self.bias.validate(value)
            parameter(self._binding.level).validate(value / self._source_unit)
            _check_range(parameter(self._binding.level), value / self._source_unit)

    def require_on(self) -> None:
        """Raise `SettingsMismatchError` if the source's output is off, whatever level it reads."""
        if not self.output.get():
            raise SettingsMismatchError(
                f"the source of {self.short_name} is off; ramp it to zero and switch it on by hand"
            )

    def sweep(self, start: float, stop: float, points: int, delay: float = 0.0) -> "LinSweep":
        """A sweep for `dond` that has been checked from end to end."""
        from qcodes.dataset import LinSweep

        self.check([start, stop])
        return LinSweep(self.bias, start, stop, points, delay)

    @property
    def _source_unit(self) -> float:
        """In volts or amperes."""
        source, own = parameter(self._binding.level), self._binding.unit
        unit = getattr(source, "unit", "") or own
        factor = unit_factor("A" if unit == "I" else unit, own)  # the GS200 calls amperes "I"
        if factor is None:
            raise ValueError(
                f"{self.short_name}: {source.full_name} is in {unit}, but the limits and ramp "
                f"are in {own}; set `unit`"
            )
        return float(factor)

    def _in_own_unit(self, level: float) -> float:
        return float(level) * self._source_unit

    def _read(self, confirmed: bool = True) -> float:
        source, unit = parameter(self._binding.level), self._source_unit
        value = connection.read(source, confirmed=confirmed)
        if value is None or not math.isfinite(value):
            raise AcquisitionError(f"{source.full_name} reads {value}, so no ramp can start there")
        return float(value) * unit

    def _ramp(self, bias: float) -> float:
        self.check(bias)  # a Station file's `limits` replaces the parameter's validators
        self._owner.require_distinct()
        target, began = float(_as_written(bias)[0]), time.monotonic()
        try:
            with self._ramping:
                start = self._trusted_reading()
                self._owner.before_setting(f"{self.short_name}.bias", lambda: start)
                self._step(start, target)
                return self._wait_for(target)
        finally:
            self.ramp_time += time.monotonic() - began

    def _trusted_reading(self) -> float:
        source, (low, high) = parameter(self._binding.level), self.limits
        deadline, doubted = time.monotonic() + _SETTLE_TIMEOUT, False
        agreeing = [self._read()]
        while True:
            reading = self._read(confirmed=False)
            is_steady = abs(reading - agreeing[0]) <= self.tolerance
            is_inside = low - self.tolerance <= reading <= high + self.tolerance
            agreeing = [*agreeing, reading] if is_steady else [reading]
            if not (is_steady and is_inside) and not doubted:
                connection.distrust(source)
                doubted = True
            # A source may well wake up outside the limits, but that takes more convincing.
            if len(agreeing) >= (_AGREEING_READINGS if is_inside else 3 * _AGREEING_READINGS):
                return reading
            if not is_steady and time.monotonic() > deadline:
                raise AcquisitionError(
                    f"the readings of {source.full_name} keep changing, so no ramp can start; if "
                    f"that is its noise, give {self.short_name} a `resolution`"
                )

    def _step(self, start: float, target: float) -> None:
        source, step, rate = parameter(self._binding.level), self._binding.step, self._binding.rate
        rounding = min(self.tolerance, step / 4)  # the source may make a step this much larger
        steps = math.ceil(abs(target - start) / (step - rounding))
        for value in np.linspace(start, target, steps + 1)[1:]:
            # Waiting first keeps the rate even when one ramp follows another that was cut short.
            time.sleep((abs(target - start) / steps + rounding) / rate)
            connection.write(source, float(value) / self._source_unit)

    def _wait_for(self, target: float) -> float:
        """Some sources acknowledge a setting while they are still slewing to it."""
        deadline = time.monotonic() + _SETTLE_TIMEOUT
        while abs((reading := self._read()) - target) > self.tolerance:
            if time.monotonic() > deadline:
                self.bias.get()  # so that the snapshot says where it is
                raise AcquisitionError(
                    f"{parameter(self._binding.level).full_name} was set to {target:g} but stays "
                    f"at {reading:g}; if it can come no closer, give {self.short_name} a "
                    "`resolution`"
                )
            time.sleep(0.01)
        return reading


def _as_written(biases: ArrayLike) -> Floats:
    """As float64. Going through text keeps a float32 of 0.8 from lying beyond a limit of 0.8."""
    return np.ravel(finite("bias", biases)).astype(str).astype(float)


def _check_range(source: ParameterBase, value: float) -> None:
    """The GS200's driver has no validator, and refuses a level only when a ramp reaches it."""
    instrument = connection.innermost(source).instrument
    if not isinstance(instrument, YokogawaGS200) or instrument.auto_range.get():
        return
    link: Any = source
    while link is not None:
        value = value * (link.scale or 1) + (link.offset or 0)
        link = link.source if isinstance(link, DelegateParameter) else None
    reach = connection.read(instrument.range)
    if abs(value) > reach:
        raise ValueError(
            f"{value:g} is beyond the present range of {instrument.name}, +/-{reach:g}; choose a "
            "wider range on the source, or narrower limits"
        )
