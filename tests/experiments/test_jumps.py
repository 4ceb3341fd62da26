"""One signal's jumps, against generators that share no code with the product."""

import csv

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, lfilter, sosfilt
from scipy.stats import chi2, norm

from qcodes_parity.errors import ClippingError, FileFormatError, FitError
from qcodes_parity.experiments import jumps
from qcodes_parity.experiments.offline import one_signal
from qcodes_parity.storage import load_results, save_results
from support import TESTS
from support.telegraph import Recipe, random_jump_times, random_recipe, record

pytestmark = pytest.mark.kernels
PLAIN = Recipe(samples=40_000, tau=0.5, rate_up=2e-3, rate_down=8e-3)


def chain(rng, shots, length, up, down):
    """States that go up and down with these chances at each step, from their steady state."""
    states = np.empty((shots, length), int)
    states[:, 0] = rng.random(shots) < up / (up + down)
    for t in range(1, length):
        leaves = rng.random(shots) < np.where(states[:, t - 1], down, up)
        states[:, t] = states[:, t - 1] ^ leaves
    return states


def rates_of_chances(up, down):
    return np.array([up, down]) * -np.log(1 - up - down) / (up + down)


def deviations(found, tau, rate_up, rate_down):
    """How many of its own standard errors each figure is from the truth."""
    misses = np.subtract([found.tau, found.rate_up, found.rate_down], [tau, rate_up, rate_down])
    return abs(misses) / [found.tau_error, found.rate_up_error, found.rate_down_error]


def warnings_of(found):
    return {check.name: check.detail for check in found.summary().checks if not check.passed}


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(100_000, 4, 3e-4, 8e-4, "butterworth", 6, filter_width=10),
        Recipe(50_000, 0.25, 4e-3, 6e-3, "rc", 1, filter_width=1),
        Recipe(60_000, 0.2, 1e-3, 4e-3, "bessel", 4, filter_width=6, filters_signal=False),
        Recipe(300_000, 0.5, 1e-4, 5e-2, drift="sine", drift_size=1),
        Recipe(200_000, 25, 3e-4, 1e-3, drift="random walk", drift_size=1, is_complex=True),
    ],
    ids=["steep filter", "half a sample", "only the noise filtered", "rare level", "weak"],
)
def test_tau_and_the_rates_whatever_the_filter_and_the_drift(recipe, rng):
    found = jumps(record(recipe, rng).samples, dt=1)
    assert deviations(found, recipe.tau, recipe.rate_up, recipe.rate_down).max() < 3.5
    assert found.tau_error < 0.08 * found.tau
    assert set(warnings_of(found)) <= {"steady_levels"}


@pytest.mark.slow
def test_the_errors_cover_the_truth_of_random_records():
    all_deviations = []
    for seed in range(50_000, 50_030):
        rng = np.random.default_rng(seed)
        recipe = random_recipe(rng, most_samples=100_000)
        made = record(recipe, rng)
        rates = [recipe.rate_up, recipe.rate_down][:: -1 if made.share_away > 0.5 else 1]
        all_deviations.append(deviations(jumps(made.samples, dt=1), recipe.tau, *rates))
    # Of 90 true 95 % intervals, more than 12 miss once in 2,000 trials.
    assert np.count_nonzero(np.array(all_deviations) > 1.96) <= 12
    assert np.max(all_deviations) < 5
    assert np.median(all_deviations) > 0.3  # it is 0.67 for errors that are not too wide


@settings(max_examples=10)
@given(
    seed=st.integers(0, 1000),
    exponent=st.integers(-12, 9),
    sign=st.sampled_from([-1, 1]),
    offset=st.floats(-1e4, 1e4),
)
def test_gain_sign_and_offset_change_nothing(seed, exponent, sign, offset):
    made = record(Recipe(10_000, 0.3, 3e-3, 2e-2), np.random.default_rng(seed))
    signal = made.samples / made.gain
    plain = jumps(signal, dt=1)
    scaled = jumps(sign * 10.0**exponent * (signal + offset), dt=1)
    assert deviations(scaled, plain.tau, plain.rate_up, plain.rate_down).max() < 1
    assert len(scaled.times()) == pytest.approx(len(plain.times()), abs=2)


