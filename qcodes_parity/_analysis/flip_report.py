"""What a tracker's lasting flips say of the qubits: rates, dwell times and bursts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

from qcodes_parity._analysis.flips import Flips
from qcodes_parity._analysis.timeline import Window
from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity._util.validation import unknown
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Check, Quantity, Result, Summary
from qcodes_parity.theory import predict
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers.events import Events

if TYPE_CHECKING:
    import pandas
    import xarray

    from qcodes_parity._model.calibration import CalibrationData

_BEST_FIRST = ("resonator", "bayesian", "wonham", "smoothed")
_QUBITS = (1, 2, 3)
_MOST_RATE_BINS = 60
_FLIPS_IN_A_BIN = 60
_DWELL_BINS = 20
_BURST_SIZES = (8, 16, 32, 64, 128, 256)
_FALSE_BURSTS = 0.01  # expected in a run of independent qubits, however long
_TRUSTED_LOSS = 0.1
_NAMES = np.array([member.name for member in Encoding])
BURST_DTYPE = np.dtype([("start", "<i8"), ("stop", "<i8"), ("flips", "<i8"), ("qubits", "u1")])


@dataclass(frozen=True)
class FlipSource:
    """One tracker's flips. `hold` is in samples, and `box` in seconds if it has one."""

    name: str
    kind: str
    hold: int
    count: int
    box: float | None = None


class ShotLayout(NamedTuple):
    """Of samples that are shots end to end: each one's length, and the state that it begins in."""

    samples: int
    initial: int


def leading(kinds: Mapping[str, str], asked: str | None = None) -> str:
    """The label of the tracker that was asked for, or else of the one whose flips are surest."""
    if asked is not None and asked not in kinds:
        raise ValueError(unknown("tracker", asked, kinds))
    rank = {kind: place for place, kind in enumerate(_BEST_FIRST)}
    return asked or min(kinds, key=lambda name: rank.get(kinds[name], len(rank)))


