"""What a file says of itself decides how a record is read: names, dimensions, units and times."""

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
from qcodes_parity.storage import open_record
from qcodes_parity.storage.foreign import columns
from qcodes_parity.storage.foreign.record import open_signal
from qcodes_parity.storage.foreign.states import read_states

DT = 1e-8
R = np.random.default_rng(0).normal(size=(600, 2)).round(3)
IQ = R + 1j * R[::-1]
SHOTS = R.reshape(20, 30, 2)
TIME = DT * np.arange(len(R))
PARITIES = {"ch12": R[:, 0], "ch23": R[:, 1]}


@pytest.fixture(autouse=True, scope="module")
def _small_pieces():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_PIECE", 128)
        yield


def npz(folder, **arrays):
    np.savez(folder / "record.npz", **arrays)
    return folder / "record.npz"


def csv(folder, header, *values):
    table = np.column_stack(values)
    np.savetxt(folder / "record.csv", table, "%.17g", ",", header=header, comments="")
    return folder / "record.csv"


def assert_reads(record, samples, dt=DT):
    assert record.read() == pytest.approx(samples)
    assert record.dt == pytest.approx(dt)


@pytest.mark.slow
@given(
    order=st.permutations(["repetition", "time", "qubit", "quadrature"]),
    shots=st.sampled_from([2, 4, 20, 100]),
    is_q_first=st.booleans(),
    container=st.sampled_from(["h5netcdf", "scipy", "memory"]),
)
def test_named_dimensions_in_any_order(tmp_path_factory, order, shots, is_q_first, container):
    expected = IQ.reshape(shots, -1, 2)
    coordinates = {
        "time": ("time", 10.0 * np.arange(expected.shape[1]), {"units": "ns"}),
        "qubit": ["left", "right"],
        "quadrature": ["I", "Q"],
    }
    parts = np.stack([expected.real, expected.imag], axis=-1)
    array = xr.DataArray(parts, coordinates, ("repetition", "time", "qubit", "quadrature"), "raw")
    source = array.isel(quadrature=[1, 0] if is_q_first else [0, 1]).transpose(*order)
    if container != "memory":
        path = tmp_path_factory.mktemp("dimensions") / "record.nc"
        source.to_netcdf(path, engine=container)
        source = path
    assert_reads(open_record(source), expected)


def test_arrays_with_their_dimensions_in_different_orders():
    dataset = xr.Dataset(
        {"a": (("shot", "time"), SHOTS[..., 0]), "b": (("time", "shot"), SHOTS[..., 1].T)},
        attrs={"dt": DT},
    )
    assert_reads(open_record(dataset), SHOTS)


@pytest.mark.parametrize("names", [["r23", "r12"], [23, 12]])
def test_a_coordinate_that_names_the_parities(names):
    array = xr.DataArray(R[:, ::-1], {"parity": names}, ("time", "parity"), attrs={"dt": DT})
    assert_reads(open_record(array), R)


@pytest.mark.parametrize("dims", [("shot", "qubit"), ("repetition", "k"), ("trace_index_0", "k")])
def test_one_long_axis_holds_the_samples_whatever_it_is_called(dims):
    assert_reads(open_record(xr.DataArray(R, dims=dims), dt=DT), R)
    assert_reads(open_signal(xr.DataArray(R[:, 0], dims=dims[0]), dt=DT), R[:, 0])


@pytest.mark.parametrize("attrs", [{"dims": ["time", "shot"]}, {"axes": "time, shot"}, {}])
def test_plain_hdf5_whose_dimensions_are_named_by_an_attribute_or_labels(attrs, tmp_path):
    shots = IQ[:400, 0].reshape(20, 20)
    with h5py.File(tmp_path / "record.h5", "w") as file:
        file.create_dataset("time", data=10 * np.arange(20)).attrs["Unit"] = "ns"
        signal = file.create_dataset("signal", data=shots.T)
        signal.attrs.update(attrs)
        if not attrs:
            signal.dims[0].label = "time"
    assert_reads(open_signal(tmp_path / "record.h5"), shots)


def test_an_axis_of_something_else_is_not_guessed_to_be_channels():
    values = np.stack([R[:, 0]] * 3)
    dataset = xr.Dataset(dict.fromkeys(PARITIES, (("power", "time"), values)))
    with pytest.raises(FileFormatError, match=r"power.*--axes"):
        open_record(dataset)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", None])
