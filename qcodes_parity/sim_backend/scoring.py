"""What the product found, beside what the simulated chip knows to be true."""

import numpy as np

from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.fits.mixing import unmixed
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Quantity, Summary
from qcodes_parity.sim_backend.instruments import SimulatedChip
from qcodes_parity.storage import Run
from qcodes_parity.theory import predict
from qcodes_parity.trackers.events import Events, encodings_at


def calibration_beside_truth(calibration: Calibration, chip: SimulatedChip) -> Summary:
    truth = chip.truth()
    true: dict[str, Quantity] = {}
    even, odd = unmixed(calibration.unmixing, np.array([truth.even_level, truth.odd_level]))
    for k, name in enumerate(("12", "23")):
        along = np.exp(-1j * truth.quadrature[k]) / 2
        true |= {
            f"angle{name}": Quantity(truth.quadrature[k], unit="rad"),
            f"shift{name}": Quantity(((even[k] + odd[k]) * along).real),
            f"scale{name}": Quantity(((even[k] - odd[k]) * along).real),
            f"tau{name}": Quantity(truth.tau[k], unit="s"),
        }
    for q, qubit in enumerate(chip.model.device.qubits, 1):
        true[f"mu{q}"] = Quantity((qubit.decay + qubit.excitation) / 2, unit="/s")
    measured = calibration.summary().values
    table = {name: {"measured": measured[name], "true": value} for name, value in true.items()}
    return Summary("Calibration", table=table, row_name="parameter")


def run_beside_truth(run: Run, flips: Events) -> Summary:
    samples = np.arange(run.samples)
    truth, flips = encodings_at(flips, samples), flips[flips["sample"] < run.samples]
    tau = run.calibration.tau.mean()
    mu_tau, taus = np.mean(run.calibration.mu) * tau, run.samples * run.dt / tau
    table: dict[str, dict[str, Cell]] = {
        name: {
            "final_encoding": record.final_encoding.name,
            "true_encoding": Encoding(truth[-1]).name,
            "events": record.events,
            "share_of_time_right": float(np.mean(encodings_at(run.events(name), samples) == truth)),
            "logical_errors_expected": round(predict(name, mu_tau).gamma_tau * taus, 2),
        }
        for name, record in run.trackers.items()
    }
    duration = Quantity(run.samples * run.dt, unit="s")
    values: dict[str, Cell] = {
        "samples": run.samples,
        "duration": duration,
        "true_flips": len(flips),
    }
    return Summary("Tracking a simulated chip", values, panels=run.timeline(flips), table=table)
