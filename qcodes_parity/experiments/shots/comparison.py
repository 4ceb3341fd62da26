"""All trackers on the same records, and which to choose."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._model.shots import Shot
from qcodes_parity._util.validation import finite, positive, whole
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.shots.base import ALL_TRACKERS, Data, ShotExperiment, share
from qcodes_parity.experiments.shots.results import ComparisonResult
from qcodes_parity.results import Cell, Check, Quantity
from qcodes_parity.trackers import Tracker, tune_tracker
from qcodes_parity.trackers.choosing import TrackerChoice, choose_trackers
from qcodes_parity.trackers.events import as_masks, as_samples
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.spec import spec_text
from qcodes_parity.trackers.tuning import Metric, is_error

if TYPE_CHECKING:
    from qcodes_parity.drivers import ParityReadout

_MAX_KEPT_SAMPLES = 50_000_000


class ComparisonExperiment(ShotExperiment[ComparisonResult]):
    """Records shots from 000 and 111 with a final readout, for `compare_trackers`.

    The file keeps the normalised records, so that other trackers can be tried on them later.

    Args:
        readout: The chain, with a sequencer that offers a final readout.
        calibration: Normalises the signals and supplies the trackers' first settings.
        trackers: As for `TrackingExperiment`; by default one of each kind.
        duration: Of a shot, in seconds; by default one mean flip time, up to 1,000 tau.
        shots: For each state.
    """

    _title = "Tracker comparison"

    def __init__(
        self,
        readout: "ParityReadout",
        calibration: Calibration,
        trackers: TrackerChoice = None,
        *,
        duration: float | None = None,
        shots: int = 1000,
    ) -> None:
        super().__init__(readout, calibration, trackers, shots)
        for tracker in self._trackers.values():
            tracker.with_settings()  # tuning will need this, so let it fail before any shot
        usual = 1 / max(float(np.mean(calibration.mu)), 1e-3 / self._tau)
        self._duration = self._whole_samples(
            usual if duration is None else positive("duration", duration)
        )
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
        folds: Each of so many parts of the shots is scored with settings tuned on the rest.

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
    chosen = {name: tracker.blinded() for name, tracker in chosen.items()}  # as they are scored
    wrong = {name: np.empty(len(shots), bool) for name in chosen}
    # Shuffled with a fixed seed, since shots often come in a repeating order.
    for held in np.array_split(np.random.default_rng(0).permutation(len(shots)), folds):
        rest = np.setdiff1d(np.arange(len(shots)), held)
        training = shots[rest]
        test = shots[held]
        for name, tracker in chosen.items():
            tuned = tune_tracker(
                tracker, training, labels[rest], initial=starts[rest], metric=metric
            )
            wrong[name][held] = is_error(
                blind_estimates(tuned, test, starts[held]) ^ labels[held], metric
            )
    best = min(wrong, key=lambda name: wrong[name].sum())
    return ranking(
        wrong, best, tune_tracker(chosen[best], shots, labels, initial=starts, metric=metric)
    )


def ranking(wrong: Mapping[str, NDArray[np.bool_]], best: str, tuned: Tracker) -> ComparisonResult:
    table: dict[str, dict[str, Cell]] = {}
    ties = []
    curves = []
    count = len(wrong[best])
    for index, (name, errors) in enumerate(wrong.items()):
        # Only shots on which two trackers differ say which is the better.
        excess = int(errors.sum() - wrong[best].sum())
        spread = math.sqrt(np.sum(errors != wrong[best]))
        rate, error = share(errors.sum(), count)
        table[name] = {
            "errors": int(errors.sum()),
            "error_rate": Quantity(rate, error),
            "more_than_best": Quantity(excess, spread) if name != best else None,
        }
        if name != best and excess <= 2 * spread:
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