@pytest.mark.parametrize("start", [np.timedelta64(0, "ns"), np.datetime64("2026-01-01", "ns")])
def test_times_as_durations_or_dates(engine, start, tmp_path):
    time = start + np.arange(len(R)) * np.timedelta64(20, "us")
    source = xr.Dataset({name: ("t", values) for name, values in PARITIES.items()}, {"t": time})
    if engine:
        source.to_netcdf(tmp_path / "record.nc", engine=engine)
    assert_reads(open_record(tmp_path / "record.nc" if engine else source), R, 2e-5)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_packed_values_are_unpacked_and_a_missing_one_is_no_sample(engine, tmp_path):
    array = xr.DataArray(R.copy(), dims=("time", "channel"), name="raw", attrs={"dt": DT})
    packing = {"raw": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -9999}}
    array.to_netcdf(tmp_path / "whole.nc", engine=engine, encoding=packing)
    assert_reads(open_record(tmp_path / "whole.nc"), R)
    array[400, 1] = np.nan
    array.to_netcdf(tmp_path / "holed.nc", engine=engine, encoding=packing)
    with pytest.raises(FileFormatError, match="sample 400 holds NaN"):
        open_record(tmp_path / "holed.nc").read()


@given(share=st.floats(0.001, 0.999))
def test_a_truncated_netcdf3_file_is_refused(tmp_path_factory, share):
    path = tmp_path_factory.mktemp("truncated") / "record.nc"
    xr.DataArray(R, dims=("time", "channel"), name="raw").to_netcdf(path, engine="scipy")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FileFormatError, match="truncated"):
        open_record(path).read()


def test_times_beside_bare_arrays_tell_which_axis_counts_samples(tmp_path):
    by_column = {"ch12": SHOTS[..., 0].T, "ch23": SHOTS[..., 1].T}
    assert_reads(open_record(npz(tmp_path, t=TIME[:30], **by_column)), SHOTS)
    by_row = {"ch12": SHOTS[..., 0], "ch23": SHOTS[..., 1]}
    started = 1e-3 * np.arange(20)
    assert_reads(open_record(npz(tmp_path, timestamp=started, dt=DT, **by_row)), SHOTS)


@pytest.mark.parametrize("names", ["ch4,ch1", "b,a", "r23,r12"])
def test_datasets_keep_the_order_that_is_given(names, tmp_path):
    path = npz(tmp_path, dt=DT, **dict(zip(names.split(","), R.T, strict=True)))
    assert_reads(open_record(path, dataset=names), R)
    assert_reads(open_record(csv(tmp_path, f"t,{names}", TIME, R), dataset=names), R)


@pytest.mark.parametrize(
    "header",
    [
        "q1_I,q1_Q,q3_I,q3_Q",
        "I_q1,Q_q1,I_q3,Q_q3",
        "x0,y0,x1,y1",
        "Demod 1 X (V),Demod 1 Y (V),Demod 2 X (V),Demod 2 Y (V)",
        "left in-phase,left quadrature,right in-phase,right quadrature",
        "I,Q,I,Q",
    ],
)
def test_two_signals_as_quadratures(header, tmp_path):
    parts = np.stack([IQ.real, IQ.imag], axis=-1).reshape(-1, 4)
    assert_reads(open_record(csv(tmp_path, f"t,{header}", TIME, parts)), IQ)


@pytest.mark.parametrize("options", [{}, {"columns": "2,3,4,5"}])
def test_two_signals_as_magnitude_and_phase(options, tmp_path):
    parts = np.stack([abs(IQ), np.angle(IQ, deg=True)], axis=-1).reshape(-1, 4)
    path = csv(tmp_path, "t,R12 (V),Theta12 (deg),R23 (V),Theta23 (deg)", TIME, parts)
    assert_reads(open_record(path, **options), IQ)


@pytest.mark.parametrize(
    "header",
    ["Q1,Q2", "I12,Q23", "phase1 (deg),phase2 (deg)", "amp12,phase23", "r12,r23", "x1,x2"]
    + ["time_trace_1,time_trace_2", "G1 (nS),G2 (nS)"],
)
def test_two_signals_that_only_look_like_something_else(header, tmp_path):
    assert_reads(open_record(csv(tmp_path, f"t,{header}", TIME, R)), R)


