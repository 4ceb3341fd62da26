"""Text as LabVIEW and oscilloscopes write it, with settings for each channel and segments."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity.errors import FileFormatError
from qcodes_parity.storage import open_record
from qcodes_parity.storage.foreign.record import open_signal

DT = 1e-3
R = np.random.default_rng(0).normal(size=(120, 2)).round(4)


def written(folder, lines):
    (folder / "record").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "record"


def rows_of(table, start=""):
    return [start + ",".join(map(str, row)) for row in table.tolist()]


def labview_rows(segments, x_columns, is_absolute, pause):
    """The cells of a measurement file, after National Instruments' specification."""

    def for_each_channel(name, value):
        gap = [""] if x_columns == "Multi" else []
        return [name, value, *gap, value, ""]

    rows = [["LabVIEW Measurement", ""], ["Writer_Version", 2], ["X_Columns", x_columns]]
    rows += [["Date", "2026/01/01"], ["Time", "10:00:00.5"], ["***End_of_Header***", ""]]
    for number, segment in enumerate(segments):
        start = number * (len(segment) * DT + pause)
        first = 0.0 if is_absolute else start
        rows += [["", ""], ["Channels", 2, "", ""], for_each_channel("Samples", len(segment))]
        rows += [for_each_channel("Time", f"10:00:{start + 1:010.7f}")]
        rows += [for_each_channel("Y_Unit_Label", "Volts"), for_each_channel("X_Dimension", "Time")]
        rows += [for_each_channel("X0", f"{first:.16E}"), for_each_channel("Delta_X", f"{DT:.6f}")]
        second_x = ["X_Value"] if x_columns == "Multi" else []
        rows += [["***End_of_Header***", ""], ["X_Value", "Voltage", *second_x, "Voltage_0"]]
        rows[-1].append("Comment")
        for n, (a, b) in enumerate(segment):
            x = "" if x_columns == "No" else f"{start + n * DT:.6f}"
            rows.append([x, a, *[x] * len(second_x), b, *["cooldown 7"] * (n == 0)])
    return rows


@given(
    count=st.sampled_from([1, 4]),
    x_columns=st.sampled_from(["No", "One", "Multi"]),
    is_absolute=st.booleans(),
    pause=st.sampled_from([0, 0.5]),
    marks=st.sampled_from([("\t", "."), ("\t", ","), (",", ".")]),
)
def test_labview_files(tmp_path_factory, count, x_columns, is_absolute, pause, marks):
    delimiter, decimal = marks
    segments = R.reshape(count, -1, 2)
    rows = labview_rows(segments, x_columns, is_absolute, pause)
    lines = [delimiter.join(str(cell).replace(".", decimal) for cell in row) for row in rows]
    path = written(tmp_path_factory.mktemp("labview"), lines)
    record = open_record(path)
    assert record.dt == pytest.approx(DT)
    assert np.array_equal(record.read(), segments if pause and count > 1 else R)
    assert open_signal(path, columns="Voltage").unit == "Volts"


def test_labview_segments_without_names_for_their_columns(tmp_path):
    rows = labview_rows(R.reshape(4, 30, 2), "No", is_absolute=False, pause=0)
    lines = ["\t".join(map(str, row)) for row in rows if row[0] != "X_Value"]
    assert open_record(written(tmp_path, lines)).read().tolist() == R.tolist()


def test_labviews_default_step_of_one_is_not_a_second(tmp_path):
    rows = labview_rows([R], "No", is_absolute=True, pause=0)
    lines = ["\t".join(map(str, row)).replace(f"{DT:.6f}", "1.000000") for row in rows]
    assert open_record(written(tmp_path, lines)).dt is None


@pytest.mark.parametrize(
    "lines",
    [
        ["Sample Interval,1e-3,1e-3", *rows_of(R, ",")],
        ["Channel,A,B", "HResolution,1,1", "HUnit,ms,ms", "Zero,0.5,0.25", *rows_of(R, ",")],
        ["Time (ms),A,B", "Scale,0.5,0.2", "Offset,0.1,0", *rows_of(np.c_[np.arange(120), R])],
        ["Sample Rate,1000,1000", "Probe,10,10", *rows_of(R)],
        ["Scale,0.5,0.2", "Sample Rate,1000,1000", *rows_of(R, "2026-01-01 10:00,")],
        ["dt = 1 ms", "event,A,B", rows_of(R, "start,")[0], *rows_of(R[1:], ",")],
    ],
    ids=["alone", "with a unit", "under the header", "wider than the table", "dates", "an event"],
)
def test_settings_with_a_value_for_each_channel_are_not_samples(lines, tmp_path):
    record = open_record(written(tmp_path, lines))
    assert (record.dt, record.read().tolist()) == (DT, R.tolist())


def test_channels_with_different_sample_rates_are_refused(tmp_path):
    with pytest.raises(FileFormatError, match=r"several time steps.*0.001 s, 0.002 s"):
        open_record(written(tmp_path, ["SampleRate,1000,500", *rows_of(R, ",")]))


