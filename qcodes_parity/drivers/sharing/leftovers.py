"""What a program that was killed, or could not clean up, has left on a readout's sources."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from qcodes.instrument import Instrument

from qcodes_parity._util.units import format_quantity
from qcodes_parity.drivers.binding import parameter, scalings
from qcodes_parity.drivers.connection import innermost
from qcodes_parity.drivers.controls import Control
from qcodes_parity.drivers.sharing.claim import Abandoned, strike_out
from qcodes_parity.drivers.sharing.identity import identify_source, path_within_instrument
from qcodes_parity.drivers.sharing.records import WayBack

HOW_TO_RECOVER = (
    "To put that back in ramps, run `qcodes-parity recover STATION`, or call `readout.recover()`. "
    "To keep a value instead, set it through the readout."
)


@dataclass(frozen=True)
class Leftover:
    """One setting of this readout that was not put back.

    Attributes:
        key: Such as "flux1.bias", by this readout's roles.
        entries: What the records say of it, the oldest first. After several failures, that one has
            the value from before all of them.
        is_comparable: Whether this readout counts the setting in the same unit and scale.
        reading: Its present value; None if that is unknown.
    """

    key: str
    entries: tuple[Abandoned, ...]
    is_comparable: bool
    reading: float | None = None

    @property
    def way_back(self) -> WayBack:
        return self.entries[0].way_back

    def describe(self) -> str:
        """A clause for the user: where the setting is, where it belongs, and who left it so."""
        holder = self.entries[0].holder
        unit = self.way_back.unit
        blame = f"{holder}, which took the rack at {holder.local_time} for {holder.purpose},"
        if self.key.endswith(".output"):
            state = "may be on" if self.reading is None else "is on"
            return f"{self.key.partition('.')[0]} {state}, since {blame} did not switch it off"
        wanted = format_quantity(self.way_back.value, unit)
        if not self.is_comparable:
            return (
                f"{blame} did not put {self.key} back to {wanted}, in its own Station file's unit "
                "and scale; recover with that file"
            )
        state = "cannot be read"
        if self.reading is not None:
            state = f"is at {format_quantity(self.reading, unit)}"
        return f"{self.key} {state}, since {blame} did not put it back to {wanted}"


def way_back(control: Control, value: float) -> WayBack:
    """What to write down so that any later program can bring `control` back to `value`.

    Raises:
        ValueError: If the source's instrument is not open, and so cannot be identified.
    """
    source = parameter(control.source)
    instrument = innermost(source).underlying_instrument
    if isinstance(instrument, Instrument) and not Instrument.is_valid(instrument):
        raise ValueError("the source's instrument has been closed")
    return WayBack(
        instrument=identify_source(source),
        parameter=path_within_instrument(source),
        scaling=str([pair for pair in scalings(source) if pair != (1, 0)]),
        value=float(value),
        unit=control.parameter.unit,
    )


def concerning(controls: Mapping[str, Control], abandoned: Collection[Abandoned]) -> list[Leftover]:
    """The `abandoned` settings that are among this readout's `controls`. No instrument is asked."""
    if not abandoned:
        return []
    leftovers = []
    for key, control in controls.items():
        try:
            own = way_back(control, 0.0)  # only to compare the source and its scale
        except ValueError:  # its instrument is not open
            continue
        entries = tuple(each for each in abandoned if _is_same_setting(own, each.way_back))
        if entries:
            oldest = entries[0].way_back
            is_comparable = (own.unit, own.scaling) == (oldest.unit, oldest.scaling)
            leftovers.append(Leftover(key, entries, is_comparable))
    return leftovers


def still_out_of_place(
    controls: Mapping[str, Control], leftovers: list[Leftover]
) -> list[Leftover]:
    """Read each setting, and strike out of the records those that are back where they belong."""
    remaining = []
    for leftover in leftovers:
        control = controls[leftover.key]
        reading = None
        with contextlib.suppress(Exception):  # a dead source must not hide what was left on it
            reading = float(control.parameter.get())
        wanted = leftover.way_back.value
        if reading is not None and leftover.is_comparable and control.same(reading, wanted):
            strike_out(leftover.entries)
        else:
            remaining.append(replace(leftover, reading=reading))
    return remaining


def _is_same_setting(own: WayBack, other: WayBack) -> bool:
    return own.parameter == other.parameter and own.instrument.is_same_instrument(other.instrument)
