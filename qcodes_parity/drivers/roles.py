"""What a `ParityReadout` is told of the instruments and the chip."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qcodes_parity._model.qubit_curve import QubitCurve
from qcodes_parity._util.config import ChipFrequency, ChipShift, Hertz, Positive, Settings, Tau
from qcodes_parity.drivers.controls import require_distinct
from qcodes_parity.drivers.flux_binding import FluxBinding
from qcodes_parity.drivers.homodyne import HomodyneBinding
from qcodes_parity.drivers.oscillator import OscillatorBinding
from qcodes_parity.drivers.pump import PumpBinding


class ResonatorDesign(Settings):
    """Where calibration starts from: the values that the chip was designed for."""

    frequency: ChipFrequency
    kappa: ChipFrequency
    chi: ChipShift
    geometry: Literal["reflection", "transmission", "notch"] = "reflection"
    span: ChipFrequency = 40e6
    tau: Tau | None = None
    efficiency: Annotated[Positive, Field(le=1)] = 1.0
    zz: Hertz | None = None


class Roles(Settings):
    flux1: FluxBinding
    flux3: FluxBinding
    pump12: PumpBinding
    pump23: PumpBinding
    homodyne: HomodyneBinding
    sequencer: Any = None
    resonator12: ResonatorDesign | None = None
    resonator23: ResonatorDesign | None = None
    oscillator12: OscillatorBinding | None = None
    oscillator23: OscillatorBinding | None = None
    qubit1: QubitCurve | None = None
    qubit3: QubitCurve | None = None

    def sources(self) -> dict[str, Any]:
        """Each parameter that a role names, by keys such as "flux1.level"."""
        sources = {}
        for role in ("flux1", "flux3", "pump12", "pump23", "oscillator12", "oscillator23"):
            for key in ("level", "frequency", "power", "phase", "output"):
                if (source := getattr(getattr(self, role), key, None)) is not None:
                    sources[f"{role}.{key}"] = source
        return sources

    @model_validator(mode="after")
    def _each_its_own_parameter(self) -> Self:
        sources = self.sources()
        if "oscillator12.output" in sources:  # only read, and one switch may serve both
            sources.pop("oscillator23.output", None)
        require_distinct(sources)
        return self
