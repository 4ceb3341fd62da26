"""A chip behind a pulse controller on which a single shot shows what was played."""

from ruamel.yaml import YAML

from qcodes_parity.drivers import Shot
from qcodes_parity.sim_backend import simulated_station
from qcodes_parity.sim_backend.controllers import stations

AWG70000 = stations.Controller(lambda chip: stations._tektronix(chip, "70002"))
SURE = {"decay": 0, "excitation": 0, "preparation_error": 0, "readout_error": 0}
# Bright, and with qubits that keep their state, so that a single shot shows it.
STEADY = {
    "preset": "measured",
    **dict.fromkeys(("qubit1", "qubit2", "qubit3"), SURE),
    **{name: {"photons": 4, "efficiency": 1} for name in ("resonator12", "resonator23")},
}


def open_steady(folder, kind, **changes):
    """The station, with these changes to what its Station file would give the controller."""
    YAML().dump(STEADY, folder / "steady.yaml")
    station = simulated_station(f"{kind}:{folder / 'steady.yaml'}")
    for key, value in changes.items():
        old = station.controller._given[key]
        station.controller._given[key] = old | value if isinstance(value, dict) else value
    return station


def lasting(station, samples=40):
    return samples * station.readout.homodyne.dt()


def read_out(station, state, repetitions=5):
    """The set of states in which shots end that were prepared in `state`."""
    shot = Shot(state, lasting(station, 8), readout=True)
    return set(station.readout.run_shots([shot], repetitions).readouts.ravel().tolist())
