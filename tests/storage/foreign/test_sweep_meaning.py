"""What a file says of itself decides how a sweep is read: frequencies, parts and repetitions."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from qcodes.dataset import Measurement, connect, new_experiment
from scipy.io import savemat

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage import read_sweep

DETUNING = np.linspace(-5e6, 5e6, 41)
CENTRES = {"q0": 6.3e9, "q1": 6.4e9}
F = CENTRES["q0"] + DETUNING
S = 0.1 * (1 - 0.8 / (1 + 2j * DETUNING / 8e5)) * np.exp(0.5j)
RESPONSES = {"q0": S, "q1": 2 * S[::-1]}
# Four repetitions whose mean is exactly S.
REPEATS = S + 0.01 * np.array([1, -1, 1j, -1j])[:, None]


def assert_sweep(found, frequency=F, response=S):
    assert found[0] == pytest.approx(frequency, rel=1e-12)
    assert found[1] == pytest.approx(response)


@pytest.mark.slow
@given(
    order=st.permutations(range(6)),
    names=st.sampled_from(
        [
            ("{}_freq", "{}_I", "{}_Q"),
            ("frequencies_{}", "re_{}", "im_{}"),
            ("{}.resonator_frequencies", "{}.resonator_x", "{}.resonator_y"),
            ("{}/f", "{}/real", "{}/imag"),
        ]
    ),
    container=st.sampled_from(["npz", "h5", "csv"]),
)
def test_each_trace_gets_its_own_frequencies(tmp_path_factory, order, names, container):
    lists = []
    for qubit, response in RESPONSES.items():
        values = (CENTRES[qubit] + DETUNING, response.real, response.imag)
        lists += [(name.format(qubit), each) for name, each in zip(names, values, strict=True)]
    arrays = dict(lists[k] for k in order)
    path = tmp_path_factory.mktemp("traces") / f"sweep.{container}"
    if container == "npz":
        np.savez(path, **arrays)
    elif container == "csv":
        pd.DataFrame(arrays).to_csv(path, index=False)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    for qubit, response in RESPONSES.items():
        assert_sweep(read_sweep(path, parameter=qubit), CENTRES[qubit] + DETUNING, response)
    with pytest.raises(FileFormatError, match="--parameter"):
        read_sweep(path)


def test_frequencies_that_no_name_assigns_must_be_chosen(tmp_path):
    np.savez(tmp_path / "sweep.npz", drive_freq=F - 1e9, probe_freq=F, signal=S)
    with pytest.raises(FileFormatError, match=r"drive_freq.*probe_freq.*--parameter"):
        read_sweep(tmp_path / "sweep.npz")
    assert_sweep(read_sweep(tmp_path / "sweep.npz", parameter="probe_freq"))


def test_the_only_trace_is_not_given_under_another_name(tmp_path):
    np.savez(tmp_path / "sweep.npz", q0_freq=F, q0_signal=S)
    with pytest.raises(FileFormatError, match="unknown parameter 'q1'"):
        read_sweep(tmp_path / "sweep.npz", parameter="q1")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("dims", [("qubit", "detuning"), ("detuning", "qubit")])
def test_qubits_along_a_dimension_with_their_full_frequencies(engine, dims, tmp_path):
    """As Quantum Machines' calibration nodes save a multiplexed sweep."""
    coordinates = {"qubit": list(CENTRES), "detuning": ("detuning", DETUNING, {"units": "Hz"})}
    signal = xr.DataArray(list(RESPONSES.values()), dims=("qubit", "detuning"))
    derived = {"IQ_abs": abs(signal), "phase": signal.copy(data=np.angle(signal))}
    dataset = xr.Dataset({"I": signal.real, "Q": signal.imag, **derived}, coordinates)
    full = np.add.outer(list(CENTRES.values()), DETUNING)
    dataset.coords["full_freq"] = (("qubit", "detuning"), full, {"units": "Hz"})
    dataset.transpose(*dims).to_netcdf(tmp_path / "ds_raw.h5", engine=engine)
    for qubit, response in RESPONSES.items():
        found = read_sweep(tmp_path / "ds_raw.h5", parameter=qubit)
        assert_sweep(found, CENTRES[qubit] + DETUNING, response)


@pytest.mark.parametrize("arrange", [np.asarray, np.transpose, np.ravel, lambda a: a.T.ravel()])
@pytest.mark.parametrize("lists_axes", [True, False])
def test_repetitions_are_averaged_as_complex_numbers(arrange, lists_axes, tmp_path):
    repetition, frequency = np.meshgrid(np.arange(4), F, indexing="ij")
    with h5py.File(tmp_path / "data.ddh5", "w") as file:
        file["data/repetition"] = arrange(repetition)
        file.create_dataset("data/frequency", data=arrange(frequency)).attrs["unit"] = "Hz"
        parts = (("magnitude", "V", abs(REPEATS)), ("phase", "rad", np.angle(REPEATS)))
        for name, unit, values in parts:
            part = file.create_dataset(f"data/{name}", data=arrange(values))
            part.attrs["unit"] = unit
            if lists_axes:
                part.attrs["axes"] = ["repetition", "frequency"]
    assert_sweep(read_sweep(tmp_path / "data.ddh5"))


def test_repetitions_in_a_table(tmp_path):
    table = {"rep": np.repeat(range(4), len(F)), "freq": np.tile(F, 4)}
    table |= {"re": REPEATS.real.ravel(), "im": REPEATS.imag.ravel()}
    pd.DataFrame(table).to_csv(tmp_path / "sweep.csv")
    assert_sweep(read_sweep(tmp_path / "sweep.csv"))


