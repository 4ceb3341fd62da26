"""Synthetic files in the forms that laboratories save, each with its right values."""

import json

import h5py
import numpy as np
import pytest
import xarray as xr

from qcodes_parity.calibration import fit_resonator
from qcodes_parity.errors import FileFormatError
from qcodes_parity.experiments import replay
from qcodes_parity.sim_backend import load_device
from qcodes_parity.storage import open_record, read_sweep
from qcodes_parity.storage.foreign.record import open_signal
from support import TESTS

FILES = TESTS / "files" / "laboratories"
CASES = json.loads((FILES / "expected.json").read_text(encoding="utf-8"))
DT = 1e-8
# The record that most of the files hold, read without the package.
RECORD = np.loadtxt(FILES / "padded_header.csv", delimiter=",", skiprows=1)[:, 1:]
TIME = DT * np.arange(len(RECORD))


def cases_of(call):
    return [name for name, case in CASES.items() if case["call"] == call]


def opened(name):
    options = dict(CASES[name]["options"])
    other = options.pop("with", None)
    return open_record([FILES / name, FILES / other] if other else FILES / name, **options)


def two_levels(rng, samples, noise):
    """A signal of +1 and -1 that jumps about once in 700 samples."""
    levels = 1 - 2 * (np.cumsum(rng.random(samples) < 1 / 700) % 2)
    return levels + rng.normal(0, noise, samples)


@pytest.mark.parametrize("name", cases_of("open_record"))
def test_each_record(name):
    expected = CASES[name]["expected"]
    record = opened(name)
    samples = record.read()
    assert (record.dt, list(samples.shape)) == (expected["dt"], expected["shape"])
    if "first" in expected:
        rows = samples.reshape(-1, 2)
        assert (rows[0].tolist(), rows[-1].tolist()) == (expected["first"], expected["last"])
        assert np.array_equal(rows, RECORD)


def test_the_flips_of_the_shared_record():
    expected = CASES["dataset_order.npz"]["expected"]
    result = replay(opened("dataset_order.npz"), "bayesian", tau=2e-8, mu=1e5, smooth=True)
    flips = result.flips("smoothed")
    assert flips["qubit"].tolist() == expected["flip_qubits"]
    assert flips["sample"].tolist() == pytest.approx(expected["flip_samples"], abs=15)


def test_shots_whose_time_comes_first_end_in_their_state():
    finals = replay(opened("time_first.nc"), "bayesian", tau=2e-8, mu=1e5).shot_encodings
    # Qubit 1 flips in each shot. Noise near a shot's end may mislead the tracker in a few.
    assert np.mean(finals["bayesian"] == 0b100) > 0.9


@pytest.mark.parametrize("name", cases_of("read_sweep"))
def test_each_sweep(name):
    expected = CASES[name]["expected"]
    frequency, response = read_sweep(FILES / name, **CASES[name]["options"])
    assert list(response.shape) == expected["shape"]
    assert [frequency[0], frequency[-1]] == expected["frequency"]
    first = expected["first"] + 1j * expected["first_imag"]
    assert (response[0], response[-1].real) == pytest.approx((first, expected["last"]), abs=1e-7)


@pytest.mark.parametrize(("parameter", "centre"), [("q0.resonator", 149e6), ("q1", 51e6)])
def test_each_multiplexed_resonator_is_fitted_on_its_own_frequencies(parameter, centre):
    options = CASES["qm_multiplexed.npz"]["options"] | {"parameter": parameter}
    fit = fit_resonator(*read_sweep(FILES / "qm_multiplexed.npz", **options), geometry="notch")
    assert abs(fit.frequency - centre) < 4 * fit.frequency_error < 50e3


def test_merge_keys_are_counted_before_they_are_expanded():
    with pytest.raises(FileFormatError, match="limit"):
        load_device(FILES / "merges.yaml")


@pytest.mark.parametrize("options", [{}, {"dataset": "I,Q", "axes": "channel,sample"}])
def test_i_and_q_by_qubit(options, tmp_path):
    dims = ("qubit", "time")
    time = ("time", TIME * 1e9, {"units": "ns"})
    dataset = xr.Dataset({"I": (dims, RECORD.T), "Q": (dims, RECORD[::-1].T)}, {"time": time})
    dataset.to_netcdf(tmp_path / "iq_by_qubit.nc", engine="h5netcdf")
    record = open_record(tmp_path / "iq_by_qubit.nc", **options)
    assert record.dt == DT
    assert np.array_equal(record.read(), RECORD + 1j * RECORD[::-1])


