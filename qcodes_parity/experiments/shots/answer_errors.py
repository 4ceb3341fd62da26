"""The errors of a final readout through the parity resonators: measuring them, and taking them out.

Wanted is the *confusion* M: the chance of each answer to each question, for each state that the
qubits may have as a shot ends. It holds the noise, the decay during the slow readout, and the
mapping pulses that fail among the photons of an odd state. No form is assumed for any of these.

A state has its photons only after the resonators have rung up, and by then it has partly decayed.
So each state is prepared from a heralded 000, and asked after a short and after a long wait t:

    A(t) = M exp(G t) U

G holds the qubits' rates, and U the errors of the preparation. The two waits give
exp(G (long - short)), which leads back to A(0) = M U. U comes from the herald's misses, and from
shots that go to 111 and back, which meet the pulses' errors twice.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_parity._figures.panels import Curve, Panel, Style
from qcodes_parity._model.questions import true_answer
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.encoding import CHANNELS, PARITIES, QUBIT_FLIPS, Encoding
from qcodes_parity.errors import FitError
from qcodes_parity.experiments.shots.asker import QUESTIONS, TUNING_STATES, Asker, separation_in
from qcodes_parity.experiments.shots.curve_fits import ONE_FAILURE, Points
from qcodes_parity.experiments.shots.readout_error import DOUBT_OF_THE_MISSED, Herald
from qcodes_parity.results import Quantity
from qcodes_parity.trackers.events import Masks

# The answers: yes, no from pair 23, no from pair 12, and no from both.
_ANSWERS = np.array([0b000, 0b001, 0b100, 0b101])
# Each question with each answer, as `with_questions` keeps them. These are the rows of a confusion.
_READOUTS = np.add.outer(8 * np.array(QUESTIONS), _ANSWERS).ravel()
_ALL_READOUTS = 64

# The short wait, in units of 1 / (pi kappa). By then a resonator holds 90 % of its photons, and
# 99 % when the question is asked.
_RING_UPS = 3
# In seconds. Without ringing, the wait need only keep two pi pulses apart.
_SHORTEST_WAIT = 200e-9
# The long wait is up to this many short ones longer. The noise of A(0) falls as that grows, until
# the qubits decay too far: so it is also at most this share of 1 / (the fastest rate of decay).
_MOST_FURTHER_WAITS = 4
_MOST_FURTHER_DECAY = 0.3
# While its photons build up, an odd state may decay more slowly than later on. The short wait is
# allowed this relative error for that. It is what a decay that is a quarter faster would cause.
_DOUBT_OF_THE_WAIT = 0.1

# The errors are propagated by drawing the counts anew so many times, which gives them to 9 %.
_REDRAWINGS = 64
# With fewer heralded shots for a state and a question, the confusion would be mostly noise.
_LEAST_HERALDED = 50
# The correction magnifies noise by one over the least singular value of the confusion, taken
# relative to a perfect readout's. The limit matches that for a readout of each qubit.
_MOST_MAGNIFIED = 1 / 0.4**2
# The chance that is assumed for a tracker's estimate to be right. Any value gives unbiased shares,
# and one near the truth gives the least noise.
_TRUST_IN_AN_ESTIMATE = 0.85
# No answer is assumed to be rarer than this, since its measured chance may be 0 or below.
_RAREST_ANSWER = 1e-3
_HISTOGRAM_BINS = 40

_IS_EXCITED = (np.arange(8) & np.array(QUBIT_FLIPS)[:, None]) > 0  # as (qubits, states)
_HAS_PHOTONS = (np.array(PARITIES) < 0).any(axis=1)


class AnswerTests:
    """The shots that measure the confusion.

    Attributes:
        lists: Each state after the short wait; each after the long wait; and to 111 and back.
    """

    def __init__(self, calibration: Calibration, ring_up_time: float) -> None:
        dt = calibration.dt
        self._herald = Herald(calibration)
        short = math.ceil(max(_RING_UPS * ring_up_time, _SHORTEST_WAIT) / dt)
        fastest = max(*(calibration.rate_down or calibration.mu), 1e-300)
        further = np.clip(_MOST_FURTHER_DECAY / (fastest * dt), short, _MOST_FURTHER_WAITS * short)
        long = short + round(further)
        self._short_over_further = short / (long - short)

        # A pulse that shows early in the record must still come after the herald's window.
        lead = math.ceil(max(calibration.latency, 0) / dt)
        first = self._herald.samples + lead
        up = np.array(calibration.rate_up or calibration.mu)
        # The herald counts the sample after its window too.
        self._missed = self._herald.missed_flips()[:, 0] + up * (lead - 1) * dt

        def flipped(state: Encoding, wait: int) -> Shot:
            return Shot(Encoding.III, (first + wait) * dt, ((first * dt, state),), readout=True)

        twice = ((first * dt, Encoding.XXX), ((first + short) * dt, Encoding.XXX))
        self.lists = (
            [flipped(state, short) for state in Encoding],
            [flipped(state, long) for state in Encoding],
            [Shot(Encoding.III, (first + 2 * short) * dt, twice, readout=True)],
        )

    def count(self, index: int, r: Floats, readouts: Masks) -> NDArray[np.int64]:
        """The heralded shots of a batch of `lists[index]`, as `(all lists' shots, _READOUTS)`."""
        sizes = [len(shots) for shots in self.lists]
        rows = sum(sizes[:index]) + np.arange(len(r)) % sizes[index]
        passes = self._herald.passes(r)
        counts = np.zeros((sum(sizes), _ALL_READOUTS), np.int64)
        np.add.at(counts, (rows[passes], readouts[passes]), 1)
        return counts[:, _READOUTS]

    def errors(self, counts: NDArray[np.int64]) -> "AnswerErrors":
        """The confusion with its errors, from the sum of what `count` gave.

        Raises:
            FitError: If too few shots were heralded, or the answers hardly tell the states apart.
        """
        by_question = counts.reshape(len(counts), len(QUESTIONS), -1)
        totals = by_question.sum(axis=2, keepdims=True)
        if totals.min() < _LEAST_HERALDED:
            raise FitError(
                "the final readout's errors cannot be measured, since hardly any shot in 000 read "
                "even; check the calibration"
            )
        shares = by_question / totals
        _require_distinct(_as_columns(shares)[:, :8])
        confusion = self._confusion(shares, self._missed, 1.0)

        # An answer that was never seen is not impossible, so each gets a quarter of a shot more.
        eased = (by_question + 1 / len(_ANSWERS)) / (totals + 1)
        rng = np.random.default_rng(counts.ravel())  # the same counts give the same errors
        redrawn = [
            self._confusion(
                shares + rng.multinomial(totals[..., 0], eased) / totals - eased,
                self._missed * rng.normal(1, DOUBT_OF_THE_MISSED, 3),
                rng.normal(1, _DOUBT_OF_THE_WAIT),
            )
            for _ in range(_REDRAWINGS)
        ]
        return AnswerErrors(confusion, (redrawn - confusion) / math.sqrt(_REDRAWINGS))

    def _confusion(self, shares: Floats, missed: Floats, odd_wait: float) -> Floats:
        """M from the answers' shares. `odd_wait` is a factor on the odd states' short wait."""
        after_short, after_long, there_and_back = np.split(_as_columns(shares), [8, 16], axis=1)
        as_prepared = _inverse(after_short, np.full(8, 1 / 8))
        factors, modes = np.linalg.eig(as_prepared @ after_long + 0j)

        def evolution(short_waits: float) -> Floats:
            powers = factors ** (short_waits * self._short_over_further)
            return ((modes * powers) @ np.linalg.inv(modes)).real

        at_once = after_short @ np.where(_HAS_PHOTONS, evolution(-odd_wait), evolution(-1))

        # A qubit comes back to 0 if it does not decay, and both pulses work or both fail.
        stayed = _IS_EXCITED @ evolution(1)[:, Encoding.XXX]
        came_back = 1 - _IS_EXCITED @ as_prepared @ there_and_back[:, 0]
        failures = (1 - came_back / stayed) / 2
        preparations = [
            np.array([[1, failure], [0, 1 - failure]]) @ [[1 - miss, miss], [miss, 1 - miss]]
            for failure, miss in zip(failures, missed, strict=True)
        ]
        return at_once @ np.linalg.inv(reduce(np.kron, preparations))


class AnswerErrors(NamedTuple):
    """The confusion as `(questions and answers, true states)`, with its errors.

    Attributes:
        confusion: Each column adds up to 1, since each question is put to a quarter of the shots.
        shifts: Independent changes of `confusion`, whose squares add up to its variance.
    """

    confusion: Floats
    shifts: Floats

    @property
    def shots_for_one(self) -> int:
        """How many shots it takes to say about as much as one that is read out qubit by qubit."""
        return len(QUESTIONS)

    def corrections(self) -> Floats:
        """How much a shot counts towards each true state, as `(estimate, true state, readout)`."""
        doubt = (1 - _TRUST_IN_AN_ESTIMATE) / 7
        return self._corrections(np.where(np.eye(8), _TRUST_IN_AN_ESTIMATE, doubt))

    def correction(self) -> Floats:
        """As `(true state, readout)`, for shots that have no estimate."""
        return self._corrections(np.full((1, 8), 1 / 8))[0]

    def varied(self) -> list[Self]:
        return [self._replace(confusion=self.confusion + shift) for shift in self.shifts]

    def mean_scores(
        self,
        scores: Floats,
        labels: Masks,
        readouts: Masks,
        groups: Sequence[ArrayLike],
        times: Floats,
        *,
        of_estimates: bool = False,
    ) -> Points:
        """The mean in each group of a score that is given as `(label, true state)`.

        The `labels` are the prepared states, or with `of_estimates` a tracker's estimates.
        """
        counts = counts_by_group(labels, readouts, groups, _ALL_READOUTS)
        shots = counts.sum(axis=(1, 2))

        def worth(assumed: AnswerErrors) -> Floats:
            """What a shot adds to the score, as `(label, readout)`."""
            if of_estimates:
                return np.einsum("ls,lsr->lr", scores, assumed.corrections())
            return scores @ assumed.correction()

        def means(assumed: AnswerErrors) -> Floats:
            return np.einsum("glr,lr->g", counts, worth(assumed)) / shots

        # Each state is prepared and asked about a fixed number of times, which adds no scatter.
        by_question = counts.reshape(len(counts), 8, 8, 8)
        values = worth(self).reshape(8, 8, 8)
        free_axes = (1, 3) if of_estimates else (3,)
        sizes, sums, squares = (
            (by_question * values**power).sum(axis=free_axes, keepdims=True) for power in (0, 1, 2)
        )
        scatter = (squares - sums**2 / sizes.clip(min=1)).sum(axis=(1, 2, 3))
        errors = np.sqrt(scatter + ONE_FAILURE * self.shots_for_one**2) / shots
        found = means(self)
        shifts = np.array([means(varied) - found for varied in self.varied()])
        return Points(times, found, errors, np.full(len(shots), math.inf), shifts)

    def values(self) -> dict[str, Quantity]:
        """For each qubit, the chance of a wrong reply about it, as a mean over its two values.

        The other qubits are as asked. Qubit 2 seems to differ if both pairs say no.
        """
        chances = _wrong_replies(self.confusion)
        shifts = [_wrong_replies(varied.confusion) - chances for varied in self.varied()]
        errors = np.linalg.norm(shifts, axis=0)
        return {f"readout_error{k + 1}": Quantity(chances[k], errors[k]) for k in range(3)}

    def _corrections(self, priors: Floats) -> Floats:
        corrections = np.zeros((len(priors), 8, _ALL_READOUTS))
        corrections[..., _READOUTS] = _inverse(self.confusion, priors)
        return corrections


def counts_by_group(
    labels: Masks, readouts: Masks, groups: Sequence[ArrayLike], kinds: int
) -> NDArray[np.int64]:
    """How many shots have each `(group, label, readout)`, where readouts are of so many `kinds`."""
    cells = labels.astype(np.intp) * kinds + readouts
    counts = [np.bincount(cells[np.asarray(group)], minlength=8 * kinds) for group in groups]
    return np.reshape(counts, (len(groups), 8, kinds))


def tone_report(asker: Asker) -> tuple[dict[str, Quantity], Panel]:
    """Where the tones lie, and how well they part 00 from the other states."""
    signals = asker.signals
    values = {}
    curves = []
    for k, channel in enumerate(CHANNELS):
        values[f"readout_frequency{channel}"] = Quantity(asker.tones[k].frequency, unit="Hz")
        separation = separation_in(signals[..., k])
        # The error of a median is 1.25 times that of a mean, and that of the noise 1.17 / sqrt(n).
        error = math.hypot(1.25 * math.sqrt(2), 1.17 * separation) / math.sqrt(len(signals))
        values[f"readout_separation{channel}"] = Quantity(separation, error)
        edges = np.histogram_bin_edges(signals[..., k], _HISTOGRAM_BINS)
        for colour, state in enumerate(TUNING_STATES):
            shares = np.histogram(signals[:, colour, k], edges, density=True)[0]
            label = f"{state:03b} on {channel}"
            style: Style = "dashed" if k else "line"
            curves.append(Curve(label, (edges[1:] + edges[:-1]) / 2, shares, style, colour=colour))
    axis = "signal from the threshold, over its noise"
    return values, Panel("Final readout on the 00 lines", axis, "density of shots", curves)


def _as_columns(shares: Floats) -> Floats:
    """`(preparations, questions, answers)` shares, as columns like those of a confusion."""
    return shares.reshape(len(shares), -1).T / len(QUESTIONS)


def _inverse(confusion: Floats, priors: Floats) -> Floats:
    """The left inverse of `confusion` that has the least noise, for each of `(..., 8)` priors.

    Sixteen kinds of answer leave many inverses, all of them unbiased. This is the one of weighted
    least squares, if the true states have the shares of the prior.
    """
    variances = np.maximum(priors @ confusion.T, _RAREST_ANSWER / len(QUESTIONS))
    weighted = confusion.T / variances[..., None, :]
    return np.asarray(np.linalg.solve(weighted @ confusion, weighted), float)


def _require_distinct(confusion: Floats) -> None:
    """Raise `FitError` unless the states give answers that are well apart."""
    true_answers = [[true_answer(state, asked) for state in Encoding] for asked in QUESTIONS]
    perfect = (np.array(true_answers)[:, None] == _ANSWERS[:, None]) / len(QUESTIONS)
    least, least_if_perfect = (
        np.linalg.svd(each.reshape(-1, 8), compute_uv=False)[-1] for each in (confusion, perfect)
    )
    if least * _MOST_MAGNIFIED < least_if_perfect:
        raise FitError(
            "the answers of the final readout hardly tell the eight states apart. Check the pi "
            "pulses; if they fail among the photons, shorten them or lower the pumps' power"
        )


def _wrong_replies(confusion: Floats) -> Floats:
    chances = len(QUESTIONS) * confusion.reshape(len(QUESTIONS), len(_ANSWERS), 8)
    seems_to_differ = np.array([_ANSWERS & 0b100 > 0, _ANSWERS == 0b101, _ANSWERS & 0b001 > 0])
    wrong = np.zeros(3)
    for of_question, asked in zip(chances, QUESTIONS, strict=True):
        for k, mask in enumerate(QUBIT_FLIPS):
            if_as_asked, if_flipped = seems_to_differ[k] @ of_question[:, [asked, asked ^ mask]]
            wrong[k] += (if_as_asked + 1 - if_flipped) / (2 * len(QUESTIONS))
    return wrong