@pytest.mark.parametrize("layout", ["grid", "list", "table"])
def test_sweeps_at_several_powers_are_never_averaged(layout, tmp_path):
    path = tmp_path / "sweep"
    signal = xr.DataArray([S, 2 * S], {"power": [-20, -10], "frequency": F})
    dataset = xr.Dataset({"I": signal.real, "Q": signal.imag})
    if layout == "table":
        dataset.to_dataframe().to_csv(path)
    elif layout == "list":
        points = dataset.stack(point=["power", "frequency"]).reset_index("point")
        points.to_netcdf(path, engine="h5netcdf")
    else:
        dataset.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(FileFormatError, match=r"power=-20.*power=-10.*--parameter"):
        read_sweep(path)
    for parameter in ("2", "power=-10"):
        assert_sweep(read_sweep(path, parameter=parameter), response=2 * S)


def test_parameters_of_a_qcodes_run_that_share_a_setpoint_but_not_its_values(tmp_path):
    connection = connect(tmp_path / "lab.db")
    measurement = Measurement(new_experiment("vna", "chip", conn=connection))
    measurement.register_custom_parameter("frequency", unit="Hz")
    for qubit in RESPONSES:
        measurement.register_custom_parameter(qubit, setpoints=["frequency"], paramtype="complex")
    with measurement.run() as saver:
        for qubit, response in RESPONSES.items():
            saver.add_result(("frequency", CENTRES[qubit] + DETUNING), (qubit, response))
    connection.close()
    for qubit, response in RESPONSES.items():
        found = read_sweep(tmp_path / "lab.db", parameter=qubit)
        assert_sweep(found, CENTRES[qubit] + DETUNING, response)


def sweeper_fields(frequency, response):
    return {
        "auxin0": np.cos(frequency),
        "bandwidth": np.full(len(frequency), 100.0),
        "frequency": frequency,
        "frequencystddev": np.full(len(frequency), np.nan),
        "grid": frequency,
        "phase": np.angle(response),
        "r": abs(response),
        "x": response.real,
        "xpwr": response.real**2,
        "y": response.imag,
    }


@pytest.mark.parametrize("delimiter", [";", ","])
def test_labone_sweeps_as_text(delimiter, tmp_path):
    """Two sweeps of a lock-in at a few megahertz, of which the second was stopped early."""
    frequency = 6e6 + DETUNING
    lines = [delimiter.join(["chunk", "timestamp", "size", "fieldname"])]
    for chunk, response in enumerate([S, np.where(np.arange(41) < 30, 2 * S, np.nan)]):
        for field, values in sweeper_fields(frequency, response).items():
            lines.append(delimiter.join(map(str, [chunk, 5123456789, 41, field, *values])))
    path = tmp_path / "dev1_demods_0_sample_00000.csv"
    path.write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(FileFormatError, match=r"chunk 0.*chunk 1.*--parameter"):
        read_sweep(path)
    assert_sweep(read_sweep(path, parameter="chunk 0"), frequency)
    assert_sweep(read_sweep(path, parameter="2"), frequency[:30], 2 * S[:30])
    path.write_text("\n".join(lines)[:-100], encoding="utf-8")
    with pytest.raises(FileFormatError, match="line 21 is cut short"):
        read_sweep(path)


def test_labone_sweeps_as_arrays(tmp_path):
    fields = sweeper_fields(6e6 + DETUNING, S)
    with h5py.File(tmp_path / "sweep.h5", "w") as file:
        file.create_group("000/dev1/demods/0/sample").update(fields)
    savemat(tmp_path / "sweep.mat", {"dev1": {"demods": {"sample": fields}}})
    for name in ("sweep.h5", "sweep.mat"):
        assert_sweep(read_sweep(tmp_path / name), 6e6 + DETUNING)


def test_a_unit_that_stands_beside_the_frequencies(tmp_path):
    np.savez(tmp_path / "sweep.npz", freq=F / 1e9, freq_unit="GHz", s21=S)
    assert_sweep(read_sweep(tmp_path / "sweep.npz"))


def test_a_sweep_in_rows(tmp_path):
    frequency = np.linspace(6.2e9, 6.3e9, 82)
    response = np.tile(S, 2)
    rows = pd.DataFrame([frequency, response.real, response.imag], ["frequency", "re", "im"])
    rows.to_csv(tmp_path / "sweep.csv", header=False)
    assert_sweep(read_sweep(tmp_path / "sweep.csv"), frequency, response)


@pytest.mark.parametrize(("unit", "size"), [("rad/s", 1), ("Grad/s", 1e9)])
def test_an_angular_frequency_is_not_taken_for_hertz(unit, size, tmp_path):
    table = {f"omega ({unit})": 2 * np.pi * F / size, "re": S.real, "im": S.imag}
    pd.DataFrame(table).to_csv(tmp_path / "sweep.csv", index=False)
    assert_sweep(read_sweep(tmp_path / "sweep.csv"))


def test_a_power_in_watts_is_not_taken_for_an_amplitude(tmp_path):
    table = pd.DataFrame({"Frequency (Hz)": F, "Magnitude (mW)": abs(S) ** 2})
    table.to_csv(tmp_path / "sweep.csv", index=False)
    assert_sweep(read_sweep(tmp_path / "sweep.csv"), response=abs(S))
