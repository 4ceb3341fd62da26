"""Tracking figures as QCoDeS parameters, for `dond`, `Measurement` and `Monitor`."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
from qcodes import validators
from qcodes.instrument import Instrument, InstrumentBaseKWArgs
from qcodes.parameters import Parameter

from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.routines.flip_rates import measure_flip_rates
from qcodes_parity.calibration.routines.levels import Levels, measure_levels
from qcodes_parity.calibration.routines.probe import ALL, GROUND, Probe
from qcodes_parity.calibration.routines.step import Step
from qcodes_parity.drivers import ParityReadout, Shot
from qcodes_parity.drivers.binding import close_namesake, resolve
from qcodes_parity.errors import FitError
from qcodes_parity.experiments.online.experiment import TrackingExperiment
from qcodes_parity.results import Quantity
from qcodes_parity.trackers.choosing import choose_trackers, labelled
from qcodes_parity.trackers.judging import blind_estimates

# The seconds between two looks at a watched run.
_WATCH_INTERVAL = 0.2
# For so many seconds after a reading, the other figures from the same shots may still be read. A
# choice: long enough for `dond` to get the parameters of one point, but not to serve stale values.
_SHARED_FOR_SECONDS = 0.2
_UP_AND_DOWN = [f"rate_{way}{qubit}" for way in ("up", "down") for qubit in (1, 2, 3)]
_LIFETIMES = [f"T1_qubit{qubit}" for qubit in (1, 2, 3)]


class _AnyTracker(validators.Validator[Any]):
    """Accepts whatever names a tracker: a text, a class or an object."""

    _valid_values = ("bayesian",)

    def validate(self, value: Any, context: str = "") -> None:
        labelled([value])


class ParityMeter(Instrument):
    """Measures a readout at whatever its settings now are, so that they can be swept.

    Getting a parameter takes new shots, unless the last one to be got has just measured it as well:
    both values of tau come with every figure, and the rates and T1 all come together. Where the fit
    fails, as it will off resonance, the figure is NaN and the cause is logged.

    Each qubit's rates up and down are the parameters `rate_up1` to `rate_down3`.

    Args:
        name: The instrument's name. An earlier `ParityMeter` of that name is closed.
        readout: The chain, or its name. The chain must have a sequencer.
        calibration: Supplies the flip rates that the tracker assumes, and a first guess of tau.
    """

    def __init__(
        self,
        name: str,
        readout: ParityReadout | str,
        calibration: Calibration,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        close_namesake(name, ParityMeter)
        super().__init__(name, **kwargs)
        self._readout = readout
        self._calibration = calibration
        # The figures of the last measurement that have not been read, and when they still apply.
        self._unread: dict[str, float] = {}
        self._unread_conditions: object = None
        self._unread_expiry = 0.0
        self._watching = threading.Event()
        self.shots: Parameter = self.add_parameter(
            "shots", vals=validators.Ints(min_value=16), set_cmd=None, initial_value=500
        )
        """How many shots of each state to take for tau and the fidelity."""
        self.duration: Parameter = self.add_parameter(
            "duration",
            unit="s",
            vals=validators.Numbers(1e-9, 1),
            set_cmd=None,
            initial_value=20e-6,
        )
        """How long to track for `encoding` and `fidelity`."""
        self.tracker: Parameter = self.add_parameter(
            "tracker", vals=_AnyTracker(), set_cmd=None, initial_value="bayesian"
        )
        """The tracker behind `encoding` and `fidelity`: a name, a class or an object."""
        self.tau12: Parameter = self._figure("tau12", "s", None)
        """The measurement time of Z1Z2."""
        self.tau23: Parameter = self._figure("tau23", "s", None)
        """The measurement time of Z2Z3."""
        self.flip_rate1: Parameter = self._figure("flip_rate1", "1/s", self._rates)
        """The mean of qubit 1's rates up and down."""
        self.flip_rate2: Parameter = self._figure("flip_rate2", "1/s", self._rates)
        """The mean of qubit 2's rates up and down."""
        self.flip_rate3: Parameter = self._figure("flip_rate3", "1/s", self._rates)
        """The mean of qubit 3's rates up and down."""
        self.T1_qubit1: Parameter = self._figure("T1_qubit1", "s", self._rates)
        """One over the sum of qubit 1's rates up and down."""
        self.T1_qubit2: Parameter = self._figure("T1_qubit2", "s", self._rates)
        """One over the sum of qubit 2's rates up and down."""
        self.T1_qubit3: Parameter = self._figure("T1_qubit3", "s", self._rates)
        """One over the sum of qubit 3's rates up and down."""
        for name in _UP_AND_DOWN:
            self._figure(name, "1/s", self._rates)
        self.fidelity: Parameter = self._figure("fidelity", "", self._fidelity)
        """The share of shots from 000 and 111 whose last estimate equals their final readout.

        The tracker is not told which of the two was prepared. Readout errors are not corrected for.
        """
        self.encoding: Parameter = self._figure("encoding", "", self._encoding)
        """The estimate, as a mask, at the end of one shot from 000; or that of a watched run."""
        self.event_rate: Parameter = self.add_parameter(
            "event_rate", unit="1/s", set_cmd=False, get_cmd=None
        )
        """Events per second in a watched run."""

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "qcodes-parity", "model": "ParityMeter", "serial": None, "firmware": None}

    def watch(self, experiment: TrackingExperiment) -> None:
        """Keep the figures of a run current, for `Monitor`.

        `encoding` and `event_rate` are those of its first tracker. Each qubit's T1 and rates up and
        down are those of the last second or so of valid signal, and NaN while they are unknown.
        """
        self._watching.clear()  # which ends any earlier watch, since each has an event of its own
        watching = threading.Event()
        self._watching = watching
        watching.set()
        encoding = self.encoding.cache
        event_rate = self.event_rate.cache
        recent = {name: self.parameters[name].cache for name in _UP_AND_DOWN + _LIFETIMES}

        def follow() -> None:
            while watching.is_set():
                state = experiment.live()
                if state and state.time:
                    first = next(iter(state.encodings))
                    encoding.set(int(state.encodings[first]))
                    event_rate.set(state.counts[first] / state.time)
                    for name, cache in recent.items():
                        cell = state.recent[name]
                        cache.set(cell.value if isinstance(cell, Quantity) else math.nan)
                time.sleep(_WATCH_INTERVAL)

        threading.Thread(target=follow, name=f"{self.name} watch", daemon=True).start()

    def close(self) -> None:
        # QCoDeS also closes an instrument whose `__init__` failed before it set this attribute.
        if watching := self.__dict__.get("_watching"):
            watching.clear()
        super().close()

    def _figure(
        self, name: str, unit: str, measure: Callable[[Probe, Levels], None] | None
    ) -> Parameter:
        """Add a parameter for a figure. `measure` takes whatever it needs beyond tau."""
        return self.add_parameter(
            name,
            label=name.replace("_", " "),
            unit=unit,
            get_cmd=partial(self._read, name, measure),
            set_cmd=False,
            snapshot_get=False,
        )

    def _read(self, name: str, measure: Callable[[Probe, Levels], None] | None) -> float:
        readout = resolve(self._readout, ParityReadout)
        with readout.hold(f"measuring {name}") as hold:
            for flux in readout.fluxes:
                flux.require_on()
            conditions = (readout.settings(), self.shots(), self.duration(), self.tracker())
            # What another figure left unread serves only the same point of a sweep.
            if conditions != self._unread_conditions or time.monotonic() > self._unread_expiry:
                self._unread = {}
                self._unread_conditions = conditions
            if name in self._unread:
                return float(self._unread.pop(name))
            hold.switch_pumps_on()
            probe = Probe.from_calibration(readout, self._calibration)
            try:
                levels = measure_levels(probe, Step(name), self.shots())[0]
                self._unread = {"tau12": levels.tau[0], "tau23": levels.tau[1]}
                self._unread_expiry = 0.0  # should the rest raise, these are not to be shared
                if measure:
                    measure(probe.updated(tau=levels.tau), levels)
            except FitError as error:
                self.log.warning("%s could not be measured: %s", name, error)
        self._unread_expiry = time.monotonic() + _SHARED_FOR_SECONDS
        return float(self._unread.pop(name, math.nan))

    def _rates(self, probe: Probe, levels: Levels) -> None:
        rates = measure_flip_rates(probe, Step("rates"), levels, ringing=True).rates
        self._unread |= {f"flip_rate{q}": mu for q, mu in enumerate(rates.mu, 1)}
        self._unread |= dict(zip(_UP_AND_DOWN, [*rates.up, *rates.down], strict=True))
        self._unread |= dict(zip(_LIFETIMES, 1 / (rates.up + rates.down), strict=True))

    def _fidelity(self, probe: Probe, levels: Levels) -> None:
        shots = [Shot(state, self.duration(), readout=True) for state in (GROUND, ALL)]
        right = 0
        for data in probe.readout.shot_batches(shots, self.shots()):
            final = self._track(probe, levels, data.signal, [GROUND, ALL] * len(data.signal))
            right += int(np.sum(final == np.ravel(np.asarray(data.readouts))))
        self._unread["fidelity"] = right / (2 * self.shots())

    def _encoding(self, probe: Probe, levels: Levels) -> None:
        signal = probe.readout.run_shots([Shot(GROUND, self.duration())]).signal
        self._unread["encoding"] = self._track(probe, levels, signal, [GROUND])[0]

    def _track(
        self, probe: Probe, levels: Levels, signal: np.ndarray, initial: list[int]
    ) -> np.ndarray:
        """Each shot's last estimate, by the levels and tau that have just been measured."""
        now = levels.put_into(self._calibration, probe.dark)
        r = now.apply(signal if now.channels[0].is_complex else signal.real)
        r = r.reshape(len(initial), -1, 2)
        (tracker,) = choose_trackers([self.tracker()], now).values()
        return blind_estimates(tracker, r, np.array(initial))
