"""What each figure of the shot experiments truly is on a `Device`, from many more shots.

The definitions are those of docs/experiments.md and docs/feedback.md, worked out here without the
product's analysis. Only the trackers and controllers, which are what is judged, are the product's.
Each truth is a `Truth`, by the name of its figure.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import curve_fit

from qcodes_parity.drivers import Shot
from support.devices import IS_EXCITED
from support.generator import as_complex, play

QUBIT_MASKS = (0b100, 0b010, 0b001)
_SAMPLES_IN_A_BATCH = 1_000_000


class Truth(NamedTuple):
    """A figure's `value`, and the `error` that is left in it.

    Attributes:
        spread: The binomial or Poisson error of a direct measurement with one shot for each state
            and setting. With n shots, the limit is this over the root of n.
    """

    value: float
    error: float
    spread: float = math.nan

    @classmethod
    def sampled(cls, value, error, shots):
        return cls(value, error, error * math.sqrt(shots))

    def times(self, factor):
        return Truth(*(factor * number for number in self))

    def inverse(self):
        return Truth(1 / self.value, self.error / self.value**2, self.spread / self.value**2)


def share(is_hit, shots):
    mean = np.mean(is_hit)
    eased = (np.sum(is_hit) + 0.5) / (len(is_hit) + 1)
    return Truth.sampled(mean, math.sqrt(eased * (1 - eased) / len(is_hit)), shots)


def batches(device, shots, repetitions, rng):
    """The normalised records, the true states and the readouts, a few repetitions at a time."""
    calibration = device.calibration
    size = max(int(_SAMPLES_IN_A_BATCH * device.dt / shots[0].duration / len(shots)), 1)
    for done in range(0, repetitions, size):
        played = play(device, shots, min(size, repetitions - done), rng)
        yield calibration.apply(as_complex(played.codes)), played.states, played.readouts


def memory_errors(device, trackers, stops, shots, rng):
    """Each tracker's estimate ^ true state after each of its `stops`, from 000 and 111."""
    longest = max(map(max, stops.values()))
    both = [Shot(state, longest * device.dt) for state in (0b000, 0b111)]
    errors = {name: [] for name in trackers}
    for r, states, _ in batches(device, both, shots, rng):
        # The tracker always starts in III, and so reports flips since the preparation.
        flipped = states ^ np.resize(np.uint8([0b000, 0b111]), len(r))[:, None]
        for name, tracker in trackers.items():
            estimates = tracker.track_shots(r, initial=0, at=stops[name])
            errors[name].append(estimates ^ flipped[:, np.subtract(stops[name], 1)])
    return {name: np.concatenate(parts) for name, parts in errors.items()}


def _logical_error_rate(errors, seconds, shots):
    """From the errors at a window's two ends. Also the share that is lost at its start."""
    signs = (errors == 0b000) * 1.0 - (errors == 0b111)
    contrasts = signs.sum(axis=0) / abs(signs).sum(axis=0)
    lost = share(errors[signs[:, 0] != 0, 0] == 0b111, shots)
    if contrasts.min() < 5 / math.sqrt(len(errors)):
        return Truth(math.nan, math.nan), lost
    # How much each shot moves the logarithm of each contrast.
    pulls = (signs - contrasts * abs(signs)) / signs.sum(axis=0)
    error = math.hypot(np.linalg.norm(pulls[:, 0] - pulls[:, 1]), 2 / len(errors))
    # An experiment reads each shot out once, so its two ends are independent.
    spread = np.linalg.norm(pulls) * math.sqrt(shots)
    rate = Truth(math.log(contrasts[0] / contrasts[1]), error, spread)
    return rate.times(1 / (2 * seconds)), lost


def memory_truths(device, trackers, early_shots, late_shots, rng):
    t1 = 1 / np.mean(np.reciprocal(device.t1))

    def window(tracker, start, length):
        step = max(round(tracker.decision_period / device.dt), 1)
        steps = [max(round(time / (step * device.dt)), 1) for time in (start, length)]
        return step * np.cumsum(steps)

    settled = np.clip(t1 / 12, 5 * device.tau, 12 * device.tau)
    early = {name: window(each, settled, t1 / 4) for name, each in trackers.items()}
    late = {name: window(each, 3 * t1, 3 * t1) for name, each in trackers.items()}
    early_errors = memory_errors(device, trackers, early, early_shots, rng)
    late_errors = memory_errors(device, trackers, late, late_shots, rng)
    truths = {}
    for name in trackers:
        seconds = np.ptp(early[name]) * device.dt
        gamma, _ = _logical_error_rate(early_errors[name], seconds, early_shots)
        seconds = np.ptp(late[name]) * device.dt
        late_gamma, lost = _logical_error_rate(late_errors[name], seconds, late_shots)
        lifetime = gamma.times(2).inverse() if gamma.value > 0 else Truth(math.nan, math.nan)
        truths[name] = {
            "initial_drop": share(~np.isin(early_errors[name][:, 1], (0b000, 0b111)), early_shots),
            "gamma": gamma,
            "lifetime": lifetime,
            "over_best_qubit": lifetime.times(1 / max(device.t1)),
            "saturated_loss": lost,
            "late_gamma": late_gamma,
        }
    return truths


