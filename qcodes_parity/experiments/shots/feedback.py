"""How long each controller keeps a code space's two states apart."""

import itertools
import json
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import parse_quantity
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.phase_budget import budget_of
from qcodes_parity.drivers import ParityReadout, Sequencer
from qcodes_parity.drivers.abilities import can_give_feedback, shortest_latency
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.shots.answer_errors import AnswerErrors
from qcodes_parity.experiments.shots.asker import untuned_question, with_questions
from qcodes_parity.experiments.shots.base import Data, ShotExperiment
from qcodes_parity.experiments.shots.curve_fits import Points
from qcodes_parity.experiments.shots.decays import (
    CURVE_POINTS,
    FLIPPED,
    Decay,
    fit_decay,
    fit_single_qubits,
    independent_points,
    means,
    quotient,
)
from qcodes_parity.experiments.shots.results import FeedbackResult
from qcodes_parity.feedback import Controller, make_controller
from qcodes_parity.feedback.choosing import ControllerChoice, labelled_controllers
from qcodes_parity.feedback.controllers import as_state
from qcodes_parity.feedback.tuning import telling_duration
from qcodes_parity.results import Cell, Check, Quantity

# The label of the shots without feedback.
_NO_FEEDBACK = "none"
# The same default as that of `feedback.make_controller`.
_USUAL_LATENCY = 500e-9

_DEFAULT_DURATIONS = 5
# The shortest default duration with feedback, in units of tau. At first the controllers lag behind
# the flips, and the decay is exponential only once that lag has settled.
_SETTLING_TAUS = 12

# The most shots in one call of the sequencer. A choice: each call has its overhead, but the
# progress bar moves, and data are kept, only between calls.
_SHOTS_IN_A_BATCH = 4000


class _ControllerFit(NamedTuple):
    """How the code space fared under one controller.

    Attributes:
        contrast: The share of shots that end as they were prepared, less the share that end in the
            complement. `decay` is fitted to this.
        inside: The share of shots that end in either of those two states.
        pulse_rate: The corrections per second.
    """

    contrast: Points
    inside: Points
    decay: Decay
    pulse_rate: Quantity


