"""A sweep of a pi pulse in one list, and which sequencers may be given one."""

import numpy as np
import pytest
from qcodes.instrument import Instrument, InstrumentModule

from qcodes_parity._model.shots import PulseSweep
from qcodes_parity.drivers import Sequencer, Shot
from qcodes_parity.drivers.abilities import can_sweep_pulses, can_tune_qubits
from qcodes_parity.drivers.playing import SweepRefusedError
from qcodes_parity.sim_backend import DeviceModel, SimulatedSequencer, simulated_station
from qcodes_parity.testing import check_sequencer
from support.prepared import rebuilt

PULSED = {"preset": "ideal", "pulses": {"duration": "40 ns"}}


@pytest.fixture
def station():
    return simulated_station(PULSED, seed=1)


@pytest.mark.parametrize("max_records", [None, 2])
def test_a_sweep_draws_a_rabi_oscillation_also_in_parts(station, max_records):
    station.digitizer.max_records = max_records
    frequency, amplitude = station.sequencer.qubit_tuning(3)
    factors = np.array([0, 0.5, 1, 2, 1.25])
    tunings = tuple((frequency, factor * amplitude) for factor in factors)
    with station.readout.pumping():
        signal = station.readout.run_shots(PulseSweep(Shot(0b001, 1e-6), 3, tunings), 150).signal
    r = DeviceModel(PULSED).calibration.apply(signal)[..., 1]
    excited = (1 - r.mean(axis=(0, 2))) / 2
    assert excited == pytest.approx(np.sin(np.pi / 2 * factors) ** 2, abs=0.15)  # 3.5 errors
    assert station.sequencer.qubit_tuning(3) == (frequency, amplitude)


def test_a_refused_sweep_is_told_from_other_errors(station):
    with pytest.raises(SweepRefusedError, match="finite"):
        station.readout.run_shots(PulseSweep(Shot(0b100, 1e-6), 1, ((np.nan, 1.0),)))


@pytest.mark.parametrize("method", ["load", "tune_qubit", "qubit_tuning"])
def test_no_sweep_goes_round_an_override(station, method):
    stock = getattr(SimulatedSequencer, method)
    overriding = type("Overriding", (SimulatedSequencer,), {method: stock})
    sequencer = overriding("overriding", "chip")
    assert can_tune_qubits(sequencer)
    assert not can_sweep_pulses(sequencer)

    knowing = type("Knowing", (overriding,), {"load_sweep": SimulatedSequencer.load_sweep})
    assert can_sweep_pulses(knowing("knowing", "chip"))

    assert can_sweep_pulses(station.sequencer)
    setattr(station.sequencer, method, getattr(station.sequencer, method))
    assert not can_sweep_pulses(station.sequencer)


def test_a_member_of_that_name_for_something_else_is_left_alone(station):
    class Sweeper(SimulatedSequencer):
        def load_sweep(self, parameter, start, stop, points):
            raise AssertionError("only the laboratory calls this")

    with_function = SimulatedSequencer("with_function", "chip")
    with_function.add_function("load_sweep", call_cmd=lambda: "loaded")
    with_module = SimulatedSequencer("with_module", "chip")
    module = with_module.add_submodule("load_sweep", InstrumentModule(with_module, "load_sweep"))
    assert with_function.load_sweep() == "loaded"
    assert with_module.load_sweep is module
    for sequencer in (Sweeper("sweeper", "chip"), with_function, with_module):
        assert can_tune_qubits(sequencer)
        assert not can_sweep_pulses(sequencer)


def test_a_vendors_method_of_that_name_is_not_hidden():
    class Vendors(Instrument):
        def load_sweep(self, file):
            return f"loaded {file}"

    class Own(Sequencer, Vendors):
        load = start = stop = None

    assert Own("own").load_sweep("a.seq") == "loaded a.seq"


@pytest.mark.slow
@pytest.mark.parametrize("fault", [None, "reversed", "keeps the last"])
def test_the_contract_judges_sweeps(station, fault):
    class Own(SimulatedSequencer):
        def load_sweep(self, shot, qubit, tunings, repetitions):
            played = tunings[::-1] if fault == "reversed" else tunings
            super().load_sweep(shot, qubit, played, repetitions)
            if fault == "keeps the last":
                self.tune_qubit(qubit, *tunings[-1])

    readout = rebuilt(station.readout, sequencer=Own("own", "chip"))
    report = check_sequencer(readout, DeviceModel(PULSED).calibration)
    assert "sweeps" in [check.name for check in report.checks]
    assert [check.name for check in report.failures] == (["sweeps"] if fault else [])
