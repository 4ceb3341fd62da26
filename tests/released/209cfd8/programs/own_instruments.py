"""A laboratory's drivers, whose own members have names that the base classes gained later."""

from qcodes_parity import ParityReadout
from qcodes_parity.calibration import Calibrator
from qcodes_parity.drivers import Digitizer, Sequencer
from qcodes_parity.experiments import MemoryExperiment, TrackingExperiment
from qcodes_parity.sim_backend import simulated_station

station = simulated_station("ideal", seed=3)


class OurDigitizer(Digitizer):
    real_time = False

    def __init__(self, name):
        super().__init__(name)
        self.add_parameter("trigger_period", unit="s", set_cmd=None, initial_value=0.125)

    def get_sample_rate(self):
        return station.digitizer.get_sample_rate()

    def code_format(self):
        return station.digitizer.code_format()

    def stream(self, block_samples, deliver, start=None):
        station.digitizer.stream(block_samples, deliver, start)

    def records(self, count, samples, start):
        assert self.trigger_period() == 0.125
        return station.digitizer.records(count, samples, start)


class OurSequencer(Sequencer):
    def __init__(self, name):
        super().__init__(name)
        self.has_readout = True
        self.tunes_qubits = True
        self.offers_feedback = False
        self.shortest_latency = "unknown"
        self.add_parameter("most_shots", set_cmd=None, initial_value=4096)

    def tune_qubit(self, name):
        raise AssertionError("this is ours, and only we call it")

    def load(self, shots, repetitions):
        assert len(shots) <= self.most_shots()
        station.sequencer.load(shots, repetitions)

    def start(self):
        station.sequencer.start()

    def stop(self):
        station.sequencer.stop()

    def readouts(self):
        return station.sequencer.readouts()


def pump(name):
    roles = {role: f"chip.{name}.{role}" for role in ("frequency", "power", "phase", "output")}
    return roles | {"max_power": -10}


digitizer = OurDigitizer("our_digitizer")
sequencer = OurSequencer("our_sequencer")
ramp = {"limits": (-0.8, 0.8), "step": 0.02, "rate": 1000}
readout = ParityReadout(
    "our_readout",
    flux1={"level": "chip.flux1.voltage", **ramp},
    flux3={"level": "chip.flux3.voltage", **ramp},
    pump12=pump("pump12"),
    pump23=pump("pump23"),
    homodyne={"digitizer": digitizer},
    sequencer=sequencer,
    resonator12={"frequency": 6.314e9, "kappa": 1e6, "chi": 3e6, "tau": 1e-7},
    resonator23={"frequency": 6.405e9, "kappa": 1e6, "chi": 3e6, "tau": 1e-7},
)
calibration = Calibrator(readout).calibrate()
print("tau in units of 50 ns:", (calibration.tau / 50e-9).round().tolist())
run = TrackingExperiment(readout, calibration, "bayesian").run("1 ms", "run.h5", progress=False)
print("run:", run.status, run.samples)
memory = MemoryExperiment(readout, calibration, "boxcar", shots=64).run("memory.h5", progress=False)
print("memory:", "boxcar" in memory.table)
print("digitizer:", digitizer.trigger_period(), digitizer.parameters["trigger_period"].unit)
print("sequencer:", sequencer.has_readout, sequencer.tunes_qubits, sequencer.most_shots())