def test_a_long_quoted_note(tmp_path):
    path = tmp_path / "long_quoted_note.csv"
    note = f'# "{"x" * 140_000}"'
    table = np.column_stack([TIME, RECORD])
    np.savetxt(path, table, delimiter=",", header="Time (s),CH1,CH2", footer=note, comments="")
    record = open_record(path)
    assert (record.dt, record.read().tolist()) == (DT, RECORD.tolist())


@pytest.mark.parametrize("dt", [None, "10ns"])
def test_a_time_step_with_its_unit_beside_it(dt, tmp_path):
    with h5py.File(tmp_path / "dt_in_ns.h5", "w") as file:
        raw = file.create_dataset("raw", data=(300 * RECORD).astype(np.int16))
        raw.attrs.update(dt=10, dt_unit="ns")
    record = open_record(tmp_path / "dt_in_ns.h5", dt=dt)
    assert (record.dt, record.dt_assumed) == (DT, "")


def test_a_polled_clock_is_read_and_the_assumption_is_stated(tmp_path, rng):
    time = 1.7e9 + np.cumsum(0.017 + rng.exponential(0.003, len(RECORD)))
    np.savez(tmp_path / "polled_clock.npz", time=time, ch12=RECORD[:, 0], ch23=RECORD[:, 1])
    record = open_record(tmp_path / "polled_clock.npz")
    assert record.dt == pytest.approx(np.diff(time).mean())
    assert np.array_equal(record.read(), RECORD)
    assert "uneven" in record.dt_assumed
    assert "Unix times" in record.dt_assumed


def one_channel(path, signal):
    table = np.column_stack([DT * np.arange(len(signal)), signal.real])
    np.savetxt(path, table, delimiter="\t", header="time\tmeasured")
    return signal.real, {}


def one_demodulator(path, signal):
    rows = [f"{3_100_000_000_000_000 + 18 * n};{z.real};{z.imag}" for n, z in enumerate(signal)]
    path.write_text("\n".join(["timestamp;x;y", *rows]), encoding="utf-8")
    return signal, {"dt": DT}


def magnitude_and_phase(path, signal):
    variables = {
        "y0": ("dim_0", abs(signal), {"units": "V", "long_name": "Magnitude0"}),
        "y1": ("dim_0", np.angle(signal, deg=True), {"units": "deg", "long_name": "Phase0"}),
    }
    time = ("dim_0", DT * np.arange(len(signal)), {"units": "s", "long_name": "Time"})
    xr.Dataset(variables, {"x0": time}).to_netcdf(path, engine="h5netcdf")
    return signal, {}


@pytest.mark.parametrize("write", [one_channel, one_demodulator, magnitude_and_phase])
def test_replay_sends_one_signal_to_jumps(write, tmp_path, rng, cli):
    path = tmp_path / "signal"
    signal = 3 + 3j + two_levels(rng, 2000, 1.5) + 1j * rng.normal(0, 1.5, 2000)
    expected, options = write(path, signal)
    status, out = cli("replay", path, "--dt", "10ns")
    assert status == 1
    assert "one parity signal" in out["error"]
    assert "qcodes-parity jumps" in out["error"]
    one = open_signal(path, **options)
    assert (one.dt, one.read()) == (DT, pytest.approx(expected))


@pytest.mark.slow
@pytest.mark.parametrize("write", [one_channel, one_demodulator, magnitude_and_phase])
def test_jumps_finds_tau_and_the_jumps_in_each_file_of_one_signal(write, tmp_path, rng, cli):
    levels = two_levels(rng, 20_000, noise=0)
    noise = rng.normal(0, 1.5, (len(levels), 2)) @ [1, 1j]
    write(tmp_path / "signal", 3 + 3j + levels + noise)
    status, out = cli("jumps", tmp_path / "signal", "--dt", "10ns")
    assert status == 0
    assert out["tau"] == pytest.approx(1.5**2 * DT, rel=0.15)
    assert out["jumps"] == pytest.approx(np.count_nonzero(np.diff(levels)), abs=5)


@pytest.mark.slow
def test_replay_gives_tau_in_the_unit_that_stands_beside_the_step(tmp_path, rng, cli):
    qubits = np.column_stack([two_levels(rng, 40_000, noise=0) for _ in range(3)])
    r = qubits[:, :2] * qubits[:, 1:] + rng.normal(0, 2**0.5, (len(qubits), 2))
    with h5py.File(tmp_path / "dt_in_ns.h5", "w") as file:
        file.create_dataset("raw", data=(300 * r).astype(np.int16)).attrs.update(
            dt=10, dt_unit="ns"
        )
    status, out = cli("replay", tmp_path / "dt_in_ns.h5")
    assert (status, out["dt"]) == (0, DT)
    assert [out["tau12"], out["tau23"]] == pytest.approx([2 * DT] * 2, rel=0.15)
