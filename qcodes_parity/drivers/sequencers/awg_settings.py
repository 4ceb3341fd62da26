"""Carrying an AWG5014's settings through the loading of a file.

A file resets every setting that it has no record of. QCoDeS' driver records the levels as it last
read them, leaves out the skews and the DC outputs, and assumes a fixed reference of 10 MHz.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from qcodes.parameters import ParameterBase

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.connection import exchange
from qcodes_parity.errors import AcquisitionError

# The driver's parameters that change as we work, and are no settings of the laboratory's.
_NOT_SETTINGS = ("state", "sequence_length", "sequence_pos", "setup_filename", "IDN", "timeout")
# A file gives the frequency of a fixed reference by its place in the list of 10, 20 and 100 MHz.
_REFERENCES = {10e6: 1, 20e6: 2, 100e6: 3}


class _Setting(NamedTuple):
    """A SCPI header, the name of its record in a file if it has one, and how to fill that."""

    header: str
    record: str | None
    convert: Callable[[str], float] = float


def _whole(answer: str) -> int:
    return round(float(answer))


# The headers are those of Tektronix's `tm_devices`, and the records those of QCoDeS' driver.
_OF_THE_AWG = (
    _Setting(
        "SOURce1:ROSCillator:TYPE",
        "EXTERNAL_REFERENCE_TYPE",
        lambda answer: 2 if answer.startswith("VAR") else 1,
    ),
    _Setting(
        "SOURce1:ROSCillator:FREQuency",
        "REFERENCE_CLOCK_FREQUENCY_SELECTION",
        lambda answer: _REFERENCES.get(float(answer), 1),
    ),
    _Setting("SOURce1:ROSCillator:MULTiplier", "REFERENCE_MULTIPLIER_RATE", _whole),
    _Setting("AWGControl:CLOCk:DRATe", "DIVIDER_RATE", _whole),
    _Setting("TRIGger:TIMer", "INTERNAL_TRIGGER_RATE"),
    _Setting("AWGControl:DC:STATe", None),
)


def _of_channel(number: int) -> tuple[_Setting, ...]:
    # The driver reads a marker's delay in seconds, and then takes that for nanoseconds.
    return (
        _Setting(f"SOURce{number}:SKEW", f"CHANNEL_SKEW_{number}"),
        _Setting(f"SOURce{number}:MARKer1:DELay", f"MARKER1_SKEW_{number}"),
        _Setting(f"SOURce{number}:MARKer2:DELay", f"MARKER2_SKEW_{number}"),
        _Setting(f"AWGControl:DC{number}:VOLTage:OFFSet", f"DC_OUTPUT_LEVEL_{number}"),
    )


class KeptSettings:
    """The settings that an AWG5014 has as this object is made, which takes some 75 queries.

    Attributes:
        of_the_awg: The records for the head of a file.
        of_the_channels: Those for its channels.
    """

    def __init__(self, driver: Any) -> None:
        self._driver = driver
        self._answers: dict[str, str] = {}  # by SCPI header
        self._lost: list[str] | None = None  # the headers that a file was found not to keep
        for channel in driver.channels:
            levels = [channel.amp, channel.offset, channel.direct_output]
            levels += [channel.filter, channel.add_input, channel.m1.delay, channel.m2.delay]
            levels += [channel.m1.high, channel.m1.low, channel.m2.high, channel.m2.low]
            for level in levels:
                level.get()
        self.of_the_awg = driver.generate_sequence_cfg() | self._records(_OF_THE_AWG)
        self.of_the_channels = driver.generate_channel_cfg()
        for channel in driver.channels:
            self.of_the_channels |= self._records(_of_channel(channel.channel))
        self._driver_values = self._values_in_driver()

    def are_current(self) -> bool:
        """Whether nothing has been set through the driver since. This asks the AWG nothing."""
        return self._values_in_driver() == self._driver_values

    @contextmanager
    def restored_afterwards(self) -> Iterator[None]:
        """A block in which a file is loaded. Even if it fails, the settings are then set again.

        Ctrl-C waits until that is done, since a setting that is lost now would next time be taken
        for the laboratory's own.
        """
        with interrupts_deferred():
            try:
                with exchange(self._driver):
                    yield
                    self._restore()
            except Exception as error:
                self._restore_after(error)
                raise

    def _restore(self) -> None:
        """Set again whatever a file has not kept.

        The first call finds out which settings those are. Later files are taken to lose the same.
        """
        if self._lost is None:
            self._lost = self._changed_headers()
        for header in self._lost:
            self._set_back(header)

    def _restore_after(self, error: Exception) -> None:
        """Whether the file was loaded is not known, so every setting is read."""
        try:
            with exchange(self._driver):
                self._driver.ask("*OPC?")
                for header in self._changed_headers():
                    self._set_back(header)
        except Exception as failure:
            error.add_note(
                f"loading a sequence may have switched off the DC outputs of {self._driver.name}, "
                f"or changed other settings, and they could not be set back: {failure}"
            )

    def _set_back(self, header: str) -> None:
        self._driver.write(f"{header} {self._answers[header]}")
        if self._has_changed(header):
            complaint = self._driver.ask("SYSTEM:ERRor:NEXT?").strip()
            raise AcquisitionError(
                f"loading a sequence has changed {header} of {self._driver.name}, which then did "
                f"not take its former value of {self._answers[header]}, and reports {complaint}"
            )

    def _changed_headers(self) -> list[str]:
        return [header for header in self._answers if self._has_changed(header)]

    def _has_changed(self, header: str) -> bool:
        return bool(self._driver.ask(f"{header}?").strip() != self._answers[header])

    def _records(self, settings: tuple[_Setting, ...]) -> dict[str, float]:
        records = {}
        for header, record, convert in settings:
            self._answers[header] = self._driver.ask(f"{header}?").strip()
            if record:
                records[record] = convert(self._answers[header])
        return records

    def _values_in_driver(self) -> list[Any]:
        return [each.cache.get(get_if_invalid=False) for each in _parameters(self._driver)]


def _parameters(driver: Any) -> Iterator[ParameterBase]:
    parts = [driver]
    for channel in driver.channels:
        parts += [channel, channel.m1, channel.m2]
    for part in parts:
        yield from (each for name, each in part.parameters.items() if name not in _NOT_SETTINGS)
