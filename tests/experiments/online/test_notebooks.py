"""Cells that are run twice, and Stations that replace each other."""

import gc

import pytest
from qcodes.instrument_drivers.mock_instruments import DummyInstrument
from qcodes.station import Station

from qcodes_parity.drivers import load_station
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import TrackingExperiment
from support.racks import rough_calibration

pytestmark = pytest.mark.windows


@pytest.mark.parametrize(
    ("second_name", "refusal"),
    [("run.h5", FileExistsError), ("another.h5", AcquisitionError), (None, None)],
)
def test_a_start_cell_that_is_run_twice(readout, calibration, tmp_path, second_name, refusal):
    experiment = TrackingExperiment(readout, calibration, "boxcar")
    experiment.start(None, tmp_path / "run.h5")
    while experiment.live() is None:
        assert experiment.running
    experiment = TrackingExperiment(readout, calibration, "boxcar")
    if refusal:
        with pytest.raises(refusal, match="stop"):
            experiment.start(None, tmp_path / second_name)
    run = experiment.stop()
    assert (run.path.name, run.status) == ("run.h5", "complete")
    assert experiment.run(1e-4, tmp_path / "next.h5", progress=False).path.name == "next.h5"
    assert experiment.stop().path.name == "next.h5"


def test_an_experiment_that_has_finished_stops_no_later_run(readout, calibration, tmp_path):
    earlier, later = (TrackingExperiment(readout, calibration, "boxcar") for _ in range(2))
    with pytest.raises(AcquisitionError, match="no run has been started"):
        earlier.stop()
    earlier.run(1e-4, tmp_path / "earlier.h5", progress=False)
    later.start(None, tmp_path / "later.h5")
    assert (earlier.stop().path.name, later.running) == ("earlier.h5", True)
    later.interrupt()


@pytest.mark.parametrize("holds_the_readout", [False, True])
def test_a_new_station_drops_no_instrument(rack, station_file, tmp_path, holds_the_readout):
    station = load_station(station_file)
    station.add_component(DummyInstrument("fridge"))
    readout, expected = station.readout, set(station.components) - {"config"}
    del station
    Station(*[readout] * holds_the_readout, update_snapshot=False)
    gc.collect()  # QCoDeS itself keeps no instrument alive
    experiment = TrackingExperiment(readout, rough_calibration(), "boxcar", test_levels=False)
    instruments = experiment.run(1e-4, tmp_path / "run.h5", progress=False).snapshot["instruments"]
    assert set(instruments) == expected
    voltage = instruments["flux_source1"]["parameters"]["voltage"]["value"]
    assert voltage == pytest.approx(rack.chip.controls.bias[0], abs=1e-6)
