"""Reading one signal, and never taking its two quadratures for two parities."""

import numpy as np
import pytest
import xarray as xr

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage import open_record
from qcodes_parity.storage.foreign.record import open_signal

DT = 1e-8
TIME = np.arange(300) * DT
Z = np.random.default_rng(0).normal(size=(300, 2)) @ [1, 1j]
DECIBELS = 20 * np.log10(abs(Z))
DEGREES = np.angle(Z, deg=True)


def write_table(path, header, *columns):
    table = np.column_stack([TIME, *columns])
    np.savetxt(path, table, delimiter=",", header=f"time (s),{header}", comments="")
    return path


@pytest.mark.parametrize(
    ("header", "columns", "expected"),
    [
        ("measured", [Z.real], Z.real),
        ("I,Q", [Z.real, Z.imag], Z),
        ("y,x", [Z.imag, Z.real], Z),
        ("Demod 1 X (V),Demod 1 Y (V)", [Z.real, Z.imag], Z),
        ("Vx,Vy", [Z.real, Z.imag], Z),
        ("avgi,avgq", [Z.real, Z.imag], Z),
        ("re,im", [Z.real, Z.imag], Z),
        ("magnitude,phase", [abs(Z), DEGREES], Z),
        ("Phase (rad),S21 (dB)", [np.angle(Z), DECIBELS], Z),
        ("CH1 (V),CH2 (deg)", [abs(Z), DEGREES], Z),
    ],
)
def test_one_signal_is_read_as_one_and_refused_as_two(header, columns, expected, tmp_path):
    path = write_table(tmp_path / "signal.csv", header, *columns)
    signal = open_signal(path)
    assert signal.read() == pytest.approx(expected)
    assert (signal.dt, signal.is_complex) == (DT, np.iscomplexobj(expected))
    with pytest.raises(FileFormatError, match=r"one parity signal.*qcodes-parity jumps"):
        open_record(path)


def test_columns_that_are_named_as_two_parities_are_obeyed(tmp_path):
    path = write_table(tmp_path / "signal.csv", "x,y", Z.real, Z.imag)
    assert open_record(path, columns="x,y").read() @ [1, 1j] == pytest.approx(Z)


def test_two_channels_need_a_choice(tmp_path):
    path = write_table(tmp_path / "signal.csv", "CH1 (mV),CH2 (mV)", Z.real, Z.imag)
    with pytest.raises(FileFormatError, match="--columns"):
        open_signal(path)
    second = open_signal(path, columns="CH2")
    assert (second.read().tolist(), second.unit) == (Z.imag.tolist(), "mV")
    assert open_signal(path, columns="CH1,CH2").read() == pytest.approx(Z)


def test_arrays_objects_and_pairs_of_files(tmp_path):
    np.save(tmp_path / "i.npy", Z.real)
    np.save(tmp_path / "q.npy", Z.imag)
    labelled = xr.DataArray(Z, {"time": ("time", TIME, {"units": "s"})}, "time")
    for source in (Z, labelled, [tmp_path / "i.npy", tmp_path / "q.npy"]):
        assert np.array_equal(open_signal(source).read(), Z)
    assert open_signal(labelled).dt == DT
    shots = open_signal(Z.reshape(10, 30))
    assert shots.is_shots
    assert np.array_equal(shots.read(limit=70), Z.reshape(10, 30)[:2])
