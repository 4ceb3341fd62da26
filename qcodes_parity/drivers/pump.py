"""The microwave source of one parity tone.

In this package a *pump* is the continuous tone that drives a parity resonator, and whose reflection
or transmission is measured. It is not the pump of a parametric amplifier.
"""

import contextlib
import math
import time
from functools import partial
from typing import Literal

import numpy as np
from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.parameters import Parameter, ParameterBase

from qcodes_parity._util.config import Dbm, Frequency, Positive, Settings
from qcodes_parity.drivers import connection
from qcodes_parity.drivers.binding import ParameterRef, SwitchedBinding, hertz_in_unit, parameter
from qcodes_parity.drivers.controls import Control, SettingNotTakenError, distance
from qcodes_parity.drivers.oscillator import OscillatorModule
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.read_back import ReadBackParameter
from qcodes_parity.errors import AcquisitionError

# Two readings this close, in Hz, dB and degrees, count as the same setting. A choice: wide enough
# for a source that rounds its answers, and far too little to change the signal noticeably.
_TOLERANCES = {"frequency": 100.0, "power": 0.02, "phase": 0.2}
# A source that does not show a new setting at once is read so many more times, with this pause in
# seconds before each. A choice: more would suit slower sources, but delay the report of a refusal.
_REREADINGS = 3
_REREADING_PAUSE = 0.05
# In dB. A reading may exceed `max_power` by this much, which is only floating-point rounding.
_POWER_ROUNDING = 1e-6
# In dB. A source's lowest power is sought in such steps, which is near enough to dim a pump.
_POWER_STEP = 0.25


class PumpResolution(Settings):
    """The source's own steps in Hz, dB and degrees. The defaults allow for a coarse source."""

    frequency: Frequency = 1e3
    power: Positive = 0.5
    phase: Positive = 360 / 256


class PumpBinding(SwitchedBinding):
    """The keys of a pump role. docs/rack.md lists them."""

    frequency: ParameterRef
    power: ParameterRef
    output: ParameterRef
    max_power: Dbm
    phase: ParameterRef | None = None
    phase_unit: Literal["degrees", "radians"] = "degrees"
    safe_state: Literal["off", "unchanged"] = "off"
    resolution: PumpResolution = PumpResolution()


