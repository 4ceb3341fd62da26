"""Finding a laboratory's own instruments and parameters by name.

Names are looked up on every use, since a Station loads its instruments in no fixed order and a
notebook may replace them.
"""

import re
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator
from qcodes.instrument import Instrument
from qcodes.parameters import DelegateParameter, ParameterBase

from qcodes_parity._util.config import Settings
from qcodes_parity._util.units import unit_factor
from qcodes_parity._util.validation import unknown
from qcodes_parity.drivers import connection

Kind = TypeVar("Kind")


def _parameter_or_name(value: Any) -> Any:
    if isinstance(value, ParameterBase) or (isinstance(value, str) and "." in value):
        return value
    raise ValueError(f"expected a QCoDeS parameter or a name like 'source.voltage', got {value!r}")


# A key of a role that takes a QCoDeS parameter, or the name of one.
ParameterRef = Annotated[Any, AfterValidator(_parameter_or_name)]


def resolve(reference: Any, kind: type[Kind]) -> Kind:
    """The object at a path such as "dac.channels[0].voltage", or `reference` if it is no text.

    Raises:
        ValueError: If there is nothing at that path, or the object is not of this `kind`.
    """
    target: Any = reference
    if isinstance(reference, str):
        name, *path = re.findall(r"[^.\[\]]+", reference) or [""]
        try:
            target = Instrument.find_instrument(name)
        except KeyError:
            cause = f"no instrument named {name!r} is open, so {reference!r} is unknown"
            raise ValueError(cause) from None
        for part in path:
            try:
                target = target[int(part)] if part.isdigit() else getattr(target, part)
            except (AttributeError, IndexError):
                known = [*getattr(target, "parameters", ()), *getattr(target, "submodules", ())]
                raise ValueError(f"{reference}: {unknown('parameter', part, known)}") from None
    if not isinstance(target, kind):
        raise ValueError(f"{reference} is a {type(target).__name__}, not a {kind.__name__}")
    return target


def parameter(reference: Any) -> ParameterBase:
    """The QCoDeS parameter that `reference` is, or names."""
    return resolve(reference, ParameterBase)


def scalings(source: ParameterBase) -> list[tuple[float, float]]:
    """The scale and offset of a parameter, and then of each that it delegates to."""
    chain: list[Any] = [source]
    while isinstance(chain[-1], DelegateParameter) and chain[-1].source is not None:
        chain.append(chain[-1].source)
    return [(float(link.scale or 1), float(link.offset or 0)) for link in chain]


def hertz_in_unit(reference: Any) -> float:
    """The hertz in one unit of a frequency parameter: 1e6 if it counts in MHz, 1 if unknown."""
    unit = getattr(parameter(reference), "unit", "") or "Hz"
    return float(unit_factor(unit, "Hz") or 1)


def close_namesake(name: str, kind: type[Instrument]) -> None:
    """Let a notebook cell run twice, by closing the instrument that its first run made."""
    if Instrument.exist(name):
        namesake = Instrument.find_instrument(name)
        if isinstance(namesake, kind):
            namesake.close()


class SwitchedBinding(Settings):
    """The keys for a source's output switch.

    Drivers differ in the switch's two values, and `bool("off")` is true. So a role states them.
    """

    output: ParameterRef | None = None
    on_value: Any = True
    off_value: Any = False

    def is_on(self) -> bool:
        """Read the switch. A source whose role names no switch counts as on."""
        if self.output is None:
            return True
        return self.means_on(connection.read(parameter(self.output)))

    def means_on(self, state: Any) -> bool:
        """Whether this value of the source's switch stands for on."""
        if state not in (self.on_value, self.off_value):
            raise ValueError(
                f"{self.output} reads {state!r}, which is neither on_value ({self.on_value!r}) "
                f"nor off_value ({self.off_value!r})"
            )
        return bool(state == self.on_value)

    def describe(self) -> dict[str, Any]:
        """The keys as plain values, for the snapshot."""
        parameters = {
            key: value.full_name for key, value in self if isinstance(value, ParameterBase)
        }
        return self.model_dump(exclude=set(parameters)) | parameters