def test_the_rates_do_not_depend_on_the_averaging(rng):
    samples = record(Recipe(160_000, 3, 2e-4, 7e-4, "butterworth", 4, 8), rng).samples
    found = jumps(samples, dt=1)
    table = found.to_pandas()
    assert len(table) == 4
    assert table["rate_up"].to_numpy() == pytest.approx(found.rate_up, rel=0.1)
    averaged = jumps(samples.reshape(-1, 16).mean(axis=1), dt=16)
    assert deviations(averaged, found.tau, found.rate_up, found.rate_down).max() < 2


def test_the_listed_times_and_directions_are_the_true_ones(rng):
    made = record(Recipe(100_000, 2, 2e-4, 6e-4), rng)
    listed = jumps(made.samples, dt=1).times()
    distances = abs(listed["time"].to_numpy()[:, None] - made.jump_times)
    assert len(listed) == pytest.approx(len(made.jump_times), abs=4)
    assert np.median(distances.min(axis=1)) < 1.5  # less than tau, and much less than a bin
    assert np.mean(distances.min(axis=1) < 15) > 0.95
    was_up = distances.argmin(axis=1) % 2 == 0
    assert np.mean(was_up == (listed["direction"] == "up")) > 0.95


def test_repeated_readouts_whose_spells_last_a_few_samples(rng, cli, tmp_path):
    states = chain(rng, 1000, 20, 0.04, 0.3)
    noise = rng.normal(0, 0.15**0.5, (2, *states.shape))
    iq = 3e-4 * (2 * states + noise[0] + 1j * noise[1]) * np.exp(-0.7j) + 8e-4
    np.savez(tmp_path / "readouts.npz", I=iq.real, Q=iq.imag)
    status, out = cli("jumps", tmp_path / "readouts.npz", "--dt", "1us", "--axes", "shot,sample")
    assert status == 0
    truths = zip(
        ("tau", "rate_up", "rate_down"), [150e-9, *rates_of_chances(0.04, 0.3) * 1e6], strict=True
    )
    for name, truth in truths:
        assert abs(out[name] - truth) < 3.5 * out[f"{name}_error"] < 0.25 * truth
    assert out["jumps"] == pytest.approx(np.count_nonzero(np.diff(states)), rel=0.05)


@pytest.mark.parametrize("misread", [0, 0.03, 0.3])
def test_thresholded_outcomes_are_not_taken_at_their_word(misread, rng):
    states = chain(rng, 60, 1000, 0.003, 0.006)
    outcomes = states ^ (rng.random(states.shape) < misread)
    found = jumps(outcomes, dt=1, axes="shot,sample")
    tau = 4 * misread * (1 - misread) / (1 - 2 * misread) ** 2
    assert deviations(found, tau, *rates_of_chances(0.003, 0.006)).max() < 3.5


@pytest.mark.parametrize("form", ["one column", "x and y", "magnitude and phase"])
def test_one_signal_in_the_files_of_laboratories(form, rng, cli, tmp_path):
    made = record(Recipe(20_000, 2.25, 6e-4, 1e-3, is_complex=form != "one column"), rng)
    times, signal = 1e-8 * np.arange(20_000), made.samples / abs(made.gain)
    path = tmp_path / "record"
    if form == "one column":
        np.savetxt(path, np.column_stack([times, signal]), delimiter="\t", header="time\tmeasured")
    elif form == "x and y":
        table = np.column_stack([times, signal.real, signal.imag])
        np.savetxt(path, table, delimiter=";", header="time (s);x;y", comments="")
    else:
        with h5py.File(path, "w") as file:
            columns = {"x0": times, "y0": abs(signal), "y1": np.angle(signal, deg=True)}
            for (name, values), unit in zip(columns.items(), ("s", "V", "deg"), strict=True):
                file.create_dataset(name, data=values).attrs["units"] = unit
    status, out = cli("jumps", path)
    assert (status, out["tau"]) == (0, pytest.approx(2.25e-8, rel=0.15))
    assert out["jumps"] == pytest.approx(len(made.jump_times), abs=5)
    status, out = cli("replay", path)
    assert (status, "qcodes-parity jumps" in out["error"]) == (1, True)


