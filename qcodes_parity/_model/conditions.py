"""When, where and at which settings something was measured, as every report gives it."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from qcodes_parity.results import Cell, Quantity

_UNITS = {
    "frequency": "Hz",
    "power": "dBm",
    "phase": "deg",
    "sample_rate": "Hz",
    "intermediate_frequency": "Hz",
}


def date_text(moment: datetime | None = None) -> str:
    """By default, now."""
    return (moment or datetime.now(UTC)).isoformat(timespec="seconds")


def setting_cells(settings: Mapping[str, float], bias_units: Sequence[str]) -> dict[str, Cell]:
    """A readout's settings with their units. `bias_units` are those of flux 1 and 3."""
    cells: dict[str, Cell] = {}
    for key, value in settings.items():
        role, _, name = key.partition(".")
        if name == "bias":
            cells[key] = Quantity(value, unit=bias_units[role == "flux3"])
        elif name in _UNITS:
            cells[key] = Quantity(value, unit=_UNITS[name])
        elif name == "decimation":
            cells[key] = int(value)
    return cells
