"""Spurs, crosstalk, elongated and shared noise, leakage and latency: found, and allowed for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity._model.parts import Spur
from qcodes_parity._signal.spur_filter import SpurFilter
from qcodes_parity.calibration import Calibrator, fit_channel, fit_record, load_calibration
from qcodes_parity.errors import FitError
from qcodes_parity.sim_backend import simulated_station
from support import effects
from support.references import DT, TAU, ideal_signal

pytestmark = pytest.mark.kernels
SPURS = [Spur(frequency=1e6, amplitude=(2, 0.5)), Spur(frequency=2.7e6, amplitude=(0, 1))]


def tones(samples, phase):
    angles = 2 * np.pi * DT * np.arange(samples)[:, None]
    return sum(np.cos(angles * s.frequency + phase) * s.amplitude for s in SPURS)


def signals_only(**changes):
    station = simulated_station({"preset": "ideal", "tuned": True, **changes}, 2)
    calibration = Calibrator(station.readout).calibrate_signals()
    values = {name: value for step in calibration.steps for name, value in step.values.items()}
    return station.chip.truth(), calibration, values


def test_the_spur_filter_takes_out_the_tones_and_leaves_the_flips(rng):
    r = ideal_signal(rng, 200_000)[0]
    cleaned = r + tones(len(r), 1.0)
    SpurFilter(SPURS, DT, np.full(2, TAU)).clean_next(cleaned)
    # All that it adds is the noise within its notches: 2 % to each side of each tone.
    within = np.pi * 0.02 * (1e6 + 2.7e6) * DT * 2 * TAU / DT
    assert np.var(cleaned - r, axis=0).max() < 1.2 * within


@given(st.lists(st.integers(0, 3000), max_size=5))
def test_the_spur_filter_does_not_depend_on_the_cuts(cuts):
    whole = ideal_signal(np.random.default_rng(1), 3000)[0] + tones(3000, 0.3)
    pieces, in_pieces = np.split(whole.copy(), sorted(cuts)), SpurFilter(SPURS, DT, np.full(2, TAU))
    SpurFilter(SPURS, DT, np.full(2, TAU)).clean_next(whole)
    for piece in pieces:
        in_pieces.clean_next(piece)
    assert np.array_equal(np.concatenate(pieces), whole)


def test_a_spur_stays_out_of_a_channels_tau(rng):
    angles = 2 * np.pi * (0.45e6 * 32e-9 * np.arange(1000) + rng.random((2, 400, 1)))
    noise = rng.standard_normal(angles.shape) * np.sqrt(600 / 32) + np.cos(angles)
    fit = fit_channel(noise[0] + 1, noise[1] - 1, dt=32e-9)
    assert abs(fit.tau - 600e-9) < 4 * fit.tau_error < 100e-9
    assert float(fit.checks[-1].detail.split()[-2]) == pytest.approx(450, abs=1)


@pytest.mark.slow
def test_prepared_shots_show_a_spur_crosstalk_and_elongated_noise_at_once(tmp_path):
    truth, calibration, values = signals_only(
        resonator12={"crosstalk": 0.25, "crosstalk_phase": 2, "noise_elongation": 3},
        resonator23={"crosstalk": 0.1, "spurs": [{"frequency": "-0.45 MHz", "amplitude": 200}]},
    )
    calibration.save(tmp_path / "calibration.json")
    calibration = load_calibration(tmp_path / "calibration.json")
    parities = [[1, 1], [1, -1], [-1, -1], [-1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]]
    levels = np.array(calibration.levels or parities)
    assert calibration.apply(truth.levels) == pytest.approx(levels, abs=0.03)
    assert np.all(abs(calibration.tau - truth.tau) < 4 * calibration.tau_error)
    assert [spur.frequency for spur in calibration.spurs] == pytest.approx([0.45e6], rel=2e-3)
    assert values["crosstalk12"].value > 0.1


@pytest.mark.slow
def test_a_level_of_11_that_is_off_is_saved():
    truth, calibration, _ = signals_only(resonator12={"shift_11": "5 MHz"})
    assert abs(calibration.levels[0b110][0] - calibration.levels[0][0]) > 0.15
    assert calibration.apply(truth.levels) == pytest.approx(np.array(calibration.levels), abs=0.03)
    assert "levels12" in [check.name for check in calibration.checks if not check.passed]


@pytest.mark.slow
def test_leakage_is_reported_with_its_rate():
    qubit = {"decay": 4e4, "excitation": 2e3, "leakage": 1e4}
    _, calibration, values = signals_only(qubit1=qubit, qubit3=qubit | {"leakage": 0})
    assert abs(values["leakage1"].value - 1e4) < 4 * values["leakage1"].error < 1e4
    assert values["leakage3"].value < 4 * values["leakage3"].error
    assert calibration.tracker("resonator").settings["leakage"][0] == values["leakage1"].value


@pytest.mark.slow
@pytest.mark.parametrize(("latency", "ringing"), [(0.8e-6, True), (-0.5e-6, False)])
def test_the_latency_is_measured_and_does_not_hide_the_ringing(latency, ringing):
    rings = {"ringing": ringing}
    _, calibration, values = signals_only(
        pulses={"latency": latency}, resonator12=rings, resonator23=rings
    )
    assert abs(calibration.latency - latency) < 4 * values["latency"].error < 50e-9
    assert calibration.ringing == ringing


@pytest.mark.slow
@pytest.mark.parametrize("name", ["noise elongated", "a spur", "25 %", "noise correlated", "11 at"])
def test_an_effect_costs_little_more_than_it_must(name, monkeypatch):
    monkeypatch.setattr(effects, "STREAM_SAMPLES", 1_500_000)
    (effect,) = (effect for label, effect in effects.EFFECTS.items() if label.startswith(name))
    lost = effects.logical_errors(effect, 1500)
    ours, best = lost["resonator"], lost["truth"]
    assert ours.sum() < 1.1 * best.sum() + 2 * np.sqrt(np.sum(ours != best))


@pytest.mark.slow
def test_a_record_with_crosstalk_gives_all_four_syndromes_their_levels(rng):
    effect = effects.Effect(crosstalk=0.25)
    calibration = fit_record(effects.signals(effect, rng, 1, 2_000_000)[0][0], dt=DT)
    raw = effect.means()[[0, 1, 3, 9]].view(complex) * effects.GAINS + effects.OFFSETS
    expected = np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])
    assert calibration.apply(raw) == pytest.approx(expected, abs=0.04)


@pytest.mark.exhaustive
def test_spells_too_brief_to_see_do_not_shrink_the_levels():
    """Uncorrected, they would put both levels 3 % too far out, and tau 6 % too high."""
    hot = {f"qubit{q}": {"decay": 1.15e5, "excitation": 2e4} for q in (1, 2, 3)}
    truth, calibration, _ = signals_only(preset="published", **hot)
    r = calibration.apply([truth.even_level, truth.odd_level])
    assert abs(np.mean(r[0] - r[1]) / 2 - 1) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "length"), [("ideal", 300e-9), ("measured", 300e-9), ("measured", 1.2e-6)]
)
def test_coarse_bins_give_tau_or_say_that_they_are_too_long(preset, length):
    station = simulated_station({"preset": preset, "digitizer": {"sample_rate": 4 / length}})
    station.readout.homodyne.decimation(4)
    if length > 1e-6:
        with pytest.raises(FitError, match="shorte"):
            Calibrator(station.readout).calibrate_signals()
        return
    channels = Calibrator(station.readout).calibrate_signals().channels
    for channel, tau in zip(channels, station.chip.truth().tau, strict=True):
        assert abs(channel.tau - tau) < 3 * channel.tau_error < 0.1 * tau
