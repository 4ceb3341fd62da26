"""Against other laboratories' data. Run with -s to see the figures."""

import h5py
import numpy as np
import pytest
import skrf

from qcodes_parity import Encoding
from qcodes_parity.calibration import (
    Calibration,
    fit_channel,
    fit_flux_map,
    fit_resonator,
)
from qcodes_parity.experiments import jumps, replay
from support.references import LEVELS


def quantify(path):
    with h5py.File(path) as file:
        return {name: file[name][()] for name in ("x0", "x1", "y0", "y1") if name in file}


def test_parity_shots(lab_data):
    with np.load(lab_data / "parity-shots" / "shots.npz") as shots:
        raw, prepared, flipped, dt = (shots[k] for k in ("raw", "prepared", "flipped", "dt"))
    even = LEVELS[prepared] > 0
    fits = [
        fit_channel(raw[even[:, k], 40:92, k], raw[~even[:, k], 40:92, k], dt=dt) for k in (0, 1)
    ]
    calibration = Calibration(dt=dt, channels=fits, mu=[22_000] * 3)
    r = calibration.apply(raw[:, 32:188])
    right = np.sum(
        calibration.tracker("bayesian").track_shots(r, initial=prepared) == prepared ^ flipped
    )
    print(f"tau {calibration.tau} +/- {calibration.tau_error} s; {right} of 160 shots right")
    assert np.all((calibration.tau > 0.6e-6) & (calibration.tau < 1.4e-6))
    assert right >= 125


def sweep(folder, name):
    if name == "S11.txt":
        f, db, degrees = np.loadtxt(folder / name, skiprows=1).T
        return f, 10 ** (db / 20) * np.exp(1j * np.radians(degrees))
    if name == "notch.hdf5":
        data = quantify(folder / name)
        return data["x0"], data["y0"] * np.exp(1j * np.radians(data["y1"]))
    network = skrf.Network(str(folder / name))
    return network.f, network.s[:, 1, 0]


@pytest.mark.parametrize(
    ("name", "geometry", "frequency", "loaded_q"),
    [
        ("S11.txt", "reflection", 7_112_934_295, 253_271),
        ("S21testdata.s2p", "notch", 5_922_518_994, 87_129),
        ("notch.hdf5", "notch", 4_482.70e6, 4_148),
    ],
)
def test_resonators(lab_data, name, geometry, frequency, loaded_q):
    fit = fit_resonator(*sweep(lab_data / "resonators", name), geometry=geometry)
    off = (fit.frequency - frequency) / (frequency / loaded_q)
    print(f"{name}: off by {off:.4f} linewidths, Q {fit.loaded_q / loaded_q - 1:+.1%}")
    assert abs(off) < 0.25
    assert fit.loaded_q == pytest.approx(loaded_q, rel=0.1)


@pytest.mark.parametrize(("name", "sweet_spot"), [("resonator", -0.0515), ("qubit", -0.0498)])
def test_sweet_spots(lab_data, name, sweet_spot):
    data = quantify(lab_data / "flux" / f"{name}.hdf5")
    fit = fit_flux_map(data["x1"][::200], data["x0"][:200], data["y0"].reshape(50, 200))
    print(f"{name}: sweet spot off by {(fit.sweet_spot - sweet_spot) * 1e3:.2f} mV")
    assert fit.sweet_spot == pytest.approx(sweet_spot, abs=0.010)
    assert np.isnan(fit.period)  # neither map covers one


def test_iq_axis(lab_data):
    data = quantify(lab_data / "iq" / "shots.hdf5")
    shots = (data["y0"] + 1j * data["y1"])[:, None]
    fit = fit_channel(shots[data["x0"] == 0], shots[data["x0"] == 1], dt=1e-6)
    print(f"IQ axis {fit.angle:.4f} rad")
    assert fit.angle % np.pi == pytest.approx(0.078, abs=0.02)


def test_a_replay_of_the_parity_shots_counts_as_the_manual_does(lab_data):
    with np.load(lab_data / "parity-shots" / "shots.npz") as file:
        raw, prepared, flipped, dt = (file[key] for key in ("raw", "prepared", "flipped", "dt"))
    even = np.array([Encoding(mask).parities for mask in prepared]) > 0
    fits = [
        fit_channel(raw[even[:, k], 40:92, k], raw[~even[:, k], 40:92, k], dt=dt) for k in (0, 1)
    ]
    calibration, right = Calibration(dt=dt, channels=fits, mu=[22_000] * 3), 0
    for state in set(prepared.tolist()):
        own = prepared == state
        result = replay(raw[own, 32:188], "half-boxcar", calibration=calibration, initial=state)
        assert result.summary().passed
        right += np.sum(result.shot_encodings["half-boxcar"] == state ^ flipped[own])
    # The manual's 131 is cross-validated; a calibration fitted to all shots does a little better.
    assert 127 <= right <= 139


@pytest.fixture
def charge_sensor(lab_data):
    with np.load(lab_data / "jumps" / "charge_sensor.npz") as file:
        return file["signal"], float(file["dt"])


# From hmmlearn on means of 16, 32 and 64 samples, where its rates have stopped changing.
CHARGE_SENSOR = {"tau": 0.5e-6, "rate_up": 2280, "rate_down": 6610, "jumps": 166}


def test_a_charge_sensors_jumps_need_no_flags(lab_data, cli):
    status, out = cli("jumps", lab_data / "jumps" / "charge_sensor.npz")
    assert status == 0
    assert {name: out[name] for name in CHARGE_SENSOR} == pytest.approx(CHARGE_SENSOR, rel=0.1)


@pytest.mark.parametrize(("sign", "size"), [(1, 1), (-1, 1), (1, 8)])
def test_a_charge_sensor_inverted_or_averaged(charge_sensor, sign, size):
    signal, dt = charge_sensor
    found = jumps(sign * signal.reshape(-1, size).mean(axis=1), dt=size * dt).summary()
    print(f"sign {sign}, means of {size}:", *(f"{found.values[name]};" for name in CHARGE_SENSOR))
    figures = {name: found.to_dict()[name] for name in CHARGE_SENSOR}
    assert figures == pytest.approx(CHARGE_SENSOR, rel=0.1)


def test_a_charge_sensors_halves_as_two_parities_leave_qubit_2_quiet(charge_sensor):
    signal, dt = charge_sensor
    result = replay(signal.reshape(2, -1).T, dt=dt)
    flips = np.bincount(result.flips()["qubit"], minlength=4)[1:]
    print(f"flips {flips}; mu2 below {result.calibration.mu[1]:.0f} /s")
    assert result.summary().passed
    assert result.summary().values["mu2_is_upper_limit"]
    assert (flips[1], flips.sum()) == (0, pytest.approx(CHARGE_SENSOR["jumps"], rel=0.1))
