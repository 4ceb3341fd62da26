"""What `jumps` found in one signal."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qcodes_parity.calibration.fits.blind.listing import JumpList, Listing
from qcodes_parity.calibration.fits.blind.panels import Spells, signal_panels, spells_of
from qcodes_parity.calibration.fits.blind.part import FittedPart
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary

if TYPE_CHECKING:
    import pandas

_DIRECTIONS = ("up", "down")
# With fewer jumps than this, a rate is uncertain by more than a third.
_FEW_JUMPS = 10

# If a rate is steady, dwell times are exponential, and their standard deviation equals their mean.
# A check warns if that ratio, called the scatter, lies outside these limits. They are wide, because
# brief spells are missed or rounded up to a sample.
_LEAST_SCATTER = 0.35
_MOST_SCATTER = 1.25
# The scatter of n such times is itself uncertain by 1 / sqrt(n). The upper limit is raised by this
# many of those standard errors.
_SCATTER_SIGMAS = 2.5
# The ends of a shot cut long spells off, so the scatter is judged only if the mean spell is no more
# than this share of a shot.
_LONGEST_SPELL_IN_SHOTS = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Jumps(Result):
    """The jumps of one signal between two levels. Each `_error` is one standard error.

    Attributes:
        tau: The measurement time in seconds. With the levels scaled to +1 and -1, the signal's mean
            over a time T has the variance tau / T.
        rate_up: The rate per second of leaving the level on which the signal spends most time.
        rate_down: The rate of returning to it. If either kind of jump was never seen, its rate is
            an upper limit at 95 % confidence, its error is NaN, and a check says so.
    """

    tau: float
    tau_error: float
    rate_up: float
    rate_up_error: float
    rate_down: float
    rate_down_error: float
    _columns: dict[str, np.ndarray] = field(kw_only=True)
    _summary: Summary = field(kw_only=True)

    def times(self) -> "pandas.DataFrame":
        """The list of jumps. It lacks the spells that noise hides, which the rates allow for.

        Returns:
            A row for each jump: `time` in seconds, `direction` ("up" or "down"), `confidence` that
            the spells on both sides are real, and `sample`. Shots have a column `shot` first, and
            their times count from each shot's start.
        """
        import pandas

        return pandas.DataFrame(self._columns)

    def summary(self) -> Summary:
        return self._summary


def jumps_result(
    part: FittedPart, listing: Listing, dt: float, unit: str, layout: str, source: str | None
) -> Jumps:
    """Put a fit and its list of jumps into SI units, with the checks and plots of a summary.

    Args:
        part: The fit, whose rates and times are counted in samples.
        listing: The jumps of the whole record.
        dt: The seconds between samples.
        unit: The signal's unit.
        layout: How the file was read.
        source: The file's name.
    """
    fit = part.fit
    order = np.argsort(-fit.switching.time)  # the numbers of the two levels, the usual one first
    usual, other = order
    spells = spells_of(listing)

    values: dict[str, Cell] = {"tau": Quantity(fit.tau * dt, fit.tau_error * dt, "s")}
    checks = [_count_check(len(listing.jumps)), *part.checks]
    rates = fit.switching.rates / dt
    errors = fit.switching.errors  # per sample
    for direction, level in zip(_DIRECTIONS, order, strict=True):
        is_limit = fit.switching.is_limit[level]
        if is_limit:
            errors[level] = math.nan
            checks.append(_limit_check(direction, rates[level]))
        elif (scatter := _unusual_scatter(spells, level, listing)) is not None:
            errors[level] *= max(scatter, 1)
            checks.append(_dwell_check(direction, scatter))
        values[f"rate_{direction}"] = Quantity(rates[level], errors[level] / dt, "/s")
        if is_limit:
            values[f"rate_{direction}_is_upper_limit"] = True
    values |= _record_values(part, listing, order, dt, unit)
    values["read_as"] = layout

    panels = signal_panels(part, listing, order, dt, unit)
    table = _rates_by_bin_size(part, order, dt)
    summary = Summary("Jumps", values, checks, panels, table, "bin_size", about={"source": source})
    return Jumps(
        tau=fit.tau * dt,
        tau_error=fit.tau_error * dt,
        rate_up=float(rates[usual]),
        rate_up_error=float(errors[usual] / dt),
        rate_down=float(rates[other]),
        rate_down_error=float(errors[other] / dt),
        _columns=_columns(listing.jumps, usual, part.ring_up, listing.shots > 1, dt),
        _summary=summary,
    )


def _record_values(
    part: FittedPart, listing: Listing, order: NDArray[np.intp], dt: float, unit: str
) -> dict[str, Cell]:
    """The summary's values beside tau and the rates."""
    fit = part.fit
    switching = fit.switching
    values: dict[str, Cell] = {"jumps": len(listing.jumps)}
    for name, level in zip(("usual_level", "other_level"), order, strict=True):
        values[name] = Quantity(fit.levels[level], switching.level_errors[level], unit)
    if fit.is_complex:
        values["angle"] = Quantity(float(np.angle(fit.axis)), unit="rad")
    values["share_on_other_level"] = float(switching.time[order[1]] / switching.time.sum())
    values["averaging"] = Quantity(fit.size * dt, unit="s")
    values["dt"] = Quantity(dt, unit="s")
    values["duration"] = Quantity(listing.samples * dt, unit="s")
    if listing.shots > 1:
        values["shots"] = listing.shots
    return values


