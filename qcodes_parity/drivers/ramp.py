"""Moving a flux source in small steps, each of which starts from where the source really is."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from qcodes.instrument_drivers.yokogawa import YokogawaGS200
from qcodes.parameters import ParameterBase

from qcodes_parity._util.units import format_quantity
from qcodes_parity.drivers import connection
from qcodes_parity.drivers.binding import parameter
from qcodes_parity.drivers.controls import MovedByOthersError
from qcodes_parity.drivers.flux_binding import FluxBinding
from qcodes_parity.errors import AcquisitionError

# Late answers can agree with each other, so a ramp starts only from this many equal readings.
_AGREEING_READINGS = 3
# A source may well wake up outside the limits, but such a reading is more likely to be the late
# answer to another question. So it takes more readings to be believed.
_AGREEING_READINGS_OUTSIDE_LIMITS = 3 * _AGREEING_READINGS
_SLEW_POLL = 0.01  # seconds between readings of a source that is still slewing


class Ramper:
    """Reads and moves one source, in volts or amperes, and remembers where it has left it.

    Args:
        name: The role's name, for messages.
        binding: The role's keys: the source, its limits, its step and its rate.
        source_unit: Returns the volts or amperes in one unit of the source's parameter.
        tolerance: Readings this close count as the same bias.
        settle_timeout: The seconds which a reading may take to settle.
    """

    def __init__(
        self,
        name: str,
        binding: FluxBinding,
        source_unit: Callable[[], float],
        tolerance: float,
        settle_timeout: float,
    ) -> None:
        self._name = name
        self._binding = binding
        self._source_unit = source_unit
        self._tolerance = tolerance
        self._settle_timeout = settle_timeout
        # The lowest and highest level at which the source can be, unless someone else has moved it.
        # They differ while a step is under way, and after one that was cut short.
        self._left_between: tuple[float, float] | None = None
        # What the source's QCoDeS cache held after this object last used it.
        self._last_cached: Any = None

    def forget_position(self) -> None:
        """Accept the source wherever the next ramp finds it."""
        self._left_between = None

    def accept_changes_by_this_program(self) -> None:
        """Forget the position if a script has used the source's own parameter since we last did.

        That shows in the parameter's cache, whereas a move by another program does not.
        """
        if self._source.cache.get(get_if_invalid=False) != self._last_cached:
            self.forget_position()

    def read(self, confirmed: bool = True) -> float:
        """One reading of the bias. `connection.read` explains `confirmed`."""
        source = self._source
        unit = self._source_unit()
        with self._own_use_of(source):
            value = connection.read(source, confirmed=confirmed)
        if value is None or not math.isfinite(value):
            raise AcquisitionError(f"{source.full_name} reads {value}, so no ramp can start there")
        return float(value) * unit

    def starting_point(self) -> float:
        """Where the source is, beyond doubt. Raises if that is not where it was left."""
        start = self._trusted_reading()
        self._require_unmoved(start, self._tolerance)
        self._left_between = (start, start)
        return start

    def ramp(self, start: float, target: float) -> float:
        """Go from the `starting_point` to `target`, and return the last reading."""
        # On the way it does not matter if a coarse source misses a level by a little.
        slack_on_the_way = max(self._tolerance, self._binding.step / 4)
        reading = start
        position = start
        levels = self._levels(start, target)
        while levels:
            level = levels.popleft()
            # Waiting first keeps the rate even when one ramp follows another that was cut short.
            time.sleep((abs(level - position) + self._rounding) / self._binding.rate)
            slack = slack_on_the_way if levels else self._tolerance
            reading = connection.despite_drops(partial(self._take_step, level, slack))
            position = level
            if abs(reading - level) > self._tolerance:
                # Plan afresh from where the source is, or the next step could be too large.
                position = reading
                levels = self._levels(reading, target)
        return reading

    @property
    def _source(self) -> ParameterBase:
        return parameter(self._binding.level)

    @property
    def _rounding(self) -> float:
        """How much larger the source's own rounding may make a step than was asked for."""
        return min(self._tolerance, self._binding.step / 4)

    def _levels(self, start: float, target: float) -> deque[float]:
        """Evenly spaced levels up to `target`, so close that even rounded none exceeds `step`."""
        steps = math.ceil(abs(target - start) / (self._binding.step - self._rounding))
        return deque(np.linspace(start, target, steps + 1)[1:].tolist())

    def _take_step(self, level: float, slack: float) -> float:
        """Write one level, and return the reading once that is within `slack` of it.

        This is safe to repeat after a dropped link, whether or not the first write arrived.
        """
        source = self._source

        def look_first() -> None:
            now = self._unmoved_reading(self._tolerance)
            self._left_between = (min(now, level), max(now, level))

        with self._own_use_of(source), _just_before_the_write(source, look_first):
            connection.write(source, level / self._source_unit())
        reading = self._wait_for(level, slack)
        self._left_between = (min(reading, level), max(reading, level))
        return reading

    def _wait_for(self, level: float, slack: float) -> float:
        """Read until the source is at `level`: some acknowledge a setting while still slewing."""
        deadline = time.monotonic() + self._settle_timeout
        reading = self._unmoved_reading(slack)
        while abs(reading - level) > slack:
            if time.monotonic() > deadline:
                raise AcquisitionError(
                    f"{self._source.full_name} was set to {level:g} but stays at {reading:g}; if "
                    f"it can come no closer, give {self._name} a `resolution`"
                )
            time.sleep(_SLEW_POLL)
            reading = self._unmoved_reading(slack)
        return reading

    def _unmoved_reading(self, slack: float) -> float:
        """Read the source, and raise `MovedByOthersError` if it is not where it was left."""
        reading = self.read(confirmed=False)
        if not self._is_where_it_was_left(reading, slack):
            reading = self._trusted_reading()  # one odd reading may be noise, or a late answer
            self._require_unmoved(reading, slack)
        return reading

    def _is_where_it_was_left(self, reading: float, slack: float) -> bool:
        low, high = self._left_between or (-math.inf, math.inf)
        return low - slack <= reading <= high + slack

    def _require_unmoved(self, reading: float, slack: float) -> None:
        if self._left_between is None or self._is_where_it_was_left(reading, slack):
            return
        expected = min(self._left_between, key=lambda level: abs(level - reading))
        self.forget_position()
        unit = self._binding.unit
        cause = (
            f"{self._source.full_name} is at {format_quantity(reading, unit)}, but {self._name} "
            f"had left it at {format_quantity(expected, unit)}: someone else has moved it, perhaps "
            "at its front panel or from another computer, so the ramp has stopped"
        )
        if abs(reading - expected) < self._binding.step:
            cause += f"; if that is the source's own rounding, give {self._name} a `resolution`"
        raise MovedByOthersError(cause)

    def _trusted_reading(self) -> float:
        """Read until several readings in a row agree, and return the last.

        At the first odd reading, the connection is cleared of any late answers.
        """
        low, high = self._binding.limits
        deadline = time.monotonic() + self._settle_timeout
        doubted = False
        agreeing = [self.read()]
        while True:
            reading = self.read(confirmed=False)
            is_steady = abs(reading - agreeing[0]) <= self._tolerance
            is_inside = low - self._tolerance <= reading <= high + self._tolerance
            agreeing = [*agreeing, reading] if is_steady else [reading]
            if not (is_steady and is_inside) and not doubted:
                connection.distrust(self._source)
                doubted = True
            needed = _AGREEING_READINGS if is_inside else _AGREEING_READINGS_OUTSIDE_LIMITS
            if len(agreeing) >= needed:
                return reading
            if not is_steady and time.monotonic() > deadline:
                raise AcquisitionError(
                    f"the readings of {self._source.full_name} keep changing, so no ramp can "
                    f"start; if that is its noise, give {self._name} a `resolution`"
                )

    @contextmanager
    def _own_use_of(self, source: ParameterBase) -> Iterator[None]:
        """Note what this block leaves in the source's cache, to tell it from a script's own use."""
        try:
            yield
        finally:
            self._last_cached = source.cache.get(get_if_invalid=False)


@contextmanager
def _just_before_the_write(source: ParameterBase, action: Callable[[], None]) -> Iterator[None]:
    """Do `action` as late as possible before `source` is set within this block.

    A move by someone else between the last reading and the write cannot be seen. The GS200's driver
    asks for its range twice before it writes, which over GPIB takes about as long as a step.
    """
    instrument = connection.innermost(source).instrument
    if not isinstance(instrument, YokogawaGS200) or "write" in vars(instrument):
        action()
        yield
        return

    # For one command, an attribute of the instance hides the driver's own `write` method.
    def act_and_write(command: str) -> None:
        del vars(instrument)["write"]
        action()
        instrument.write(command)

    try:
        vars(instrument)["write"] = act_and_write
        yield
    finally:
        vars(instrument).pop("write", None)
