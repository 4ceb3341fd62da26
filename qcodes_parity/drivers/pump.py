"""The microwave source that pumps one parity resonator."""

import contextlib
import math
import time
from functools import partial
from typing import Literal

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

# Two readings this close count as the same setting: well below any effect.
_SAME = {"frequency": 100.0, "power": 0.02, "phase": 0.2}
_REREADINGS = 3
_REREADING_PAUSE = 0.05


class PumpResolution(Settings):
    """The source's own steps. The defaults are those of the coarsest in common use."""

    frequency: Frequency = 1e3
    power: Positive = 0.5
    phase: Positive = 360 / 256


class PumpBinding(SwitchedBinding):
    frequency: ParameterRef
    power: ParameterRef
    output: ParameterRef
    max_power: Dbm
    phase: ParameterRef | None = None
    phase_unit: Literal["degrees", "radians"] = "degrees"
    safe_state: Literal["off", "unchanged"] = "off"
    resolution: PumpResolution = PumpResolution()


class PumpModule(InstrumentModule):
    """One pump, which is never switched on or set above `max_power`."""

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
        for setting, tolerance in _SAME.items():
            if (source := getattr(binding, setting)) is not None:
                convert = partial(self._in_own_units, setting)
                control = Control(getattr(self, setting), source, convert, tolerance)
                owner.controls[f"{name}.{setting}"] = control
        owner.controls[f"{name}.output"] = Control(self.output, binding.output, binding.means_on)
        if binding.safe_state == "unchanged":
            owner.sources.may_stay_on.add(f"{name}.output")
        owner.before_pumping.append(self.align_oscillator)

    @property
    def max_power(self) -> float:
        """The limit, in dBm."""
        return self._binding.max_power

    def check_frequency(self, frequency: float) -> None:
        """Raise, without changing anything, unless the source can give `frequency`."""
        self.frequency.validate(frequency)
        self._source("frequency").validate(frequency / self._hertz)
        if self._oscillator:
            self._oscillator.check_beside(frequency)

    def align_oscillator(self) -> None:
        """Bring the local oscillator, if there is one, to where the pump now needs it.

        Raises:
            SettingsMismatchError: If its source is off.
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

    def make_safe(self) -> None:
        """Switch the pump off, unless its `safe_state` is "unchanged". A failure is raised."""
        self._owner.sources.make_pump_safe(f"{self.short_name}.output", found={})

    @property
    def _per_degree(self) -> float:
        return math.pi / 180 if self._binding.phase_unit == "radians" else 1.0

    @property
    def _hertz(self) -> float:
        return hertz_in_unit(self._binding.frequency)

    def _source(self, name: str) -> ParameterBase:
        return parameter(getattr(self._binding, name))

    def _in_own_units(self, name: str, value: float) -> float:
        if name == "frequency":
            return round(float(value) * self._hertz, 3)
        return float(value) / self._per_degree % 360 if name == "phase" else float(value)

    def _read(self, name: str, confirmed: bool = True) -> float:
        return self._in_own_units(name, connection.read(self._source(name), confirmed=confirmed))

    def _write(self, name: str, value: float) -> float:
        """Set the source, in its own units, and return what it has taken, in ours."""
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
            return self._write("frequency", frequency / self._hertz)
        self._oscillator.check_beside(frequency)
        with self._owner.moving(f"{self.short_name}.frequency"):  # nobody may come between the two
            reading = self._write("frequency", frequency / self._hertz)
            self._oscillator.follow(reading)
        return reading

    def _set_power(self, power: float) -> float:
        self.check_power(power)  # a Station file's `limits` replaces the parameter's validators
        try:
            reading = self._write("power", power)
        except SettingNotTakenError:
            self._refuse_excess(self.power.get())
            raise
        self._refuse_excess(reading)
        return reading

    def _refuse_excess(self, power: float) -> None:
        if not power <= self.max_power + 1e-6:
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
            # Nothing may stand between the request and the command; it is checked afterwards.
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
        """Some sources count from 0 to 360 and others from -180 to 180, and not all say which."""
        unsigned = float(degrees) % 360
        signed = unsigned - 360 if unsigned > 180 else unsigned
        signed_first = degrees < 0 or self._binding.phase_unit == "radians"
        forms = dict.fromkeys((signed, unsigned) if signed_first else (unsigned, signed))
        *earlier, last = [form * self._per_degree for form in forms]
        for value in earlier:
            if self._may_take("phase", value):
                try:
                    return self._write("phase", value)
                except SettingNotTakenError:
                    if not self._may_take("phase", last):
                        raise
        return self._write("phase", last)

    def _may_take(self, name: str, value: float) -> bool:
        try:
            self._source(name).validate(value)
        except ValueError:
            return False
        return True
