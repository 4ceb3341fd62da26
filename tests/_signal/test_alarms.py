"""A signal that has turned, turns or dies is caught before a run, or in it."""

import logging

import numpy as np
import pytest

from qcodes_parity._model.codes import Block
from qcodes_parity._signal.normalising import StreamNormaliser
from qcodes_parity._signal.verdicts import alarms_among
from qcodes_parity.calibration import (
    Calibration,
    ChannelCalibration,
    verify_calibration,
)
from qcodes_parity.errors import SettingsMismatchError
from qcodes_parity.experiments import MemoryExperiment, TrackingExperiment, check_station, replay
from qcodes_parity.sim_backend import simulated_station
from qcodes_parity.trackers.events import encodings_at
from support.prepared import with_prepared

HETERODYNE = {"preset": "ideal", "digitizer": {"intermediate_frequency": 12.5e6}}
COLD = {f"qubit{q}": {"decay": 1e5, "excitation": 5e3} for q in (1, 2, 3)}
THROUGH = {f"resonator{name}": {"geometry": "transmission"} for name in (12, 23)}
DEVICES = {"reflection": {"preset": "ideal", **COLD}}
DEVICES["transmission"] = DEVICES["reflection"] | THROUGH


@pytest.fixture(scope="module", params=DEVICES)
def calibrated(request, signals_of):
    device = DEVICES[request.param]
    return device, signals_of(device)


def alarms_of(device, calibration, change, blocks=20, size=100_000):
    """`change(chip, number)` acts before each block."""
    station = simulated_station(device, 3)
    station.chip.model.controls.output[:] = True, True
    normaliser = StreamNormaliser(calibration, station.readout.homodyne.front_end())
    stream, found = station.chip.model.stream(size), []
    for number in range(blocks):
        change(station.chip.model, number)
        alarms = alarms_among(normaliser.feed(Block(number * size, next(stream)[0])).verdicts)
        found += [(number, channel, kind.decode()) for _, channel, kind, _ in alarms.tolist()]
    return found


@pytest.mark.slow
@pytest.mark.kernels
def test_a_sound_signal_raises_no_alarm(calibrated):
    assert alarms_of(*calibrated, lambda *_: None, blocks=100) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "value", "kinds"),
    [
        ("output", False, {"dark"}),
        ("phase", 60, {"turned"}),
        ("phase", 180, {"inverted", "turned"}),
    ],
)
def test_what_happens_to_a_pump_is_named(calibrated, control, value, kinds):
    def change(chip, number):
        if number == 5:
            getattr(chip.controls, control)[1] = value

    found = alarms_of(*calibrated, change)
    assert found
    assert all(5 <= number < 15 and channel == 1 for number, channel, _ in found)
    assert found[0][2] in kinds


@pytest.mark.kernels
def test_alarms_are_the_same_on_replay_however_blocks_are_cut(station, calibration, tmp_path):
    def turn(number, block):
        late = np.arange(block.start, block.start + len(block.codes)) >= 100_000
        block.codes[late, 0] = block.codes[late, 0, ::-1] * [-1, 1]
        return block

    readout, _ = with_prepared(station, samples=300_000, fault=turn)
    options = {"block_samples": 3000, "on_alarm": print, "save_raw": True}
    experiment = TrackingExperiment(readout, calibration, "bayesian", **options)
    run = experiment.run(3e-3, tmp_path / "run.h5", progress=False)
    assert run.alarms[["channel", "kind"]].tolist()[0] == (0, b"turned")
    assert replay(run).checks[-1].detail in [check.detail for check in run.summary().checks]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "failed"),
    [({"clock_error": 25e-6}, "phase_slope"), ({"trigger_jitter": "8 ns"}, "phase_jitter")],
)
def test_check_and_verify_measure_the_phase(fault, failed, signals_of):
    calibration = signals_of(HETERODYNE)
    readout = simulated_station(HETERODYNE | {"digitizer": HETERODYNE["digitizer"] | fault}).readout
    checked = check_station(readout)
    assert {check.name for check in checked.failures} == {f"{failed}12", f"{failed}23"}
    found = checked.values[f"{failed}12"]
    true = {"phase_slope": -25e-6 * 12.5e6, "phase_jitter": 2 * np.pi * 12.5e6 * 8e-9}[failed]
    assert abs(found.value - true) < 4 * found.error + 1e-3 * abs(true)
    assert f"{failed}12" in [c.name for c in verify_calibration(readout, calibration).failures]


def relocked(station):
    resonator = station.chip.model.device.resonator23
    turned = resonator.model_copy(update={"phase": resonator.phase + np.pi})
    return {"resonator23": turned}


def change_device(station, changes):
    station.chip.model.device = station.chip.model.device.model_copy(update=changes)


@pytest.mark.slow
def test_a_source_that_relocked_before_a_run_is_measured_anew(station, calibration, tmp_path):
    change_device(station, relocked(station))
    station.digitizer.keep_truth, told = True, []
    experiment = TrackingExperiment(station.readout, calibration, "bayesian", on_alarm=told.append)
    run = experiment.run(1e-3, tmp_path / "run.h5", progress=False)
    assert len(told) == 1
    assert "180 degrees" in told[0]
    samples = np.arange(run.samples)
    wrong = encodings_at(run.events("bayesian"), samples) ^ encodings_at(
        station.digitizer.true_flips, samples
    )
    assert np.mean(np.isin(wrong, (0, 7))) > 0.95
    assert run.calibration.apply(station.chip.truth().odd_level) == pytest.approx(-1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"), [({"pump_dead": True}, "indistinguishable"), ({"photons": 0.5}, "tau of")]
)
def test_a_run_is_refused_when_the_signal_is_gone(station, calibration, tmp_path, change, cause):
    resonator = station.chip.model.device.resonator12
    change_device(station, {"resonator12": resonator.model_copy(update=change)})
    with pytest.raises(SettingsMismatchError, match=f"no longer holds.*{cause}"):
        TrackingExperiment(station.readout, calibration).run(1e-3, tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())
    assert not station.readout.pump12.output()


def test_the_test_of_the_levels_can_be_left_out(station, calibration, tmp_path):
    experiment = TrackingExperiment(station.readout, calibration, test_levels=False)
    experiment.run(1e-4, tmp_path / "run.h5", progress=False)
    assert station.readout.shots_played == 0


def test_a_calibration_by_hand_warns_only_if_it_does_not_fit(
    readout, calibration, tmp_path, caplog
):
    def by_hand(factor):
        channels = [
            ChannelCalibration(
                angle=c.angle, shift=c.shift, scale=factor * c.scale, tau=1e-7, is_complex=True
            )
            for c in calibration.channels
        ]
        return Calibration(dt=calibration.dt, channels=channels, mu=(1e4, 1e4, 1e4))

    for factor, warnings in ((1.0, 0), (1.6, 1)):
        told = []
        experiment = TrackingExperiment(readout, by_hand(factor), "boxcar", on_alarm=told.append)
        experiment.run(1e-5, tmp_path / f"{factor}.h5", progress=False)
        assert sum("used as it is given" in cause for cause in told) == warnings

    with caplog.at_level(logging.WARNING):
        experiment = MemoryExperiment(readout, by_hand(1.6), "boxcar", shots=64)
        experiment.run(tmp_path / "memory.h5", progress=False)
    assert "used as it is given" in caplog.text