def _rates_by_bin_size(
    part: FittedPart, order: NDArray[np.intp], dt: float
) -> dict[str, dict[str, Cell]]:
    """The rates that the fitted part gives in bins of several lengths. True ones do not change."""
    table: dict[str, dict[str, Cell]] = {}
    for averaging in part.fit.averagings:
        rates = averaging.rates / dt
        errors = averaging.errors / dt
        table[str(averaging.size)] = {
            f"rate_{direction}": Quantity(rates[level], errors[level], "/s")
            for direction, level in zip(_DIRECTIONS, order, strict=True)
        }
    return table


def _columns(
    jumps: JumpList, usual: int, ring_up: int, is_shots: bool, dt: float
) -> dict[str, np.ndarray]:
    """The columns of `Jumps.times`. The fit left out the first `ring_up` samples of each shot."""
    samples = jumps["sample"] + ring_up
    columns = {"shot": jumps["shot"]} if is_shots else {}
    return columns | {
        "time": samples * dt,
        "direction": np.where(jumps["level"] == usual, "down", "up"),
        "confidence": jumps["confidence"],
        "sample": samples,
    }


def _count_check(count: int) -> Check:
    detail = f"{count} jumps were seen"
    if count < _FEW_JUMPS:
        detail = f"only {count} jump(s) were seen, so the rates and their errors are rough"
    return Check("jump_count", count >= _FEW_JUMPS, detail, required=False)


def _limit_check(direction: str, limit: float) -> Check:
    detail = f"no jump {direction} was seen; that rate is below {limit:.3g} /s at 95 % confidence"
    return Check(f"jumps_{direction}", False, detail, required=False)


def _unusual_scatter(spells: Spells, level: int, listing: Listing) -> float | None:
    """The standard deviation of a level's dwell times over their mean, if that is surely not 1."""
    lengths = spells.lengths[spells.levels == level]
    longest_mean = _LONGEST_SPELL_IN_SHOTS * listing.samples / listing.shots
    if len(lengths) < _FEW_JUMPS or lengths.mean() > longest_mean:
        return None
    scatter = float(lengths.std() / lengths.mean())
    # Spells of a sample or two look alike only because they are rounded to whole samples.
    is_regular = scatter < _LEAST_SCATTER and lengths.min() > 2
    is_uneven = scatter > _MOST_SCATTER * math.exp(_SCATTER_SIGMAS / math.sqrt(len(lengths)))
    return scatter if is_regular or is_uneven else None


def _dwell_check(direction: str, scatter: float) -> Check:
    detail = (
        f"the waits for a jump {direction} scatter by {scatter:.2g} times their mean, not by 1: "
    )
    if scatter > 1:
        detail += "the rate is not steady, and its error was widened by that factor"
    else:
        detail += "the jumps are too regular to be random"
    return Check(f"exponential_{direction}", False, detail, required=False)