def test_long_names_tell_quadratures_unless_the_names_are_those_of_parities():
    def dataset(first, second):
        parts = {first: (R[:, 0], {"long_name": "I"}), second: (R[:, 1], {"long_name": "Q"})}
        return xr.Dataset({name: ("time", *part) for name, part in parts.items()}, {"time": TIME})

    assert_reads(open_record(dataset("ch12", "ch23")), R)
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(dataset("adc_a", "adc_b"))


def test_signals_are_chosen_by_the_name_that_their_parts_share():
    values = np.stack([IQ[:, 0], IQ[::-1, 0], IQ[:, 1]])
    signal = xr.DataArray(values, {"qubit": ["qA", "qB", "qC"], "time": TIME})
    dataset = xr.Dataset({"I": signal.real, "Q": signal.imag})
    assert_reads(open_record(dataset, columns="qA,qC"), IQ)
    assert_reads(open_signal(dataset, columns="qC"), IQ[:, 1])


def test_quadratures_beside_another_column_are_not_two_parities(tmp_path):
    path = csv(tmp_path, "t,I,Q,humidity", TIME, R, R[::-1, 0])
    with pytest.raises(FileFormatError, match=r"I, Q are one parity signal.*--columns"):
        open_record(path)


def test_quadratures_in_files_of_their_own_are_one_signal(tmp_path):
    paths = [tmp_path / "demod_0_x.npy", tmp_path / "demod_0_y.npy"]
    for path, part in zip(paths, R.T, strict=True):
        np.save(path, part)
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(paths)
    assert_reads(open_record(paths, columns="1,2", dt=DT), R)


def demodulator_fields(signal, rng):
    """A demodulator's sample as LabOne saves it, whose phase is that of the oscillator."""
    return {
        "timestamp": 5_000_000_000_000 + 18 * np.arange(len(signal), dtype=np.uint64),
        "x": signal.real,
        "y": signal.imag,
        "frequency": np.full(len(signal), 314e6),
        "phase": rng.uniform(-np.pi, np.pi, len(signal)),
        "dio": np.zeros(len(signal)),
        "trigger": rng.integers(0, 2, len(signal)),
        "auxin0": rng.normal(size=len(signal)),
        "auxin1": rng.normal(size=len(signal)),
    }


