"""A seeded slice of the fault sweep over the pulse controllers, and the faults that it once found.

`python benchmarks/faults.py` makes all the trials.
"""

import random

import pytest

from support.controller_faults.sweep import BENCHES, Sweep, open_bench

pytestmark = pytest.mark.slow


def broken_promises(folder, bench_name, choose, work_name=None):
    """`choose` picks from the trials of each work, or of the named one."""
    chance = random.Random(26)
    broken = {}
    with open_bench(bench_name, folder) as bench:
        for work in bench.works():
            if work_name in (None, work.name):
                with Sweep(bench, work._replace(faults_at_a_site=None)) as sweep:
                    trials = choose(sweep.trials(chance), chance)
                    assert trials
                    broken |= {f"{work.name}, {t}": sweep.broken_promises(t) for t in trials}
    return {trial: promises for trial, promises in broken.items() if promises}


@pytest.mark.exhaustive
@pytest.mark.parametrize("bench", BENCHES)
def test_faults_drawn_at_random_break_no_promise(tmp_path, bench):
    assert broken_promises(tmp_path, bench, lambda trials, chance: chance.sample(trials, 3)) == {}


# For a bench and a work, some faults, each with words from the description of its site.
KNOWN_HAZARDS = {
    ("qblox", "connecting"): [("late", "FREQuency:LO#?")],  # is taken for the number of errors
    ("qblox", "retuning"): [
        ("ignored", "from put < run"),  # sync_en stays set
        ("refused", "START"),  # the reason is in the queue of errors
        ("late", "from _fetch"),  # the socket does not name the cluster
    ],
    ("qblox", "the clean-up"): [("late", "from read < put"), ("error", "from put")],
    ("shfqc", "retuning"): [
        ("late", "get_raw"),  # LabOne Q would wait for ever
        ("error", "set_with_expression"),  # and also if it fails as it ends an experiment
        ("ignored", "oscs/#/freq"),
    ],
    ("shfqc", "the clean-up"): [("ignored", "sgchannels/#/output/on")],
    ("awg5014", "shots"): [
        ("interrupt", "SREStore"),  # the DC outputs stay off
        ("late", "from _require_taken"),
        ("error", "MMEMory:DATA"),
    ],
    ("awg5014", "the clean-up"): [("ignored", "STOP"), ("error", "STOP")],
}


@pytest.mark.parametrize(("bench", "work"), KNOWN_HAZARDS)
def test_known_hazards_break_no_promise(tmp_path, bench, work):
    def choose(trials, _):
        return [
            next(trial for trial in trials if trial.kind == kind and words in trial.place)
            for kind, words in KNOWN_HAZARDS[bench, work]
        ]

    assert broken_promises(tmp_path, bench, choose, work) == {}


@pytest.mark.exhaustive  # since LabOne Q waits some seconds for the generator
def test_a_generator_that_does_not_start_is_an_error_and_not_a_missing_pulse(tmp_path):
    def choose(trials, _):
        return [trial for trial in trials if trial.place == "sgchannels/#/awg/enable"]

    assert broken_promises(tmp_path, "shfqc", choose, "retuning") == {}
