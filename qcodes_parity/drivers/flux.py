"""A SQUID's flux bias, which only ever moves in ramps."""

import math
import time
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike
from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.parameters import Parameter

from qcodes_parity._config import Number, Positive
from qcodes_parity._validation import finite
from qcodes_parity.drivers.binding import ParameterRef, SwitchedBinding, parameter
from qcodes_parity.errors import AcquisitionError

if TYPE_CHECKING:
    from qcodes.dataset import LinSweep

_SETTLE_TIMEOUT = 5.0
_UNITS = {"V": "V", "A": "A", "I": "A"}  # the GS200 calls its current's unit "I"


class FluxBinding(SwitchedBinding):
    level: ParameterRef
    limits: tuple[Number, Number]
    step: Positive
    rate: Positive
    unit: Literal["V", "A"] = "V"

    @pydantic.model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.limits[0] >= self.limits[1]:
            raise ValueError(f"limits must be [lowest, highest], got {list(self.limits)}")
        return self


class FluxModule(InstrumentModule):
    """One flux line. Its source's output is read but never switched, since that would be a jump."""

    def __init__(self, parent: InstrumentBase, name: str, binding: FluxBinding) -> None:
        super().__init__(parent, name, metadata=binding.describe())
        self._binding = binding
        self.ramp_time = 0.0
        """Seconds spent in ramps so far."""
        self.bias: Parameter = self.add_parameter(
            "bias",
            label=f"{name} bias",
            unit=binding.unit,
            vals=validators.Numbers(*binding.limits),
            get_cmd=self._read,
            set_cmd=self._ramp,
        )
        """Setting it ramps there from a fresh reading."""
        self.output: Parameter = self.add_parameter("output", get_cmd=binding.is_on, set_cmd=False)
        """Whether the source is on."""

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest bias allowed."""
        return self._binding.limits

    @property
    def tolerance(self) -> float:
        """Readings this close count as the same bias."""
        return 1e-4 * (self.limits[1] - self.limits[0])

    def check(self, biases: ArrayLike) -> None:
        """Raise, without moving, unless the limits and the source allow every one of `biases`."""
        values, (low, high) = np.ravel(finite("bias", biases)), self.limits
        for value in (float(values.min()), float(values.max())):
            if not low <= value <= high:
                raise ValueError(
                    f"{self.short_name}: {value:g} {self._binding.unit} is outside the limits "
                    f"[{low:g}, {high:g}]"
                )
            self.bias.validate(value)
            parameter(self._binding.level).validate(value)

    def sweep(self, start: float, stop: float, points: int, delay: float = 0.0) -> "LinSweep":
        """A sweep for `dond` that has been checked from end to end."""
        from qcodes.dataset import LinSweep

        self.check([start, stop])
        return LinSweep(self.bias, start, stop, points, delay)

    def _read(self) -> float:
        source = parameter(self._binding.level)
        unit = getattr(source, "unit", "")
        if unit and _UNITS.get(unit) != self._binding.unit:
            raise ValueError(
                f"{self.short_name}: {source.full_name} is in {unit}, but the limits and ramp "
                f"are in {self._binding.unit}; set `unit`"
            )
        value = source.get()
        if value is None or not math.isfinite(value):
            raise AcquisitionError(f"{source.full_name} reads {value}, so no ramp can start there")
        return float(value)

    def _ramp(self, target: float) -> None:
        self.check(target)  # a Station file's `limits` replaces the parameter's validators
        began, binding = time.monotonic(), self._binding
        try:
            source, start = parameter(binding.level), self._read()
            steps = math.ceil(abs(target - start) / binding.step)
            for value in np.linspace(start, target, steps + 1)[1:]:
                source.set(float(value))
                time.sleep(abs(target - start) / steps / binding.rate)
            # Some sources acknowledge a setting while they are still slewing to it.
            deadline = time.monotonic() + _SETTLE_TIMEOUT
            while abs((reading := self._read()) - target) > self.tolerance:
                if time.monotonic() > deadline:
                    raise AcquisitionError(
                        f"{source.full_name} was set to {target:g} but stays at {reading:g}"
                    )
                time.sleep(0.01)
        except BaseException:
            self.bias.cache.invalidate()
            raise
        finally:
            self.ramp_time += time.monotonic() - began
