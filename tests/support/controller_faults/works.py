"""The things that a controller is asked to do while a fault waits for it."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

from qcodes_parity._model.shots import PulseSweep
from qcodes_parity.drivers import Shot
from qcodes_parity.experiments import TrackingExperiment
from qcodes_parity.sim_backend import DeviceModel
from support.controllers import lasting


class Work(NamedTuple):
    """One phase of a driver's use.

    Attributes:
        act: Does it, and returns the data as a list of arrays.
        hold: Gives the hold within which all its trials take place, if they share one.
        preface: Comes before each trial, with no fault, and returns data too. Without one, each
            trial begins on the instrument as it is found.
        faults_at_a_site: How many of the kinds of fault to draw for each site; None for all. Fewer
            save time in a work whose sites are mostly those of connecting.
        fails_first: Whether the chip fails, and faults come only in the clean-up after that.
        is_in_a_thread: Whether Ctrl-C lets the program under way end, and so switches nothing off.
    """

    name: str
    act: Callable
    hold: Callable = nullcontext
    preface: Callable | None = None
    faults_at_a_site: int | None = None
    fails_first: bool = False
    is_in_a_thread: bool = False


def works_of(bench):
    """All the works for a bench that has a whole simulated station."""
    station = bench.station
    readout = station.readout
    controller = station.controller
    frequency, amplitude = controller.qubit_tuning(1)
    tone = (readout.pump12.frequency(), readout.pump12.power())

    def play(shots):
        data = readout.run_shots(shots, 2)
        return [data.signal, data.readouts]

    def retuned(step):
        controller.tune_qubit(1, frequency + step * 1e6, amplitude * 0.9**step)
        readout.pump12.frequency(tone[0] + step * 1e5)
        readout.pump12.power(tone[1] - step)
        return play([Shot(0b101, lasting(station, 4), readout=True)])

    def usual():
        return retuned(0)

    def connect():
        with readout.pumping():
            return usual()

    def other_shots():
        return play([Shot(state, lasting(station, 6), readout=True) for state in (0b010, 0b110)])

    def sweep():
        tunings = ((frequency - 5e6, amplitude), (frequency + 5e6, amplitude / 2))
        return play(PulseSweep(Shot(0b100, lasting(station, 4)), 1, tunings))

    def run():
        # The levels do not matter here, and measuring them would take longer than all the trials.
        known = DeviceModel("measured").calibration
        settings = {"settings": readout.settings(), "dt": lasting(station, 1)}
        experiment = TrackingExperiment(
            readout,
            known.model_copy(update=settings),
            "boxcar",
            initial=0b101,
            save_raw=True,
            on_alarm=lambda alarm: None,
            test_levels=False,
            shot_duration=lasting(station, 64),
        )
        path = bench.folder / "run.h5"
        saved = experiment.run(lasting(station, 128), path, overwrite=True, progress=False)
        return [block.codes for block in saved.blocks(1 << 20)]

    return [
        Work("connecting", connect),
        Work("shots", other_shots, readout.pumping, usual, faults_at_a_site=2),
        Work("a sweep", sweep, readout.pumping, usual, faults_at_a_site=2),
        Work("retuning", lambda: retuned(1), readout.pumping, usual, faults_at_a_site=2),
        Work("the clean-up", usual, readout.pumping, usual, fails_first=True),
        Work("a run in shots", run, faults_at_a_site=1, is_in_a_thread=True),
    ]
