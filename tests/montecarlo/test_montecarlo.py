import itertools
import os
import threading

import numpy as np
import pytest
from distributed import Client, LocalCluster

from qcodes_parity.errors import FileFormatError
from qcodes_parity.montecarlo import ideal, paper_figures, plan, simulate, tune
from qcodes_parity.montecarlo.study import estimate_cells
from qcodes_parity.plots import save_figure
from qcodes_parity.sim_backend import DeviceModel
from qcodes_parity.theory import predict, untracked_fidelity


def numbers(study):
    return {n: (estimate_cells(e), e.fidelity.tolist()) for n, e in study.estimates.items()}


def assert_agree(a, b):
    assert abs(a.gamma_tau - b.gamma_tau) < 4 * np.hypot(a.gamma_tau_error, b.gamma_tau_error)
    drop_error = np.hypot(a.initial_drop_error, b.initial_drop_error)
    assert abs(a.initial_drop - b.initial_drop) < 4 * drop_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mu_tau", "drop", "gamma"),
    [
        ("bayesian", 1e-3, 1.02e-2, 2.8e-5),
        ("boxcar", 1e-3, 1.98e-2, 1.97e-4),
        ("half-boxcar", 1e-3, 1.67e-2, 5.2e-5),
        ("double-threshold", 1e-3, 2.54e-2, 8.6e-5),
        ("boxcar", 1e-4, 1.09e-2, 9.0e-6),
        ("half-boxcar", 1e-4, 2.32e-3, 7.7e-7),
        ("double-threshold", 1e-4, 5.39e-3, 1.44e-6),
    ],
)
def test_against_an_independent_monte_carlo(name, mu_tau, drop, gamma):
    found = simulate(mu_tau, name, precision=0.025).estimates[name]
    assert found.converged
    assert (found.initial_drop, found.gamma_tau) == pytest.approx((drop, gamma), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("mu_tau", [pytest.param(1e-3, marks=pytest.mark.exhaustive), 5e-3])
def test_rare_events_agree_with_brute_force(mu_tau):
    brute, rare = (simulate(mu_tau, method=m, precision=0.04, seed=1) for m in ("brute", "rare"))
    for name in brute.estimates:
        assert_agree(brute.estimates[name], rare.estimates[name])


@pytest.mark.kernels
@pytest.mark.parametrize("bumps", [(), ((2, 1.0), (2, 0.5))])
def test_weights_restore_the_closed_forms(bumps, rng):
    mu_tau, dt = 1e-3 if bumps else 1e-2, 8.0
    drawn = ideal.draw(rng, 200_000, 8, dt, mu_tau, bumps)
    quiet = (drawn.truth == 0).all(axis=1)
    tail = 3.167e-5  # of a Gaussian beyond 4 sigma, which a box of 16 tau is from misreading
    for values, expected in (
        (np.ones(len(quiet)), 1),
        (drawn.truth[:, -1] == 0, untracked_fidelity(8 * dt, mu_tau)),
        (drawn.r[:, 0, 0], (1 - np.exp(-4 * mu_tau * dt)) / (4 * mu_tau * dt)),
        *[(quiet & (drawn.r[:, 2:4, 1].mean(axis=1) < 0), tail * np.exp(-24 * mu_tau * dt))]
        * bool(bumps),
    ):
        weighted = drawn.weights * values
        assert abs(weighted.mean() - expected) <= 4 * weighted.std() / np.sqrt(len(weighted))
    assert drawn.weights.max() <= ideal.MAX_WEIGHT


@pytest.mark.slow
def test_error_bars_match_the_scatter_between_seeds():
    found = [
        simulate(1e-3, "boxcar", max_shots=3000, seed=s).estimates["boxcar"] for s in range(60)
    ]
    for figure in ("gamma_tau", "initial_drop"):
        scatter = np.std([getattr(e, figure) for e in found], ddof=1)
        quoted = np.mean([getattr(e, f"{figure}_error") for e in found])
        assert scatter / quoted == pytest.approx(1, abs=4 / np.sqrt(2 * 60))


def test_no_failure_gives_a_bound(cli):
    arguments = ("--mu-tau", 1e-6, "--method", "brute", "--max-shots", 50, "--tracker", "bayesian")
    out = cli("montecarlo", *arguments)[1]
    found = out["trackers"]["bayesian"]
    assert (found["gamma_tau"], found["failures"], out["checks"][0]["passed"]) == (None, 0, False)
    assert found["gamma_tau_bound"] > predict("bayesian", 1e-6).gamma_tau


@pytest.mark.slow
def test_an_interrupted_study_resumes_to_the_same_numbers(tmp_path, monkeypatch):
    options = {"trackers": ["boxcar", "half-boxcar"], "precision": 0.02, "seed": 3}
    path, run, calls = tmp_path / "study.json", plan.Plan.run, []

    def counted(self, task, fail_at=None):
        calls.append((self.tracker.name, task))
        if calls[-1] == fail_at:
            raise KeyboardInterrupt
        return run(self, task)

    expected = numbers(simulate(1e-3, **options, workers=3))
    monkeypatch.setattr(plan.Plan, "run", lambda *a: counted(*a, fail_at=("half-boxcar", 5)))
    with pytest.raises(KeyboardInterrupt):
        simulate(1e-3, **options, checkpoint=path)
    calls.clear()
    monkeypatch.setattr(plan.Plan, "run", counted)
    assert numbers(simulate(1e-3, **options, checkpoint=path, workers=1)) == expected
    assert calls[0] == ("half-boxcar", 5)

    path.write_text("my notes", encoding="utf-8")
    with pytest.raises(FileFormatError, match="not a qcodes-parity study"):
        simulate(1e-3, checkpoint=path)
    assert path.read_text(encoding="utf-8") == "my notes"


# A killed worker's sockets are closed by the garbage collector.
@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning"
)
@pytest.mark.exhaustive
def test_a_cluster_with_a_killed_worker_gives_the_same_numbers(monkeypatch, cli, tmp_path):
    import psutil

    from qcodes_parity.montecarlo.checkpoint import Checkpoint

    options = {"trackers": "half-boxcar", "precision": 0.015, "seed": 2}
    expected = numbers(simulate(1e-3, **options))
    for name in ("a.h5", "b.h5"):
        cli("track", "sim", "--duration", "1ms", "-o", tmp_path / name)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), threading.Event()
        record, tasks = Checkpoint.record, itertools.count()

        def kill_on_the_way(*arguments):
            if next(tasks) == 4:
                psutil.Process(victim).kill()
                killed.set()
            record(*arguments)

        monkeypatch.setattr(Checkpoint, "record", kill_on_the_way)
        assert numbers(simulate(1e-3, **options, scheduler=cluster.scheduler_address)) == expected
        assert killed.is_set()
        files = (tmp_path / "a.h5", tmp_path / "b.h5")
        remote = cli("replay", *files, "--scheduler", cluster.scheduler_address)
    assert remote == cli("replay", *files)
    assert remote[0] == 0


