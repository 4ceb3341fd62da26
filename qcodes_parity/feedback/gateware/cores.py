"""The filters. Each takes one step's sums, at least four clocks after the last, and decides.

They mirror trackers/fixed_arithmetic.py. Staged values settle by themselves from the state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from amaranth import Array, Cat, Const, Module, Mux, Signal, signed

from qcodes_parity.trackers.fixed_arithmetic import (
    MOST_EVIDENCE,
    SOFT_REACH,
    SOFTENING,
    UNLIKELY,
)

Value = Any
# No score can trail the best by more than 9,400, so scores may wrap round in this many bits.
_SCORE = 15
_BOX_SUM = signed(32)


@dataclass(frozen=True)
class Step:
    """`sums` hold until the next step; `valid` is high for their first clock."""

    valid: Value
    sums: tuple[Value, Value]


@dataclass(frozen=True)
class Verdict:
    valid: Value
    estimate: Value
    is_sure: Value


def staged(m: Module, value: Value, shape: Any = None, name: str = "stage") -> Value:
    """`value`, a clock later."""
    register = Signal(shape or value.shape(), name=name, reset_less=True)
    m.d.sync += register.eq(value)
    return register


def later(m: Module, flag: Value, clocks: int) -> Value:
    for _ in range(clocks):
        flag, before = Signal(name="valid"), flag
        m.d.sync += flag.eq(before)
    return flag


def clipped(value: Value, most: int) -> Value:
    return Mux(value > most, most, Mux(value < -most, -most, value))


def odd_parities(encoding: Value) -> tuple[Value, Value]:
    return encoding[2] ^ encoding[1], encoding[1] ^ encoding[0]


def box_core(m: Module, step: Step, own: Mapping[str, Value], recheck: bool) -> Verdict:
    filled = Signal(14)
    estimate = Signal(3)
    last = Signal(3)
    ends_half, ends_box = (staged(m, filled + 1 == own[key]) for key in ("half", "box"))
    closing = later(m, step.valid & ends_box, 1)
    halving = later(m, step.valid & ends_half, 1)
    with m.If(step.valid):
        m.d.sync += filled.eq(Mux(ends_box, 0, filled + 1))
    tests = []
    for total in step.sums:
        running, first, previous, border = (Signal(_BOX_SUM) for _ in range(4))
        whole = Signal(_BOX_SUM, reset_less=True)
        with m.If(step.valid):
            m.d.sync += running.eq(running + total)
        with m.If(halving):
            m.d.sync += [first.eq(running), border.eq(previous + running), running.eq(0)]
        with m.If(closing):
            m.d.sync += [whole.eq(first + running), previous.eq(running), running.eq(0)]
        # Each test for an even and for an odd estimate, so that only a choice is left for last.
        mirrored = staged(m, -own["limit"])
        pairs = [
            (whole < own["limit"], whole > mirrored),
            (whole < 0, whole > 0),
            (border < 0, border > 0),
        ]
        tests.append([[staged(m, test) for test in pair] for pair in pairs])

    def holds(test: int, channel: int, encoding: Value) -> Value:
        even, odd = tests[channel][test]
        return Mux(odd_parities(encoding)[channel], odd, even)

    outer = Mux(holds(1, 0, estimate), 0b100, Mux(holds(1, 1, estimate), 0b001, 0))
    flip = Mux(holds(0, 0, estimate) & holds(0, 1, estimate), 0b010, outer)
    with m.If(later(m, closing, 2)):
        m.d.sync += [estimate.eq(estimate ^ flip), last.eq(flip)]
        if recheck:
            before = estimate ^ last
            with m.If((flip ^ last == 0b101) & holds(2, 0, before) & holds(2, 1, before)):
                m.d.sync += [estimate.eq(before ^ 0b010), last.eq(0)]
    return Verdict(later(m, step.valid, 4), estimate, Const(1))


def exponential_core(m: Module, step: Step, own: Mapping[str, Value], stride: Value) -> Verdict:
    estimate = Signal(3)
    is_fresh = Signal(init=1)
    tests = []
    updating = later(m, step.valid, 2)
    mirrored = {key: staged(m, -own[key]) for key in ("low", "high", "middle")}
    for total in step.sums:
        fine = Signal(signed(25), reset_less=True)
        filtered = fine[8:].as_signed()
        change = staged(m, staged(m, total - filtered, signed(18)) * own["share"])
        with m.If(updating):
            m.d.sync += fine.eq(fine + (change >> 8))
        with m.Elif(is_fresh):
            m.d.sync += fine.eq(stride << 16)
        pairs = [
            (filtered < own["low"], filtered > mirrored["low"]),
            (filtered > own["high"], filtered < mirrored["high"]),
            (filtered < own["middle"], filtered > mirrored["middle"]),
        ]
        tests.append([[staged(m, test) for test in pair] for pair in pairs])
    with m.If(updating):
        m.d.sync += is_fresh.eq(0)
    odd = odd_parities(estimate)
    (low12, high12, middle12), (low23, high23, middle23) = (
        [Mux(odd[k], if_odd, if_even) for if_even, if_odd in tests[k]] for k in (0, 1)
    )
    flip = Mux(
        middle12 & middle23, 0b010, Mux(low12 & high23, 0b100, Mux(low23 & high12, 0b001, 0))
    )
    deciding = later(m, updating, 2)
    with m.If(deciding):
        m.d.sync += estimate.eq(estimate ^ flip)
    return Verdict(later(m, deciding, 1), estimate, Const(1))


def bayesian_core(m: Module, step: Step, own: Mapping[str, Value]) -> Verdict:
    evidence = [
        staged(m, clipped(staged(m, total * staged(m, -gain)) >> 16, MOST_EVIDENCE), signed(11))
        for total, gain in zip(step.sums, (own["gain12"], own["gain23"]), strict=True)
    ]
    scores = [
        Signal(_SCORE, init=-UNLIKELY % 2**_SCORE if s else 0, name="score") for s in range(8)
    ]
    # One step of the recurrence takes four clocks; the evidence is needed only by the third.
    beats = [staged(m, ~_less(scores[s], scores[s ^ 7])) for s in range(4)]
    table = Array(Const(int(entry), 6) for entry in SOFTENING)
    updating = later(m, step.valid, 4)
    for s, score in enumerate(scores):
        costs = {4: own["cost1"], 2: own["cost2"], 1: own["cost3"]}
        a, b, c = (staged(m, scores[s ^ mask] - cost, _SCORE) for mask, cost in costs.items())
        largest = Mux(_less(a, b), Mux(_less(b, c), c, b), Mux(_less(a, c), c, a))
        arriving = staged(m, largest)
        trails = ~beats[s] if s < 4 else beats[s ^ 7]
        odd = [
            e
            for e, bit in zip(evidence, ((s >> 2 ^ s >> 1) & 1, (s >> 1 ^ s) & 1), strict=True)
            if bit
        ]
        added = staged(m, sum(odd, start=Const(0)) - trails, signed(13))
        lead = staged(m, score - arriving, signed(_SCORE))
        staying, moving = (staged(m, start + added, _SCORE) for start in (score, arriving))
        is_near = (lead >= -SOFT_REACH) & (lead < SOFT_REACH)
        softening = Mux(is_near, table[Cat(lead[3:9], ~lead[9])], 0)
        with m.If(updating):
            m.d.sync += score.eq(Mux(lead < 0, moving, staying) + softening)
    estimate, is_sure = _likeliest(m, scores, own["margin"])
    return Verdict(later(m, updating, 5), estimate, is_sure)


def _less(first: Value, second: Value) -> Value:
    """For scores that wrap round."""
    return (first - second)[_SCORE - 1]


def _likeliest(m: Module, scores: list[Value], margin: Value) -> tuple[Value, Value]:
    """Four clocks later: the best score, and whether other parities trail by `margin`."""
    turned = [_less(scores[s], scores[s ^ 7]) for s in range(4)]
    tops = [staged(m, Mux(turned[s], scores[s ^ 7], scores[s])) for s in range(4)]
    members = [staged(m, staged(m, staged(m, Mux(turned[s], s ^ 7, s), 3))) for s in range(4)]
    others = [[j for j in range(4) if j != i] for i in range(4)]
    leads = {
        (i, j): staged(m, tops[i] - tops[j], signed(_SCORE)) for i in range(4) for j in others[i]
    }
    wins = []
    are_sure = []
    for i in range(4):
        ahead = [leads[i, j] >= 0 if i < j else leads[j, i] < 0 for j in others[i]]
        wins.append(staged(m, Cat(ahead).all()))
        are_sure.append(staged(m, Cat(leads[i, j] >= margin for j in others[i]).all()))
    chosen = [Mux(win, member, 0) for win, member in zip(wins, members, strict=True)]
    best = chosen[0] | chosen[1] | chosen[2] | chosen[3]
    return staged(m, best, 3), staged(m, Cat(are_sure).any())