def test_labone_demodulators(tmp_path, rng):
    samples = [demodulator_fields(signal, rng) for signal in IQ.T]
    pd.DataFrame({"chunk": np.arange(600) // 250, **samples[0]}).to_csv(
        tmp_path / "one.csv", sep=";", index=False
    )
    assert_reads(open_signal(tmp_path / "one.csv", dt=DT), IQ[:, 0])
    with pytest.raises(FileFormatError, match="only one parity signal"):
        open_record(tmp_path / "one.csv", dt=DT)
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["000/dev2004/clockbase"] = 1.8e9
        for number, fields in enumerate(samples):
            file.create_group(f"000/dev2004/demods/{number}/sample").update(fields)
    demods = [{"sample": fields} for fields in samples]
    savemat(tmp_path / "two.mat", {"dev2004": {"demods": demods, "clockbase": 1.8e9}})
    assert_reads(open_record(tmp_path / "two.h5"), IQ)
    assert_reads(open_record(tmp_path / "two.mat"), IQ)
    second = open_signal(tmp_path / "two.h5", columns="1/sample/x,1/sample/y")
    assert (second.read(), second.unit) == (pytest.approx(IQ[:, 1]), "V")


def test_a_data_frame_keeps_its_names():
    frame = pd.DataFrame(R, pd.Index(TIME, name="time"), ["x", "y"])
    assert_reads(open_signal(frame), R @ [1, 1j])
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(frame)


def test_a_qcodes_run_of_repetitions_point_by_point(tmp_path):
    connection = connect(tmp_path / "lab.db")
    measurement = Measurement(new_experiment("parity", "chip", conn=connection))
    measurement.register_custom_parameter("repetition")
    measurement.register_custom_parameter("delay", unit="us")
    for name in PARITIES:
        measurement.register_custom_parameter(name, setpoints=["repetition", "delay"])
    with measurement.run() as saver:
        for number, shot in enumerate(SHOTS):
            setpoints = [("repetition", number), ("delay", 1e6 * TIME[:30])]
            saver.add_result(*setpoints, *zip(PARITIES, shot.T, strict=True))
    saver.dataset.export("netcdf", tmp_path)
    sources = [saver.dataset, saver.dataset.to_xarray_dataset(), next(tmp_path.glob("*.nc"))]
    records = list(map(open_record, sources))
    connection.close()
    for record in records:
        assert_reads(record, SHOTS)


def test_a_labcore_grid_of_repetitions(tmp_path):
    repetition, time = np.meshgrid(np.arange(20), 10 * np.arange(30), indexing="ij")
    with h5py.File(tmp_path / "data.ddh5", "w") as file:
        file["data/repetition"] = repetition.T
        file.create_dataset("data/time", data=time.T).attrs["unit"] = "ns"
        for k, name in enumerate(PARITIES):
            signal = file.create_dataset(f"data/{name}", data=SHOTS[..., k].T)
            signal.attrs["axes"] = ["time", "repetition"]
    assert_reads(open_record(tmp_path / "data.ddh5"), SHOTS)


def test_matlab_logical_arrays_and_cells(tmp_path):
    states = R > 0
    states[:, 1] = False  # a parity that never changes
    savemat(tmp_path / "logical.mat", {"t": TIME, "a": states[:, 0], "b": states[:, 1]})
    assert_reads(open_record(tmp_path / "logical.mat"), states.astype(float))
    savemat(tmp_path / "masked.mat", {**PARITIES, "good": states[:, 0], "dt": 10, "dt_unit": "ns"})
    assert_reads(open_record(tmp_path / "masked.mat"), R)
    cells = np.empty(2, object)
    cells[:] = list(R.T)
    savemat(tmp_path / "cells.mat", {"traces": cells, "dt": DT})
    assert_reads(open_record(tmp_path / "cells.mat"), R)


def test_the_states_of_shots_as_a_matlab_logical_array(tmp_path):
    bits = np.array([[1, 0, 0], [0, 1, 1]], bool)
    savemat(tmp_path / "shots.mat", {"raw": SHOTS[:2], "prepared": bits})
    assert read_states("prepared", "--prepared", tmp_path / "shots.mat", 2, None).tolist() == [4, 3]


@pytest.mark.parametrize(
    "settings",
    [
        {"dt": 10, "dt_unit": "ns"},
        {"dt": 0.01, "time_unit": "us"},
        {"dt": "10 ns"},
        {"dt_ns": 10},
        {"sample_rate": 100, "sample_rate_units": "MS/s"},
        {"dt": [DT, DT]},
        {"wf_increment": DT},
    ],
    ids=str,
)
def test_a_time_step_as_an_array_or_an_attribute(settings, tmp_path):
    with h5py.File(tmp_path / "record.h5", "w") as file:
        file.create_dataset("raw", data=R).attrs.update(settings)
    savemat(tmp_path / "record.mat", {"raw": R, **settings})
    for path in (tmp_path / "record.h5", tmp_path / "record.mat", npz(tmp_path, raw=R, **settings)):
        record = open_record(path)
        assert (record.dt, record.dt_assumed) == (pytest.approx(DT), "")


def test_a_long_time_step_without_a_unit_is_doubted_and_can_be_corrected(tmp_path):
    path = npz(tmp_path, raw=R, dt=10)
    assert "no unit" in open_record(path).dt_assumed
    assert open_record(path, dt="10ns").dt == DT
    with pytest.raises(FileFormatError, match="but 2e-08 s was asked for"):
        open_record(path, dt="20ns")


def test_channels_with_different_time_steps_are_refused(tmp_path):
    with pytest.raises(FileFormatError, match="several time steps"):
        open_record(npz(tmp_path, raw=R, dt=[DT, 2 * DT]))
    dataset = xr.Dataset(
        {"ch12": ("t12", R[:, 0]), "ch23": ("t23", R[:, 1])}, {"t12": TIME, "t23": 2 * TIME}
    )
    with pytest.raises(FileFormatError, match="different time steps"):
        open_record(dataset)


@given(length=st.sampled_from([10, 30, 200]), pause=st.sampled_from([None, 3, 1000]))
def test_a_clock_that_restarts_or_pauses_marks_shots(tmp_path_factory, length, pause):
    shot, sample = np.divmod(np.arange(len(R)), length)
    time = DT * (sample + (shot * (length + pause) if pause else 0))
    folder = tmp_path_factory.mktemp("segments")
    for path in (csv(folder, "Time (s),a,b", time, R), npz(folder, t=time, **PARITIES)):
        assert_reads(open_record(path), R.reshape(-1, length, 2))


def test_a_restarting_clock_without_a_name_is_no_signal(tmp_path):
    path = csv(tmp_path, "", np.tile(TIME[:30], 20), R[:, 0])
    assert_reads(open_signal(path), SHOTS[..., 0])


def test_a_column_that_numbers_the_shots(tmp_path):
    path = csv(tmp_path, "shot,a,b", np.arange(600) // 30, R)
    assert_reads(open_record(path, dt=DT), SHOTS)
    assert_reads(open_record(path, dt=DT, time_column="none"), R)


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        (np.r_[TIME[:400], TIME[400:] + DT], "a gap: after sample 399 .* 2e-08, .* 1e-08"),
        (np.r_[TIME[:350], TIME[:250]], "a step backwards: after sample 349"),
        (np.cumsum(np.where(np.arange(600) < 300, DT, 2 * DT)), "1e-08 to 2e-08"),
        (np.repeat(TIME[:150], 4), "a short step"),
    ],
)
def test_uneven_times_are_refused_with_what_was_seen(time, cause, tmp_path):
    with pytest.raises(FileFormatError, match=f"uneven.*{cause}.*--time-column none"):
        open_record(npz(tmp_path, time=time, **PARITIES))


