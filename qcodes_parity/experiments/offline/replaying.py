"""`replay` and `replay_many`, which track a run's raw codes or a record from another tool."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.parallel import open_pool
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import Encoding
from qcodes_parity.experiments.offline.foreign_record import replay_record
from qcodes_parity.experiments.offline.request import Request
from qcodes_parity.experiments.offline.result import Replay
from qcodes_parity.experiments.offline.saved_run import rebuilt_trackers, replay_run
from qcodes_parity.experiments.offline.tracking import OnEvents
from qcodes_parity.results import Check, Summary
from qcodes_parity.storage import Record, Run, load_run, open_record
from qcodes_parity.storage.contents import is_run_file
from qcodes_parity.trackers import Tracker
from qcodes_parity.trackers.choosing import TrackerChoice, labelled
from qcodes_parity.trackers.shipping import classes_in, own_modules


def replay(
    source: Run | Record | PathLike | Any,
    trackers: TrackerChoice = None,
    *,
    calibration: Calibration | None = None,
    tau: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    initial: int | str | None = None,
    refit: bool = False,
    follow_drift: bool = False,
    smooth: bool = False,
    on_events: OnEvents | None = None,
    stride: int | str | None = None,
    **reading: Any,
) -> Replay:
    """Track a saved run or record, piece by piece.

    A run is by default tracked exactly as it was online, and a check says whether the same events
    came out. If a record comes with no `calibration` or `tau`, a calibration is fitted to its first
    two million samples.

    Args:
        source: A run, a `Record`, or whatever `open_record` takes, with its options as `reading`.
        trackers: As for `TrackingExperiment`.
        calibration: Normalises the samples.
        tau: The measurement time in seconds, for a record that is normalised already; needs `mu`.
        mu: Flip rates per second, to use in place of the calibration's.
        initial: The encoding at the start of the stream or of each shot, for tracker objects too.
        refit: Whether to fit a new calibration to a run's own codes.
        follow_drift: Whether the trackers follow slow drift of the levels.
        smooth: Whether to add "smoothed", the flips by forward-backward smoothing.
        on_events: Called as `on_events(name, events)` with a stream's events as they are found.
            They are then not kept, so that memory does not grow.
        stride: As for `TrackingExperiment`. By default a run's trackers keep the stride they had.

    Returns:
        Each tracker's flips, events and last estimate; for shots, their `final_estimates`. A check
        fails if the samples do not look like the calibration's levels and noise.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
        FitError: If a calibration must be fitted, and cannot be.
        MissingTrackerError: If none of a run's own trackers is defined here. If only some are
            missing, a check fails for each.

    Example:
        >>> from qcodes_parity.testing import ideal_signal
        >>> import numpy as np
        >>> r, truth = ideal_signal(np.random.default_rng(0), 20_000)
        >>> result = replay(r, "bayesian", dt=10e-9, tau=100e-9, mu=1e4)
        >>> bool(result.final_encodings["bayesian"] == truth[-1])
        True
    """
    if (calibration is not None) + (tau is not None) + refit > 1:
        raise ValueError("give only one of a calibration, tau (already normalised) and refit")
    reading = {key: value for key, value in reading.items() if value is not None}
    if isinstance(source, str | os.PathLike) and is_run_file(as_path(source)):
        source = load_run(source)
    if isinstance(source, Run | Record) and reading:
        raise ValueError(
            f"{', '.join(reading)} cannot apply: this source says how it is to be read"
        )

    has_initial = initial is not None
    request = Request(trackers, mu, follow_drift, smooth, on_events, has_initial, stride)
    if isinstance(source, Run):
        if tau is not None:
            raise ValueError("a run holds raw codes, so tau cannot apply; give a calibration")
        return replay_run(source, request, calibration, initial, refit)
    record = source if isinstance(source, Record) else open_record(source, **reading)
    result = replay_record(record, request, calibration, tau, initial or Encoding.III)
    name = as_path(source).name if isinstance(source, str | os.PathLike) else None
    return replace(result, source=name)


def replay_many(
    paths: Iterable[PathLike], *, scheduler: Any = None, workers: int | None = None, **options: Any
) -> dict[str, Summary]:
    """`replay` each file, on the local cores or a Dask scheduler whose workers can see the files.

    A file that cannot be read gets a failed check, and does not stop the rest.

    Args:
        paths: The files.
        scheduler: A Dask scheduler's address, or a `Client`.
        workers: How many local cores to use; by default all.
        **options: The options of `replay`.

    Returns:
        Each file's summary, without events or plots, by its path as given.
    """
    names = [str(path) for path in paths]
    files = [as_path(name).absolute() for name in names]
    if options.get("trackers") is not None:
        options["trackers"] = labelled(options["trackers"])
        choices = options["trackers"].values()
        classes = [kind for choice in choices for kind in classes_in(choice)]
    else:
        classes = _classes_of_runs(files)
    with open_pool(scheduler, workers, own_modules(classes)) as pool:
        summaries = pool.map(partial(_replay_one, options, classes), files)
        return dict(zip(names, summaries, strict=True))


def _classes_of_runs(files: list[Path]) -> list[type[Tracker]]:
    """The classes of the trackers that these files name, which the workers will need."""
    classes = []
    for file in files:
        with contextlib.suppress(ValueError, OSError):  # its own replay will say what is wrong
            if is_run_file(file):
                trackers, _ = rebuilt_trackers(load_run(file))
                for tracker in trackers.values():
                    classes += classes_in(tracker)
    return list(dict.fromkeys(classes))


def _replay_one(options: dict[str, Any], classes: list[type[Tracker]], path: Path) -> Summary:
    """One worker's task. `classes` is unused: receiving it is what defines them in the worker."""
    try:
        result = replay(path, on_events=lambda name, events: None, **options)
        return replace(result.summary(), title=path.name, panels=())
    except (ValueError, OSError) as error:
        return Summary(path.name, checks=[Check("readable", False, str(error))])
