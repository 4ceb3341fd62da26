"""How complete and how pure each tracker's list of flips is, beside what its report says."""

import argparse
from dataclasses import replace

from qcodes_parity.experiments import replay
from support.devices import Channel, Device, published_device
from support.flip_scores import listed_and_found
from support.generator import Stream, as_complex

TRACKERS = ["bayesian", "resonator", "half-boxcar"]
DEVICES = {
    "mu tau = 1e-3": Device(20e-9, (Channel(100e-9),) * 2, (50e-6,) * 3, (0.5,) * 3),
    "published": published_device(),
    "0.2 % excited": replace(published_device(), population=(0.002,) * 3),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=20_000_000)
    samples = parser.parse_args().samples
    for name, device in DEVICES.items():
        stream = Stream(device, seed=1000)
        record = as_complex(stream.read(samples))
        result = replay(record, TRACKERS, calibration=device.calibration, dt=device.dt)
        true = stream.flips()
        values = result.flip_report().values()
        estimated = sum(values[f"flip_rate{q}"].value for q in (1, 2, 3)) * samples * device.dt
        print(f"{name}: {len(true.time)} true flips, and {estimated:.0f} by the likelihood")
        for tracker in TRACKERS:
            listed, found = listed_and_found(true, result.flips(tracker), device.tau)
            said = result.flip_report(tracker).values()
            print(
                f"  {tracker:12} complete {found / len(true.time):.3f} "
                f"(says {said['list_completeness']}), "
                f"pure {found / listed:.3f} (says {said['list_purity']})"
            )


if __name__ == "__main__":
    main()