@given(seed=st.integers(0, 1000), jitter=st.floats(0.05, 1), decimals=st.sampled_from([3, 6]))
def test_any_jitter_gives_the_mean_step_but_a_pause_is_refused(seed, jitter, decimals):
    steps = 0.02 * (1 + jitter * np.random.default_rng(seed).uniform(-1, 1, len(R)))
    time = (1.7e9 + np.cumsum(steps)).round(decimals)
    dataset = xr.Dataset({name: ("time", x) for name, x in PARITIES.items()}, {"time": time})
    assert open_record(dataset).dt == pytest.approx(np.diff(time).mean(), rel=1e-6)
    with pytest.raises(FileFormatError, match="uneven, with a gap: after sample 399"):
        open_record(dataset.assign_coords(time=time + 5 * (np.arange(600) >= 400)))


def test_coarsely_rounded_times_are_read_if_they_agree_with_the_stated_step(tmp_path):
    path = csv(tmp_path, "Time (s),a,b", TIME.round(7), R)
    assert_reads(open_record(path, dt=DT), R)
    with pytest.raises(FileFormatError, match="was asked for"):
        open_record(path, dt=2 * DT)


def in_groups(folder, groups):
    with h5py.File(folder / "record.h5", "w") as file:
        file.attrs["dt"] = DT
        for group, values in zip(groups, R.T, strict=True):
            file[f"measurement/{group}/data"] = values
    return folder / "record.h5"


@pytest.mark.parametrize("groups", [("z12", "parity23"), ("ch2", "ch10")])
def test_arrays_of_one_name_are_sorted_by_their_groups(groups, tmp_path):
    assert_reads(open_record(in_groups(tmp_path, groups)), R)


def test_quadratures_in_groups_of_their_own_are_one_signal(tmp_path):
    path = in_groups(tmp_path, ("I", "Q"))
    assert_reads(open_signal(path), R @ [1, 1j])
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(path)
    assert_reads(open_record(path, columns="I/data,Q/data"), R)


@pytest.mark.parametrize("fields", [["value"], ["value", "timestamp"]])
def test_structured_arrays_with_the_same_fields_are_all_read(fields, tmp_path):
    i, q = (np.rec.fromarrays([part, TIME][: len(fields)], names=fields) for part in R.T)
    assert_reads(open_signal(npz(tmp_path, I=i, Q=q, dt=DT)), R @ [1, 1j])
    assert_reads(open_record(npz(tmp_path, ch23=q, ch12=i, dt=DT)), R)


def as_pandas(file, table):
    group = file.create_group("frame")
    group.attrs["pandas_type"] = "frame"
    names = np.array([b"time", b"I", b"Q"])
    group.update(axis0=names, axis1=np.arange(len(table)), block0_items=names, block0_values=table)


