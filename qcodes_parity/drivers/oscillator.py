"""The local oscillator that stays one intermediate frequency away from its pump."""

from collections.abc import Callable
from typing import Literal

from qcodes import validators
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.parameters import Parameter

from qcodes_parity.drivers import connection
from qcodes_parity.drivers.binding import ParameterRef, SwitchedBinding, hertz_in_unit, parameter
from qcodes_parity.drivers.controls import Control, SettingNotTakenError
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.read_back import ReadBackParameter
from qcodes_parity.errors import SettingsMismatchError

# In Hz. Any real error in the oscillator's frequency makes the signal's phase turn, so this allows
# only for a reading that is rounded to whole hertz.
_TOLERANCE = 0.6


class OscillatorBinding(SwitchedBinding):
    """The keys of an oscillator role. `side` says on which side of its pump the oscillator lies."""

    frequency: ParameterRef
    side: Literal["below", "above"] = "below"


class OscillatorModule(InstrumentModule):
    """The local oscillator with which one pump's signal is mixed down.

    Only its frequency is set. Its power and its output are left to the laboratory, since they must
    suit the mixer.
    """

    def __init__(
        self,
        parent: InstrumentBase,
        channel: str,
        binding: OscillatorBinding,
        owner: ChainOwner,
        intermediate_frequency: Callable[[], float],
    ) -> None:
        super().__init__(parent, f"oscillator{channel}", metadata=binding.describe())
        self._binding = binding
        self._owner = owner
        self._intermediate_frequency = intermediate_frequency
        # A clean-up goes through the keys in sorted order, so this follows the pump's frequency.
        self._key = f"pump{channel}.oscillator"
        self.frequency: Parameter = self.add_parameter(
            "frequency",
            ReadBackParameter,
            label=f"{self.short_name} frequency",
            unit="Hz",
            vals=validators.Numbers(min_value=0),
            read=self._read,
            move=self._write,
        )
        """The oscillator's frequency, which moves whenever the pump's does."""
        owner.controls[self._key] = Control(
            self.frequency, binding.frequency, self._in_hertz, _TOLERANCE
        )

    def check_beside(self, pump_frequency: float) -> None:
        """Raise, without changing anything, unless the source can follow the pump there."""
        parameter(self._binding.frequency).validate(
            self._beside(pump_frequency) / self._in_hertz(1)
        )

    def require_on(self) -> None:
        """Raise `SettingsMismatchError` if the source's output is off."""
        if not self._binding.is_on():
            raise SettingsMismatchError(
                f"the source of {self.short_name} is off; set its power for the mixer, and "
                "switch it on"
            )

    def follow(self, pump_frequency: float) -> None:
        """Move beside the pump, unless there already: retuning may give a source a new phase."""
        wanted = self._beside(pump_frequency)
        if abs(self.frequency.get() - wanted) > _TOLERANCE:
            self.frequency.set(wanted)

    def _beside(self, pump_frequency: float) -> float:
        """The frequency that the oscillator must have for this frequency of the pump."""
        offset = self._intermediate_frequency()
        return pump_frequency + (offset if self._binding.side == "above" else -offset)

    def _in_hertz(self, value: float) -> float:
        return float(value) * hertz_in_unit(self._binding.frequency)

    def _read(self) -> float:
        return self._in_hertz(connection.read(parameter(self._binding.frequency)))

    def _write(self, frequency: float) -> float:
        source = parameter(self._binding.frequency)

        def write_and_read() -> float:
            connection.write(source, frequency / self._in_hertz(1))
            return self._read()

        with self._owner.moving(self._key):
            self._owner.require_distinct()
            self._owner.before_setting(self._key, self._read)
            reading = connection.despite_drops(write_and_read)
            if abs(reading - frequency) > _TOLERANCE:
                raise SettingNotTakenError(
                    f"{source.full_name} was set to {frequency:.12g} Hz but reads "
                    f"{reading:.12g} Hz, so the signal would turn; choose a pump frequency and an "
                    "intermediate frequency that lie on its steps"
                )
        return reading