class FeedbackExperiment(ShotExperiment[FeedbackResult]):
    """Prepares both states of a code space, lets a controller correct them, and reads them out.

    A code space is a pair of complementary states, such as 101 and 010. The share of shots that end
    in their first state, less the share in its complement, is fitted to B exp(-t / lifetime). The
    label "none" stands for shots without feedback, which also give each qubit's T1.

    Args:
        readout: The chain, with a sequencer that offers feedback and a final readout.
        calibration: Normalises the signals and supplies the controllers' settings.
        controllers: Names as for `feedback.make_controller`; or names and `Controller` objects by
            labels of your own in a dict. By default those of the usual six that can run.
        state: Either state of the code space, as three bits or a name such as "XIX".
        latency: The time from the end of the sample that calls for a pulse until that pulse shows
            in the signal, in seconds or as text. By default 500 ns, or the sequencer's
            `shortest_latency` if that is longer.
        durations: Three or more, in seconds; by default five, up to about the lifetime.
        shots: How many to take for each controller, state and duration, and for each of the four
            questions of a final readout through the parity resonators.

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
        readout: ParityReadout,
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

        self._durations = self._spread(_SETTLING_TAUS * self._tau, telling_duration(calibration))
        # Without feedback the shots last up to 4/3 of T1, which is 1 / (2 mu), unless that is far
        # longer than those with feedback.
        mean_flip_time = 1 / max(float(np.mean(calibration.mu)), 1e-300)
        longest_free = min(mean_flip_time / 1.5, 4 * self._durations[-1])
        self._free_durations = self._spread(longest_free / 10, longest_free)
        if durations is not None:
            self._durations = self._checked_durations(durations)
            self._free_durations = self._durations

        self.controllers: dict[str, Controller] = {}
        """The controllers that will run, by label, with the settings that they were given."""
        self._left_out: list[Check] = []
        self._choose(labelled_controllers(controllers), may_skip=not controllers)

    def _choose(self, chosen: Mapping[str, str | Controller], may_skip: bool) -> None:
        """Build the controllers, and play no shots with each to see whether the sequencer takes it.

        With `may_skip`, one that it refuses only gives a warning. The published controller is never
        skipped, since all the others are compared with it.
        """
        shot = Shot(self._state, self._durations[-1], readout=True)
        calibration = self._calibration
        if self._asks_questions:
            shot = untuned_question(shot, self._readout, calibration)
        for label, controller in chosen.items():
            try:
                if isinstance(controller, str):
                    controller = make_controller(
                        controller, calibration, self._latency, self._state
                    )
                self._readout.sequencer.play_feedback(shot, 0, controller, calibration)
            except ValueError as error:
                if not may_skip or label == "published":
                    raise
                self._left_out.append(
                    Check(f"controller {label}", False, str(error), required=False)
                )
            else:
                self.controllers[label] = controller

    def _spread(self, shortest: float, longest: float) -> list[float]:
        """Evenly spaced durations, which span at least a factor of three."""
        times = np.linspace(min(shortest, longest / 3), longest, _DEFAULT_DURATIONS)
        return sorted(set(map(self._whole_samples, times)))

    def _use(self, calibration: Calibration) -> None:
        """Adopt a calibration. This experiment has no trackers to build from it."""
        self._calibration = calibration

    def _acquire(self) -> None:
        states = (self._state, Encoding(self._state ^ 0b111))
        for duration in self._free_durations:
            shots = [Shot(state, duration, readout=True) for state in states]
            for batch in self._play(shots, self._shots):
                self._keep_shots(_NO_FEEDBACK, duration, batch.prepared, batch.readouts)
        # Controllers take turns, so that a slow drift meets them all alike.
        for index in range(len(self._durations)):
            for state in states:
                for label, controller in self.controllers.items():
                    duration = self._durations_of(controller)[index]
                    self._play_with_feedback(label, controller, Shot(state, duration, readout=True))

    def _durations_of(self, controller: Controller) -> list[float]:
        """The durations, moved so that they lie a whole number of the controller's boxes apart.

        A box leaves flips uncorrected until it ends, so all shots should end equally late in one.
        If a box is so long that two durations might fall together, they stay as they are.
        """
        first = self._durations[0]
        period = controller.period
        if 2 * period > np.diff(self._durations).min():
            return self._durations
        boxes = np.rint(np.subtract(self._durations, first) / period)
        return [self._whole_samples(time) for time in first + boxes * period]

    def _play_with_feedback(self, label: str, controller: Controller, shot: Shot) -> None:
        shots = self._asker.questions([shot]) if self._asker else [shot]
        for done, each in itertools.product(range(0, self._shots, _SHOTS_IN_A_BATCH), shots):
            count = min(_SHOTS_IN_A_BATCH, self._shots - done)
            played = self._readout.run_feedback(each, count, controller, self._calibration)
            readouts = with_questions([each], played.readouts)
            self._keep_shots(label, shot.duration, np.full(count, shot.prepare), readouts)
            self._keep({f"pulses/{label}": played.pulses[None]})  # a row for each batch
            self._bar.update(count)

    def _keep_shots(
        self, label: str, duration: float, prepared: ArrayLike, readouts: ArrayLike
    ) -> None:
        self._keep(
            {
                f"prepared/{label}": np.asarray(prepared, np.uint8),
                f"readout/{label}": readouts,
                f"duration/{label}": np.full(np.shape(readouts), duration),
            }
        )

    def _analyse(self, data: Data) -> FeedbackResult:
        times = np.array(self._free_durations)
        groups = [data[f"duration/{_NO_FEEDBACK}"] == time for time in times]
        prepared = data[f"prepared/{_NO_FEEDBACK}"]
        readouts = data[f"readout/{_NO_FEEDBACK}"]
        qubits = fit_single_qubits(prepared, readouts, groups, times, self._answer_errors)
        fits = {
            label: _fit_controller(data, label, self._answer_errors)
            for label in [_NO_FEEDBACK, *self.controllers]
        }

        values = self._values(fits, qubits.values())
        checks = [*self._left_out, *qubits.warnings()]
        for label, fit in fits.items():
            checks += _warnings(label, fit.decay)
        if all(fit.decay.lifetime for fit in fits.values()):
            checks.append(Check("lifetimes", True, "the shots resolve each", required=False))
        panels = _panels(fits, qubits.curves)

        # A longer lifetime says nothing of phase, so what the readout costs in phase is added.
        design = self._readout.design if self._readout.has_design else None
        if budget := budget_of(self._calibration, design, self._state):
            values |= budget.values
            checks += budget.checks
            panels += budget.panels
        table = _table(fits, qubits.best)
        return FeedbackResult(self._title, values, checks, panels, table, row_name="controller")

    def _values(
        self, fits: Mapping[str, _ControllerFit], qubit_t1: Mapping[str, Quantity]
    ) -> dict[str, Cell]:
        resolved = {
            label: fit.decay.lifetime.value for label, fit in fits.items() if fit.decay.lifetime
        }
        values: dict[str, Cell] = {
            "code_space": f"{self._state:03b} and {self._state ^ 0b111:03b}",
            "latency": Quantity(self._latency, unit="s"),
            **qubit_t1,
            "best": max(resolved, key=lambda label: resolved[label], default=None),
        }
        if tuned := self.controllers.get("tuned"):
            settings = {
                key: value for key, value in tuned.settings.items() if key not in ("dt", "latency")
            }
            values["tuned_settings"] = json.dumps(settings)
        return values


def _fit_controller(data: Data, label: str, answer_errors: AnswerErrors | None) -> _ControllerFit:
    durations = data[f"duration/{label}"]
    times = np.unique(durations)
    groups = [durations == time for time in times]

    prepared = data[f"prepared/{label}"]
    readouts = data[f"readout/{label}"]

    def mean_of(scores: Floats) -> Points:
        if answer_errors:
            return answer_errors.mean_scores(scores, prepared, readouts, groups, times)
        return independent_points(times, *means(scores[prepared, readouts], groups))

    # A shot scores +1 if it ends as it was prepared, -1 in the complement, and 0 anywhere else.
    scores: Floats = (FLIPPED == 0) * 1.0 - (FLIPPED == 0b111)
    contrast = mean_of(scores)
    inside = mean_of(abs(scores))
    decay = fit_decay(contrast)

    pulses = 0 if label == _NO_FEEDBACK else int(data[f"pulses/{label}"].sum())
    seconds = durations.sum()
    # The variance is taken as twice the count, as it is for pulses that come in pairs.
    pulse_rate = Quantity(pulses / seconds, math.sqrt(2 * pulses) / seconds, "/s")
    return _ControllerFit(contrast, inside, decay, pulse_rate)


def _table(fits: Mapping[str, _ControllerFit], best_t1: Quantity) -> dict[str, dict[str, Cell]]:
    published = fits["published"].decay.lifetime if "published" in fits else None
    table = {}
    for label, fit in fits.items():
        lifetime = fit.decay.lifetime
        row: dict[str, Cell] = {
            "lifetime": lifetime,
            "over_best_qubit": lifetime and quotient(lifetime, best_t1),
            "in_code_space": Quantity(fit.inside.values[-1], fit.inside.whole_errors[-1]),
            "pulse_rate": fit.pulse_rate,
        }
        if lifetime and published and label != "published":
            row["over_published"] = quotient(lifetime, published)
        table[label] = row
    return table


def _warnings(label: str, decay: Decay) -> list[Check]:
    if decay.lifetime is None:
        detail = "these shots do not resolve it; give more of them, or durations nearer to it"
        return [Check(f"lifetime {label}", False, detail, required=False)]
    # Without feedback, the loss is known to be a sum of several exponentials.
    if not decay.is_exponential and label != _NO_FEEDBACK:
        return [Check(f"fit {label}", False, "the loss is not exponential", required=False)]
    return []


def _panels(fits: Mapping[str, _ControllerFit], qubit_curves: list[Curve]) -> list[Panel]:
    contrasts = []
    insides = []
    for colour, (label, fit) in enumerate(fits.items()):
        contrast, inside, decay, _ = fit
        times = contrast.times
        fine_times = np.linspace(times[0], times[-1], CURVE_POINTS)
        contrasts += [
            Curve(label, times * 1e6, contrast.values, "points", contrast.whole_errors, colour),
            Curve("", fine_times * 1e6, decay.at(fine_times), colour=colour),
        ]
        insides.append(
            Curve(label, times * 1e6, inside.values, "line", inside.whole_errors, colour)
        )
    return [
        Panel("First state less its complement", "time (µs)", "share", contrasts + qubit_curves),
        Panel("Shots that end in the code space", "time (µs)", "share", insides),
    ]


def require_feedback(readout: ParityReadout) -> Sequencer:
    """The readout's sequencer. Raises `ValueError` if it has none that can close the loop."""
    if not readout.has_sequencer:
        raise ValueError("active correction needs a sequencer, to prepare and read out the qubits")
    if not can_give_feedback(readout.sequencer):
        raise ValueError(
            f"the sequencer {readout.sequencer.name} offers no feedback: it does not define "
            "play_feedback. A computer is too slow to close the loop in its place"
        )
    return readout.sequencer
