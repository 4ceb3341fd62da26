"""Time in which the signal was not valid counts for nothing, and every view of a run says so."""

import shutil
import time

import h5py
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity import load_run
from qcodes_parity._analysis.validity import Spans
from qcodes_parity.experiments import TrackingExperiment, replay
from qcodes_parity.plots import write_report
from support import devices
from support.generator import Stream, as_complex
from support.laboratory import Laboratory

pytestmark = pytest.mark.kernels
DEVICE = devices.published_device(dt=256e-9)
DURATION = 0.15


def track(path, faults, **options):
    with Laboratory(DEVICE, 1, faults) as lab:
        experiment = TrackingExperiment(
            lab.readout,
            lab.calibration,
            "bayesian",
            on_gap="continue",
            on_alarm=lambda cause: None,
            test_levels=False,
            block_samples=1 << 13,
            **options,
        )
        return experiment.run(DURATION, path, progress=False), experiment.live()


def assert_is_right(values):
    assert values["bursts"] == 0
    for key, truths in (("flip_rate", DEVICE.flip_rates), ("T1_qubit", DEVICE.t1)):
        for qubit, true in enumerate(truths, 1):
            found = values[f"{key}{qubit}"]
            assert abs(found.value - true) < 3.5 * found.error < true


@pytest.fixture(scope="module")
def darkened(tmp_path_factory):
    """A run whose channel 23 has no signal from 50 to 80 ms, and its last live state."""
    path = tmp_path_factory.mktemp("validity") / "run.h5"
    return track(path, [devices.LostSignal(23, 0.05, 0.08)], save_raw=True)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), max_size=6))
def test_spans_count_each_sample_once(rows):
    samples = {sample for start, stop in rows for sample in range(start, stop)}
    expected = [sum(sample < end for sample in samples) for end in range(32)]
    assert Spans(rows).before(np.arange(32)).tolist() == expected


def test_a_lost_signal_is_left_out_from_its_cause_until_it_ends(darkened):
    run, _ = darkened
    (span,) = run.flip_report().left_out.itertuples()
    assert span.reason == "channel 23 was dark"
    assert 0.04 < span.time < 0.05 < 0.08 < span.time + span.duration < 0.1
    assert_is_right(run.summary().values)
    assert run.flip_report(start=0.055, stop=0.075).values()["flip_rate3"] is None
    assert run.flip_report(stop=0.04).values()["left_out"].value == 0
    assert replay(run).flip_report().values() == run.flip_report().values()


def test_every_view_says_what_was_left_out(darkened, cli, tmp_path):
    run, live = darkened
    seconds = run.summary().values["left_out"].value
    _, out = cli("flips", run.path, "-o", tmp_path / "flips.csv")
    assert (out["left_out"], out["left_out_because"]) == (seconds, "channel 23 was dark")
    assert {"no_alarms", "all_valid"} == {c["name"] for c in out["checks"] if not c["passed"]}
    table = pandas.read_csv(tmp_path / "flips.csv")
    assert table["left_out"][table["time"].between(0.05, 0.08)].eq("channel 23 was dark").all()
    assert table["left_out"][table["time"] < 0.04].isna().all()

    assert run.to_xarray()["left_out_duration"].sum() == pytest.approx(seconds)
    assert "was dark" in run.flip_report().rate_panel().curves[-1].label
    assert live.recent["left_out"].value == seconds
    assert live.recent["T1_qubit3"] == run.summary().values["T1_qubit3"]
    write_report(tmp_path / "page.html", [run.flip_report()], title="run")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "counts for no figure" in page.split("<section>")[0]
    assert 'class="banner pass"' not in page


def test_a_lost_frame_is_said_beside_the_final_encoding(darkened):
    row = darkened[0].summary().table["bayesian"]
    assert list(row)[:4] == ["final_parities", "likely_state", "final_encoding", "frame"]
    assert row["likely_state"].count("X") < 2
    assert row["frame"].startswith("may be")