def test_a_level_that_is_never_left_gets_an_upper_limit(rng):
    found = jumps((np.arange(30_000) >= 20_000) + rng.normal(0, 0.5, 30_000), dt="1us")
    assert found.times()["time"].tolist() == pytest.approx([20e-3], abs=5e-6)
    # No event in 10 ms excludes rates above -ln(0.05) / 10 ms.
    assert found.rate_down == pytest.approx(300, rel=0.01)
    assert np.isnan(found.rate_down_error)
    assert found.summary().to_dict()["rate_down_is_upper_limit"]
    assert set(warnings_of(found)) == {"jump_count", "jumps_down"}


def test_glitches_and_a_tone_are_named_and_kept_out(rng):
    made = record(PLAIN, rng)
    signal = made.samples / made.gain + 1.5 * np.sin(0.31 * np.arange(PLAIN.samples))
    signal[rng.integers(0, PLAIN.samples, 20)] -= 40
    found = jumps(signal, dt=1)
    assert deviations(found, PLAIN.tau, PLAIN.rate_up, PLAIN.rate_down).max() < 3.5
    assert {"no_glitches", "no_spurs"} <= set(warnings_of(found))


def pink_noise(rng, n):
    spectrum = np.fft.rfft(rng.normal(size=n))
    noise = np.fft.irfft(spectrum / np.sqrt(1 + np.arange(len(spectrum))), n)
    return noise / noise.std()


def ringing_field(states):
    """A resonator that is pumped on its line in state 0, and turns as it empties in state 1."""
    field = np.zeros(len(states), complex)
    for t, rate in enumerate(0.05 + 0.6j * states[1:], 1):
        field[t] = 0.05 / rate + (field[t - 1] - 0.05 / rate) * np.exp(-rate)
    return field


UNTIDY_SIGNALS = {
    "pink noise": lambda rng, s: s + rng.normal(0, 0.4, len(s)) + 0.15 * pink_noise(rng, len(s)),
    "hum": lambda rng, s: s + rng.normal(0, 0.2, len(s)) + 0.35 * np.sin(np.arange(len(s)) / 150),
    "slow edges": lambda rng, s: lfilter([0.05], [1, -0.95], s) + rng.normal(0, 0.15, len(s)),
    "ringing": lambda rng, s: ringing_field(s) + rng.normal(0, 0.05, (len(s), 2)) @ [1, 1j],
    "photon counts": lambda rng, s: rng.poisson(0.1 + 0.9 * s),
    "long tails": lambda rng, s: s + 0.25 * rng.standard_t(3, len(s)),
    "coarse codes": lambda rng, s: np.round(2 * s + rng.normal(0, 0.35, len(s))),
    "hardly any noise": lambda rng, s: sosfilt(
        butter(4, 0.1, output="sos"), s + rng.normal(0, 1e-3, len(s))
    ),
}


@pytest.mark.parametrize("kind", UNTIDY_SIGNALS)
def test_the_rates_hold_on_signals_that_are_not_two_steps_in_gaussian_noise(kind, rng):
    jump_times = random_jump_times(1e-3, 3e-3, 80_000, rng)
    states = np.searchsorted(jump_times, np.arange(80_000)) % 2
    found = jumps(UNTIDY_SIGNALS[kind](rng, states), dt=1)
    # Against this record's own rates, from which only the missed spells make the fit differ.
    rates = len(jump_times) / 2 / np.bincount(states)
    assert (found.rate_up, found.rate_down) == pytest.approx(rates, rel=0.15)


def test_a_noisier_level_makes_no_false_jumps(rng):
    states = chain(rng, 40, 1000, 0.003, 0.006)
    found = jumps(2 * states + rng.normal(0, np.where(states, 1.2, 0.5)), dt=1, axes="shot,sample")
    tau = np.mean(np.where(states, 1.2, 0.5) ** 2)
    assert deviations(found, tau, 0.003, 0.006).max() < 3.5
    assert "equal_noise" in warnings_of(found)


