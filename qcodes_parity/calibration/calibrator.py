"""Running the routines in order, and putting the instruments back when one fails."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._util.config import plausible_tau
from qcodes_parity._util.interrupts import notes_of
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.calibration.model import Calibration, calibration_from_steps
from qcodes_parity.calibration.phase_budget import budget_of
from qcodes_parity.calibration.routines import (
    flip_rates,
    flux_maps,
    matching,
    phase,
    pumps,
    signals,
    spectroscopy,
    stream,
)
from qcodes_parity.calibration.routines.bench import MIDDLE, OUTER, Bench, CheckFailed, Step
from qcodes_parity.errors import FitError, SettingsMismatchError
from qcodes_parity.results import Check, Quantity, Summary

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout


class Calibrator:
    """Tunes a readout chain, as a whole or routine by routine.

    A routine first runs any earlier one that it depends on. If it fails it raises `FitError` with
    the cause and puts flux and pumps back as they were; after any other error, or Ctrl-C, the
    pumps stay in their safe state. Otherwise the pumps are left on.

    Args:
        readout: The chain to tune.
        on_step: Called with the report of each routine as it ends, passed or not.

    Attributes:
        steps: Those reports, with their plots and the data taken. A calibration holds only the
            latest of each routine, and none from an attempt that failed.

    Example:
        >>> from qcodes_parity.sim_backend import simulated_station
        >>> readout = simulated_station().readout
        >>> calibration = Calibrator(readout).calibrate_signals()
        >>> bool(abs(calibration.tau / 100e-9 - 1).max() < 0.05)
        True
    """

    def __init__(
        self, readout: "ParityReadout", on_step: Callable[[Summary], None] | None = None
    ) -> None:
        self.steps: list[Summary] = []
        self._readout = readout
        self._on_step = on_step
        self._known: Bench | None = None
        self._usage_at_start = self._usage()
        self._guarded = False
        self._standing: dict[str, Summary] = {}  # the latest of each routine since any failure

    def calibrate(self, tau: ArrayLike | None = None) -> Calibration:
        """Run every routine, from design values.

        Args:
            tau: In seconds, one value or one for each channel, in place of the station's wanted
                tau.

        Returns:
            The calibration. Flux and pumps are left where it holds.

        Raises:
            FitError: If a required check fails; the message names the cause.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
        """
        wanted = self._wanted(tau)
        if not self._readout.takes_shots and self._readout.has_sequencer:
            raise ValueError(
                "tuning needs triggered records, which this digitizer does not take; "
                "the signals alone can be calibrated from its stream"
            )
        with self._readout.hold("a calibration"):
            for flux in self._readout.fluxes:
                flux.check(flux.limits)  # the maps will go that far
        with self._guard():
            self._bench.wanted_tau = wanted
            self.spectroscopy()
            self.flux_maps()
            self.match_chi()
            self.tune_pumps(tau)
            return self.calibrate_signals()

    def calibrate_signals(self) -> Calibration:
        """Measure levels, tau and flip rates at the present flux and pump settings.

        Without a sequencer, or with a digitizer that takes no records, they come from a stretch of
        the stream, taken to start in 000. The pumps are off for a moment, to measure the dark.

        Returns:
            The calibration, which holds for the present settings.

        Raises:
            FitError: If a required check fails; the message names the cause.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
        """
        with self._guard():
            if not self._readout.takes_shots:
                return self._from_stream()
            self._run("Normalisation and noise", signals.run)
            self._run("Flip rates", flip_rates.run)
            bench = self._bench
            rates = self._bench.rates
            assert rates is not None
            known: dict[str, Any] = {"mu": rates.mu, "mu_error": rates.mu_error}
            known |= {"rate_up": rates.up, "rate_down": rates.down}
            if bench.leakage and bench.leakage.is_seen:
                known |= bench.leakage.fields()
            if bench.dephasing:
                known |= {"kappa": bench.kappa, "chi": (bench.chi(OUTER) + bench.chi(MIDDLE)) / 2}
            elif self._readout.has_design:
                for key in ("kappa", "chi"):
                    known[key] = [getattr(design, key) for design in self._readout.design]
            return self._finish(
                dt=bench.dt,
                ringing=bench.ringing,
                latency=bench.latency,
                **bench.signal_fields(),
                **known,
            )

    def spectroscopy(self) -> Summary:
        """Check the wiring, and measure each resonator's frequency, kappa and chi.

        Returns:
            The routine's report, which also joins `steps`.
        """
        return self._run("Resonator spectroscopy", spectroscopy.run)

    def flux_maps(self) -> Summary:
        """Measure sweet spots, periods, chi and the pi pulses against bias; move near the match.

        Returns:
            The routine's report, which also joins `steps`.
        """
        with self._guard():
            if MIDDLE not in self._bench.lines:
                self.spectroscopy()
            return self._run("Flux maps", flux_maps.run)

    def match_chi(self) -> Summary:
        """Tune both biases until 01 and 10 cannot be told apart on either resonator.

        Returns:
            The routine's report, which also joins `steps`.
        """
        with self._guard():
            if not self._bench.maps:
                self.flux_maps()
            return self._run("Chi matching", matching.run)

    def tune_pumps(self, tau: ArrayLike | None = None) -> Summary:
        """Set each pump's frequency, its power for `tau` if one is wanted, and its phase.

        Returns:
            The routine's report, which also joins `steps`.
        """
        wanted = self._wanted(tau)
        with self._guard():
            if MIDDLE not in self._bench.lines:
                self.spectroscopy()
            return self._run("Pumps", partial(pumps.run, wanted=wanted))

    @property
    def _bench(self) -> Bench:
        """Made on first use, since that asks the digitizer."""
        self._known = self._known or Bench(self._readout)
        return self._known

    def _wanted(self, tau: ArrayLike | None) -> list[float | None]:
        designed = [design.tau for design in self._readout.design]
        if tau is None:
            return designed
        return [plausible_tau(seconds) for seconds in one_or_each("tau", tau, 2).tolist()]

    def _run(self, title: str, routine: Callable[[Bench, Step], None]) -> Summary:
        step = Step(title)
        before = self._readout.shots_played
        with self._guard():
            try:
                routine(self._bench, step)
                self._bench.switch_pumps(True, True)
            except BaseException as error:
                if not isinstance(error, CheckFailed):
                    step.checks.append(Check("completed", False, str(error) or repr(error)))
                if isinstance(error, FitError):
                    error.args = (f"{title} failed: {error}",)
                raise
            finally:
                about = self._readout.conditions(self._readout.shots_played - before)
                self._report(replace(step.summary(), about=about))
        return self.steps[-1]

    def _report(self, step: Summary) -> None:
        self.steps.append(step)
        self._standing.pop(step.title, None)
        self._standing[step.title] = step
        if self._on_step:
            self._on_step(step)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        if self._guarded:
            yield
            return
        try:
            with self._readout.hold(
                "a calibration", keep_pumps_on=True, harmless=(FitError,)
            ) as hold:
                self._guarded = True
                self._require_flux_on()
                hold.switch_pumps_on()
                self._readout.settings()  # so that a step's report has them, even if it fails
                self._bench.dt = self._readout.homodyne.front_end().dt  # it may have been changed
                yield
        except BaseException as error:
            self._known = None  # it holds for settings that have just been undone
            if left := notes_of(error):
                checks = [Check("put_back", False, "; ".join(left))]
                self._report(Summary("Putting the chain back", checks=checks))
            self._standing, self._usage_at_start = {}, self._usage()
            raise
        finally:
            self._guarded = False

    def _require_flux_on(self) -> None:
        for flux in self._readout.fluxes:
            try:
                flux.require_on()
            except SettingsMismatchError as error:
                check = Check(f"{flux.short_name}_output", False, str(error))
                self._report(Summary("Flux sources", checks=[check]))
                raise FitError(str(error)) from None

    def _from_stream(self) -> Calibration:
        fitted = []

        def routine(bench: Bench, step: Step) -> None:
            bench.measure_dark()
            phase.run(bench, step)
            if failed := step.summary().failures:
                raise CheckFailed(failed[0].detail)
            fitted.append(stream.run(bench, step))

        self._run("Unlabelled stream", routine)
        own = ("steps", "settings", "created", "qubit_curves", "station", "bias_units")
        return self._finish(**{key: value for key, value in fitted[0] if key not in own})

    def _usage(self) -> tuple[int, float, float]:
        readout = self._readout
        busy = readout.shot_time + sum(flux.ramp_time for flux in readout.fluxes)
        return readout.shots_played, busy, time.monotonic()

    def _finish(self, **fields: Any) -> Calibration:
        fields |= {
            "settings": self._readout.settings(),
            "station": self._readout.station_name,
            "bias_units": [flux.bias.unit for flux in self._readout.fluxes],
            "qubit_curves": self._readout.pulses.measured,
        }
        self._standing.pop("Phase budget", None)
        so_far = calibration_from_steps([*self._standing.values()], **fields)
        if self._readout.has_design and (budget := budget_of(so_far, self._readout.design)):
            self._report(replace(budget, about=self._readout.conditions(0)))
        shots, busy, clock = np.subtract(self._usage(), self._usage_at_start)
        times = {"instrument_time": busy, "wall_time": clock}
        cost = {name: Quantity(float(value), unit="s") for name, value in times.items()}
        self._report(Summary("Cost", {"shots": int(shots), **cost}))
        return calibration_from_steps([*self._standing.values()], **fields)