def bare_truths(device):
    """Each T1, whose limit is for shots of no length and of T1, and each readout error."""
    truths = {}
    for qubit, (t1, misread) in enumerate(zip(device.t1, device.readout_error, strict=True), 1):
        truths[f"T1_qubit{qubit}"] = Truth(t1, 0, t1 * math.sqrt((math.e**2 - 1) / 2))
        # The experiment takes ten heralded shots for each of the others.
        spread = math.sqrt(sum(chance * (1 - chance) for chance in misread) / 10) / 2
        truths[f"readout_error{qubit}"] = Truth(np.mean(misread), 0, spread)
    return truths


def _verdicts(tracker, device, r, starts, span):
    """Of the shots that are ready: their numbers, their verdicts, and the samples until those."""
    samples = np.arange(r.shape[1])
    estimates = tracker.track_shots(r, initial=0, at=samples + 1)
    shots, changes = np.nonzero(np.diff(estimates, prepend=np.uint8(0)))
    is_last = np.diff(shots, append=-1) != 0
    lengths = np.where(is_last, np.inf, np.diff(changes, append=0)) * device.dt
    waits = changes + 1 - starts[shots]
    counts = (lengths > tracker.verdict_hold(device.tau)) & (estimates[shots, changes] != 0)
    counts &= (waits > 0) & (waits <= span)
    decided, first = np.unique(shots[counts], return_index=True)
    verdicts = np.zeros(len(r), np.uint8)
    verdicts[decided] = estimates[shots, changes][counts][first]
    all_waits = np.full(len(r), span)
    all_waits[decided] = waits[counts][first]
    ready = np.flatnonzero(estimates[np.arange(len(r)), starts - 1] == 0)
    return ready, verdicts[ready], all_waits[ready]


