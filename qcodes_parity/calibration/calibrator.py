"""Running the routines in order, and putting the instruments back when one fails.

The routines, and the results that each one needs, are listed in `routines/table.py`.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from qcodes_parity._util.config import plausible_tau
from qcodes_parity._util.interrupts import notes_of
from qcodes_parity._util.validation import one_or_each
from qcodes_parity.calibration.model import Calibration, calibration_from_steps
from qcodes_parity.calibration.phase_budget import PHASE_BUDGET_TITLE, budget_of
from qcodes_parity.calibration.routines.corrections import Corrections
from qcodes_parity.calibration.routines.dark_decay import DarkDecay
from qcodes_parity.calibration.routines.flip_rates import FlipRates
from qcodes_parity.calibration.routines.flux_maps import FluxMaps
from qcodes_parity.calibration.routines.matching import ChiMatch
from qcodes_parity.calibration.routines.mismatch import MatchConfirmation, MatchLost
from qcodes_parity.calibration.routines.power import WantedTau
from qcodes_parity.calibration.routines.probe import Probe
from qcodes_parity.calibration.routines.pumps import PumpTuning
from qcodes_parity.calibration.routines.signals import Signals
from qcodes_parity.calibration.routines.spectroscopy import Spectroscopy
from qcodes_parity.calibration.routines.step import CheckFailed, RoutineResult, Step
from qcodes_parity.calibration.routines.stream import StreamFit
from qcodes_parity.calibration.routines.table import ROUTINES, Kind, Known, stale_after
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.errors import FitError, SettingsMismatchError
from qcodes_parity.results import Cell, Check, Quantity, Summary

_Result = TypeVar("_Result", bound=RoutineResult)

# The fields of a calibration that come from the instruments and the reports, and not from a fit.
_NOT_FITTED = ("steps", "settings", "created", "qubit_curves", "station", "bias_units")
# How often chi is matched before a flux that keeps moving is given up on. A choice: one jump in a
# calibration is bad luck, and three are a fault that the user should hear of.
_MOST_MATCHES = 3


class _Usage(NamedTuple):
    """Counters whose growth is what a calibration has cost. Times are in seconds."""

    shots: int
    instrument_time: float
    wall_time: float


class Calibrator:
    """Tunes a readout chain, as a whole or routine by routine.

    A routine first runs any earlier one that it depends on. Running a routine again discards what
    later routines had measured on the strength of it.

    If a routine fails, it raises `FitError` with the cause and puts flux and pumps back as they
    were; after any other error, or Ctrl-C, the pumps stay in their safe state. Otherwise the pumps
    are left on.

    Args:
        readout: The chain to tune.
        on_step: Called with the report of each routine as it ends, passed or not.

    Attributes:
        steps: Those reports, with their plots and the data taken. A calibration holds only the
            latest of each routine, and none that was discarded or is from an attempt that failed.

    Example:
        >>> from qcodes_parity.sim_backend import simulated_station
        >>> readout = simulated_station().readout
        >>> calibration = Calibrator(readout).calibrate_signals()
        >>> bool(abs(calibration.tau / 100e-9 - 1).max() < 0.05)
        True
    """

    def __init__(
        self, readout: ParityReadout, on_step: Callable[[Summary], None] | None = None
    ) -> None:
        self.steps: list[Summary] = []
        self._readout = readout
        self._on_step = on_step
        self._is_holding = False
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Forget all that was measured. Only `steps` keeps its reports."""
        self._known = Known()
        # The reports that a calibration will hold, by their titles and with the newest last.
        self._current_reports: dict[str, Summary] = {}
        # With the design's estimates. It is made on first use, since that asks the digitizer.
        self._probe: Probe | None = None
        self._wanted_tau: WantedTau | None = None  # that of the last `calibrate`
        self._usage_at_start = self._usage()

    def calibrate(self, tau: ArrayLike | None = None) -> Calibration:
        """Run every routine, from design values.

        The chi match is tested again at the very end. If it has been lost, as after a flux jump, it
        is made again, and so is all that rests on it.

        Args:
            tau: In seconds, one value or one for each channel, in place of the station's wanted
                tau.

        Returns:
            The calibration. Flux and pumps are left where it holds.

        Raises:
            FitError: If a required check fails; the message names the cause.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
        """
        wanted_tau = self._parse_tau(tau)
        if not self._readout.takes_shots and self._readout.has_sequencer:
            raise ValueError(
                "tuning needs triggered records, which this digitizer does not take; "
                "the signals alone can be calibrated from its stream"
            )
        with self._readout.hold("a calibration"):
            for flux in self._readout.fluxes:
                flux.check(flux.limits)  # the maps will go that far
        with self._holding():
            self._wanted_tau = wanted_tau
            self.spectroscopy()
            self.flux_maps()
            return self._until_the_match_holds(partial(self._match_and_finish, tau))

    def _match_and_finish(self, tau: ArrayLike | None) -> Calibration:
        self.match_chi()
        with self._blaming_a_lost_match():
            self.tune_pumps(tau)
            return self.calibrate_signals()

    def _until_the_match_holds(self, attempt: Callable[[], Calibration]) -> Calibration:
        for _ in range(_MOST_MATCHES - 1):
            try:
                return attempt()
            except MatchLost as lost:
                check = Check("steady_flux", False, f"{lost}, so it is matched again", False)
                self._report(Summary("A lost match", checks=[check]))
        try:
            return attempt()
        except MatchLost as lost:
            advice = "look for what disturbs the flux, such as a loose ground or a warming fridge"
            lost.args = (f"{lost}, for the last of {_MOST_MATCHES} times running; {advice}",)
            raise

    @contextmanager
    def _blaming_a_lost_match(self) -> Iterator[None]:
        """Raise `MatchLost` in place of any failure that a lost match may well have caused."""
        try:
            yield
        except MatchLost:
            raise
        except FitError as failure:
            assert self._probe is not None
            routine = ROUTINES[MatchConfirmation]
            inputs = self._known.inputs_for(routine, self._probe, self._standing_tau())
            try:
                inputs.probe.switch_pumps(True, True)
                routine.run(inputs, Step(routine.title))  # which is reported only if it fails
            except MatchLost as lost:
                self._report(Summary(routine.title, checks=[Check("match", False, str(lost))]))
                raise
            except FitError:
                pass
            raise failure from None

    def calibrate_signals(self) -> Calibration:
        """Measure levels, tau and flip rates at the present flux and pump settings.

        The corrections and T1 with the pumps off follow, and last comes a test of the chi match.

        Without a sequencer, or with a digitizer that takes no records, only the first three are
        measured, from a stretch of the stream that is taken to start in 000.

        Returns:
            The calibration, which holds for the present settings.

        Raises:
            FitError: If a required check fails; the message names the cause.
            AcquisitionError: If a run or another thread is using the chain, or an instrument fails.
        """
        with self._holding():
            if not self._readout.takes_shots:
                self._run(StreamFit)
                return self._finish(self._fields_from_stream())
            for kind in (Signals, FlipRates, Corrections, DarkDecay, MatchConfirmation):
                self._run(kind)
            return self._finish(self._fields_from_shots())

    def spectroscopy(self) -> Summary:
        """Check the wiring, and measure each resonator's frequency, kappa and chi.

        Returns:
            The routine's report, which also joins `steps`.
        """
        return self._run(Spectroscopy)

    def flux_maps(self) -> Summary:
        """Measure sweet spots, periods, chi and the pi pulses against bias; move near the match.

        Returns:
            The routine's report, which also joins `steps`.
        """
        return self._run(FluxMaps)

    def match_chi(self) -> Summary:
        """Tune both biases until 01 and 10 cannot be told apart on either resonator.

        Returns:
            The routine's report, which also joins `steps`.
        """
        return self._run(ChiMatch)

    def tune_pumps(self, tau: ArrayLike | None = None) -> Summary:
        """Set each pump's frequency, its power for `tau` if one is wanted, and its phase.

        Returns:
            The routine's report, which also joins `steps`.
        """
        return self._run(PumpTuning, self._parse_tau(tau))

    def _parse_tau(self, tau: ArrayLike | None) -> WantedTau:
        """The `tau` argument as one value for each channel; by default the station's wanted tau."""
        designed = tuple(design.tau for design in self._readout.design)
        if tau is None:
            return designed
        return tuple(plausible_tau(seconds) for seconds in one_or_each("tau", tau, 2).tolist())

    def _standing_tau(self) -> WantedTau:
        """The wanted tau for a routine that is given none."""
        if self._wanted_tau is not None:
            return self._wanted_tau
        return self._parse_tau(None) if self._readout.has_design else (None, None)

    def _run(self, kind: Kind, wanted_tau: WantedTau | None = None) -> Summary:
        """Run the routine whose result is of this `kind`, and report it even if it fails."""
        routine = ROUTINES[kind]
        with self._holding():
            for needed in routine.needs:
                self._measure_if_unknown(needed)
            assert self._probe is not None
            inputs = self._known.inputs_for(
                routine, self._probe, wanted_tau or self._standing_tau()
            )
            step = Step(routine.title)
            shots_before = self._readout.shots_played
            try:
                self._keep(routine.run(inputs, step))
                inputs.probe.switch_pumps(True, True)
            except BaseException as error:
                if not isinstance(error, CheckFailed):
                    step.checks.append(Check("completed", False, str(error) or repr(error)))
                if isinstance(error, FitError):
                    error.args = (f"{routine.title} failed: {error}",)
                raise
            finally:
                about = self._readout.conditions(self._readout.shots_played - shots_before)
                self._report(replace(step.summary(), about=about))
        return self.steps[-1]

    def _measure_if_unknown(self, kind: Kind) -> None:
        if self._known.get(kind) is not None:
            return
        if method := ROUTINES[kind].method:
            getattr(self, method)()  # a laboratory's subclass may have extended it
        else:
            self._run(kind)

    def _keep(self, result: RoutineResult) -> None:
        """Take in a new result, and drop the results and the reports that it makes stale."""
        self._known = self._known.with_result(result)
        for stale in stale_after(type(result)):
            self._current_reports.pop(ROUTINES[stale].title, None)

    def _result(self, kind: type[_Result]) -> _Result:
        """The result of a routine that has just run."""
        result = self._known.get(kind)
        assert result is not None
        return result

    def _report(self, report: Summary) -> None:
        self.steps.append(report)
        self._current_reports.pop(report.title, None)  # so that the new one comes last
        self._current_reports[report.title] = report
        if self._on_step:
            self._on_step(report)

    @contextmanager
    def _holding(self) -> Iterator[None]:
        """Hold the chain with the pumps on. After any error, all is put back and forgotten.

        Only the outermost use acts, so a failure undoes the whole call that the user made.
        """
        if self._is_holding:
            yield
            return
        readout = self._readout
        try:
            with readout.hold("a calibration", keep_pumps_on=True, harmless=(FitError,)) as hold:
                self._is_holding = True
                self._require_flux_on()
                hold.switch_pumps_on()
                readout.settings()  # so that a step's report has them, even if it fails
                dt = readout.homodyne.front_end().dt  # it may have changed since the last call
                self._probe = replace(self._probe or Probe.from_design(readout), dt=dt)
                yield
        except BaseException as error:
            try:
                if not_put_back := notes_of(error):
                    checks = [Check("put_back", False, "; ".join(not_put_back))]
                    self._report(Summary("Putting the chain back", checks=checks))
            finally:
                self._start_afresh()  # the results hold for settings that have just been undone
            raise
        finally:
            self._is_holding = False

    def _require_flux_on(self) -> None:
        for flux in self._readout.fluxes:
            try:
                flux.require_on()
            except SettingsMismatchError as error:
                check = Check(f"{flux.short_name}_output", False, str(error))
                self._report(Summary("Flux sources", checks=[check]))
                raise FitError(str(error)) from None

    def _fields_from_shots(self) -> dict[str, Any]:
        """The fitted fields of a calibration. Kappa and chi are the design's without a match."""
        assert self._probe is not None
        signals = self._result(Signals)
        flips = self._result(FlipRates)
        fields = {
            "dt": self._probe.dt,
            "ringing": signals.ringing,
            "latency": signals.estimates.latency,
            **signals.levels.calibration_fields(signals.estimates.dark),
            "mu": flips.rates.mu,
            "mu_error": flips.rates.mu_error,
            "rate_up": flips.rates.up,
            "rate_down": flips.rates.down,
        }
        if flips.leakage.is_seen:
            fields |= flips.leakage.fields()
        if match := self._known.get(ChiMatch):
            fields["kappa"] = match.estimates.kappa
            fields["chi"] = match.chi
        elif self._readout.has_design:
            fields["kappa"] = [design.kappa for design in self._readout.design]
            fields["chi"] = [design.chi for design in self._readout.design]
        return fields

    def _fields_from_stream(self) -> dict[str, Any]:
        fitted = self._result(StreamFit).fitted
        return {name: value for name, value in fitted if name not in _NOT_FITTED}

    def _finish(self, fitted: dict[str, Any]) -> Calibration:
        """Add the settings to the `fitted` fields, report the phase budget and cost, and build."""
        readout = self._readout
        fields = fitted | {
            "settings": readout.settings(),
            "station": readout.station_name,
            "bias_units": [flux.bias.unit for flux in readout.fluxes],
            "qubit_curves": readout.pulses.measured,
        }
        self._current_reports.pop(PHASE_BUDGET_TITLE, None)
        so_far = calibration_from_steps([*self._current_reports.values()], **fields)
        if readout.has_design and (budget := budget_of(so_far, readout.design)):
            self._report(replace(budget, about=readout.conditions(0)))
        self._report(self._cost())
        return calibration_from_steps([*self._current_reports.values()], **fields)

    def _usage(self) -> _Usage:
        readout = self._readout
        instrument_time = readout.shot_time + sum(flux.ramp_time for flux in readout.fluxes)
        return _Usage(readout.shots_played, instrument_time, time.monotonic())

    def _cost(self) -> Summary:
        """The shots and the time spent since the start, or since the last failure."""
        start = self._usage_at_start
        now = self._usage()
        instrument_time = float(now.instrument_time - start.instrument_time)
        values: dict[str, Cell] = {
            "shots": int(now.shots - start.shots),
            "instrument_time": Quantity(instrument_time, unit="s"),
            "wall_time": Quantity(now.wall_time - start.wall_time, unit="s"),
        }
        return Summary("Cost", values)