class FlipReport(Result):
    """Goes once through the flips of a `window`, which may come in pieces, in bounded memory.

    Args:
        source: Whose they are.
        pieces: The flips, in order.
        window: What they cover.
        calibration: What they are set against.
        gaps: Rows of the first sample lost and the first after that, for each gap.
        shots: If the samples are shots.
    """

    def __init__(
        self,
        source: FlipSource,
        pieces: Iterable[Flips],
        window: Window,
        calibration: "CalibrationData",
        gaps: NDArray[np.int64] | None = None,
        shots: ShotLayout | None = None,
    ) -> None:
        self.source = source
        self.window = window
        self._calibration = calibration
        self._shots = shots
        samples = max(window.stop - window.start, 1)
        bins = int(np.clip(source.count // _FLIPS_IN_A_BIN, 1, min(_MOST_RATE_BINS, samples)))
        self.edges = window.start + np.linspace(0, samples, bins + 1).round()
        lost = np.zeros((0, 2)) if gaps is None else gaps.reshape(-1, 2)
        unseen = [np.diff(lost.clip(max=edge), axis=1).sum() for edge in self.edges]
        if shots:  # a flip in a shot's last moments has no time to last
            count, rest = np.divmod(self.edges, shots.samples)
            late = min(source.hold - 1, shots.samples)
            unseen = count * late + (rest - shots.samples + late).clip(min=0)
        self._seconds = np.diff(self.edges - unseen) * window.dt * (window.stop > window.start)
        self._counts = np.zeros((3, bins))
        slowest = max(calibration.flip_rates.min(), 1 / (samples * window.dt))
        longest = max(min(samples, 30 / (slowest * window.dt)), 4 * source.hold)
        self._waits = np.geomspace(source.hold, longest, _DWELL_BINS + 1)
        self._dwells = np.zeros((3, _DWELL_BINS))
        self._followers = np.zeros(_DWELL_BINS)
        found = [np.empty(0, BURST_DTYPE)]
        for flips in pieces:
            self._count(flips)
            if not (shots and shots.initial):  # or each shot's first decays would pass for one
                found.append(_bursts(flips, source.count / samples, source.count))
        self.bursts = np.concatenate(found)

    @property
    def rates(self) -> tuple[Floats, Floats]:
        """Per second, as `(qubit, time bin)`, and their standard errors. NaN within a gap."""
        seconds = np.where(self._seconds > 0, self._seconds, np.nan)
        return self._counts / seconds, self._error(self._counts) / seconds

    def summary(self) -> Summary:
        return Summary("Flips", self.values(), self.checks(), self.panels())

    def values(self) -> dict[str, Cell]:
        values: dict[str, Cell] = {}
        seconds = self._seconds.sum()
        totals = self._counts.sum(axis=1, keepdims=True)
        expected = self._expected_rates()
        errors = self._error(totals)[:, 0]
        for q, rate_error in zip(_QUBITS, _calibrated_errors(self._calibration), strict=True):
            found = (
                Quantity(totals[q - 1, 0] / seconds, errors[q - 1] / seconds, "/s")
                if seconds
                else None
            )
            values[f"flip_rate{q}"] = found
            values[f"calibrated_flip_rate{q}"] = Quantity(expected[q - 1], rate_error, "/s")
        duration = (self.window.stop - self.window.start) * self.window.dt
        gamma = self._gamma()
        return values | {
            "flips_by": self.source.name,
            "shortest_spell": Quantity(self.source.hold * self.window.dt, unit="s"),
            "bursts": len(self.bursts),
            "duration": Quantity(duration, unit="s"),
            "frame_trusted_for": Quantity(float(f"{_TRUSTED_LOSS / gamma:.2g}"), unit="s"),
        }

    def checks(self) -> list[Check]:
        if not len(self.bursts):
            return []
        largest = self.bursts[self.bursts["flips"].argmax()]
        dt = self.window.dt
        length = largest["stop"] - largest["start"]
        time = largest["start"]
        detail = (
            f"{len(self.bursts)} burst(s) that chance does not explain; the largest has "
            f"{largest['flips']} flips within {format_quantity(length * dt, 's')}, at "
            f"{format_quantity(time * dt, 's')}"
        )
        return [Check("no_bursts", False, detail, required=False)]

    def rate_panel(self) -> Panel:
        window = self.window
        (rates, errors) = self.rates
        times = window.times((self.edges[1:] + self.edges[:-1]) / 2)
        curves = []
        for k, expected in enumerate(self._expected_rates() / 1e3):
            curves.append(
                Curve(f"qubit {k + 1}", times, rates[k] / 1e3, "points", errors[k] / 1e3, k)
            )
            ends = window.times([window.start, window.stop])
            curves.append(
                Curve("calibrated" if k == 2 else "", ends, [expected] * 2, "dashed", colour=k)
            )
        if len(self.bursts):
            top = np.full(len(self.bursts), 1.1 * np.nanmax(rates + errors) / 1e3)
            curves.append(
                Curve("burst", window.times(self.bursts["start"]), top, "limits", colour=3)
            )
        title = window.titled(f"Lasting flips, by {self.source.name}")
        return Panel(title, window.label, "flips per ms", curves, wide=True)

    def panels(self) -> list[Panel]:
        calibration = self._calibration
        waits = self._waits * self.window.dt
        middles, totals = np.sqrt(waits[1:] * waits[:-1]) * 1e6, self._counts.sum(axis=1)

        def shares(rate: float) -> Floats:
            share = -np.diff(np.exp(-rate * waits))
            if self._shots:  # only a wait that ends within its shot is seen
                share *= (1 - middles * 1e-6 / (self._shots.samples * self.window.dt)).clip(min=0)
            return share

        dwells = []
        for k in range(3):
            up, down = (
                (rates or calibration.mu)[k]
                for rates in (calibration.rate_up, calibration.rate_down)
            )
            expected = totals[k] * (shares(up) + shares(down)) / 2
            dwells.append(Curve(f"qubit {k + 1}", middles, self._dwells[k], "points", colour=k))
            dwells.append(Curve("calibrated" if k == 2 else "", middles, expected, colour=k))
        rates = totals / max(self._seconds.sum(), 1e-300)
        by_chance = sum(totals[k] * shares(self._others(rates, k)) for k in range(3))
        followers = [
            Curve("found", middles, self._followers, "points", np.sqrt(self._followers), 4),
            Curve("independent qubits", middles, by_chance, colour=4),
        ]
        return [
            self.rate_panel(),
            Panel("Dwell times", "time between a qubit's flips (µs)", "count", dwells, log="x"),
            Panel(
                "Coincidences", "time until another qubit flips (µs)", "count", followers, log="x"
            ),
        ]

    def _expected_rates(self) -> Floats:
        """In shots, the qubits begin where they were prepared, and only then settle."""
        known = self._calibration
        if not self._shots:
            return known.flip_rates
        up = np.array(known.rate_up or known.mu)
        down = np.array(known.rate_down or known.mu)
        total = np.maximum(up + down, 1e-300)
        excess = (self._shots.initial >> np.array([2, 1, 0]) & 1) - up / total
        settling = total * self._shots.samples * self.window.dt
        return known.flip_rates - (down - up) * excess * np.expm1(-settling) / settling

    def _within_shots(self, starts: NDArray[np.int64], waits: NDArray[np.int64]) -> Any:
        if not self._shots:
            return waits
        return waits[starts % self._shots.samples + waits < self._shots.samples]

    def _others(self, rates: Floats, k: int) -> float:
        """How often the other qubits begin to flip; a cold qubit's flips come in pairs."""
        return float(np.delete(rates / self._pairing()[:, 0], k).sum())

    def _count(self, flips: Flips) -> None:
        samples = flips["sample"]
        for k in range(3):
            is_own = flips["qubit"] == k + 1
            own = samples[is_own]
            others = samples[~is_own]
            self._counts[k] += np.histogram(own, self.edges)[0]
            self._dwells[k] += np.histogram(
                self._within_shots(own[:-1], np.diff(own)), self._waits
            )[0]
            following = np.searchsorted(others, own)
            has_one = following < len(others)
            waits = self._within_shots(own[has_one], others[following[has_one]] - own[has_one])
            self._followers += np.histogram(waits, self._waits)[0]

    def _pairing(self) -> Floats:
        """A count's variance over its mean: 1 for equal rates, and 2 if flips come in pairs."""
        known = self._calibration
        up = np.array(known.rate_up or known.mu)
        down = np.array(known.rate_down or known.mu)
        return (1 + ((down - up) / np.maximum(up + down, 1e-300)) ** 2)[:, None]

    def _error(self, counts: Floats) -> Floats:
        return np.sqrt(self._pairing() * np.maximum(counts, 1))

    def _gamma(self) -> float:
        """The paper's logical error rate; the Bayesian one for a tracker that has no formula."""
        source = self.source
        tau = float(self._calibration.tau.max())
        rate = max(
            self._calibration.flip_rates.mean(), source.count / 3 / max(self._seconds.sum(), tau)
        )
        mu_tau = float(np.clip(rate * tau, 1e-12, 0.2))
        if source.kind in FILTERS and source.box:
            return predict(source.kind, mu_tau, box_over_tau=source.box / tau).gamma_tau / tau
        return predict("bayesian", mu_tau).gamma_tau / tau


def flips_frame(flips: Flips, dt: float) -> "pandas.DataFrame":
    import pandas

    return pandas.DataFrame(
        {
            "time": flips["sample"] * dt,
            "qubit": flips["qubit"].astype(int),
            "confidence": flips["confidence"].astype(float),
            "sample": flips["sample"],
            "encoding": _NAMES[flips["encoding"]],
        }
    )


def bursts_frame(bursts: NDArray[np.void], dt: float) -> "pandas.DataFrame":
    import pandas

    qubits = [tuple(q for q in _QUBITS if mask & 8 >> q) for mask in bursts["qubits"].tolist()]
    columns = {"time": bursts["start"] * dt, "duration": (bursts["stop"] - bursts["start"]) * dt}
    return pandas.DataFrame(columns | {"flips": bursts["flips"], "qubits": qubits})


def with_tracking(
    dataset: "xarray.Dataset", flips: Mapping[str, Flips], events: Mapping[str, Events], dt: float
) -> "xarray.Dataset":
    """Every tracker's flips along `flip`, and its events along `event`."""
    added: dict[str, Any] = {}
    for axis, tables in (("flip", flips), ("event", events)):
        if not tables:
            continue
        rows = np.concatenate(list(tables.values()))
        added[f"{axis}_tracker"] = (
            axis,
            np.repeat(list(tables), [len(t) for t in tables.values()]),
        )
        added[f"{axis}_time"] = (axis, rows["sample"] * dt, {"units": "s"})
        added |= {f"{axis}_{name}": (axis, rows[name]) for name in rows.dtype.names or ()}
    return dataset.assign(added)


def _calibrated_errors(calibration: "CalibrationData") -> list[float | None]:
    """Those of `flip_rates`, which follow the rates up where the two differ."""
    quoted = {name: cell for step in calibration.steps for name, cell in step.values.items()}
    errors = []
    for k, mu_error in enumerate(calibration.mu_error):
        up = quoted.get(f"up{k + 1}")
        down = quoted.get(f"down{k + 1}")
        if calibration.rate_up and isinstance(up, Quantity) and isinstance(down, Quantity):
            parts = (down.value**2 * (up.error or 0), up.value**2 * (down.error or 0))
            errors.append(2 * math.hypot(*parts) / (up.value + down.value) ** 2)
        else:
            errors.append(0.0 if calibration.rate_up else mu_error)
    return [error or None for error in errors]


def _bursts(flips: Flips, rate: float, total: int) -> NDArray[np.void]:
    """Stretches in which flips of two qubits or more crowd beyond chance. `rate` is per sample."""
    samples = flips["sample"]
    depth = np.zeros(len(flips) + 1, np.int32)
    for size in _BURST_SIZES:
        if len(flips) < size:
            break
        # At worst flips come in pairs, and three of these end spells that began earlier.
        chance = _FALSE_BURSTS / (total * len(_BURST_SIZES))
        shortest = gammaincinv((size - 3) / 2, chance) * 2 / rate
        starts = np.flatnonzero(samples[size - 1 :] - samples[: 1 - size] < shortest)
        depth[starts] += 1
        depth[starts + size - 1] -= 1
    joined = np.diff(np.cumsum(depth) > 0, prepend=False).nonzero()[0].reshape(-1, 2)
    rows = []
    for first, last in joined.tolist():
        first, last = _densest(samples, first, last, rate)
        qubits = np.bitwise_or.reduce(8 >> flips["qubit"][first : last + 1])
        if np.bitwise_count(qubits) > 1:
            rows.append((samples[first], samples[last], last - first + 1, qubits))
    return np.array(rows, BURST_DTYPE)


def _densest(samples: NDArray[np.int64], first: int, last: int, rate: float) -> tuple[int, int]:
    """The part with the most flips beyond twice the usual rate, since its edges take in others."""
    excess = np.arange(last - first + 1) - 2 * rate * (samples[first : last + 1] - samples[first])
    end = int(np.argmax(excess - np.minimum.accumulate(excess)))
    return first + int(np.argmin(excess[: end + 1])), first + end