def test_the_ring_up_of_shots_is_not_counted_as_jumps(rng):
    states = chain(rng, 400, 150, 0.003, 0.01)
    rung_up = (3 - 2 * states) * -np.expm1(-np.arange(150) / 5)
    found = jumps(rung_up + rng.normal(0, 0.5, states.shape), dt=1, axes="shot,sample")
    assert deviations(found, 0.25, *rates_of_chances(0.003, 0.01)).max() < 3.5
    assert "ring_up" in warnings_of(found)
    listed = found.times()
    is_true = (
        states[listed["shot"], listed["sample"]] != states[listed["shot"], listed["sample"] - 1]
    )
    assert is_true.mean() > 0.8


def test_a_rate_that_is_not_steady_is_said_to_be_so(rng):
    dwells = rng.exponential(rng.choice([40, 1500], 200)).astype(int) + 1
    signal = np.repeat(np.arange(200) % 2, dwells) + rng.normal(0, 0.2, dwells.sum())
    found = jumps(signal, dt=1)
    assert "not steady" in "".join(warnings_of(found).values())


@pytest.mark.parametrize("shots", [1, 100])
def test_a_record_longer_than_one_part_is_followed_to_its_end(shots, rng, monkeypatch):
    recipe = Recipe(100_000, 1, 1e-3, 3e-3, drift="ramp", drift_size=3)
    samples = record(recipe, rng).samples.reshape(shots, -1).squeeze()
    axes = "sample" if shots == 1 else "shot,sample"
    whole = jumps(samples, dt=1, axes=axes)
    monkeypatch.setattr(one_signal, "PART_SAMPLES", 15_000)
    in_parts = jumps(samples, dt=1, axes=axes)
    assert (in_parts.rate_up, in_parts.rate_down) == pytest.approx(
        (whole.rate_up, whole.rate_down), rel=0.05
    )
    assert in_parts.rate_up_error == pytest.approx(whole.rate_up_error, rel=0.2)
    ours, theirs = (
        {tuple(row) for row in f.times().filter(["shot", "sample"]).to_numpy()}
        for f in (in_parts, whole)
    )
    assert len(ours & theirs) > 0.9 * len(ours | theirs)


def test_a_record_whose_first_part_is_quiet_is_fitted_on_a_later_one(rng, monkeypatch):
    monkeypatch.setattr(one_signal, "PART_SAMPLES", 10_000)
    states = np.zeros(50_000)
    for start in range(21_000, 49_000, 1900):
        states[start : start + 300] = 1
    listed = jumps(states + rng.normal(0, 0.3, 50_000), dt=1).times()
    assert listed["sample"].to_numpy() == pytest.approx(np.flatnonzero(np.diff(states)) + 1, abs=3)


@pytest.mark.parametrize("late", ["sound", "flat", "noisy", "railed"])
def test_a_long_record_that_changes_after_its_fitted_part_warns(late, rng, monkeypatch):
    monkeypatch.setattr(one_signal, "PART_SAMPLES", 10_000)
    samples = chain(rng, 1, 50_000, 2e-3, 8e-3)[0] + rng.normal(0, 0.3, 50_000)
    end = samples[30_000:]
    endings = {"sound": end, "flat": 0, "noisy": end + rng.normal(0, 0.4, len(end)), "railed": 50}
    end[:] = endings[late]
    warning = warnings_of(jumps(samples, dt=1)).get("steady_noise", "")
    assert warning.startswith("2 part(s)") == bool(warning) == (late != "sound")


def levels_in_turn(rng, levels, n):
    changes = np.cumsum(rng.random(n) < 0.01)
    return np.take(levels, np.cumsum(rng.integers(1, len(levels), n))[changes], mode="wrap")