@pytest.mark.slow
def test_the_ideal_device_is_the_papers_model():
    device = simulate(DeviceModel("ideal"), "boxcar", precision=0.05).estimates["boxcar"]
    assert_agree(device, simulate(1e-3, "boxcar").estimates["boxcar"])
    with pytest.raises(ValueError, match="needs brute"):
        simulate(DeviceModel("ideal"), method="rare")


@pytest.mark.exhaustive
def test_tuning_beats_the_formula_where_that_is_off():
    tuned = tune(1e-4, "half-boxcar", precision=0.03).estimates["half-boxcar"]
    formula = simulate(1e-4, "half-boxcar", precision=0.03).estimates["half-boxcar"]
    assert tuned.box_over_tau > formula.box_over_tau
    assert tuned.gamma_tau < formula.gamma_tau
    with pytest.raises(ValueError, match="no box"):
        tune(1e-3, "bayesian")


@pytest.mark.slow
def test_settings_for_real_transmons_are_near_the_best(cli):
    options = ("montecarlo", "--mu-tau", 1e-2, "--tracker", "double-threshold", "--precision", 0.02)
    found = [cli(*options, *more)[1]["trackers"]["double-threshold"] for more in ([], ["--tune"])]
    default, tuned = (f["initial_drop"] + f["gamma_tau"] / 1e-2 for f in found)
    assert default == pytest.approx(tuned, rel=0.1)


@pytest.mark.slow
def test_the_figures_are_drawn(tmp_path):
    figures = paper_figures(max_shots=2000)
    assert len(figures.pop("table").table) == 16
    for name, figure in figures.items():
        save_figure(tmp_path / f"{name}.png", figure)
    labels = {curve.label for curve in figures["errors"].panels[1].curves}
    assert {"one qubit", "ancilla, pessimistic", "half-boxcar"} <= labels


@pytest.mark.parametrize("seed", range(14))
def test_a_saturated_study_gives_no_bound_below_the_truth(seed):
    """Its rate is about 4e-3 / tau, so little of the logical state is left after 240 tau."""
    study = simulate(1e-2, {"boxcar": {"box_over_tau": 30}}, max_shots=100, seed=seed, workers=1)
    found = study.estimates["boxcar"]
    assert found.gamma_tau_bound is None or found.gamma_tau_bound > 4e-3
    assert found.resolved == ("resolved" not in [check.name for check in study.summary().checks])
    assert not found.resolved or found.gamma_tau_bound or found.gamma_tau < 2e-2
