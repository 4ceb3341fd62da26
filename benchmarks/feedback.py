"""Each controller's lifetime on the `measured` preset, and the closed loop's speed."""

import argparse
import tempfile
import time
from pathlib import Path

from qcodes_parity.experiments import FeedbackExperiment
from qcodes_parity.sim_backend import DeviceModel, simulated_station


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=10_000)
    parser.add_argument("--states", nargs="+", default=["101", "111"])
    parser.add_argument("--latency", default="500ns")
    parser.add_argument("--white", action="store_true", help="with no filter in the amplifiers")
    parser.add_argument("--pulse-error", type=float, default=0.0)
    parser.add_argument("--leakage", type=float, default=0.0, help="of each qubit, per second")
    parser.add_argument("--controllers", nargs="+")
    options = parser.parse_args()
    device = {"preset": "measured", "pulses": {"error": options.pulse_error}}
    if options.leakage:
        device |= {f"qubit{q}": {"leakage": options.leakage} for q in (1, 2, 3)}
    if options.white:
        device |= {name: {"amplifier_bandwidth": None} for name in ("resonator12", "resonator23")}
    readout, calibration = simulated_station(device).readout, DeviceModel(device).calibration
    for state in options.states:
        began = time.perf_counter()
        experiment = FeedbackExperiment(
            readout,
            calibration,
            options.controllers,
            state=state,
            latency=options.latency,
            shots=options.shots,
        )
        tuned = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            print(experiment.run(Path(folder) / "feedback.h5", progress=False))
        print(f"tuning {tuned - began:.0f} s, shots {time.perf_counter() - tuned:.0f} s\n")


if __name__ == "__main__":
    main()
