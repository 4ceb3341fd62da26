"""Running all trackers on the same records, to find which one to use and with what settings."""

import json
import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._analysis.shares import binomial_share, count_error
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._util.validation import finite, positive, whole
from qcodes_parity.calibration import Calibration
from qcodes_parity.drivers import ParityReadout
from qcodes_parity.drivers.asking import NO_READOUT_OF_EACH_QUBIT
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.shots.base import ALL_TRACKERS, Data, ShotExperiment
from qcodes_parity.experiments.shots.results import ComparisonResult
from qcodes_parity.results import Cell, Check, Quantity
from qcodes_parity.trackers import Tracker, tune_tracker
from qcodes_parity.trackers.choosing import TrackerChoice, choose_trackers
from qcodes_parity.trackers.events import as_masks, as_samples
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.spec import spec_text
from qcodes_parity.trackers.tuning import Metric, is_error

# By default a shot lasts for a qubit's mean time between flips, but for at most 1,000 tau.
_LEAST_MU_TAU = 1e-3
# The records are kept as two float32 values for each sample, so this many take 400 MB.
_MAX_KEPT_SAMPLES = 50_000_000
# A tracker ties with the best unless it makes more errors by this many standard deviations.
_TIE_SIGMAS = 2


class ComparisonExperiment(ShotExperiment[ComparisonResult]):
    """Records shots from 000 and 111 with a final readout, for `compare_trackers`.

    The file keeps the normalised records, so that other trackers can be tried on them later.

    Args:
        readout: The chain, with a sequencer that offers a final readout.
        calibration: Normalises the signals and supplies the trackers' first settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        duration: The length of a shot in seconds; by default 1 / mu, up to 1,000 tau.
        shots: How many to take for each state.
    """

    _title = "Tracker comparison"

    def __init__(
        self,
        readout: ParityReadout,
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        duration: float | None = None,
        shots: int = 1000,
    ) -> None:
        super().__init__(readout, calibration, trackers, shots)
        if self._asks_questions:
            name = readout.sequencer.name
            raise ValueError(f"trackers cannot be tuned with {name}: {NO_READOUT_OF_EACH_QUBIT}")
        for tracker in self._trackers.values():
            tracker.with_settings()  # tuning will need this, so let it fail before any shot
        if duration is None:
            duration = 1 / max(float(np.mean(calibration.mu)), _LEAST_MU_TAU / self._tau)
        else:
            duration = positive("duration", duration)
        self._duration = self._whole_samples(duration)
        if 2 * self._shots * self._duration / self._dt > _MAX_KEPT_SAMPLES:
            raise ValueError(
                f"the records are kept in memory: stay below {_MAX_KEPT_SAMPLES:.0e} samples"
            )

    def _acquire(self) -> None:
        shots = [
            Shot(state, self._duration, readout=True) for state in (Encoding.III, Encoding.XXX)
        ]
        for r, prepared, readouts in self._play(shots, self._shots):
            self._keep({"r": r.astype(np.float32), "prepared": prepared, "readout": readouts})

    def _analyse(self, data: Data) -> ComparisonResult:
        return compare_trackers(
            data["r"],
            data["readout"],
            self._calibration,
            self._trackers,
            initial=data["prepared"],
            metric="logical",
            folds=2,
        )


def compare_trackers(
    r: ArrayLike,
    final: ArrayLike,
    calibration: Calibration,
    trackers: TrackerChoice = None,
    *,
    initial: ArrayLike = Encoding.III,
    metric: Metric = "exact",
    folds: int = 5,
) -> ComparisonResult:
    """Tune each tracker on labelled records, and count its errors on other ones.

    No tracker is told which of two complementary states a shot began in.

    Args:
        r: Normalised `(shots, n, 2)` records.
        final: Each shot's last encoding, as `(shots,)` masks.
        calibration: Supplies the trackers' first settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        initial: Each shot's first encoding, or one for all.
        metric: As for `tune_tracker`.
        folds: The shots are split into so many parts, and each part is scored with settings that
            were tuned on the others.

    Returns:
        The scores, and the best tracker with settings tuned on all the shots.

    Raises:
        ValueError: If the shapes do not fit together, or the shots are too few.
    """
    shots = as_samples(finite("r", r), "(shots, n, 2)")
    labels = as_masks("final", final, len(shots))
    starts = as_masks("initial", initial, len(shots))
    if len(shots) < 2 * whole("folds", folds, minimum=2):
        raise ValueError(f"{len(shots)} shots are too few for {folds} folds")
    chosen = choose_trackers(ALL_TRACKERS if trackers is None else trackers, calibration)
    # The trackers are scored without knowing the logical state, so they are tuned in that form too.
    chosen = {name: tracker.blinded() for name, tracker in chosen.items()}

    wrong = {name: np.empty(len(shots), bool) for name in chosen}
    # Shuffled with a fixed seed, since shots often come in a repeating order.
    shuffled = np.random.default_rng(0).permutation(len(shots))
    for test in np.array_split(shuffled, folds):
        training = np.setdiff1d(np.arange(len(shots)), test)
        training_shots = shots[training]
        test_shots = shots[test]
        for name, tracker in chosen.items():
            tuned = tune_tracker(
                tracker, training_shots, labels[training], initial=starts[training], metric=metric
            )
            estimates = blind_estimates(tuned, test_shots, starts[test])
            wrong[name][test] = is_error(estimates ^ labels[test], metric)

    best = min(wrong, key=lambda name: wrong[name].sum())
    tuned_on_all = tune_tracker(chosen[best], shots, labels, initial=starts, metric=metric)
    return ranking(wrong, best, tuned_on_all)


def ranking(wrong: Mapping[str, NDArray[np.bool_]], best: str, tuned: Tracker) -> ComparisonResult:
    """The report of a comparison.

    Args:
        wrong: For each tracker, whether it erred in each shot.
        best: The label of the tracker with the fewest errors.
        tuned: That tracker, tuned on all the shots.
    """
    table: dict[str, dict[str, Cell]] = {}
    ties = []
    curves = []
    count = len(wrong[best])
    for index, (name, errors) in enumerate(wrong.items()):
        # Only shots on which two trackers differ say which is the better.
        excess = int(errors.sum() - wrong[best].sum())
        differing = int(np.sum(errors != wrong[best]))
        rate, error = binomial_share(errors.sum(), count)
        table[name] = {
            "errors": int(errors.sum()),
            "error_rate": Quantity(rate, error),
            "more_than_best": Quantity(excess, count_error(differing)) if name != best else None,
        }
        if name != best and excess <= _TIE_SIGMAS * math.sqrt(differing):
            ties.append(name)
        curves.append(Curve("", [index], [rate], "points", [error]))
    detail = f"these shots cannot tell {best} from {', '.join(ties)}" if ties else f"{best} leads"
    return ComparisonResult(
        "Tracker comparison",
        {
            "shots": count,
            "recommended": best,
            "settings": json.dumps(tuned.settings, default=repr),
            "tracker": spec_text(tuned),
        },
        [Check("clear_winner", not ties, detail, required=False)],
        [Panel("Cross-validated errors", "", "share of shots", curves, xticks=list(wrong))],
        table,
    )
