"""When, where and at which settings something was measured, as every report gives it."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from qcodes_parity.results import Cell, Quantity

# The unit of each setting, by the part of its key after the dot, as in "pump12.power".
_UNITS = {
    "frequency": "Hz",
    "power": "dBm",
    "phase": "deg",
    "sample_rate": "Hz",
    "intermediate_frequency": "Hz",
}


def date_text(moment: datetime | None = None) -> str:
    """A moment in ISO 8601, to the second; by default now, in UTC."""
    return (moment or datetime.now(UTC)).isoformat(timespec="seconds")


def setting_cells(settings: Mapping[str, float], bias_units: Sequence[str]) -> dict[str, Cell]:
    """A readout's settings with their units. `bias_units` are those of flux 1 and 3."""
    cells: dict[str, Cell] = {}
    for key, value in settings.items():
        role, _, name = key.partition(".")
        if name == "bias":
            unit = bias_units[1] if role == "flux3" else bias_units[0]
            cells[key] = Quantity(value, unit=unit)
        elif name in _UNITS:
            cells[key] = Quantity(value, unit=_UNITS[name])
        elif name == "decimation":
            cells[key] = int(value)
    return cells
