"""A laboratory's drivers that use the optional members of `Digitizer` and `Sequencer`."""

from qcodes_parity.drivers import Shot, load_station
from qcodes_parity.experiments import TrackingExperiment
from qcodes_parity.sim_backend import DeviceModel, SimulatedDigitizer, SimulatedSequencer

station = load_station("drivers/simulator.yaml")
station.readout.close()
loads = []
periods = []


class OurDigitizer(SimulatedDigitizer):
    def records(self, count, samples, start):
        periods.append(round(self.trigger_period * 1e6))
        return super().records(count, samples, start)


class OurSequencer(SimulatedSequencer):
    @property
    def has_readout(self):
        return False

    def most_shots(self, shots):
        return min(super().most_shots(shots), 3)

    def load(self, shots, repetitions):
        loads.append(len(shots))
        super().load(shots, repetitions)


digitizer = OurDigitizer("digitizer", "chip")
sequencer = OurSequencer("sequencer", "chip", reset_time="100 us")
station.remove_component("readout")
readout = station.load_instrument("readout")

data = readout.run_shots([Shot(state, 2e-6) for state in range(8)], 2)
print("shots:", data.signal.shape, "in loads of", loads, "every", periods, "us")

calibration = DeviceModel("ideal").calibration
experiment = TrackingExperiment(readout, calibration, shot_duration="10 us", test_levels=False)
run = experiment.run("1 ms", "run.h5", progress=False)
print("run:", run.status, run.samples)
