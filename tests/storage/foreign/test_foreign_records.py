import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from qcodes.dataset import Measurement, connect, new_experiment
from scipy.io import savemat

from qcodes_parity.errors import FileFormatError
from qcodes_parity.experiments import replay
from qcodes_parity.storage import open_record
from qcodes_parity.storage.foreign import columns, text
from qcodes_parity.trackers import BayesianTracker
from support.references import DT, MU, TAU, ideal_signal

R = np.round(ideal_signal(np.random.default_rng(0), 300, mu=1e6)[0], 4)
IQ = R + 1j * R[::-1]
SHOTS = R.reshape(10, 30, 2)
TIME = np.arange(len(R)) * DT


@pytest.fixture(autouse=True, scope="module")
def _small_pieces():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_PIECE", 64)
        patch.setattr(text, "_CHUNK", 1000)
        yield


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def matlab73(path, name, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        pairs = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
        file.create_dataset(name, data=pairs).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def csv(path, header, *values, **options):
    np.savetxt(path, np.column_stack(values), delimiter=",", header=header, comments="", **options)


def netcdf(path):
    time = ("t", TIME * 1e6, {"units": "µs"})
    xr.Dataset({"r23": ("t", R[:, 1]), "r12": ("t", R[:, 0])}, {"t": time}).to_netcdf(
        path, engine="h5netcdf"
    )


CASES = {
    "last.npy": (lambda p: np.save(p, R), R, None, {}),
    "first.npy": (lambda p: np.save(p, R.T.copy()), R, None, {}),
    "fortran.npy": (lambda p: np.save(p, np.asfortranarray(R).astype(">f8")), R, None, {}),
    "timed.npy": (lambda p: np.save(p, np.column_stack([TIME, R])), R, DT, {}),
    "complex.npy": (lambda p: np.save(p, IQ), IQ, None, {}),
    "codes.npy": (lambda p: np.save(p, np.stack([IQ.real, IQ.imag], -1)), IQ, None, {}),
    "four.npy": (
        lambda p: np.save(p, np.hstack([IQ.real, IQ.imag])),
        IQ,
        None,
        {"columns": "1,3,2,4"},
    ),
    "shots.npy": (lambda p: np.save(p, SHOTS), SHOTS, None, {}),
    "shots-mid.npy": (lambda p: np.save(p, SHOTS.transpose(0, 2, 1)), SHOTS, None, {}),
    "odd.npy": (lambda p: np.save(p, SHOTS.T), SHOTS, None, {"axes": "channel,sample,shot"}),
    "fields.npy": (lambda p: np.save(p, np.rec.fromarrays([TIME, *R.T], names="t,a,b")), R, DT, {}),
    "one.npz": (lambda p: np.savez(p, raw=SHOTS, prepared=np.arange(10), dt=DT), SHOTS, DT, {}),
    "two.npz": (lambda p: np.savez_compressed(p, r23=R[:, 1], r12=R[:, 0], time=TIME), R, DT, {}),
    "iq.h5": (
        lambda p: hdf5(p, I1=IQ.real[:, 0], I2=IQ.real[:, 1], Q1=IQ.imag[:, 0], Q2=IQ.imag[:, 1]),
        IQ,
        None,
        {},
    ),
    "deep.h5": (lambda p: hdf5(p, **{"a/b": R.T, "a/c": -R}), R, None, {"dataset": "/a/b"}),
    "old.mat": (
        lambda p: savemat(p, {"ch1": R[:, 0], "ch2": R[:, 1], "dt": DT, "who": "me"}),
        R,
        DT,
        {},
    ),
    "new.mat": (lambda p: matlab73(p, "data", SHOTS * (1 + 2j)), SHOTS * (1 + 2j), None, {}),
    "xarray.nc": (netcdf, R, DT, {}),
    "iq.csv": (
        lambda p: csv(p, "Time (us),I12,I23,Q12,Q23", TIME * 1e6, IQ.real, IQ.imag),
        IQ,
        DT,
        {},
    ),
    "unit.csv": (lambda p: csv(p, "t,a,b", TIME * 1e9, R), R, DT, {"time_unit": "ns"}),
    "rows.csv": (lambda p: np.savetxt(p, np.vstack([TIME, R.T]), delimiter=","), R, DT, {}),
    "numpy.txt": (
        lambda p: np.savetxt(p, np.column_stack([TIME * 1e3, R]), header="t [ms] r12 r23"),
        R,
        DT,
        {},
    ),
    "pandas.csv": (lambda p: pd.DataFrame(R).to_csv(p), R, None, {}),
    "bare-pandas.csv": (lambda p: pd.DataFrame(R).to_csv(p, index=False), R, None, {}),
    "keysight.csv": (lambda p: csv(p, "x-axis,1,2\nsecond,Volt,Volt", TIME - 1e-6, R), R, DT, {}),
    "tek.csv": (
        lambda p: csv(p, "Model,MSO54\nSample Interval,1e-08\nRecord Length,300\n\nCH1,CH2", R),
        R,
        DT,
        {},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_format_gives_the_same_samples(name, tmp_path):
    write, expected, dt, options = CASES[name]
    write(tmp_path / name)
    record = open_record(tmp_path / name, **options)
    assert np.array_equal(record.read(), expected)
    assert record.dt == dt


@pytest.mark.parametrize("values", [R, IQ], ids=["real", "complex"])
def test_qcodes_runs_and_their_exports(values, tmp_path):
    connection = connect(tmp_path / "lab.db")
    measurement = Measurement(new_experiment("parity", "chip", conn=connection))
    measurement.register_custom_parameter("time", unit="s", paramtype="array")
    for name in ("signal12", "signal23"):
        measurement.register_custom_parameter(name, setpoints=["time"], paramtype="array")
    for _ in range(2):
        with measurement.run() as saver:
            saver.add_result(("time", TIME), ("signal12", values[:, 0]), ("signal23", values[:, 1]))
    saver.dataset.export("netcdf", tmp_path)
    records = [open_record(saver.dataset), open_record(next(tmp_path.glob("*.nc")))]
    connection.close()
    for record in (*records, open_record(tmp_path / "lab.db", run_id=2)):
        assert np.array_equal(record.read(), values)
        assert record.dt == DT
    with pytest.raises(FileFormatError, match="--run-id"):
        open_record(tmp_path / "lab.db")


@pytest.mark.slow
@settings(max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    marks=st.sampled_from(
        [
            (",", "."),
            (", ", "."),
            (";", ","),
            (";", "."),
            ("\t", ","),
            ("\t", "."),
            (" ", "."),
            (" ", ","),
        ]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    clock=st.sampled_from(
        [("Time (us)", 1e6), ("TIME [µs]", 1e6), ("time_ns", 1e9), ("t/ms", 1e3), ("Time", 1)]
    ),
    preamble=st.sampled_from([[], ["Run 7 of 2026-12-01"], ["# cooldown 12", "", "Points: 300"]]),
    blank=st.sets(st.integers(0, 300), max_size=3),
    quoted=st.booleans(),
    trailing=st.booleans(),
)
def test_a_table_as_people_save_it(
    tmp_path_factory, encoding, marks, newline, clock, preamble, blank, quoted, trailing
):
    (delimiter, decimal), path = marks, tmp_path_factory.getbasetemp() / "saved.csv"
    rows = [
        [f"{x:.10g}".replace(".", decimal) for x in row]
        for row in np.column_stack([TIME * clock[1], R])
    ]
    lines = [
        delimiter.join(f'"{cell}"' if quoted else cell for cell in row)
        + delimiter.strip() * trailing
        for row in [[clock[0], "R12", "R23"], *rows]
    ]
    for at in blank:
        lines.insert(at + 1, delimiter * (at % 3))
    path.write_bytes(newline.join(preamble + lines).encode(encoding))
    record = open_record(path)
    assert np.array_equal(record.read(), R)
    assert record.dt == DT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda p: csv(p, "t,a,b", np.delete(TIME, 200), R[1:]), "gap: after sample 199"),
        (lambda p: csv(p, "t,a,b", np.delete(TIME, 2), R[1:]), "gap: after sample 1"),
        (lambda p: csv(p, "time,a,b", TIME * 1e6, R), "--time-unit"),
        (lambda p: csv(p, "a,b,c,d", R, R), "--columns"),
        (lambda p: csv(p, "time,r", TIME, R[:, 0]), "only one parity"),
        (lambda p: csv(p, "I,Q", R), "only one parity"),
        (lambda p: csv(p, "a,b", np.where(np.arange(300)[:, None] == 250, np.nan, R)), "line 252"),
        (lambda p: p.write_text("a;b\n" + "1,234;-2,500\n" * 9, encoding="utf-8"), "--decimal"),
        (
            lambda p: p.write_text("a,b\n0.5,#N/A\n" + "0.1,0.2\n" * 9, encoding="utf-8"),
            "damaged first row",
        ),
        (
            lambda p: p.write_text("a,b\n" + "0.1,0.2\n" * 9 + "0.3", encoding="utf-8"),
            "line 11 is cut short",
        ),
        (
            lambda p: p.write_text("a,b\nn/a,0.5\n" + "0.1,0.2\n" * 9, encoding="utf-8"),
            "damaged first row",
        ),
        (
            lambda p: p.write_text("a,b\n" + "0.1,0.2\n" * 9 + "#DIV/0!,0.3", encoding="utf-8"),
            "line 11",
        ),
        (lambda p: p.write_text("dear diary\n" * 5, encoding="utf-8"), "no table"),
        (lambda p: p.write_bytes(b""), "empty"),
        (lambda p: p.write_bytes(pickle.dumps(R)), "pickle"),
        (lambda p: hdf5(p, a=R, b=R), "--dataset"),
        (lambda p: hdf5(p, a=np.ones((2, 300, 2))), "--axes"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(content, cause, tmp_path):
    content(tmp_path / "record")
    with pytest.raises(FileFormatError, match=cause):
        open_record(tmp_path / "record").read()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_no_pickle_is_ever_loaded(tmp_path, cli):
    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", r=np.array([Trap()]))
    for name in ("c.s2p", "d.mat"):
        (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    for path in tmp_path.iterdir():
        assert cli("replay", path, "--dt", "10ns")[0] == 1
        assert cli("fit-resonator", path, "--geometry", "notch")[0] == 1


def test_a_header_cannot_ask_for_more_than_the_file_holds(tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "bomb.npz", "w") as archive,
        archive.open("r.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
        )
    with pytest.raises(FileFormatError):
        open_record(tmp_path / "bomb.npz")


@given(
    name=st.sampled_from(["last.npy", "two.npz", "iq.h5", "new.mat", "xarray.nc"]),
    share=st.floats(0, 0.999),
)
def test_a_truncated_file_is_refused(tmp_path_factory, name, share):
    path = tmp_path_factory.getbasetemp() / name
    CASES[name][0](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(FileFormatError):
        open_record(path).read()


@settings(max_examples=200)
@given(
    content=st.binary(max_size=200)
    | st.text('0123456789.,;e-\t\n "#t', max_size=200).map(str.encode)
)
def test_any_bytes_are_read_or_refused_cleanly(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(content)
    try:
        samples = open_record(path).read()
    except FileFormatError as error:
        assert "noise.csv" in str(error)
    else:
        assert samples.shape[1] == 2
        assert np.isfinite(samples).all()


def test_replay_of_a_normalised_record(cli, tmp_path):
    np.save(tmp_path / "r.npy", R)
    options = (
        "--dt",
        "10 ns",
        "--tau",
        "0.1µs",
        "--mu",
        "1e4",
        "--events",
        tmp_path / "events.csv",
    )
    status, out = cli("replay", tmp_path / "r.npy", *options, "--tracker", "bayesian", "--smooth")
    tracker = BayesianTracker(dt=DT, tau=TAU, mu=MU)
    expected = tracker.update(R)
    assert (status, out["samples"]) == (0, 300)
    assert out["trackers"]["bayesian"] == {
        "final_encoding": tracker.encoding.name,
        "events": len(expected),
    }
    written = pd.read_csv(tmp_path / "events.csv").query("tracker == 'bayesian'")
    assert written["index"].tolist() == expected["sample"].tolist()
    assert "--dt" in cli("replay", tmp_path / "r.npy")[1]["error"]
    shots = replay(SHOTS, "bayesian", dt=DT, tau=TAU, mu=MU).shot_encodings["bayesian"]
    assert np.array_equal(shots, tracker.track_shots(SHOTS))


@pytest.mark.parametrize("shape", [(200_000,), (100, 2000)], ids=["stream", "shots"])
def test_without_a_calibration_one_is_fitted_and_said_so(shape, cli, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(columns, "_PIECE", 1 << 16)
    r, _ = ideal_signal(rng, shape)
    np.savez(tmp_path / "raw.npz", raw=r * [-40, 3] + 100, dt=DT)
    out = cli("replay", tmp_path / "raw.npz", "--save-calibration", tmp_path / "fit.json")[1]
    assert out["calibration"] == "fitted"
    assert abs(out["tau12"] - TAU) < 4 * out["tau12_error"]
    again = cli("replay", tmp_path / "raw.npz", "--calibration", tmp_path / "fit.json")[1]
    assert again["trackers"] == out["trackers"]
    wrong_rate = cli(
        "replay", tmp_path / "raw.npz", "--calibration", tmp_path / "fit.json", "--dt", "2ns"
    )
    assert wrong_rate[0] == 1
