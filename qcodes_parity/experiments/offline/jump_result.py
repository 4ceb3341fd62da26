"""What `jumps` found in one signal."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from qcodes_parity.calibration.fits.blind.listing import JumpList, Listing
from qcodes_parity.calibration.fits.blind.panels import Spells, signal_panels, spells_of
from qcodes_parity.calibration.fits.blind.part import FittedPart
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary

if TYPE_CHECKING:
    import pandas

_FEW_JUMPS = 10
_DIRECTIONS = ("up", "down")
# Dwell times scatter as much as their mean if a rate is steady. A check warns outside these.
_REGULAR_SCATTER = 0.35
_MOST_SCATTER = 1.25


@dataclass(frozen=True, repr=False, eq=False)
class Jumps(Result):
    """The jumps of one signal between two levels. Each `_error` is one standard error.

    Attributes:
        tau: In seconds. With the levels at +1 and -1, a mean over a time T has variance tau / T.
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
            A row for each: `time` in seconds, `direction` ("up" or "down"), `confidence` that the
            spells on both sides are real, and `sample`. Shots have a column `shot` first, and
            their times count from each shot's start.
        """
        import pandas

        return pandas.DataFrame(self._columns)

    def summary(self) -> Summary:
        return self._summary


def jumps_result(
    part: FittedPart, listing: Listing, dt: float, unit: str, layout: str, source: str | None
) -> Jumps:
    fit = part.fit
    switching = part.fit.switching
    order = np.argsort(-switching.time)  # the usual level first
    spells = spells_of(listing)
    checks = [_count_check(len(listing.jumps)), *part.checks]
    errors = switching.errors
    values: dict[str, Cell] = {"tau": Quantity(fit.tau * dt, fit.tau_error * dt, "s")}
    for direction, level in zip(_DIRECTIONS, order, strict=True):
        name = f"rate_{direction}"
        if switching.is_limit[level]:
            errors[level] = math.nan
            checks.append(_limit_check(direction, switching.rates[level] / dt))
        elif (scatter := _unusual_scatter(spells, level, listing)) is not None:
            errors[level] *= max(scatter, 1)
            checks.append(_dwell_check(direction, scatter))
        values[name] = Quantity(switching.rates[level] / dt, errors[level] / dt, "/s")
        if switching.is_limit[level]:
            values[f"{name}_is_upper_limit"] = True

    values["jumps"] = len(listing.jumps)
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
    values["read_as"] = layout

    table = {
        str(each.size): {
            f"rate_{direction}": Quantity(each.rates[level] / dt, each.errors[level] / dt, "/s")
            for direction, level in zip(_DIRECTIONS, order, strict=True)
        }
        for each in fit.averagings
    }
    panels = signal_panels(part, listing, order, dt, unit)
    summary = Summary("Jumps", values, checks, panels, table, "bin_size", about={"source": source})
    up, down = order
    return Jumps(
        tau=fit.tau * dt,
        tau_error=fit.tau_error * dt,
        rate_up=float(switching.rates[up] / dt),
        rate_up_error=float(errors[up] / dt),
        rate_down=float(switching.rates[down] / dt),
        rate_down_error=float(errors[down] / dt),
        _columns=_columns(listing.jumps, up, part.ring_up, listing.shots > 1, dt),
        _summary=summary,
    )


def _columns(
    jumps: JumpList, usual: int, ring_up: int, is_shots: bool, dt: float
) -> dict[str, np.ndarray]:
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
    if len(lengths) < _FEW_JUMPS or lengths.mean() > 0.05 * listing.samples / listing.shots:
        return None  # the ends of the shots cut the long spells off
    scatter = float(lengths.std() / lengths.mean())
    # Brief spells are missed or rounded up to a sample, so only gross regularity is remarked on.
    is_regular = scatter < _REGULAR_SCATTER and lengths.min() > 2
    is_uneven = scatter > _MOST_SCATTER * math.exp(2.5 / math.sqrt(len(lengths)))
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
