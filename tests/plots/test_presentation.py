import io
import subprocess
import sys
from collections import deque
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

from qcodes_parity.calibration import fit_channel, fit_flux, fit_rates, fit_record, fit_resonator
from qcodes_parity.experiments import TrackingExperiment, check_station, replay
from qcodes_parity.montecarlo import simulate
from qcodes_parity.plots import watch, write_report
from qcodes_parity.plots.live import live_summary
from qcodes_parity.results import Check, Summary
from qcodes_parity.storage import load_results, save_results
from qcodes_parity.theory import predict
from support.references import DT, ideal_signal

HOSTILE = "<script>alert(1)</script> $x^$ & {title}"


@pytest.mark.slow
def test_every_result_prints_plots_converts_and_saves(readout, calibration, tmp_path, rng):
    run = TrackingExperiment(readout, calibration, save_raw=True).run(
        1e-3, tmp_path / "r.h5", progress=False
    )
    x, noise, prepared = np.linspace(-1, 1, 41), rng.normal(0, 0.01, 41), np.tile([0, 7], 20)
    results = [
        run,
        replay(run),
        run.calibration,
        check_station(readout),
        fit_channel(rng.normal(1, 3, (50, 50)), rng.normal(-1, 3, (50, 50)), dt=DT),
        fit_record(ideal_signal(rng, 100_000)[0], dt=DT),
        fit_resonator(6e9 + 5e6 * x, 1 / (1 + 10j * x) + noise, geometry="transmission"),
        fit_flux(x, np.cos(4 * x) + noise),
        fit_rates(
            ideal_signal(rng, (40, 4000), initial=prepared[:, None])[0], prepared, dt=DT, tau=1e-7
        ),
        simulate(1e-3, "boxcar", max_shots=500),
        predict("boxcar", 1e-3),
    ]
    save_results(tmp_path / "all.h5", results)
    for result, loaded in zip(results, load_results(tmp_path / "all.h5"), strict=True):
        summary = result.summary()
        assert str(loaded) == str(result)
        assert str(result).isascii()  # a Windows console may take nothing else
        assert "<table>" in result._repr_html_()
        assert len(result.plot().axes) == len(summary.panels)
        assert list(result.to_pandas().index) == list(summary.table or summary.values)
        assert set(summary.values) <= set(result.to_xarray())
    assert calibration.to_xarray()["tau12"].attrs == {"units": "s"}
    assert run.to_pandas().loc["boxcar", "events"] == len(run.events("boxcar"))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_report_is_self_contained_and_keeps_text_as_text(station, calibration, cli, tmp_path):
    station.chip.metadata["owner"] = HOSTILE
    experiment = TrackingExperiment(station.readout, calibration)
    experiment.run(1e-3, tmp_path / "$a^$&.h5", note=HOSTILE, progress=False)
    calibration.save(tmp_path / "calibration.json")
    for name in ("calibration.json", "$a^$&.h5"):
        assert cli("report", tmp_path / name)[0] == 0
        page = Page((tmp_path / name).with_suffix(".html"))
        assert "script" not in page.tags
        assert page.sources
        assert all(source.startswith("data:image/png") for source in page.sources)
    assert page.text.count(HOSTILE) == 2
    assert "exists" in cli("report", tmp_path / name)[1]["error"]
    assert (
        "itself" in cli("report", tmp_path / name, "-o", tmp_path / name, "--overwrite")[1]["error"]
    )


@pytest.mark.slow
def test_the_live_view_draws_frames_while_the_run_goes_on(readout, calibration, tmp_path):
    experiment, frames = TrackingExperiment(readout, calibration), []

    def keep(png):
        frames.append(imread(io.BytesIO(png)))
        if len(frames) == 2:
            experiment.stop()

    experiment.start(None, tmp_path / "run.h5")
    assert watch(experiment, interval=0, on_frame=keep).status == "complete"
    assert frames[0].shape == frames[1].shape
    assert not np.array_equal(frames[0], frames[1])


def test_the_live_confidence_is_that_of_the_parities(readout, calibration, tmp_path):
    experiment = TrackingExperiment(readout, calibration, "bayesian")
    experiment.run(0.02, tmp_path / "run.h5", progress=False)  # ten logical lifetimes
    state = experiment.live()
    assert state.confidence["bayesian"] == pytest.approx(
        state.syndrome_confidence["bayesian"] / 2, abs=0.01
    )
    shown = live_summary(state, deque(maxlen=5)).panels[-1].curves[0]
    assert shown.y == [state.syndrome_confidence["bayesian"]]


def test_without_a_screen_the_run_goes_on(readout, calibration, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    experiment = TrackingExperiment(readout, calibration)
    experiment.start(2e-3, tmp_path / "run.h5")
    with pytest.warns(UserWarning, match="no window"):
        assert watch(experiment).samples == 200_000


@pytest.mark.parametrize("arguments", [["--help"], ["theory", "--mu-tau", "1e-4"]])
def test_quick_commands_import_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "qcodes_parity", *arguments]
    log = subprocess.run(command, capture_output=True, check=True).stderr.decode()
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in imported
    assert not imported & {"qcodes", "numba", "scipy", "matplotlib", "h5py", "pandas"}


@pytest.mark.parametrize(
    ("package", "not_loaded"),
    [("trackers", ["pydantic", "h5py", "matplotlib", "qcodes"]), ("calibration", ["qcodes"])],
)
def test_light_packages_load_nothing_heavy(package, not_loaded):
    program = f"import sys, qcodes_parity.{package}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout
    assert {"numba", *not_loaded} & set(loaded.decode().split()) == {"numba"}


def test_a_reports_banner_keeps_text_as_text(tmp_path):
    failed = Summary("Step", checks=[Check("<b>name</b>", False, HOSTILE)])
    write_report(tmp_path / "report.html", [failed], title="Report")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "b"}
    assert f"FAIL: <b>name</b>: {HOSTILE}" in page.text
