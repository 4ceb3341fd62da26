import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import norm

from qcodes_parity import theory
from qcodes_parity.cli import app
from qcodes_parity.theory.formulas import FILTERS
from qcodes_parity.trackers import BayesianTracker
from support.references import transition_matrix


@pytest.mark.parametrize(
    ("name", "mu_tau", "box", "threshold", "drop", "gamma"),
    [
        ("bayesian", 1e-3, None, None, 1.053e-2, 2.356e-5),
        ("boxcar", 1e-3, 13.02, None, 1.953e-2, 1.966e-4),
        ("half-boxcar", 1e-3, 8.854, None, 1.565e-2, 3.647e-5),
        ("double-threshold", 1e-3, 19.28, 0.439, 2.892e-2, 9.760e-5),
        ("boxcar", 1e-4, 73.45, None, 1.102e-2, 8.787e-6),
        ("half-boxcar", 1e-4, 12.88, None, 2.186e-3, 5.107e-7),
        ("double-threshold", 1e-4, 41.85, 0.496, 6.277e-3, 1.574e-6),
    ],
)
def test_reference_values(name, mu_tau, box, threshold, drop, gamma, cli):
    found = cli("theory", "--mu-tau", mu_tau)[1]["trackers"][name]
    keys = ("box_over_tau", "threshold", "initial_drop", "gamma_tau")
    expected = [box or 0, threshold or 0, drop, gamma]
    assert [found[key] or 0 for key in keys] == pytest.approx(expected, rel=1e-3)


@given(exponent=st.floats(-9, -3), factor=st.floats(0.5, 2), name=st.sampled_from(FILTERS[1:]))
def test_no_other_box_lasts_longer(exponent, factor, name):
    best = theory.predict(name, 10**exponent)
    other = theory.predict(name, 10**exponent, box_over_tau=best.box_over_tau * factor)
    # The paper finds the best box from its table's drop, which is a little off the general one.
    assert other.time_to_drop <= 1.02 * (0.1 - best.general_drop) / best.gamma_tau


@pytest.mark.parametrize(
    ("name", "mu_tau", "settings", "simulated"),
    [
        ("boxcar", 1e-3, {"box_over_tau": 4}, 0.0495),
        ("double-threshold", 1e-3, {"box_over_tau": 19.28, "threshold": 0.439}, 2.54e-2),
        ("double-threshold", 1e-4, {"box_over_tau": 41.85, "threshold": 0.496}, 5.39e-3),
        ("half-boxcar", 1e-3, {"box_over_tau": 8.854}, 1.67e-2),
        ("half-boxcar", 1e-4, {"box_over_tau": 12.88}, 2.32e-3),
    ],
)
def test_the_general_drop_against_an_independent_monte_carlo(name, mu_tau, settings, simulated):
    assert theory.predict(name, mu_tau, **settings).initial_drop == pytest.approx(
        simulated, rel=0.04
    )


def test_beyond_the_tables_range_the_drop_is_the_general_one():
    found = theory.predict("boxcar", 1e-2)
    assert (
        found.initial_drop == found.general_drop > 2 * theory.misidentification(found.box_over_tau)
    )


def test_the_ancilla_cases_have_their_cycles_and_take_a_gate_time(cli):
    cases = cli("theory", "--mu-tau", 1e-5)[1]["ancilla"]["cases"]
    assert cases["idealistic"]["cycle_over_tau"] == 4
    assert cases["optimistic"]["cycle_over_tau"] == 4 + cases["optimistic"]["box_over_tau"]
    assert cases["pessimistic"]["cycle_over_tau"] == pytest.approx((5 / 3e-5) ** 0.5, rel=0.05)
    out = cli("theory", "--tau", "100ns", "--mu", 100, "--gate-time", "1.6us")[1]
    slower = out["ancilla_si"]["cases"]
    assert slower["idealistic"]["gamma"] == pytest.approx(3 * 100**2 * 1.6e-6)
    assert slower["pessimistic"]["cycle"] == pytest.approx(2e-7 * (5 / 3e-5) ** 0.5, rel=0.05)
    assert "4tau" in cli("theory", "--mu-tau", 1e-5, "--gate-time", "1us")[1]["error"]


@pytest.mark.parametrize("rate", ["2e4", "20kHz", "20 /ms", "2e4/s", "0.02 MHz"])
def test_a_rate_in_any_unit_is_flips_per_second(rate, capsys):
    app(["theory", "--tau", "50ns", "--mu", rate], standalone_mode=False)
    printed = capsys.readouterr()
    assert "20000 /s" in printed.out
    assert ("warning" in printed.out, "over_tau" in printed.out) == (False, False)
    assert ("no factor of 2 pi" in printed.err) == ("Hz" in rate)


def test_markov_model_and_misidentification():
    mu = (1e3, 2e3, 5e3)
    after = expm(theory.markov_matrix(mu) * 1e-4)
    assert after == pytest.approx(transition_matrix(mu, 1e-4))
    assert theory.untracked_fidelity([0, 1e-4], mu) == pytest.approx([1, after[0, 0]])
    assert theory.misidentification(9, 0.4) == pytest.approx(norm.cdf(0.4, 1, 1 / 3))


def test_response_times_are_those_of_the_filter_without_noise():
    for level, expected in zip(
        ([-1, 1], [-1, -1], [1, -1]), theory.response_times(1e-4), strict=True
    ):
        r = np.array([[1, 1]] * 2000 + [level] * 2000, float)
        events = BayesianTracker(dt=0.01, tau=1, mu=1e-4).update(r)
        assert (events["sample"][-1] - 2000) * 0.01 == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("mu_tau", [1e-6, 1e-5, 1e-4])
def test_simplified_scalings_follow_the_full_formulas(mu_tau):
    full = [theory.predict(name, mu_tau) for name in FILTERS]
    full += [theory.ancilla(case, mu_tau) for case in ("idealistic", "pessimistic", "optimistic")]
    for exact in full:
        assert theory.scaling(exact.name, mu_tau).gamma_tau == pytest.approx(
            exact.gamma_tau, rel=0.15
        )
    assert full[4].gamma_tau < full[0].gamma_tau < full[6].gamma_tau < full[5].gamma_tau
    readout = full[6].box_over_tau
    assert theory.misidentification(readout) == pytest.approx(mu_tau * readout, rel=1e-4)


def test_outside_the_range_it_says_so_and_gives_settings(cli):
    out = cli("theory", "--tau", "600 ns", "--mu", 22_000)[1]
    assert (out["in_range"], out["checks"][0]["passed"]) == (False, False)
    assert 3 < out["trackers"]["half-boxcar"]["box_over_tau"] < 8
    assert 0.2 < out["trackers"]["double-threshold"]["threshold"] < 0.5


@pytest.mark.parametrize("command", ["theory", "montecarlo"])
@pytest.mark.parametrize("rate", ["0", "-1e-3", "nan", "inf", "1e4", "1e-300"])
def test_absurd_rates(cli, command, rate):
    status, out = cli(command, f"--mu-tau={rate}")
    assert status == 1
    assert "mu_tau must" in out["error"]