def injection_truths(device, trackers, shots, rng):
    """Each tracker's truths by injection. Flips come at every sample of a box."""
    dt, tau = device.dt, device.tau
    box = max(tracker.decision_period for tracker in trackers.values())
    lead = round(max(10 * tau, box) / dt)
    window = round(max(20 * tau, 3.5 * box) / dt)
    starts = lead + np.arange(round(max(box, tau) / dt))
    truths = {}

    cases = np.array(list(itertools.product(starts, QUBIT_MASKS)))
    singles = [Shot(0, (starts[-1] + window) * dt, ((n * dt, mask),)) for n, mask in cases]
    found = {name: [] for name in trackers}
    for r, _, _ in batches(device, singles, shots // len(starts), rng):
        own_starts, masks = np.resize(cases, (len(r), 2)).T
        for name, tracker in trackers.items():
            ready, verdicts, waits = _verdicts(tracker, device, r, own_starts, window)
            found[name].append((masks[ready], verdicts, waits))
    watched = round(200 * tau / dt)
    dark = {name: [] for name in trackers}
    dark_shots = shots // 2
    for r, _, _ in batches(device, [Shot(0, (lead + watched + window) * dt)], dark_shots, rng):
        for name, tracker in trackers.items():
            dark[name].append(_verdicts(tracker, device, r, np.full(len(r), lead), watched)[1:])

    for name in trackers:
        masks, verdicts, waits = np.concatenate(found[name], axis=1)
        dark_verdicts, dark_waits = np.concatenate(dark[name], axis=1)
        exposure = dark_waits.sum() * dt
        for qubit, mask in enumerate(QUBIT_MASKS, 1):
            count = np.count_nonzero(dark_verdicts == mask)
            dark_counts = Truth.sampled(count, math.sqrt(count + 0.5), dark_shots)
            truths[f"{name}: qubit{qubit}"] = {
                "efficiency": share(verdicts[masks == mask] == mask, shots),
                "delay": _median(waits[(masks == mask) & (verdicts == mask)], shots, rng).times(dt),
                "dark_counts": dark_counts.times(1 / exposure),
            }
    for name, dead_time in _dead_times(device, trackers, starts, window, shots, rng).items():
        truths[f"{name}: none"] = {"dead_time": dead_time}
    return truths


def _median(waits, shots, rng):
    """Each wait is spread evenly over a sample's length."""
    if len(waits) < 20:
        return Truth(math.nan, math.nan)
    low, middle, high = np.quantile(waits + rng.uniform(-0.5, 0.5, len(waits)), [0.4, 0.5, 0.6])
    return Truth.sampled(middle, (high - low) / 0.2 * 0.5 / math.sqrt(len(waits)), shots)


def _dead_times(device, trackers, starts, window, shots, rng):
    """From pairs of flips at random gaps, judged against the true last states."""
    dt = device.dt
    longest = max(8 * device.tau, *(tracker.decision_period for tracker in trackers.values()))
    samples = starts[-1] + window + round(longest / dt)
    orders = list(itertools.permutations(QUBIT_MASKS, 2))
    count = 3 * shots
    gaps = np.sort(rng.uniform(0, longest, count))
    firsts = rng.choice(starts, count) * dt
    pairs = [
        Shot(0, samples * dt, ((first, orders[k % 6][0]), (first + gap, orders[k % 6][1])))
        for k, (first, gap) in enumerate(zip(firsts, gaps, strict=True))
    ]
    ((r, states, _),) = batches(device, pairs, 1, rng)
    dead_times = {}
    for name, tracker in trackers.items():
        failed = np.bitwise_count(last_estimates(tracker, r) ^ states[:, -1]) > 1
        # The surplus of failures grows for as long as their chance is above 1/2.
        rough = gaps[np.argmax(np.cumsum(failed - 0.5))]
        is_near = abs(gaps - rough) < longest / 6
        line, covariance = np.polyfit(gaps[is_near] - rough, failed[is_near], 1, cov=True)
        slope, level = line
        dead_times[name] = Truth(math.nan, math.nan)
        if slope < -3 * math.sqrt(covariance[0, 0]):
            error = math.sqrt(covariance[1, 1]) / -slope
            # The experiment takes half of its shots at each gap.
            spread = 0.5 * math.sqrt(2) / -slope
            dead_times[name] = Truth(rough + (0.5 - level) / slope, error, spread)
    return dead_times


def last_estimates(tracker, r):
    """From III, with any boxes laid so that the last ends with the shot."""
    box = max(round(tracker.decision_period / tracker.dt), 1)
    return tracker.track_shots(r[:, r.shape[1] % box :], initial=0)


def comparison_truths(device, trackers, best, duration, shots, rng):
    """Each tracker's share of logical errors against the final readout, and its excess share."""
    both = [Shot(state, duration) for state in (0b000, 0b111)]
    wrong = {name: [] for name in trackers}
    for r, _, readouts in batches(device, both, shots, rng):
        flipped = readouts ^ np.resize(np.uint8([0b000, 0b111]), len(r))
        for name, tracker in trackers.items():
            wrong[name] += (np.bitwise_count(last_estimates(tracker, r) ^ flipped) > 1).tolist()
    truths = {}
    for name, own in wrong.items():
        truths[name] = {"error_rate": share(own, shots)}
        if name != best:
            excess = np.subtract(own, wrong[best], dtype=float)
            error = math.sqrt(np.sum(excess**2) + 0.5) / len(excess)
            truths[name]["more_than_best"] = Truth.sampled(excess.mean(), error, shots)
    return truths


def feedback_truths(lab, controllers, state, durations, shots):
    """The lifetime is that of the exponential which best fits the shares at these durations."""
    truths = {}
    for name, controller in {"none": None, **controllers}.items():
        shares = np.zeros((len(durations), 2))  # as prepared, and in the complement
        pulses = 0
        for (k, duration), first in itertools.product(enumerate(durations), (state, state ^ 0b111)):
            if controller is None:
                chances = _readout_chances(lab.device, first, duration)
            else:
                shot = Shot(first, duration, readout=True)
                played = lab.sequencer.play_feedback(shot, shots, controller, lab.calibration)
                chances = np.bincount(played.readouts, minlength=8) / shots
                pulses += played.pulses.sum()
            shares[k] += chances[[first, first ^ 0b111]] / 2
        contrast = shares @ [1, -1]
        inside = shares.sum(axis=1)
        spreads = np.sqrt((inside - contrast**2 + 1 / shots) / 2)
        (_, rate), covariance = curve_fit(
            lambda time, amplitude, rate: amplitude * np.exp(-rate * time),
            np.divide(durations, durations[-1]),
            contrast,
            (1, 1),
            spreads,
            absolute_sigma=True,
        )
        left = 0 if controller is None else 1 / math.sqrt(shots)
        spread = math.sqrt(covariance[1, 1])
        lifetime = Truth(rate, spread * left, spread).inverse().times(durations[-1])
        spread = math.sqrt(inside[-1] * (1 - inside[-1]) / 2)
        truths[name] = {
            "lifetime": lifetime,
            "over_best_qubit": lifetime.times(1 / max(lab.device.t1)),
            "in_code_space": Truth(inside[-1], spread * left, spread),
        }
        if controller is not None:
            count = Truth.sampled(pulses, math.sqrt(pulses), shots)
            truths[name]["pulse_rate"] = count.times(1 / (2 * shots * sum(durations)))
    published = truths["published"]["lifetime"]
    for name in truths.keys() - {"published"}:
        own = truths[name]["lifetime"]
        relative = np.hypot(
            np.divide(own[1:], own.value), np.divide(published[1:], published.value)
        )
        truths[name]["over_published"] = Truth(1, *relative).times(own.value / published.value)
    return truths


def _readout_chances(device, prepared, duration):
    """The chance of each final readout of qubits that are left alone."""
    at_first = abs(IS_EXCITED[prepared] - np.array(device.preparation_error))
    population = np.array(device.population)
    excited = population + (at_first - population) * np.exp(-duration / np.array(device.t1))
    misread_0, misread_1 = np.transpose(device.readout_error)
    reads_1 = excited * (1 - misread_1) + (1 - excited) * misread_0
    return np.where(IS_EXCITED, reads_1, 1 - reads_1).prod(axis=1)
