import time

import numpy as np
import pytest
from qcodes.dataset import (
    LinSweep,
    Measurement,
    connect,
    dond,
    load_by_guid,
    new_experiment,
)
from qcodes.monitor.monitor import _get_metadata

from qcodes_parity import load_run
from qcodes_parity.experiments import ParityMeter, TrackingExperiment
from qcodes_parity.storage import register_run


@pytest.fixture
def database(tmp_path):
    connection = connect(tmp_path / "lab.db")
    yield new_experiment("parity", "chip", conn=connection)
    connection.close()


@pytest.fixture
def meter(readout, calibration):
    ParityMeter("meter", readout, calibration)  # the cell is run twice
    return ParityMeter("meter", "readout", calibration)


def column(dataset, parameter):
    return dataset.get_parameter_data()[parameter.full_name][parameter.full_name]


@pytest.mark.slow
def test_tau_and_fidelity_against_power(readout, meter, database):
    sweep = LinSweep(readout.pump12.power, -26, -20, 3)
    dataset = dond(
        sweep, meter.fidelity, meter.tau12, meter.tau23, exp=database, show_progress=False
    )[0]
    assert column(dataset, meter.tau12) == pytest.approx([398e-9, 200e-9, 100e-9], rel=0.1)
    assert column(dataset, meter.tau23) == pytest.approx([100e-9] * 3, rel=0.1)
    fidelity = column(dataset, meter.fidelity)
    assert fidelity[0] < fidelity[-1]
    assert fidelity[-1] == pytest.approx(1 - 1.02e-2 - 2.8e-5 * 200, abs=4 * np.sqrt(0.016 / 1000))


@pytest.mark.slow
def test_rates_and_encoding_in_a_measurement(readout, meter, database):
    figures = (meter.flip_rate1, meter.flip_rate3, meter.T1_qubit2, meter.rate_up1, meter.encoding)
    measurement = Measurement(database).register_parameter(readout.flux1.bias)
    for figure in figures:
        measurement.register_parameter(figure, setpoints=[readout.flux1.bias])
    with measurement.run() as saver:
        for bias in readout.flux1.sweep(0.2395, 0.24, 2).get_setpoints():
            readout.flux1.bias(bias)
            saver.add_result((readout.flux1.bias, bias), *((f, f()) for f in figures))
    assert column(saver.dataset, meter.flip_rate3) == pytest.approx([1e4] * 2, rel=0.2)
    assert column(saver.dataset, meter.T1_qubit2) == pytest.approx([50e-6] * 2, rel=0.2)
    assert column(saver.dataset, meter.rate_up1) == pytest.approx([1e4] * 2, rel=0.3)
    assert set(column(saver.dataset, meter.encoding)) <= set(range(8))


def test_a_failed_fit_is_nan_and_a_snapshot_acquires_nothing(readout, meter):
    meter.snapshot(update=True)
    assert readout.shots_played == 0
    readout.pump12.frequency(6.0e9)
    assert np.isnan(meter.tau12())


def test_monitor_sees_a_live_run(readout, calibration, meter, tmp_path):
    experiment = TrackingExperiment(readout, calibration)
    meter.watch(experiment)
    run = experiment.run(5e-3, tmp_path / "run.h5", progress=False)
    record = run.trackers["bayesian"]
    while meter.event_rate.cache.get(get_if_invalid=False) != pytest.approx(record.events / 5e-3):
        time.sleep(0.05)
    shown = _get_metadata(meter.encoding)["parameters"][0]["parameters"][0]
    assert shown["value"] == str(int(record.final_encoding))


def test_a_run_in_the_database(readout, calibration, database, tmp_path):
    run = TrackingExperiment(readout, calibration).run(6e-3, tmp_path / "run.h5", progress=False)
    dataset = load_by_guid(register_run(run, database).guid, database.conn)
    assert load_run(dataset.metadata["parity_run_file"]).samples == run.samples
    rate = dataset.get_parameter_data()["event_rate_half_boxcar"]["event_rate_half_boxcar"]
    assert rate.mean() * 6e-3 == pytest.approx(run.trackers["half-boxcar"].events)
    assert "readout" in dataset.snapshot["station"]["instruments"]