def as_pycqed(file, table):
    file["Experimental Data/Data"] = table
    attributes = file["Experimental Data"].attrs
    attributes.update(sweep_parameter_names=["Delay"], sweep_parameter_units=["s"])
    attributes.update(value_names=["I", "Q"], value_units=["V", "V"])


def as_labber(file, table):
    file["Data/Data"] = table[:, :, None]
    names = [("Time", ""), ("Digitizer - Signal", "Real"), ("Digitizer - Signal", "Imaginary")]
    text = h5py.string_dtype()
    file["Data/Channel names"] = np.array(names, [("name", text), ("info", text)])


def with_an_attribute(file, table):
    file.create_dataset("data", data=table.T).attrs["columns"] = ["t", "I", "Q"]


@pytest.mark.parametrize("write", [as_pandas, as_pycqed, as_labber, with_an_attribute])
def test_hdf5_tables_whose_columns_are_named_elsewhere(write, tmp_path):
    with h5py.File(tmp_path / "record.h5", "w") as file:
        write(file, np.column_stack([TIME, R]))
    assert_reads(open_signal(tmp_path / "record.h5"), R @ [1, 1j])
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(tmp_path / "record.h5")


@pytest.mark.parametrize("parts", [R, SHOTS], ids=["stream", "shots"])
def test_a_real_array_that_is_called_iq_is_one_signal(parts, tmp_path):
    path = npz(tmp_path, IQ_data=parts, dt=DT)
    assert_reads(open_signal(path), parts @ [1, 1j])
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(path)
    assert_reads(open_record(path, columns="1,2"), parts)
    assert_reads(open_record(npz(tmp_path, iq=IQ, dt=DT)), IQ)


@pytest.mark.parametrize("name", ["time_trace", "Time series"])
def test_a_signal_that_is_called_a_time_trace_is_no_clock(name, tmp_path):
    assert_reads(open_signal(npz(tmp_path, time_step=DT, **{name: R[:, 0]})), R[:, 0])
    assert_reads(open_signal(csv(tmp_path, f"t,{name}", TIME, R[:, 0])), R[:, 0])


def test_times_that_run_backwards_are_refused(tmp_path):
    path = csv(tmp_path, "t,a,b", TIME[::-1], R)
    with pytest.raises(FileFormatError, match="run backwards"):
        open_record(path, dt=DT)
    assert_reads(open_record(path, dt=DT, time_column="none"), R)


def test_paired_files_keep_the_column_that_numbers_their_shots(tmp_path):
    paths = [tmp_path / "first.csv", tmp_path / "second.csv"]
    for path, signal in zip(paths, R.T, strict=True):
        csv(tmp_path, "shot,signal", np.arange(len(R)) // 30, signal).rename(path)
    assert_reads(open_record(paths, dt=DT), SHOTS)


def test_a_data_frame_that_is_indexed_by_shot_and_time():
    index = pd.MultiIndex.from_product([range(20), TIME[:30]], names=["shot", "time"])
    assert_reads(open_record(pd.DataFrame(PARITIES, index)), SHOTS)


def test_masked_values_and_ragged_lists_are_refused():
    masked = np.ma.array(R)
    masked[400, 1] = np.ma.masked
    with pytest.raises(FileFormatError, match="sample 400 holds NaN"):
        open_record(masked).read()
    with pytest.raises(FileFormatError, match="unequal length"):
        open_record([R[:, 0], R[1:, 1]])


def test_a_state_or_a_channel_number_is_no_second_parity(tmp_path):
    path = csv(tmp_path, "t,signal,state", TIME, R[:, 0], R[:, 0] > 0)
    assert_reads(open_signal(path), R[:, 0])
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(path)
    with pytest.raises(FileFormatError, match="a column of its own"):
        open_record(csv(tmp_path, "channel,value", np.tile([1, 2], len(R)), R.ravel()))


def test_the_states_of_shots_as_numpy_writes_them_in_text(tmp_path):
    np.savetxt(tmp_path / "states.txt", [4, 3])
    states = read_states(str(tmp_path / "states.txt"), "--prepared", npz(tmp_path, raw=R), 2, None)
    assert states.tolist() == [4, 3]
