"""The jumps of one signal between two levels: a parity, a charge parity, or a single qubit."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.units import format_quantity
from qcodes_parity.calibration.fits.blind.listing import Listing, follow, list_jumps
from qcodes_parity.calibration.fits.blind.part import FittedPart, fit_part
from qcodes_parity.calibration.fits.blind.refusals import SignalWords
from qcodes_parity.errors import FileFormatError, FitError
from qcodes_parity.experiments.offline.jump_result import Jumps, jumps_result
from qcodes_parity.results import Check
from qcodes_parity.storage.contents import is_run_file
from qcodes_parity.storage.foreign.record import Signal, open_signal

# A record is fitted and followed in parts of this many samples, which takes about 1 GB.
PART_SAMPLES = 1 << 22
# A part is cut off only if at least a quarter as much again follows, so that the last is not short.
_WAITING_BEFORE_A_CUT = 1.25
# A record whose first parts show no jumps is refused after so many. A choice: more would find rarer
# jumps, but each takes a whole fit, which a record without any would wait for in vain.
_MOST_PARTS_TRIED = 8


def jumps(source: PathLike | Any, **reading: Any) -> Jumps:
    """Find the jumps of one signal between two levels, with its tau and its rates up and down.

    Nothing need be known of the signal's gain, offset, filter or rates. "Up" is the jump away from
    the level on which the signal spends most time, whichever way that is.

    Args:
        source: A file, a QCoDeS dataset or an array, with one real or complex signal, as a stream
            or as shots. A list of two files holds its I and Q.
        **reading: The options of `open_record`, such as `dt`. `columns` names the one signal, or
            its two quadratures.

    Returns:
        The figures with their standard errors, the jump times, checks and plots.

    Raises:
        FileFormatError: If the file is damaged or ambiguous.
        FitError: If the signal does not jump between two levels. The message says what it shows.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> is_odd = np.cumsum(rng.random(100_000) < 1e-3) % 2
        >>> found = jumps(3 * is_odd + rng.normal(0, 1.5, 100_000), dt="1us")
        >>> round(found.tau * 1e6, 1), round(found.rate_up, -3)
        (1.0, 1000.0)
    """
    is_file = isinstance(source, str | os.PathLike)
    if is_file and is_run_file(as_path(source)):
        raise FileFormatError(f"{source} is a run of two parities; use `flips` or `replay` on it")
    reading = {key: value for key, value in reading.items() if value is not None}
    record = open_signal(source, **reading)
    if record.dt is None:
        raise ValueError("the file does not give the time between samples; give --dt, such as 10ns")
    advice = "check the signal, or record for longer"
    if record.is_shots:
        advice = "the shots may be too short for that, or --axes may need to name their axes"
    words = SignalWords("the signal", record.dt, advice)

    part, is_whole = _first_part_that_jumps(record, words)
    fit = part.fit
    if is_whole:
        found = fit.labelling.found
        listed = list_jumps(part.signal, fit.labelling.model, fit.size, found.posterior)
        moves = found.moves.sum(axis=0)
        listing = Listing(listed, moves, shots=len(part.signal), samples=part.signal.size)
    else:
        # The levels and tau stay those of one part. The jumps and rates come from the whole record.
        signals = map(part.prepared, _parts(record, fit.size))
        listing = follow(fit, signals, not record.is_shots)
        switching = fit.switching.with_counts(listing.moves)
        part = replace(part, fit=replace(fit, switching=switching))
        if listing.unlike_parts:
            part.checks.append(_unlike_parts_check(listing.unlike_parts, record.dt))

    if record.dt_assumed:
        detail = f"dt = {format_quantity(record.dt, 's')} is assumed: {record.dt_assumed}"
        part.checks.append(Check("dt", False, detail, required=False))
    name = as_path(source).name if is_file else None
    return jumps_result(part, listing, record.dt, record.unit, record.layout, name)


def _unlike_parts_check(first_samples: tuple[int, ...], dt: float) -> Check:
    start = format_quantity(first_samples[0] * dt, "s")
    detail = (
        f"{len(first_samples)} part(s) of the record have other noise than the part that was "
        f"fitted, or many glitches; the first begins at {start}. If the signal was lost or "
        "changed there, the rates are wrong: cut that stretch off"
    )
    return Check("steady_noise", False, detail, required=False)


def _first_part_that_jumps(record: Signal, words: SignalWords) -> tuple[FittedPart, bool]:
    """The fit of the first part that shows jumps, and whether that part is the whole record."""
    parts = _parts(record, bin_size=1)
    refusals: list[FitError] = []
    first_sample = 0
    for raw in parts:
        try:
            part = fit_part(raw, words, first_sample)
        except FitError as error:
            refusals.append(error)
            first_sample += raw.size
            if len(refusals) == _MOST_PARTS_TRIED:
                break
        else:
            is_whole = not refusals and next(parts, None) is None
            return part, is_whole
    if len(refusals) > 1:
        refusals[0].add_note(
            f"that is its first part, and the next {len(refusals) - 1} were refused too; if its "
            "jumps are rarer than that, average the record first"
        )
    raise refusals[0]


def _parts(record: Signal, bin_size: int) -> Iterator[NDArray[Any]]:
    """The record in parts of `(shots, n)` samples. A stream is cut between bins of `bin_size`."""
    waiting: list[NDArray[Any]] = []
    for block in record.blocks():
        waiting.append(block)
        while sum(each.size for each in waiting) >= _WAITING_BEFORE_A_CUT * PART_SAMPLES:
            joined = np.concatenate(waiting)
            if record.is_shots:
                rows = max(PART_SAMPLES // joined.shape[1], 1)
            else:
                rows = PART_SAMPLES // bin_size * bin_size
            yield np.atleast_2d(joined[:rows])
            waiting = [joined[rows:]]
    if sum(each.size for each in waiting):
        yield np.atleast_2d(np.concatenate(waiting))
