import numpy as np
import pytest
import skrf
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity._util.units import format_quantity, parse_quantity
from qcodes_parity.drivers import load_station
from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage import read_sweep
from support import ROOT

F = 6.3e9 + np.linspace(-5e6, 5e6, 101)
S = 0.1 * (1 - 1.6 / (1 + 2j * (F - 6.3e9) / 8e5)) * np.exp(0.5j)
DB, DEGREES = 20 * np.log10(abs(S)), np.angle(S, deg=True)
STATION = (ROOT / "drivers" / "simulator.yaml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("header", "values", "options"),
    [
        ("freq,mag,phase", (F, DB, DEGREES), {}),
        ("Frequency (GHz),Phase (rad),S21 (dB)", (F / 1e9, np.angle(S), DB), {}),
        ("f_MHz,Im,Re", (F / 1e6, S.imag, S.real), {}),
        ("Freq [Hz],Amplitude (V),Phase (°)", (F, abs(S), DEGREES), {}),
        ("", (F / 1e9, abs(S), np.angle(S)), {"form": "lin-rad", "frequency_unit": "GHz"}),
    ],
)
def test_text_sweeps(header, values, options, tmp_path):
    np.savetxt(
        tmp_path / "s.csv", np.column_stack(values), delimiter=",", header=header, encoding="utf-8"
    )
    frequency, s = read_sweep(tmp_path / "s.csv", **options)
    assert frequency == pytest.approx(F, rel=1e-12)
    assert s == pytest.approx(S)


@pytest.mark.parametrize(
    ("header", "values", "flag"),
    [
        ("freq,a,b", (F, S.real, S.imag), "--form"),
        ("freq,re,im", (F / 1e9, S.real, S.imag), "--frequency-unit"),
    ],
)
def test_ambiguous_sweeps(header, values, flag, tmp_path):
    np.savetxt(tmp_path / "s.csv", np.column_stack(values), delimiter=",", header=header)
    with pytest.raises(FileFormatError, match=flag):
        read_sweep(tmp_path / "s.csv")


@pytest.mark.parametrize("form", ["ri", "db", "ma"])
def test_touchstone(form, tmp_path, cli):
    matrix = np.full((len(F), 2, 2), 0.01, complex)
    matrix[:, 1, 0] = S
    content = skrf.Network(f=F, f_unit="Hz", s=matrix, name="n").write_touchstone(
        form=form, return_string=True
    )
    (tmp_path / "n.S2P").write_text(content, encoding="utf-16")
    assert read_sweep(tmp_path / "n.S2P")[1] == pytest.approx(S)
    out = cli("fit-resonator", tmp_path / "n.S2P", "--geometry", "notch")[1]
    assert (out["frequency"], out["kappa"]) == pytest.approx((6.3e9, 8e5), abs=1)


def test_measured_sweeps_load(lab_data, cli):
    for name, geometry, frequency in (
        ("S11.txt", "reflection", 7_112_934_295),
        ("S21testdata.s2p", "notch", 5_922_518_994),
    ):
        out = cli("fit-resonator", lab_data / "resonators" / name, "--geometry", geometry)[1]
        assert abs(out["frequency"] - frequency) < out["kappa"] / 4


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("10ms", 0.01),
        ("10 ms", 0.01),
        ("2µs", 2e-6),
        ("2μs", 2e-6),
        ("2us", 2e-6),
        (" 2 US", 2e-6),
        ("1e-7", 1e-7),
        (".5 s", 0.5),
        ("2 min", 120),
        ("3 microseconds", 3e-6),
    ],
)
def test_durations_as_people_type_them(typed, value):
    assert parse_quantity(typed, "s") == value


@pytest.mark.parametrize("typed", ["", "ms", "1,5 ms", "10 MHz", "10 m", "nan", True])
def test_what_is_no_duration(typed):
    with pytest.raises(ValueError, match="cannot read"):
        parse_quantity(typed, "s")


@given(value=st.floats(1e-12, 1e3))
def test_printed_times_read_back(value):
    assert parse_quantity(format_quantity(value, "s"), "s") == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_station_file_from_windows(encoding, tmp_path):
    (tmp_path / "chip.yaml").write_text("preset: ideal\nqubit2: {decay: 2e4}", encoding=encoding)
    content = STATION.replace("250 us", "250 µs").replace("device: ideal", "device: chip.yaml")
    (tmp_path / "station.yaml").write_text(content, encoding=encoding, newline="\r\n")
    station = load_station(tmp_path / "station.yaml")
    assert (station.sequencer.reset_time(), station.chip.model.device.qubit2.decay) == (250e-6, 2e4)
    assert [(d.frequency, d.tau) for d in station.readout.design] == [
        (6.314e9, 1e-7),
        (6.405e9, 1e-7),
    ]


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("instruments:", "instrumnets:", "did you mean 'instruments'"),
        ("    init: {chip: chip}", "    inti: {chip: chip}", "did you mean 'init'"),
        ("sequencer: sequencer", "sequenser: sequencer", "did you mean 'sequencer'"),
        ("max_power", "Max_Power", "did you mean 'max_power'"),
        ("SimulatedChip", "SimulatedChp", "did you mean 'SimulatedChip'"),
        ("      homodyne: {digitizer: digitizer}\n", "", "lacks homodyne"),
        ("rate: 1e3}", "rate: 1e3, rate: 5}", "duplicate key"),
        ("seed: 0}", "seed: !!python/object/apply:print [1]}", "not valid YAML"),
        ("seed: 0}", "seed: &a [*a]}", "over the limit"),
    ],
)
def test_mistakes_in_a_station_file(right, wrong, cause, tmp_path):
    (tmp_path / "station.yaml").write_text(STATION.replace(right, wrong), encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        load_station(tmp_path / "station.yaml")