def test_a_capture_that_lists_thousands_of_segments_above_its_data(tmp_path, rng):
    shots = rng.normal(size=(3000, 8)).round(3)
    lines = ["LECROYWR,1,Waveform", "Segments,3000,SegmentSize,8", "Segment,TrigTime,TimeSince"]
    lines += [f"#{n + 1},01-Jan-2026 10:00:00,{n * 1e-3}" for n in range(3000)]
    # Each segment's clock is offset by where its trigger fell between two samples.
    time = 1e-8 * (np.arange(8) + rng.random((3000, 1)))
    signal = open_signal(
        written(tmp_path, [*lines, "Time,Ampl", *rows_of(np.c_[time.flat, shots.flat])])
    )
    assert (signal.dt, signal.read().tolist()) == (1e-8, shots.tolist())


@pytest.mark.parametrize(("samples", "axes"), [(20, "shot,sample"), (100, None)])
def test_a_shot_in_each_row(samples, axes, tmp_path, rng):
    shots = rng.normal(size=(50, samples)).round(3)
    signal = open_signal(written(tmp_path, rows_of(shots)), axes=axes)
    assert signal.read().tolist() == shots.tolist()


@pytest.mark.parametrize("start", ["", "\t"])
def test_one_column_with_decimal_commas_is_not_two_columns(start, tmp_path):
    path = written(tmp_path, [f"{start}{x:.4f}".replace(".", ",") for x in R[:, 0]])
    assert open_signal(path).read().tolist() == R[:, 0].tolist()
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(path)


def test_two_columns_of_codes_are_not_one_with_decimal_commas(tmp_path):
    codes = (2000 + 100 * R).astype(int)
    assert open_record(written(tmp_path, rows_of(codes))).read().tolist() == codes.tolist()


def test_a_column_with_units_in_its_cells_is_not_left_out(tmp_path):
    path = written(tmp_path, ["R,phase", *(f"{abs(a)} V,{b}" for a, b in R)])
    with pytest.raises(FileFormatError, match="unit in each cell of column 1"):
        open_signal(path)


def test_a_column_of_complex_numbers_is_not_left_out(tmp_path):
    rows = [f"{n * DT},{complex(a, b)},{abs(a)}" for n, (a, b) in enumerate(R)]
    with pytest.raises(FileFormatError, match="complex numbers"):
        open_signal(written(tmp_path, ["t (s),signal,temperature", *rows]))


def test_segments_that_each_repeat_the_header(tmp_path):
    shots = R.reshape(4, 30, 2)
    lines = []
    for shot in shots:
        lines += ["Time,A,B", "ms,V,V", *rows_of(np.c_[np.arange(30), shot]), ""]
    record = open_record(written(tmp_path, lines))
    assert (record.dt, record.read().tolist()) == (DT, shots.tolist())


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("# t (s), I (V), Q (V)", " "),
        ("# t I Q", ","),
        ("# Time (s)\tLockin X\tLockin Y", " "),
        ("# columns: t I Q", " "),
        ("t,I,Q\n# cooldown 7, sample B, 10 mK", ","),
        ("t I Q\n---- ---- ----", " "),
        ("Time\tX\tY\ns\tnA\tnA", "\t"),
        ("Time\tI\tQ\ns\tV\tV\nelapsed\tfirst\tsecond", "\t"),
        (
            "\n".join(f"# Column {n}:\n#\tname: {x}\n#\tsize: 1" for n, x in enumerate("tXY", 1)),
            "\t",
        ),
    ],
)
def test_names_that_stand_in_no_plain_header_are_not_lost(header, delimiter, tmp_path):
    rows = [row.replace(",", delimiter) for row in rows_of(np.c_[1e-8 * np.arange(len(R)), R])]
    path = written(tmp_path, [header, *rows])
    signal = open_signal(path)
    assert (signal.dt, signal.read().tolist()) == (1e-8, (R @ [1, 1j]).tolist())
    with pytest.raises(FileFormatError, match="one parity signal"):
        open_record(path)


@pytest.mark.parametrize("lines", [["# time trace"], ["# cooldown7 run2"], ["# x y", "CH1,CH2"]])
def test_a_remark_is_not_taken_for_the_names(lines, tmp_path):
    assert open_record(written(tmp_path, [*lines, *rows_of(R)])).read().tolist() == R.tolist()


@pytest.mark.parametrize("count", [20, 80])
def test_a_shot_in_each_column_beside_the_times(count, tmp_path, rng):
    shots = rng.normal(size=(count, 100)).round(3)
    header = ",".join(["Time (ms)", *(f"shot{n}" for n in range(count))])
    path = written(tmp_path, [header, *rows_of(np.c_[np.arange(100), shots.T])])
    with pytest.raises(FileFormatError, match="ambiguous"):
        open_signal(path)
    signal = open_signal(path, axes="sample,shot")
    assert (signal.dt, signal.read().tolist()) == (DT, shots.tolist())


@pytest.mark.parametrize("header", [True, False])
def test_the_numbers_of_long_rows_are_no_samples(header, tmp_path, rng):
    shots = rng.normal(size=(50, 100)).round(3)
    pd.DataFrame(shots).to_csv(tmp_path / "shots.csv", header=header)
    with pytest.raises(FileFormatError, match="--axes shot,sample"):
        open_signal(tmp_path / "shots.csv")
    assert open_signal(tmp_path / "shots.csv", axes="shot,sample").read().tolist() == shots.tolist()


def test_a_header_without_a_name_for_the_row_numbers(tmp_path):
    rows = [f'"{n}" {i} {q}' for n, (i, q) in enumerate(R, 1)]
    signal = open_signal(written(tmp_path, ['"I" "Q"', *rows]))
    assert signal.read().tolist() == (R @ [1, 1j]).tolist()
