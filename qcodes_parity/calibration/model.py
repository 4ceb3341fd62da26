"""A finished calibration, and its file."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from qcodes_parity._config import NonNegative, Positive, Settings, parse_settings
from qcodes_parity._files import PathLike, as_path, write_text
from qcodes_parity._text import read_text
from qcodes_parity._units import format_quantity
from qcodes_parity._validation import Floats, numeric
from qcodes_parity.calibration.file_format import file_fields, file_text
from qcodes_parity.calibration.fits.channel import ChannelCalibration
from qcodes_parity.calibration.parts import EachState, Landmarks, Spur, Unmixing
from qcodes_parity.calibration.report import calibration_summary
from qcodes_parity.calibration.spur_filter import SpurFilter
from qcodes_parity.encoding import Encoding
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.qubit_curve import QubitCurve
from qcodes_parity.results import Check, Panel, Quantity, Result, Summary
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.spec import as_spec

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

PerQubit = tuple[NonNegative, NonNegative, NonNegative]
_SHORTEST_RECORD = 32


class SavedStep(Settings):
    """What a calibration file keeps of one step: its numbers and checks, without the data."""

    title: str
    values: dict[str, Quantity | str | bool | int | float | None]
    checks: tuple[Check, ...]


class Calibration(Result, Settings):
    """All that is needed to normalise and track a readout's signals.

    Attributes:
        dt: The time between the samples that it was measured on.
        channels: Of resonators 12 and 23.
        mu: Each qubit's flip rate per second, the mean of up and down.
        rate_up: Each qubit's excitation rate, where it was measured; `rate_down` likewise.
        kappa: Each resonator's linewidth in Hz, where it was measured; `chi` likewise.
        ringing: Whether the signals were seen to follow a flip as slowly as `kappa` implies.
        settings: The flux, pump and digitizer settings under which it holds.
        steps: The numbers and checks of each step.
        data_file: The name of a file beside this one with the steps' data and plots.
        unmixing: What undoes crosstalk before `channels` apply, if there is any.
        correlation: Of the two channels' noise in r, where it differs from 0 beyond doubt.
        levels: The r of each encoding, where some differ from +1 or -1 beyond doubt.
        spurs: The tones that are taken out of r.
        leakage: Each qubit's rate from its first excited level to its second, where any was seen;
            `seepage` is the rate back.
        landmarks: The states' places in the IQ plane, where they were measured.
        latency: The seconds by which pulses show early in a record; negative if they show late.
        qubit_curves: The pi pulses of qubits 1 and 3 against bias, where they were followed.
        station: The name of the chain that it was made on.
        bias_units: Those of the biases in `settings`.
    """

    dt: Positive
    channels: tuple[ChannelCalibration, ChannelCalibration]
    mu: PerQubit
    mu_error: PerQubit = (0.0, 0.0, 0.0)
    rate_up: PerQubit | None = None
    rate_down: PerQubit | None = None
    kappa: tuple[Positive, Positive] | None = None
    chi: tuple[float, float] | None = None
    ringing: bool = True
    settings: dict[str, float] = {}  # noqa: RUF012
    created: datetime = pydantic.Field(default_factory=lambda: datetime.now(UTC))
    steps: tuple[SavedStep, ...] = ()
    data_file: str | None = None
    unmixing: Unmixing | None = None
    correlation: Annotated[float, pydantic.Field(ge=-0.99, le=0.99)] = 0.0
    levels: EachState | None = None
    spurs: tuple[Spur, ...] = ()
    leakage: PerQubit | None = None
    seepage: PerQubit | None = None
    landmarks: Landmarks | None = None
    latency: float = 0.0
    qubit_curves: tuple[QubitCurve | None, QubitCurve | None] = (None, None)
    station: str | None = None
    bias_units: tuple[str, str] = ("", "")
    _panels: list[Panel] = pydantic.PrivateAttr(default_factory=list)

    @pydantic.field_validator("channels")
    @classmethod
    def _without_fit_details(cls, channels: Any) -> Any:
        fields = ChannelCalibration.model_fields
        return tuple(ChannelCalibration(**{f: getattr(c, f) for f in fields}) for c in channels)

    @property
    def tau(self) -> Floats:
        """Each channel's measurement time, in seconds."""
        return np.array([channel.tau for channel in self.channels])

    @property
    def tau_error(self) -> Floats:
        """The standard error of `tau`."""
        return np.array([channel.tau_error for channel in self.channels])

    @property
    def flip_rates(self) -> Floats:
        """Each qubit's flips per second in a long run: far below `mu`, if it mostly rests in 0."""
        up, down = np.array(self.rate_up or self.mu), np.array(self.rate_down or self.mu)
        return 2 * up * down / np.maximum(up + down, 1e-300)

    @property
    def checks(self) -> list[Check]:
        """The checks of all steps."""
        return [check for step in self.steps for check in step.checks]

    def apply(self, raw: ArrayLike, *, remove_spurs: bool = True) -> Floats:
        """Normalise `(..., 2)` raw samples, so that even parity is +1 and odd is -1.

        Args:
            raw: In codes; complex I + iQ if the calibration was made on those.
            remove_spurs: Whether to take out any `spurs`. The last axis but one is then time, if it
                has 32 samples or more. Give whole records, since the filter takes a period to lock.

        Returns:
            r as floats, in the shape of `raw`.

        Raises:
            ValueError: If the shape or the kind of the samples does not fit.
        """
        samples = numeric("raw", raw)
        if samples.shape[-1:] != (2,):
            raise ValueError(f"raw must have shape (..., 2), channels last, got {samples.shape}")
        if self.unmixing:
            samples = self.unmixing.apply(
                samples.astype(np.result_type(samples, float), copy=False)
            )
        r = np.stack([c.apply(samples[..., k]) for k, c in enumerate(self.channels)], axis=-1)
        if self.spurs and remove_spurs and r.ndim > 1 and r.shape[-2] >= _SHORTEST_RECORD:
            SpurFilter(self.spurs, self.dt, self.tau).clean_shots(r.reshape(-1, *r.shape[-2:]))
        return r

    def apply_to(self, readout: "ParityReadout") -> None:
        """Ramp the flux, and set the pumps and the pi pulses, to where this calibration holds.

        Raises:
            SettingsMismatchError: If a flux source is off, or gives amperes where the calibration
                has volts or the reverse, or if the digitizer is set otherwise.
            ValueError: If a setting lies outside the limits. Nothing has moved then.
        """
        require_bias_units(self, readout)
        with readout.hold("applying a calibration"):
            for flux in readout.fluxes:
                flux.require_on()
            readout.restore(self.settings)
            self.require(readout)
            readout.pulses.use(self.qubit_curves)
            if readout.has_sequencer:
                readout.pulses.follow()

    def require(self, readout: "ParityReadout") -> None:
        """Raise `SettingsMismatchError` unless `readout` is set as it was when calibrated."""
        require_bias_units(self, readout)
        readout.require_settings(self.settings)
        require_dt(self, readout.homodyne.front_end().dt)

    def tracker(
        self, name: str | type[Tracker], *, initial: int | str = Encoding.III, **changes: Any
    ) -> Tracker:
        """Build a tracker with the best settings for this readout, unless they are changed.

        Args:
            name: A stock name, that of an entry point, "module:Class", or a class. A name may be
                followed by settings, as in "boxcar,box=2us".
            initial: The encoding that it starts in.
            **changes: Arguments of its constructor, in SI units.

        Returns:
            The tracker, at its start.

        Raises:
            ValueError: If there is no such tracker, or a setting is unknown or out of range.
        """
        return as_spec(name).changed(**changes).build(self, initial)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a JSON file in one step, so that no reader or crash can meet half of it.

        Raises:
            FileExistsError: If the file exists and `overwrite` is not set.
        """
        write_text(as_path(path), self.to_json(), overwrite)

    def to_json(self) -> str:
        """The text of a calibration file."""
        return file_text(self.model_dump(mode="json"))

    @classmethod
    def from_json(cls, text: str, where: str = "calibration") -> Self:
        """Read what `to_json` wrote, in this or any earlier release.

        Raises:
            FileFormatError: If the text is no calibration, or a newer one. The message names
                `where`.
        """
        return parse_settings(cls, file_fields(text, where), where)

    def summary(self) -> Summary:
        return calibration_summary(self, self._panels)


def calibration_from_steps(steps: Sequence[Summary], **fields: Any) -> Calibration:
    """Build one that remembers the steps which led to it."""
    saved = [SavedStep(title=s.title, values=_finite(s), checks=tuple(s.checks)) for s in steps]
    calibration = Calibration(steps=tuple(saved), **fields)
    panels = [panel for step in steps for panel in step.panels]
    calibration._panels = panels  # noqa: SLF001  # of this module's own class
    return calibration


def require_bias_units(calibration: Calibration, readout: "ParityReadout") -> None:
    """Raise `SettingsMismatchError` if its volts would be taken for amperes, or the reverse."""
    for index, flux in enumerate(readout.fluxes):
        key = f"{flux.short_name}.bias"
        unit = _bias_unit(calibration, index)
        if key in calibration.settings and unit and unit != flux.bias.unit:
            raise SettingsMismatchError(
                f"the calibration does not fit: {key} was calibrated at "
                f"{format_quantity(calibration.settings[key], unit)}, but its source here is set "
                f"in {flux.bias.unit}; use the source that it was made with, or calibrate again"
            )


def _bias_unit(calibration: Calibration, index: int) -> str:
    """That of flux 1 or 3, for an `index` of 0 or 1; empty if the calibration does not tell.

    A file of version 1 has no `bias_units`, but the steps that tuned a bias give it with its unit.
    """
    tuned = [step.values.get(f"bias{2 * index + 1}") for step in calibration.steps]
    units = [calibration.bias_units[index], *(x.unit for x in tuned if isinstance(x, Quantity))]
    return next(filter(None, units), "")


def require_dt(calibration: Calibration, dt: float) -> None:
    """Raise `SettingsMismatchError` if samples `dt` apart are not what was calibrated."""
    if abs(dt / calibration.dt - 1) > 1e-4:
        raise SettingsMismatchError(
            f"the calibration is for a sample rate of {1 / calibration.dt:g} Hz "
            f"(dt = {calibration.dt:g} s), but these samples come at {1 / dt:g} Hz"
        )


def load_calibration(path: PathLike) -> Calibration:
    """Read a calibration file.

    Returns:
        The calibration, without the plots of its steps, which are in its `data_file`.

    Raises:
        FileFormatError: If the file is no calibration, or is newer than this release.
        ValueError: If a value in it is out of range.
    """
    return Calibration.from_json(read_text(as_path(path)), str(path))


def _finite(step: Summary) -> dict[str, Any]:
    """JSON has no NaN: a value that could not be measured is null."""
    return {
        name: None
        if isinstance(cell, Quantity) and not np.isfinite([cell.value, cell.error or 0]).all()
        else cell
        for name, cell in step.values.items()
    }
