"""After a bias has moved, the readout waits until the chip has followed it."""

import math
from types import SimpleNamespace

import pytest

from qcodes_parity.drivers import Shot, settling
from qcodes_parity.drivers import readout as readout_module
from qcodes_parity.drivers.readout import settling_of
from qcodes_parity.sim_backend import simulated_station
from support.prepared import rebuilt

FILTERED = {"preset": "ideal", "qubit1": {"bias_time_constant": "50 ms"}}
SHOT = Shot(0, 1e-6)
# A step of 0.1 V is to decay to 0.005 % of the span of 1.6 V.
TIME_CONSTANTS = math.log(0.1 / 8e-5)


@pytest.fixture
def wall(monkeypatch):
    """A computer's clock that only sleeping advances."""
    wall = SimpleNamespace(now=0.0)
    wall.monotonic = lambda: wall.now
    wall.sleep = lambda seconds: setattr(wall, "now", wall.now + seconds)
    monkeypatch.setattr(settling, "time", wall)
    monkeypatch.setattr(readout_module, "time", wall)
    return wall


def step(readout):
    readout.flux1.bias(readout.flux1.bias() + 0.1)


def test_a_stated_time_constant_is_waited_for_by_both_clocks(wall):
    station = simulated_station(FILTERED)
    readout = rebuilt(station.readout, sequencer="sequencer", flux1={"time_constant": "50 ms"})
    step(readout)
    assert (wall.now, readout.shot_time) == (0, 0)
    readout.run_shots([SHOT])
    controls = station.chip.model.controls
    assert controls.bias_at_chip[0] == pytest.approx(controls.bias[0], abs=1e-4)
    assert [wall.now, readout.shot_time] == pytest.approx([0.05 * TIME_CONSTANTS] * 2, rel=0.01)

    played = readout.shots_played
    readout.run_shots([SHOT])
    assert readout.shots_played == played + 1


@pytest.mark.parametrize("clock", ["wall", "shots"])
def test_only_the_clock_that_was_seen_to_count_is_waited_for(wall, readout, clock):
    settling_of(readout).learn(0, 0.01, clock)
    step(readout)
    readout.run_shots([SHOT])
    waited = {"wall": wall.now, "shots": readout.shot_time}
    assert 1 < waited.pop(clock) / (0.01 * TIME_CONSTANTS) < 1.2
    assert sum(waited.values()) < 1e-3


def test_restoring_and_streaming_wait_even_without_a_sequencer(wall, station):
    readout = rebuilt(station.readout)
    settling_of(readout).use([2.0, None])
    settings = readout.settings()
    step(readout)
    readout.homodyne.capture(1e-6)
    assert wall.now > 2 * TIME_CONSTANTS
    readout.restore(settings)
    assert wall.now > 4 * TIME_CONSTANTS


def test_without_a_known_filter_nothing_waits(wall, readout):
    step(readout)
    readout.run_shots([SHOT])
    assert (wall.now, readout.shots_played) == (0, 1)