class PumpModule(InstrumentModule):
    """The source of one parity tone, which is never switched on or set above `max_power`.

    Its parameters are in Hz, dBm and degrees, whatever units the source counts in. Each setting is
    read back, and one that the source has not taken raises `AcquisitionError`.
    """

    def __init__(
        self,
        parent: InstrumentBase,
        name: str,
        binding: PumpBinding,
        owner: ChainOwner,
        oscillator: OscillatorModule | None = None,
    ) -> None:
        super().__init__(parent, name, metadata=binding.describe())
        self._binding = binding
        self._owner = owner
        self._oscillator = oscillator
        self.frequency: Parameter = self.add_parameter(
            "frequency",
            ReadBackParameter,
            label=f"{name} frequency",
            unit="Hz",
            vals=validators.Numbers(min_value=0),
            read=partial(self._read, "frequency"),
            move=self._set_frequency,
        )
        """The tone's frequency. A local oscillator moves with it."""
        self.power: Parameter = self.add_parameter(
            "power",
            ReadBackParameter,
            label=f"{name} power",
            unit="dBm",
            vals=validators.Numbers(max_value=binding.max_power),
            read=partial(self._read, "power"),
            move=self._set_power,
        )
        """The power at the source."""
        self.output: Parameter = self.add_parameter(
            "output", vals=validators.Bool(), get_cmd=binding.is_on, set_cmd=self._switch
        )
        """Whether the tone is on."""
        if binding.phase is not None:
            self.phase: Parameter = self.add_parameter(
                "phase",
                ReadBackParameter,
                label=f"{name} phase",
                unit="deg",
                vals=validators.Numbers(-720, 720),
                read=partial(self._read, "phase"),
                move=self._set_phase,
            )
            """The phase against the local oscillator; present only if the source has one."""
        for setting, tolerance in _TOLERANCES.items():
            source = getattr(binding, setting)
            if source is not None:
                convert = partial(self._in_own_units, setting)
                control = Control(getattr(self, setting), source, convert, tolerance)
                owner.controls[f"{name}.{setting}"] = control
        owner.controls[f"{name}.output"] = Control(self.output, binding.output, binding.means_on)
        if binding.safe_state == "unchanged":
            owner.sources.may_stay_on.add(f"{name}.output")
        owner.before_pumping.append(self.align_oscillator)

    @property
    def max_power(self) -> float:
        """The highest power allowed at the source, in dBm."""
        return self._binding.max_power

    def check_frequency(self, frequency: float) -> None:
        """Raise, without changing anything, unless the source can give `frequency`."""
        self.frequency.validate(frequency)
        self._source("frequency").validate(frequency / self._hertz_per_source_unit)
        if self._oscillator:
            self._oscillator.check_beside(frequency)

    def align_oscillator(self) -> None:
        """Bring the local oscillator, if there is one, to where the pump now needs it.

        Raises:
            SettingsMismatchError: If the oscillator's source is off.
        """
        if self._oscillator:
            self._oscillator.require_on()
            self._oscillator.follow(self.frequency.get())

    def check_power(self, power: float) -> None:
        """Raise, without changing anything, unless `power` is allowed."""
        if not power <= self.max_power:
            raise ValueError(
                f"{self.short_name}: {power:g} dBm is above max_power, {self.max_power:g} dBm"
            )
        parameter(self._binding.power).validate(power)

    def allows_power(self, power: float) -> bool:
        """Whether `power` is within `max_power` and the range of the source's driver."""
        return power <= self.max_power and self._may_take("power", power)

    def set_power_within_range(self, power: float) -> None:
        """Set `power`, or the nearest to it on the way there that the source's driver allows."""
        present = self.power.get()
        for trial in np.arange(power, present, _POWER_STEP):  # empty unless the power is lowered
            if self.allows_power(float(trial)):
                self.power.set(float(trial))
                return
        self.power.set(max(power, present))

    def make_safe(self) -> None:
        """Switch the pump off, unless its `safe_state` is "unchanged". A failure is raised."""
        self._owner.sources.make_pump_safe(f"{self.short_name}.output", found={})

    @property
    def _source_units_per_degree(self) -> float:
        return math.pi / 180 if self._binding.phase_unit == "radians" else 1.0

    @property
    def _hertz_per_source_unit(self) -> float:
        return hertz_in_unit(self._binding.frequency)

    def _source(self, name: str) -> ParameterBase:
        return parameter(getattr(self._binding, name))

    def _in_own_units(self, name: str, value: float) -> float:
        """Convert a value of the source's parameter to Hz, dBm or degrees from 0 to 360."""
        if name == "frequency":
            # Rounding to 1 mHz removes the floating-point error of converting from MHz or GHz.
            return round(float(value) * self._hertz_per_source_unit, 3)
        if name == "phase":
            return float(value) / self._source_units_per_degree % 360
        return float(value)

    def _read(self, name: str, confirmed: bool = True) -> float:
        return self._in_own_units(name, connection.read(self._source(name), confirmed=confirmed))

    def _write(self, name: str, value: float) -> float:
        """Set a `value` in the source's units, and return the reading in Hz, dBm or degrees."""
        key = f"{self.short_name}.{name}"
        with self._owner.moving(key):
            self._owner.require_distinct()
            self._owner.before_setting(key, self.parameters[name].get)
            return connection.despite_drops(partial(self._write_and_confirm, name, value))

    def _write_and_confirm(self, name: str, value: float) -> float:
        connection.write(self._source(name), float(value))
        wanted = self._in_own_units(name, value)
        reading = self._read(name, confirmed=False)
        # A little over half a step, which is the most that rounding can do.
        tolerance = 0.51 * getattr(self._binding.resolution, name)
        for _ in range(_REREADINGS):
            if distance(name, reading, wanted) <= tolerance:
                return reading
            time.sleep(_REREADING_PAUSE)
            reading = self.parameters[name].get()
        if distance(name, reading, wanted) <= tolerance:
            return reading
        unit = getattr(self, name).unit
        raise SettingNotTakenError(
            f"{self._source(name).full_name} was set to {wanted:.10g} {unit} but reads "
            f"{reading:.10g} {unit}; that may be beyond what the source can give. If its steps "
            f"are so coarse, give {self.short_name} a `resolution`"
        )

    def _set_frequency(self, frequency: float) -> float:
        if self._oscillator is None:
            return self._write("frequency", frequency / self._hertz_per_source_unit)
        self._oscillator.check_beside(frequency)
        # One claim covers both moves, so that no other program comes between them.
        with self._owner.moving(f"{self.short_name}.frequency"):
            reading = self._write("frequency", frequency / self._hertz_per_source_unit)
            self._oscillator.follow(reading)
        return reading

    def _set_power(self, power: float) -> float:
        self.check_power(power)  # a Station file's `limits` replaces the parameter's validators
        try:
            reading = self._write("power", power)
        except SettingNotTakenError:
            self._switch_off_if_too_strong(self.power.get())
            raise
        self._switch_off_if_too_strong(reading)
        return reading

    def _switch_off_if_too_strong(self, power: float) -> None:
        if not power <= self.max_power + _POWER_ROUNDING:
            self.output.set(False)
            raise SettingNotTakenError(
                f"{self.short_name} reads {power:g} dBm, above max_power, {self.max_power:g} dBm, "
                "so it was switched off"
            )

    def _switch(self, on: bool) -> None:
        with self._owner.moving(f"{self.short_name}.output", is_urgent=not on):
            connection.despite_drops(partial(self._switch_and_confirm, on))

    def _switch_and_confirm(self, on: bool) -> None:
        binding = self._binding
        switch = self._source("output")
        remember = partial(self._owner.before_setting, f"{self.short_name}.output", binding.is_on)
        if on:
            remember()
            self._owner.require_distinct()
            self.check_power(self.power.get())
            connection.write(switch, binding.on_value)
        else:
            # No failure may keep the command to switch off from being sent, and it must not wait
            # for a broken connection to be mended. Whether it arrived is checked afterwards.
            with contextlib.suppress(Exception):
                remember()
            with contextlib.suppress(Exception):
                connection.write_at_once(switch, binding.off_value)
            if not binding.is_on():
                return
            connection.write(switch, binding.off_value)
        if binding.is_on() != on:
            raise AcquisitionError(f"{binding.output} did not switch {'on' if on else 'off'}")

    def _set_phase(self, degrees: float) -> float:
        """Set the phase in whichever form the source takes.

        Some sources count from 0 to 360 degrees and others from -180 to 180, and not all have a
        validator that says which. So the likelier form is tried first, and then the other.
        """
        unsigned = float(degrees) % 360
        signed = unsigned - 360 if unsigned > 180 else unsigned
        prefers_signed = degrees < 0 or self._binding.phase_unit == "radians"
        likelier, other = (signed, unsigned) if prefers_signed else (unsigned, signed)
        first_try = likelier * self._source_units_per_degree
        last_try = other * self._source_units_per_degree
        if unsigned > 180 and self._may_take("phase", first_try):  # up to 180, the forms agree
            try:
                return self._write("phase", first_try)
            except SettingNotTakenError:
                if not self._may_take("phase", last_try):
                    raise
        return self._write("phase", last_try)

    def _may_take(self, name: str, value: float) -> bool:
        """Whether the validators of the source's own parameter allow `value`."""
        try:
            self._source(name).validate(value)
        except ValueError:
            return False
        return True