NOT_TWO_LEVELS = {
    "is constant": lambda rng, n: np.ones(n),
    "one level and noise.*less often than 0.0001 /s": lambda rng, n: rng.normal(size=n),
    "one level and noise": lambda rng, n: sosfilt(butter(6, 0.2, output="sos"), rng.normal(size=n)),
    "wanders": lambda rng, n: np.cumsum(rng.normal(size=n)) + rng.normal(0, 20, n),
    "wanders smoothly": lambda rng, n: lfilter([1], [1, -0.998], rng.normal(size=n)),
    "apart from a tone": lambda rng, n: np.sin(np.arange(n) / 9) + rng.normal(0, 0.1, n),
    "no memory": lambda rng, n: rng.choice([-1, 1], n) + rng.normal(0, 0.2, n),
    "spikes": lambda rng, n: rng.standard_t(3, n),
    "three levels": lambda rng, n: levels_in_turn(rng, [-1, 0, 1], n) + rng.normal(0, 0.1, n),
    "levels or more": lambda rng, n: levels_in_turn(rng, range(4), n) + rng.normal(0, 0.3, n),
    "only two values": lambda rng, n: rng.choice([0.0, 1.0], n),
    "too few": lambda rng, n: rng.normal(size=100),
}


@pytest.mark.parametrize("words", NOT_TWO_LEVELS)
def test_a_refusal_names_what_was_seen(words, rng):
    with pytest.raises(FitError, match=words):
        jumps(NOT_TWO_LEVELS[words](rng, 30_000), dt=1)


def test_bad_input(rng):
    made = record(PLAIN, rng)
    signal = made.samples / made.gain
    with pytest.raises(ClippingError):
        jumps(signal.clip(max=np.quantile(signal, 0.9)), dt=1)
    with pytest.raises(ValueError, match="--dt"):
        jumps(signal)
    with pytest.raises(FileFormatError, match="replay"):
        jumps(TESTS / "formats" / "1" / "run.h5")


def test_the_command_writes_the_times_and_the_figure_and_replaces_nothing(rng, cli, tmp_path):
    source, table, figure = (tmp_path / name for name in ("signal.npy", "jumps.csv", "jumps.png"))
    np.save(source, record(PLAIN, rng).samples)
    status, out = cli("jumps", source, "--dt", "1us", "-o", table, "--plot", figure)
    with table.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert (status, len(rows)) == (0, out["jumps"])
    assert [float(row["time"]) for row in rows] == pytest.approx(
        [int(r["sample"]) * 1e-6 for r in rows]
    )
    assert figure.read_bytes().startswith(b"\x89PNG")

    written = table.read_bytes()
    assert cli("jumps", source, "--dt", "2us", "-o", table)[0] == 1
    assert cli("jumps", source, "--dt", "2us", "-o", source, "--overwrite")[0] == 1
    assert (table.read_bytes(), np.load(source).shape) == (written, (PLAIN.samples,))


def test_the_plotted_model_follows_the_plotted_data_and_the_result_saves(rng, tmp_path):
    found = jumps(record(Recipe(100_000, 2, 2e-3, 5e-3, "bessel", 3, 4), rng).samples, dt=1e-6)
    save_results(tmp_path / "jumps.h5", [found])
    panels = {panel.title: panel for panel in load_results(tmp_path / "jumps.h5")[0].panels}
    measured, fitted, _ = panels["Spectrum"].curves
    ratios = measured.y[: len(fitted.y)] / fitted.y
    assert np.median(abs(np.log(ratios))) < 0.1
    counted, expected = panels["Dwell times"].curves[:2]
    assert np.mean(abs(counted.y - expected.y) < 2.5 * np.maximum(counted.error, 2)) > 0.85
    assert found.to_xarray()["rate_up"].item() == found.rate_up


@pytest.mark.parametrize("spells", [1, 2, 5, 20])
def test_the_error_of_a_rate_from_few_spells_reaches_poissons_exact_limit(spells, rng):
    is_away = np.zeros(42_000, bool)
    for start in 1000 + 2000 * np.arange(spells):
        is_away[start : start + 200] = True
    found = jumps(1 - 2 * is_away + rng.normal(0, 0.3, len(is_away)), dt=1)
    # The mean count that gives so few or fewer with the chance of a Gaussian's tail beyond 1 sigma.
    limit = chi2.ppf(norm.cdf(1), 2 * (spells + 1)) / 2
    assert found.rate_up_error / found.rate_up == pytest.approx(limit / spells - 1, rel=0.15)
