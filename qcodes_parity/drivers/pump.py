"""The microwave source that pumps one parity resonator."""

import math
from functools import partial
from typing import Any, Literal

from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.parameters import Parameter

from qcodes_parity._config import Dbm
from qcodes_parity.drivers.binding import ParameterRef, SwitchedBinding, parameter
from qcodes_parity.errors import AcquisitionError


class PumpBinding(SwitchedBinding):
    frequency: ParameterRef
    power: ParameterRef
    output: ParameterRef
    max_power: Dbm
    phase: ParameterRef | None = None
    phase_unit: Literal["degrees", "radians"] = "degrees"
    safe_state: Literal["off", "unchanged"] = "off"


class PumpModule(InstrumentModule):
    """One pump, which is never switched on or set above `max_power`."""

    def __init__(self, parent: InstrumentBase, name: str, binding: PumpBinding) -> None:
        super().__init__(parent, name, metadata=binding.describe())
        self._binding = binding
        self.frequency: Parameter = self.add_parameter(
            "frequency",
            label=f"{name} frequency",
            unit="Hz",
            vals=validators.Numbers(min_value=0),
            get_cmd=partial(_read, binding.frequency),
            set_cmd=partial(_write, binding.frequency),
        )
        """The tone's frequency."""
        self.power: Parameter = self.add_parameter(
            "power",
            label=f"{name} power",
            unit="dBm",
            vals=validators.Numbers(max_value=binding.max_power),
            get_cmd=partial(_read, binding.power),
            set_cmd=self._set_power,
        )
        """The power at the source."""
        self.output: Parameter = self.add_parameter(
            "output", vals=validators.Bool(), get_cmd=binding.is_on, set_cmd=self._switch
        )
        """Whether the tone is on."""
        if binding.phase is not None:
            self.phase: Parameter = self.add_parameter(
                "phase",
                label=f"{name} phase",
                unit="deg",
                vals=validators.Numbers(-720, 720),
                get_cmd=lambda: _read(binding.phase) / self._per_degree % 360,
                set_cmd=self._set_phase,
            )
            """The phase against the local oscillator; present only if the source has one."""

    @property
    def max_power(self) -> float:
        """The limit, in dBm."""
        return self._binding.max_power

    def check_frequency(self, frequency: float) -> None:
        """Raise, without changing anything, unless the source can give `frequency`."""
        self.frequency.validate(frequency)
        parameter(self._binding.frequency).validate(frequency)

    def check_power(self, power: float) -> None:
        """Raise, without changing anything, unless `power` is allowed."""
        if not power <= self.max_power:
            raise ValueError(
                f"{self.short_name}: {power:g} dBm is above max_power, {self.max_power:g} dBm"
            )
        parameter(self._binding.power).validate(power)

    def make_safe(self) -> None:
        """Go to the stated safe state."""
        if self._binding.safe_state == "off":
            self.output.set(False)

    @property
    def _per_degree(self) -> float:
        return math.pi / 180 if self._binding.phase_unit == "radians" else 1.0

    def _set_power(self, power: float) -> None:
        self.check_power(power)  # a Station file's `limits` replaces the parameter's validators
        _write(self._binding.power, power)

    def _switch(self, on: bool) -> None:
        if on:
            self.check_power(self.power.get())
        binding = self._binding
        parameter(binding.output).set(binding.on_value if on else binding.off_value)
        if binding.is_on() != on:
            raise AcquisitionError(f"{binding.output} did not switch {'on' if on else 'off'}")

    def _set_phase(self, degrees: float) -> None:
        source, value = parameter(self._binding.phase), degrees % 360 * self._per_degree
        try:
            source.validate(value)
        except ValueError:  # this source counts from -180 to 180
            value -= 360 * self._per_degree
        _write(source, value)


def _read(reference: Any) -> float:
    return float(parameter(reference).get())


def _write(reference: Any, value: float) -> None:
    """Reading back waits until the source has taken the value, and corrects its cache."""
    parameter(reference).set(float(value))
    parameter(reference).get()