@pytest.mark.parametrize("has_raw", [True, False])
def test_an_older_file_is_corrected_or_says_that_it_counts(darkened, tmp_path, has_raw):
    run, _ = darkened
    path = shutil.copy(run.path, tmp_path)
    with h5py.File(path, "r+") as file:
        for name in ["ledger", "rates", "faults", *([] if has_raw else ["raw"])]:
            del file[name]
    report = load_run(path).flip_report()
    if has_raw:
        assert report.values() == run.flip_report().values()
    else:
        assert (report.values()["rates_by"], report.values()["T1_qubit1"]) == ("counting", None)
        assert "rates_by_likelihood" in [check.name for check in report.checks()]
        assert report.values()["left_out"].value > DURATION - 0.05
        assert report.values()["flip_rate3"].value == pytest.approx(DEVICE.flip_rates[2], rel=0.4)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (devices.PhaseDrift(1.3, 0.06, 0.12), "had turned"),
        (devices.DroppedBlocks(0.5, 0.03, 0.1), "samples were lost"),
    ],
)
def test_other_faults_leave_the_figures_right(fault, reason, tmp_path):
    values = track(tmp_path / "run.h5", [fault])[0].summary().values
    assert reason in values["left_out_because"]
    assert_is_right(values)


@pytest.mark.slow
def test_the_file_has_its_rates_while_the_run_still_goes_on(tmp_path):
    """This is what a kill would leave."""
    with Laboratory(DEVICE) as lab:
        experiment = TrackingExperiment(lab.readout, lab.calibration, "boxcar", test_levels=False)
        experiment.start(None, tmp_path / "run.h5")
        try:
            while experiment.running and load_run(tmp_path / "run.h5").samples < 1_000_000:
                time.sleep(0.05)
            unfinished = load_run(tmp_path / "run.h5")
        finally:
            experiment.stop()
    values = unfinished.flip_report().values()
    assert unfinished.status == "interrupted"
    assert values["rates_from"].value > values["duration"].value - 0.07


def replay_with(faults, **changes):
    record = as_complex(Stream(DEVICE, 2, faults).read(round(DURATION / DEVICE.dt)))
    calibration = DEVICE.calibration.model_copy(update=changes)
    return replay(record, "bayesian", calibration=calibration, dt=DEVICE.dt)


@pytest.mark.slow
@pytest.mark.parametrize("is_lost", [True, False])
def test_a_signal_in_transmission_is_missed_by_its_flips(is_lost):
    """Its even parity is dark, and at a T1 of 12 tau few odd spells last long enough to miss."""
    device = devices.random_device(3084)
    assert not device.channels[0].reflects
    samples = 4_000_000
    start, stop = np.multiply([0.4, 0.8], samples * device.dt)
    faults = [devices.LostSignal(12, start, stop)] if is_lost else []
    record = as_complex(Stream(device, 1, faults).read(samples))
    # Rates that were calibrated far too high must not make a live channel look dead.
    stale = device.calibration.model_copy(update={"rate_up": tuple(device.rate_up * 3)})
    calibration = device.calibration if is_lost else stale
    report = replay(record, "bayesian", calibration=calibration, dt=device.dt).flip_report()
    if is_lost:
        (span,) = report.left_out.itertuples()
        assert span.reason == "channel 12 looked dark and showed almost no flips"
        assert [span.time, span.time + span.duration] == pytest.approx([start, stop], rel=0.1)
    else:
        assert report.left_out.empty
    for qubit, true in enumerate(device.flip_rates, 1):
        found = report.values()[f"flip_rate{qubit}"]
        assert abs(found.value - true) < 3.5 * found.error < true


def test_a_dropout_too_brief_for_any_alarm_is_left_out():
    result = replay_with([devices.LostSignal(12, 0.07, 0.0703)], landmarks=None)
    (span,) = result.flip_report().left_out.itertuples()
    assert span.time < 0.07 < 0.0703 < span.time + span.duration
    assert_is_right(result.summary().values)


@pytest.mark.parametrize(
    ("faults", "qubits"),
    [
        ([devices.hot_qubit(2, 0.06, 0.08)], []),
        ([devices.hot_qubit(qubit, 0.07, factor=4) for qubit in (1, 2, 3)], []),  # for good
        ([devices.Burst(0.07, 0.0712, 4e4, (1, 3))], [(1, 3)]),
    ],
)
def test_a_burst_is_a_passing_excess_of_several_qubits(faults, qubits):
    assert replay_with(faults).bursts()["qubits"].tolist() == qubits
