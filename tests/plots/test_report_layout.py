"""Every kind of report as a reader meets it: in a real browser, and with its figures drawn."""

import itertools
import json
import re
import shutil
import subprocess
from collections import deque

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from qcodes_parity.calibration import (
    fit_record,
    fit_resonator,
    load_calibration,
    verify_calibration,
)
from qcodes_parity.experiments import (
    ComparisonExperiment,
    InjectionExperiment,
    MemoryExperiment,
    TrackingExperiment,
    check_station,
    jumps,
    replay,
)
from qcodes_parity.montecarlo import paper_figures, simulate
from qcodes_parity.plots import write_report
from qcodes_parity.plots.live import live_summary
from qcodes_parity.results import draw
from qcodes_parity.sim_backend import simulated_station
from qcodes_parity.storage import load_results
from support.references import DT, ideal_signal

pytestmark = pytest.mark.slow
LAPTOP = 1280
MEASURE = """<script>
const page = document.documentElement.clientWidth, faults = [];
for (const item of document.querySelectorAll("table, img, p")) {
  const room = item.parentElement.getBoundingClientRect().right;
  if (item.getBoundingClientRect().right > Math.min(room, page) + 1) faults.push(item.innerText);
}
for (const cell of document.querySelectorAll("td, th")) {
  const text = document.createRange();
  text.selectNodeContents(cell);
  if (text.getClientRects().length > 1 && cell.innerText.length < 40) faults.push(cell.innerText);
}
document.body.innerText = "FOUND" + JSON.stringify([page, faults]) + "END";
</script>"""


def every_result(calibration_files, folder):
    readout = simulated_station("published").readout
    calibration = load_calibration(calibration_files["calibration"])
    calibration.apply_to(readout)
    steps = load_results(calibration_files["data"])
    results = [calibration, *steps, verify_calibration(readout, calibration)]
    for kind in (MemoryExperiment, InjectionExperiment, ComparisonExperiment):
        experiment = kind(readout, calibration, shots=100)
        results.append(experiment.run(folder / f"{kind.__name__}.h5", progress=False))
    trackers = ["resonator", "bayesian", "boxcar", "half-boxcar", "double-threshold"]
    experiment = TrackingExperiment(readout, calibration, trackers, save_raw=True)
    run = experiment.run(0.05, folder / "run.h5", progress=False)
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 81)
    sweep = 1 - 1.4 / (1 + 10j * x) + rng.normal(0, 0.01, 81)
    return [
        *results,
        run,
        live_summary(experiment.live(), deque(maxlen=9)),
        replay(run, smooth=True),
        check_station(readout),
        fit_record(ideal_signal(rng, 200_000)[0], dt=DT),
        jumps(ideal_signal(rng, 200_000)[0][:, 0], dt=DT),
        fit_resonator(6.31415e9 + 3e6 * x, sweep, geometry="reflection"),
        simulate(1e-3, max_shots=300, workers=1),
        *paper_figures(max_shots=300, workers=1).values(),
    ]


def overlapping_labels(summary):
    figure = draw(summary, Figure())
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    labels = list(figure.texts)
    for axes in figure.axes:
        labels += [axes.title, *axes.texts, *filter(None, [axes.get_legend()])]
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = axis.get_major_ticks() + axis.get_minor_ticks()
            labels += [tick.label1 for tick in ticks if low <= tick.get_loc() <= high]
            labels += [axis.label, axis.offsetText]
    shown = [x for x in labels if x.get_visible() and getattr(x, "get_text", lambda: "legend")()]
    boxes = [(str(label), label.get_window_extent(renderer).padded(-1)) for label in shown]
    faults = [
        (a, b) for (a, one), (b, two) in itertools.combinations(boxes, 2) if one.overlaps(two)
    ]
    return faults + [
        name for name, box in boxes if not all(figure.bbox.contains(*p) for p in box.corners())
    ]


def test_no_labels_overlap_and_no_table_overflows(whole_calibration, tmp_path):
    results = every_result(whole_calibration["files"], tmp_path)
    summaries = [result.summary() for result in results]
    drawn = [summary for summary in summaries if summary.panels]
    assert {s.title: faults for s in drawn if (faults := overlapping_labels(s))} == {}
    measured = [s for s in summaries[:14] if s.title != "Cost"]
    assert all(s.about["station"] == "simulated: published, seed 0" for s in measured)
    assert all(
        {"created", "shots", "flux1.bias", "pump23.power"} <= set(s.about) for s in measured[1:-1]
    )
    assert list(summaries[0].values)[:4] == ["bias1", "bias3", "frequency12", "power12"]

    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        pytest.skip("the tables were not looked at, since Chromium is not installed")
    write_report(tmp_path / "report.html", results[1:] + results[:1], title="Every report")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    page = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", page)  # bars any script
    (tmp_path / "measured.html").write_text(page.replace("</body>", MEASURE), encoding="utf-8")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    options += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    options += [f"--window-size={LAPTOP},800", "--dump-dom", (tmp_path / "measured.html").as_uri()]
    shown = subprocess.run([browser, *options], capture_output=True, check=True, timeout=120)
    width, faults = json.loads(re.search("FOUND(.*)END", shown.stdout.decode())[1])
    assert (LAPTOP - 20 < width <= LAPTOP, faults) == (True, [])
