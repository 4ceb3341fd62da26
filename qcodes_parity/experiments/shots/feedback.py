"""How long each controller keeps a code space's two states apart."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import parse_quantity
from qcodes_parity._util.validation import finite
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.phase_budget import budget_of
from qcodes_parity.drivers.abilities import can_give_feedback, shortest_latency
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.shots import decays
from qcodes_parity.experiments.shots.base import Data, ShotExperiment
from qcodes_parity.experiments.shots.results import FeedbackResult
from qcodes_parity.feedback import Controller, make_controller
from qcodes_parity.feedback.choosing import ControllerChoice, labelled_controllers
from qcodes_parity.feedback.controllers import as_state
from qcodes_parity.feedback.tuning import telling_duration
from qcodes_parity.results import Cell, Check, Quantity

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout, Sequencer

_USUAL_LATENCY = 500e-9
_DURATIONS = 5
_SETTLING_TAUS = 12
_BATCH = 4000


class FeedbackExperiment(ShotExperiment[FeedbackResult]):
    """Prepares both states of a code space, lets a controller correct them, and reads them out.

    The share of shots in their first state, less the share in its complement, is fitted to
    B exp(-t / lifetime). The controller "none" is no feedback, and gives the bare T1 too.

    Args:
        readout: The chain, with a sequencer that offers feedback and a final readout.
        calibration: Normalises the signals and supplies the controllers' settings.
        controllers: Names as for `feedback.make_controller`; or names and `Controller` objects by
            labels of your own in a dict. By default those of the usual six that can run.
        state: Either state of the code space, as three bits or a name such as "XIX".
        latency: From a sample's end until its pulse shows, in seconds or as text. By default
            500 ns, or the sequencer's `shortest_latency` if that is longer.
        durations: Three or more, in seconds; by default five, up to about the lifetime.
        shots: For each controller, state and duration.

    Raises:
        ValueError: If the sequencer offers no feedback, or cannot run a controller that was named.

    Example:
        >>> from qcodes_parity.sim_backend import DeviceModel, simulated_station
        >>> readout, known = simulated_station("measured").readout, DeviceModel("measured")
        >>> experiment = FeedbackExperiment(readout, known.calibration, "published", shots=100)
        >>> lifetimes = experiment.run("feedback.h5", progress=False).lifetimes
        >>> lifetimes["published"].value > 2 * lifetimes["none"].value
        True
    """

    _title = "Active correction"

    def __init__(
        self,
        readout: "ParityReadout",
        calibration: Calibration,
        controllers: ControllerChoice = None,
        *,
        state: int | str = "101",
        latency: float | str | None = None,
        durations: ArrayLike | None = None,
        shots: int = 1000,
    ) -> None:
        super().__init__(readout, calibration, None, shots)
        sequencer = require_feedback(readout)
        self._state = as_state(state)
        self._latency = max(_USUAL_LATENCY, shortest_latency(sequencer))
        if latency is not None:
            self._latency = parse_quantity(latency, "s")
        self._durations = self._spread(telling_duration(calibration), _SETTLING_TAUS * self._tau)
        bare = min(1 / max(float(np.mean(calibration.mu)), 1e-300) / 1.5, 4 * self._durations[-1])
        self._bare_durations = self._spread(bare, bare / 10)
        if durations is not None:
            times = np.ravel(finite("durations", durations))
            self._durations = self._bare_durations = sorted(set(map(self._whole_samples, times)))
            if len(self._durations) < 3 or times.min() <= 0:
                raise ValueError("durations must hold three or more different positive times")
        self.controllers: dict[str, Controller] = {}
        """Those that will run, as they were set and tuned."""
        self._left_out: list[Check] = []
        self._choose(labelled_controllers(controllers), may_skip=not controllers)

    def _choose(self, chosen: Mapping[str, "str | Controller"], may_skip: bool) -> None:
        shot = Shot(self._state, self._durations[-1], readout=True)
        known = self._calibration
        for label, item in chosen.items():
            try:
                if isinstance(item, str):
                    item = make_controller(item, known, self._latency, self._state)
                self._readout.sequencer.play_feedback(shot, 0, item, known)
            except ValueError as error:
                if not may_skip or label == "published":
                    raise
                self._left_out.append(Check(f"controller {label}", False, str(error), False))
            else:
                self.controllers[label] = item

    def _spread(self, longest: float, shortest: float) -> list[float]:
        times = np.linspace(min(shortest, longest / 3), longest, _DURATIONS)
        return sorted(set(map(self._whole_samples, times)))

    def _use(self, calibration: Calibration) -> None:
        self._calibration = calibration

    def _acquire(self) -> None:
        states = (self._state, Encoding(self._state ^ 7))
        for duration in self._bare_durations:
            shots = [Shot(state, duration, readout=True) for state in states]
            for _, prepared, readouts in self._play(shots, self._shots):
                self._keep_shots("none", duration, prepared, readouts)
        # Controllers take turns, so that a slow drift meets them all alike.
        for index in range(len(self._durations)):
            for state in states:
                for label, controller in self.controllers.items():
                    duration = self._durations_of(controller)[index]
                    self._correct(label, controller, Shot(state, duration, readout=True))

    def _durations_of(self, controller: Controller) -> list[float]:
        """A box leaves flips uncorrected until it ends, so all shots end equally late in one."""
        first = self._durations[0]
        period = controller.period
        if 2 * period > np.diff(self._durations).min():
            return self._durations
        boxes = np.rint(np.subtract(self._durations, first) / period)
        return [self._whole_samples(time) for time in first + boxes * period]

    def _correct(self, label: str, controller: Controller, shot: Shot) -> None:
        for done in range(0, self._shots, _BATCH):
            count = min(_BATCH, self._shots - done)
            found = self._readout.run_feedback(shot, count, controller, self._calibration)
            self._keep_shots(label, shot.duration, np.full(count, shot.prepare), found.readouts)
            self._keep({f"pulses/{label}": found.pulses[None]})
            self._bar.update(count)

    def _keep_shots(
        self, label: str, duration: float, prepared: ArrayLike, read: ArrayLike
    ) -> None:
        rows = {"prepared": np.asarray(prepared, np.uint8), "readout": read}
        rows["duration"] = np.full(np.shape(read), duration)
        self._keep({f"{key}/{label}": values for key, values in rows.items()})

    def _analyse(self, data: Data) -> FeedbackResult:
        bare_data = {key: data[f"{key}/none"] for key in ("prepared", "readout")}
        times = np.array(self._bare_durations)
        groups = [data["duration/none"] == time for time in times]
        bare, bare_curves = decays.bare_lifetimes(bare_data, groups, times)
        best = bare[int(np.argmax([lifetime.value for lifetime in bare]))]
        values: dict[str, Cell] = {
            "code_space": f"{self._state:03b} and {self._state ^ 7:03b}",
            "latency": Quantity(self._latency, unit="s"),
            **{f"T1_qubit{q}": t1 for q, t1 in enumerate(bare, 1)},
        }
        table = {}
        checks = list(self._left_out)
        contrasts: list[Curve] = []
        shares: list[Curve] = []
        for colour, label in enumerate(["none", *self.controllers]):
            table[label], problems, curves = self._judge(data, label, best, colour)
            checks = checks + problems
            contrasts = contrasts + curves[:2]
            shares = shares + curves[2:]
        lifetimes = {n: t for n, row in table.items() if isinstance(t := row["lifetime"], Quantity)}
        if "published" in lifetimes:
            for label, row in table.items():
                if label != "published" and label in lifetimes:
                    row["over_published"] = decays.quotient(
                        lifetimes[label], lifetimes["published"]
                    )
        values["best"] = max(lifetimes, key=lambda name: lifetimes[name].value, default=None)
        if tuned := self.controllers.get("tuned"):
            own = {k: v for k, v in tuned.settings.items() if k not in ("dt", "latency")}
            values["tuned_settings"] = json.dumps(own)
        panels = [
            Panel("First state less its complement", "time (µs)", "share", contrasts + bare_curves),
            Panel("Shots that end in the code space", "time (µs)", "share", shares),
        ]
        design = self._readout.design if self._readout.has_design else None
        if budget := budget_of(self._calibration, design, self._state):
            values = values | dict(budget.values)
            checks = checks + list(budget.checks)
            panels += budget.panels
        return FeedbackResult(self._title, values, checks, panels, table, row_name="controller")

    def _judge(
        self, data: Data, label: str, best_t1: Quantity, colour: int
    ) -> tuple[dict[str, Cell], list[Check], list[Curve]]:
        durations = data[f"duration/{label}"]
        moved = data[f"readout/{label}"] ^ data[f"prepared/{label}"]
        times = np.unique(durations)
        groups = [durations == time for time in times]
        score: Floats = (moved == 0) * 1.0 - (moved == 7)
        (contrast, error), (inside, inside_error) = (
            decays.means(x, groups) for x in (score, abs(score))
        )
        start, rate, is_exponential = decays.decay(times, contrast, error)
        lifetime = decays.inverse(rate) if decays.is_seen(rate) else None
        checks = []
        if lifetime is None:
            detail = "too slow a loss to resolve; give more shots or longer durations"
            checks.append(Check(f"lifetime {label}", False, detail, required=False))
        elif not is_exponential and label != "none":  # which is a sum of several
            checks.append(Check(f"fit {label}", False, "the loss is not exponential", False))
        pulses = int(data[f"pulses/{label}"].sum()) if label != "none" else 0
        row: dict[str, Cell] = {
            "lifetime": lifetime,
            "over_best_qubit": lifetime and decays.quotient(lifetime, best_t1),
            "in_code_space": Quantity(inside[-1], inside_error[-1]),
            "pulse_rate": Quantity(
                pulses / durations.sum(), math.sqrt(2 * pulses) / durations.sum(), "/s"
            ),
        }
        fine = np.linspace(times[0], times[-1], 100)
        curves = [
            Curve(label, times * 1e6, contrast, "points", error, colour),
            Curve("", fine * 1e6, start * np.exp(-rate.value * fine), colour=colour),
            Curve(label, times * 1e6, inside, "line", inside_error, colour),
        ]
        return row, checks, curves


def require_feedback(readout: "ParityReadout") -> "Sequencer":
    if not readout.has_sequencer:
        raise ValueError("active correction needs a sequencer, to prepare and read out the qubits")
    if not can_give_feedback(readout.sequencer):
        raise ValueError(
            f"the sequencer {readout.sequencer.name} offers no feedback: it does not define "
            "play_feedback. A computer is too slow to close the loop in its place"
        )
    return readout.sequencer
