"""A SQUID's flux bias, which only ever moves in ramps."""

import threading
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from qcodes import validators
from qcodes.dataset import LinSweep
from qcodes.instrument import InstrumentBase, InstrumentModule
from qcodes.instrument_drivers.yokogawa import YokogawaGS200
from qcodes.parameters import Parameter, ParameterBase

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import unit_factor
from qcodes_parity._util.validation import finite
from qcodes_parity.drivers import connection
from qcodes_parity.drivers.binding import parameter, scalings
from qcodes_parity.drivers.controls import Control, MovedByOthersError
from qcodes_parity.drivers.flux_binding import FluxBinding
from qcodes_parity.drivers.ownership import ChainOwner
from qcodes_parity.drivers.ramp import Ramper
from qcodes_parity.drivers.read_back import ReadBackParameter
from qcodes_parity.errors import SettingsMismatchError

# The seconds that a source may take to slew to a level, or to give steady readings. A choice:
# longer would suit slower sources, but delay the report of one that is stuck.
_SETTLE_TIMEOUT = 5.0
# Unless a `resolution` is given, that of a coarse source is assumed: 16 bits over +/-10 V.
_COARSE_RESOLUTION = 20 / 2**16
# Narrow limits suggest a finer source, on which so coarse a step would hide a real change. So the
# assumed resolution is at most this share of the limits' span.
_COARSEST_SHARE_OF_SPAN = 2e-3
# Even a fine source gets this share of the span as its tolerance. A choice: less would take noise
# in the readings for a move, and more would overlook a real one.
_FINEST_SHARE_OF_SPAN = 1e-4


class FluxModule(InstrumentModule):
    """One flux line. Its source's output is read but never switched, since that would be a jump.

    `on_move` is told how far each ramp has gone, as it ends.
    """

    def __init__(
        self,
        parent: InstrumentBase,
        name: str,
        binding: FluxBinding,
        owner: ChainOwner,
        on_move: Callable[[float], None],
    ) -> None:
        super().__init__(parent, name, metadata=binding.describe())
        self._binding = binding
        self._owner = owner
        self._on_move = on_move
        self._ramping = threading.Lock()
        self._ramper = Ramper(
            name, binding, lambda: self._source_unit, self.tolerance, _SETTLE_TIMEOUT
        )
        owner.on_letting_go.append(self._ramper.forget_position)
        self.ramp_time = 0.0
        """Seconds spent so far in ramps, and in idle waits for the chip to follow them."""
        self.bias: Parameter = self.add_parameter(
            "bias",
            ReadBackParameter,
            label=f"{name} bias",
            unit=binding.unit,
            vals=validators.Numbers(*binding.limits),
            read=self._read,
            move=self._ramp,
        )
        """The bias in volts or amperes. Setting it ramps there from a fresh reading."""
        self.output: Parameter = self.add_parameter("output", get_cmd=binding.is_on, set_cmd=False)
        """Whether the source is on."""
        owner.controls[f"{name}.bias"] = Control(
            self.bias, binding.level, self._in_own_unit, self.tolerance, self.limits
        )
        owner.doubts[name] = binding.doubts()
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
        """Two readings this close, in volts or amperes, count as the same bias."""
        span = self._binding.span
        assumed = min(_COARSE_RESOLUTION, _COARSEST_SHARE_OF_SPAN * span)
        return max(_FINEST_SHARE_OF_SPAN * span, self._binding.resolution or assumed)

    def check(self, biases: ArrayLike) -> None:
        """Raise, without moving, unless the limits and the source allow every one of `biases`."""
        values = _as_written(biases)
        low, high = self.limits
        for value in (float(values.min()), float(values.max())):
            if not low <= value <= high:
                raise ValueError(
                    f"{self.short_name}: {value:g} {self._binding.unit} is outside the limits "
                    f"[{low:g}, {high:g}]"
                )
            self.bias.validate(value)
            parameter(self._binding.level).validate(value / self._source_unit)
            _check_gs200_range(parameter(self._binding.level), value / self._source_unit)

    def require_on(self) -> None:
        """Raise `SettingsMismatchError` if the source's output is off, whatever level it reads."""
        if not self.output.get():
            raise SettingsMismatchError(
                f"the source of {self.short_name} is off; ramp it to zero and switch it on by hand"
            )

    def sweep(self, start: float, stop: float, points: int, delay: float = 0.0) -> LinSweep:
        """A sweep for `dond` that has been checked from end to end."""
        self.check([start, stop])
        return LinSweep(self.bias, start, stop, points, delay)

    @property
    def _source_unit(self) -> float:
        """The volts or amperes in one unit of the source's parameter, such as 1e-3 for mV."""
        source = parameter(self._binding.level)
        own_unit = self._binding.unit
        unit = getattr(source, "unit", "") or own_unit
        # QCoDeS' driver of the Yokogawa GS200 gives the unit of its current as "I".
        factor = unit_factor("A" if unit == "I" else unit, own_unit)
        if factor is None:
            raise ValueError(
                f"{self.short_name}: {source.full_name} is in {unit}, but the limits and ramp "
                f"are in {own_unit}; set `unit`"
            )
        return float(factor)

    def _in_own_unit(self, level: float) -> float:
        return float(level) * self._source_unit

    def _read(self) -> float:
        if not self._ramping.locked():
            self._ramper.accept_changes_by_this_program()
        return self._ramper.read()

    def _ramp(self, bias: float) -> float:
        key = f"{self.short_name}.bias"
        began = time.monotonic()
        with self._owner.moving(key):
            self.check(bias)  # a Station file's `limits` replaces the parameter's validators
            self._owner.require_distinct()
            try:
                with self._ramping:
                    self._owner.sources.moved_by_others.pop(key, None)
                    self._ramper.accept_changes_by_this_program()
                    start = self._ramper.starting_point()
                    self._owner.before_setting(key, lambda: start)
                    target = float(_as_written(bias)[0])
                    try:
                        return self._ramper.ramp(start, target)
                    finally:  # a ramp that was cut short has gone no further
                        self._on_move(abs(target - start))
            except MovedByOthersError as error:
                self._owner.sources.moved_by_others[key] = str(error)
                raise
            finally:
                self.ramp_time += time.monotonic() - began


def _as_written(biases: ArrayLike) -> Floats:
    """The biases as a flat float64 array, with the decimal values that they print as.

    Going through text keeps a float32 of 0.8 from lying beyond a limit of 0.8.
    """
    return np.ravel(finite("bias", biases)).astype(str).astype(float)


def _check_gs200_range(source: ParameterBase, value: float) -> None:
    """Refuse a level beyond the present range of a Yokogawa GS200.

    QCoDeS' driver has no validator for this, and would refuse only once a ramp got there.
    """
    instrument = connection.innermost(source).instrument
    if not isinstance(instrument, YokogawaGS200) or instrument.auto_range.get():
        return
    for scale, offset in scalings(source):
        value = value * scale + offset
    present_range = connection.read(instrument.range)
    if abs(value) > present_range:
        raise ValueError(
            f"{value:g} is beyond the present range of {instrument.name}, +/-{present_range:g}; "
            "choose a wider range on the source, or narrower limits"
        )
