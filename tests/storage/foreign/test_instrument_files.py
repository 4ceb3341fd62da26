"""Files laid out as oscilloscopes, network analysers and measurement programs write them."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qcodes.dataset import Measurement, connect, new_experiment
from scipy.io import savemat

from qcodes_parity.calibration import fit_flux_map, fit_record, fit_resonator, fit_shots
from qcodes_parity.errors import FileFormatError, FitError
from qcodes_parity.storage import open_record, read_sweep
from qcodes_parity.storage.foreign import text
from support import TESTS
from support.references import DT, LEVELS, ideal_signal

FILES = TESTS / "files"
CASES = json.loads((FILES / "expected.json").read_text(encoding="utf-8"))
REFUSED = {
    "unnamed_time_10us.csv",
    "chunk_timestamp_value.csv",
    "stacked_traces.csv",
}
F = 6.3e9 + np.linspace(-5e6, 5e6, 101)
S = 0.1 * (1 - 0.8 / (1 + 2j * (F - 6.3e9) / 8e5)) * np.exp(0.5j)


def called(name):
    case, path = CASES[name], FILES / name
    if case["call"] == "open_record":
        other = case["expected"].get("with")
        return open_record([path, FILES / other] if other else path, **case["options"])
    if case["call"] == "read_sweep":
        return fit_resonator(*read_sweep(path, **case["options"]), geometry="notch")
    if case["call"] == "fit_flux_map":
        with np.load(path) as file:
            return fit_flux_map(**file)
    return fit_record(np.load(path), **case["options"])


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_what_cannot_be_known_is_asked_for(name):
    with pytest.raises(ValueError, match=CASES[name]["expected"]["or_refusal_naming"]) as refusal:
        called(name)
    assert "pump" not in str(refusal.value)


@pytest.mark.parametrize("name", sorted(set(CASES) - REFUSED))
def test_each_case_is_read_rightly(name):
    found, expected = called(name), CASES[name]["expected"]
    if "shape" in expected:
        samples = found.read()
        assert (found.dt, list(samples.shape)) == (expected["dt"], expected["shape"])
        assert samples.reshape(-1, 2)[0].tolist() == [1.49, 2.16]
        assert samples[-1].tolist() == expected.get("last", samples[-1].tolist())
    elif "kappa" in expected:
        assert abs(found.frequency - expected["frequency"]) < 4 * found.frequency_error < 20e3
        assert abs(found.kappa - expected["kappa"]) < 4 * found.kappa_error < 40e3
    elif "tau" in expected:
        values = found.summary().values
        for tau in (values["tau12"], values["tau23"]):
            assert abs(tau.value - expected["tau"]) < 2 * tau.error < 0.4 * expected["tau"]
    else:
        assert abs(found.sweet_spot - expected["sweet_spot"]) < 4 * found.sweet_spot_error < 1e-3
        assert found.frequency == pytest.approx(expected["frequency"], abs=0.3e6)


def test_the_flags_that_refusals_name_do_the_job(cli):
    assert open_record(FILES / "unnamed_time_10us.csv", time_unit="s").dt == 1e-5
    options = ("--geometry", "notch", "--form", "db", "--parameter", "Trace A")
    found = cli("fit-resonator", FILES / "stacked_traces.csv", *options)[1]
    assert abs(found["kappa"] - 636e3) < 4 * found["kappa_error"]
    pair = (FILES / "one_file_each_C1.csv", "--with", FILES / "one_file_each_C2.csv")
    status, out = cli("replay", *pair, "--calibration", FILES / "cal_10ns.json")
    assert (status, out["trackers"]["bayesian"]["final_encoding"]) == (0, "XIX")


def test_a_stated_step_is_kept_and_an_assumed_one_is_said(cli, tmp_path):
    options = ("--calibration", FILES / "cal_100ns.json")
    assert "sample rate" in cli("replay", FILES / "sequence_increment.csv", *options)[1]["error"]
    assert open_record(FILES / "traces_samples_first.hdf5").dt == 1e-8
    np.save(tmp_path / "bare.npy", open_record(FILES / "sequence_increment.csv").read())
    status, out = cli("replay", tmp_path / "bare.npy", *options)
    assert status == 1  # its noise is not that of this calibration
    assert {"dt", "noise12"} <= {check["name"] for check in out["checks"]}


def test_columns_that_are_numbered_as_names_and_as_places():
    path = FILES / "numbered_channels.csv"
    with pytest.raises(FileFormatError, match="write CH2,CH4 for those names, or #2,#4"):
        open_record(path, columns="2,4")
    for columns, first in (
        ("CH2,CH4", [2.16, 0.03]),
        ("#2,#4", [1.49, 0.03]),
        ("2,3", [1.49, 2.16]),
    ):
        assert open_record(path, columns=columns).read()[0].tolist() == first
    with pytest.raises(FileFormatError, match="takes a clock"):
        open_record(FILES / "sequence_increment.csv", columns="1,2")


@pytest.mark.parametrize(
    "setting",
    [
        "Sample Rate,100 MSa/s",
        "Sampling rate (MHz):,100",
        "XInc:,1.0e-08",
        "# dt = 10 ns",
        "Horizontal Interval,10,ns",
        "SampleRate [MS/s],100",
    ],
)
def test_a_time_step_under_any_of_its_names(setting, tmp_path, rng):
    table = rng.normal(size=(50, 2))
    np.savetxt(tmp_path / "r.csv", table, delimiter=",", header=f"{setting}\n\nA,B", comments="")
    assert open_record(tmp_path / "r.csv").dt == pytest.approx(1e-8)


def write_text(folder, r, dt, layout):
    """One record in a mixture of layouts; gives its paths, and the options that it needs."""
    cell, (clock, names, extra, stated, split, closing) = "{:.6e}".format, layout[1:]
    delimiter, paths = layout[0], []
    for channels in [[0], [1]] if split else [[0, 1]]:
        columns = [(f"{names}{k + 1}", "Volt", list(map(cell, r[:, k]))) for k in channels]
        if extra == "channel" and not split:
            columns.append((f"{names}4", "Volt", list(map(cell, r[::-1, 0]))))
        if extra == "chunk":
            columns.insert(0, ("chunk", "", [str(n // 70) for n in range(len(r))]))
        clocks = {
            "seconds": ("x-axis", "second", dt),
            "micro": ("Time (us)", "", dt * 1e6),
            "unnamed": ("X", "", dt),
            "sequence": ("X", "Sequence", 1),
        }
        if clock:
            name, unit, step = clocks[clock]
            columns.insert(0, (name, unit, [f"{(n - 40) * step:.9g}" for n in range(len(r))]))
        rows = [[column[0] for column in columns], [column[1] for column in columns]]
        rows += [list(row) for row in zip(*(column[2] for column in columns), strict=True)]
        if stated == "header":
            rows[0] += ["Start", "Increment"]
            rows[1] += ["0.000000e+00", cell(dt)]
        if stated == "beside":
            sides = [["Record Length", str(len(r)), ""], ["Sample Interval", cell(dt), ""]]
            sides = [[""] * 3] * 2 + sides + [[""] * 3] * len(r)
            rows = [side + row for side, row in zip(sides, rows, strict=False)]
        if stated == "above":
            rows = [["Model", "made up"], ["Sample Rate", cell(1 / dt)], [], *rows]
        paths.append(folder / f"C{channels[0] + 1}.csv")
        lines = [delimiter.join(row) for row in rows] + ["END", ""] * closing
        paths[-1].write_text("\n".join(lines), encoding="utf-8")
    return paths, {"columns": f"{names}1,{names}2"} if extra == "channel" and not split else {}


@pytest.mark.slow
@settings(max_examples=400)
@given(
    layout=st.tuples(
        st.sampled_from([",", ";", "\t"]),
        st.sampled_from([None, "seconds", "micro", "unnamed", "sequence"]),
        st.sampled_from(["", "CH", "Channel "]),
        st.sampled_from([None, "channel", "chunk"]),
        st.sampled_from([None, "header", "beside", "above"]),
        st.booleans(),
        st.booleans(),
    ),
    dt=st.sampled_from([1e-9, 3.2e-8, 1e-5]),
    tell=st.booleans(),
)
def test_any_mixture_gives_the_same_samples_or_names_a_flag(tmp_path_factory, layout, dt, tell):
    r = ideal_signal(np.random.default_rng(0), 200)[0].round(3)
    paths, options = write_text(tmp_path_factory.getbasetemp(), r, dt, layout)
    _, clock, _, _, stated, _, _ = layout
    try:
        record = open_record(paths, **(options if tell else {}))
    except FileFormatError as refusal:
        is_unitless = clock == "unnamed" and dt > 5e-6 and not stated
        assert ("--columns" if options and not tell else "--time-unit") in str(refusal)
        assert is_unitless or not tell
        return
    assert np.array_equal(record.read(), r)
    assert record.dt == (pytest.approx(dt) if stated or clock not in (None, "sequence") else None)


@given(
    order=st.permutations(range(4)),
    kind=st.sampled_from(["npz", "mat", "h5"]),
    step=st.sampled_from([("dt", DT), ("sample_rate", 1 / DT), ("XInc", DT)]),
)
def test_shots_on_several_axes_in_any_order_and_container(tmp_path_factory, order, kind, step):
    shots, path = (
        np.random.default_rng(0).normal(size=(3, 7, 40, 2)),
        tmp_path_factory.mktemp("a") / f"r.{kind}",
    )
    stored, axes = shots.transpose(order), [("shot", "shot", "sample", "channel")[k] for k in order]
    if kind == "npz":
        np.savez(path, r=stored, **dict([step]))
    elif kind == "mat":
        savemat(path, {"run": {"data": {"r": stored}, step[0]: step[1], "user": "someone"}})
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("group/r", data=stored).parent.attrs.update([step])
    expected = shots if order.index(0) < order.index(1) else shots.swapaxes(0, 1)
    record = open_record(path, axes=axes)
    assert np.array_equal(record.read(), expected.reshape(21, 40, 2))
    assert record.dt == pytest.approx(DT)


def test_many_shots_of_few_samples_are_not_assumed(tmp_path, rng):
    np.savez(tmp_path / "r.npz", a=rng.normal(size=(2001, 6)), b=rng.normal(size=(2001, 6)))
    with pytest.raises(FileFormatError, match="--axes"):
        open_record(tmp_path / "r.npz", dt=DT)


def test_labber_traces_that_are_complex_or_a_sweep(tmp_path):
    with h5py.File(tmp_path / "vna.hdf5", "w") as file:
        file["Traces/VNA - S21"] = np.stack([S.real, S.imag], axis=1)[:, :, None]
        file["Traces/VNA - S21_N"], file["Traces/VNA - S21_t0dt"] = [101], [[F[0], 1e5]]
    frequency, s = read_sweep(tmp_path / "vna.hdf5")
    assert (frequency.tolist(), s.tolist()) == (F.tolist(), S.tolist())


def test_paired_files_must_be_of_one_record(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 1000)
    r, times, paths = (
        rng.normal(size=(300, 2)),
        np.arange(300) * DT,
        [tmp_path / "a", tmp_path / "b"],
    )
    np.savetxt(paths[0], np.column_stack([times, r[:, 0]]), header="t v")
    np.savetxt(paths[1], r[:, 1])
    assert np.array_equal(open_record(paths).read(), r)
    for other, cause in (
        (r[1:, 1], "numbers of samples"),
        (np.column_stack([2 * times, r[:, 1]]), "times differ"),
    ):
        np.savetxt(paths[1], other)
        with pytest.raises(FileFormatError, match=cause):
            open_record(paths).read()


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), (" ", ","), ("\t", ".")])
def test_signals_in_long_rows(delimiter, mark, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 5000)
    r = rng.normal(size=(6000, 2)).round(4)
    rows = [
        delimiter.join([name, *(f"{x}".replace(".", mark) for x in row)])
        for name, row in zip("ab", r.T, strict=True)
    ]
    (tmp_path / "r.csv").write_text("\n".join(rows), encoding="utf-8")
    assert np.array_equal(open_record(tmp_path / "r.csv").read(), r)
    (tmp_path / "r.csv").write_text("\n".join(rows)[:-50], encoding="utf-8")
    with pytest.raises(FileFormatError, match=r"cut short|no finite"):
        open_record(tmp_path / "r.csv")


def test_sweeps_among_arrays_and_in_a_database(tmp_path):
    np.savez(tmp_path / "a.npz", freq=F, s21=S, s11=S[::-1])
    np.savez(tmp_path / "b.npz", f_GHz=F / 1e9, mag_dB=20 * np.log10(abs(S)), phase_rad=np.angle(S))
    connection = connect(tmp_path / "lab.db")
    measurement = Measurement(new_experiment("vna", "chip", conn=connection))
    measurement.register_custom_parameter("vna_frequency", unit="Hz")
    for name, unit in (("vna_magnitude", "dB"), ("vna_phase", "deg")):
        measurement.register_custom_parameter(name, unit=unit, setpoints=["vna_frequency"])
    with measurement.run() as saver:
        saver.add_result(
            ("vna_frequency", F),
            ("vna_magnitude", 20 * np.log10(abs(S))),
            ("vna_phase", np.angle(S, deg=True)),
        )
    connection.close()
    for name in ("a.npz", "b.npz", "lab.db"):
        frequency, s = read_sweep(tmp_path / name)
        assert (frequency, s) == (pytest.approx(F), pytest.approx(S))
    assert read_sweep(tmp_path / "a.npz", geometry="reflection")[1] == pytest.approx(S[::-1])


def test_traces_side_by_side_under_each_other_and_in_segments(tmp_path):
    table = np.column_stack([F, S.real, S.imag, -S.real, -S.imag])
    header = "freq[Hz];re:Trc1_S21;im:Trc1_S21;re:Trc2_S12;im:Trc2_S12;"
    np.savetxt(tmp_path / "side.csv", table, delimiter=";", header=header, comments="")
    with (tmp_path / "under.csv").open("w", encoding="utf-8") as file:
        for name, columns in (("S21", [0, 1, 2]), ("S12", [0, 3, 4])):
            header = f"BEGIN CH1_DATA\nFreq(Hz),{name}(REAL),{name}(IMAG)"
            np.savetxt(
                file, table[:, columns], delimiter=",", header=header, footer="END\n", comments=""
            )
    lines = ["CITIFILE A.01.00", "VAR FREQ MAG 101", "DATA S[2,1] RI", "DATA S[1,2] MAGANGLE"]
    lines += ["SEG_LIST_BEGIN", f"SEG {F[0]} {F[-1]} 101", "SEG_LIST_END"]
    lines += ["BEGIN", *(f"{s.real},{s.imag}" for s in S), "END"]
    lines += ["BEGIN", *(f"{abs(s)},{np.angle(-s, deg=True)}" for s in S), "END"]
    (tmp_path / "a.cti").write_text("\n".join(lines), encoding="utf-8")
    for name in ("side.csv", "under.csv", "a.cti"):
        for parameter, sign in ((None, 1), ("s12", -1), ("2", -1)):
            frequency, s = read_sweep(tmp_path / name, parameter=parameter)
            assert (frequency, s) == (pytest.approx(F), pytest.approx(sign * S))
        with pytest.raises(FileFormatError, match="unknown parameter"):
            read_sweep(tmp_path / name, parameter="S33")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_rippled_background_with_and_without_a_line(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, 401)
    background = 1 + 0.3 * np.exp(1j * (rng.uniform(1, 4) * x + rng.uniform(0, 6)))
    background *= np.exp(-1j * rng.uniform(0, 8) * x)
    noise, f = rng.normal(0, 0.005, (401, 2)) @ [1, 1j], 6e9 + 5e6 * x
    fit = fit_resonator(f, background * (1 - 0.7 / (1 + 20j * (x - 0.1))) + noise, geometry="notch")
    assert abs(fit.frequency - 6.0005e9) < 4 * fit.frequency_error < 50e3
    assert abs(fit.kappa - 5e5) < 4 * fit.kappa_error < 100e3
    with pytest.raises(FitError):
        fit_resonator(f, background + noise, geometry="notch")


@pytest.fixture
def labelled(rng):
    """Short shots that ring up, have a flip injected, and end in an artefact."""
    prepared, flipped = rng.integers(0, 8, 1200), rng.choice([0, 1, 2, 4], 1200)
    states = np.where(np.arange(120) < 65, prepared[:, None], (prepared ^ flipped)[:, None])
    r = LEVELS[states] * -np.expm1(-np.arange(120) / 8)[:, None] + rng.normal(
        0, 10**0.5, (1200, 120, 2)
    )
    r[:, -3:] += 9
    return r * [-40, 7] + 100, prepared, flipped


def test_labelled_shots_give_their_window_and_tau(labelled):
    raw, prepared, flipped = labelled
    fit = fit_shots(raw, prepared, dt=DT, final=prepared ^ flipped, mu=1e4)
    assert 12 < fit.steps[0].values["first_sample"] < 25
    assert fit.steps[0].values["stop_sample"] == 117
    assert np.all(abs(fit.tau - 1e-7) < 4 * fit.tau_error)
    assert fit.apply(LEVELS * [-40, 7] + 100) == pytest.approx(LEVELS, abs=0.08)
    with pytest.raises(FitError, match="stay odd"):
        fit_shots(raw, 0, dt=DT)


@pytest.mark.slow
def test_labelled_shots_from_file_to_result(labelled, cli, tmp_path):
    raw, prepared, flipped = labelled
    np.savez(tmp_path / "shots.npz", raw=raw, kick=flipped, dt=DT)
    (tmp_path / "states.txt").write_text(
        "state\n" + "\n".join(f"{s:03b}" for s in prepared), encoding="utf-8"
    )
    options = (
        "--prepared",
        tmp_path / "states.txt",
        "--flipped",
        "kick",
        "-o",
        tmp_path / "c.json",
    )
    status, out = cli("shots", tmp_path / "shots.npz", *options, "--report", tmp_path / "r.html")
    assert (status, out["shots"]) == (0, 1200)
    assert out["trackers"][out["recommended"]]["error_rate"] < 0.15
    assert "raw, kick" in cli("shots", tmp_path / "shots.npz")[1]["error"]


@pytest.mark.slow
def test_the_measured_shots_in_one_command(lab_data, cli):
    status, out = cli("shots", lab_data / "parity-shots" / "shots.npz")
    calibration = out["calibration"]
    assert status == 0
    assert 20 <= calibration["about"]["first_sample"] <= 45
    assert calibration["about"]["stop_sample"] >= 188  # where a faint artefact begins
    for name, tau in (("tau12", 1.0e-6), ("tau23", 0.85e-6)):
        assert abs(calibration[name] - tau) < 3 * calibration[f"{name}_error"]
    assert out["trackers"]["bayesian"]["error_rate"] < 0.18 + 2 * 0.03


def test_shots_never_writes_over_a_paired_file(cli, tmp_path, rng):
    first, second = tmp_path / "12.npy", tmp_path / "23.npy"
    for path in (first, second):
        np.save(path, rng.normal(size=(40, 60)))
    status, out = cli("shots", first, "--with", second, "-o", second, "--overwrite")
    assert status == 1
    assert "is the file of shots itself" in out["error"]
