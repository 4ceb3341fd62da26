"""Calibrations and runs, set beside the simulated chip's true values. The demo reports these."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration import Calibration
from qcodes_parity.calibration.fits.mixing import unmixed
from qcodes_parity.encoding import Encoding
from qcodes_parity.results import Cell, Quantity, Summary
from qcodes_parity.sim_backend.instruments import SimulatedChip
from qcodes_parity.sim_backend.model import DeviceModel
from qcodes_parity.sim_backend.presets import DeviceLike
from qcodes_parity.storage import Run
from qcodes_parity.theory import predict
from qcodes_parity.trackers.choosing import choose_trackers
from qcodes_parity.trackers.events import Events, encodings_at
from qcodes_parity.trackers.judging import blind_estimates
from qcodes_parity.trackers.tuning import is_error

# A fidelity from this many shots has an error of 0.025 at most. More would slow the demo down.
_SHOTS = 400
_POINTS_ON_A_CURVE = 10


def calibration_beside_truth(calibration: Calibration, chip: SimulatedChip) -> Summary:
    """A table of each channel's projection and tau and of each flip rate, measured and true."""
    truth = chip.truth()
    true: dict[str, Quantity] = {}
    even, odd = unmixed(calibration.unmixing, np.array([truth.even_level, truth.odd_level]))
    for k, name in enumerate(("12", "23")):
        rotation = np.exp(-1j * truth.quadrature[k])
        true |= {
            f"angle{name}": Quantity(truth.quadrature[k], unit="rad"),
            f"shift{name}": Quantity(((even[k] + odd[k]) * rotation).real / 2),
            f"scale{name}": Quantity(((even[k] - odd[k]) * rotation).real / 2),
            f"tau{name}": Quantity(truth.tau[k], unit="s"),
        }
    for q, qubit in enumerate(chip.model.device.qubits, 1):
        true[f"mu{q}"] = Quantity((qubit.decay + qubit.excitation) / 2, unit="/s")
    measured = calibration.summary().values
    table = {name: {"measured": measured[name], "true": value} for name, value in true.items()}
    return Summary("Calibration", table=table, row_name="parameter")


@dataclass(frozen=True, eq=False)
class ManyShots:
    """How each tracker fares on many shots like one run.

    Attributes:
        times: When the estimates were judged, in seconds from the start of a shot.
        right: `(shots, times)` for each tracker: whether its estimate was the truth.
        typical_losses: The median number of trackers that end a shot on the complement.
    """

    times: Floats
    right: dict[str, NDArray[np.bool_]]
    typical_losses: int


def many_shots(
    device: DeviceLike, calibration: Calibration, duration: float, seed: int
) -> ManyShots:
    """Run the paper's four trackers, as `calibration` sets them, on shots of `duration` seconds.

    The shots come from `device` at its working point, normalised with its true values.
    """
    samples = round(duration / calibration.dt)
    r, truth, initial = DeviceModel(device).sample([seed, 1], _SHOTS, samples)
    stops = np.linspace(0, samples, _POINTS_ON_A_CURVE + 1).astype(np.int64)[1:]
    right = {}
    losses = np.zeros(_SHOTS, int)
    for name, tracker in choose_trackers(None, calibration).items():
        # A boxcar's estimate is judged against the truth at the end of its last whole box.
        period = max(round(tracker.decision_period / tracker.dt), 1)
        decided = np.maximum(stops // period, 1) * period
        errors = blind_estimates(tracker, r, initial, decided) ^ truth[:, decided - 1]
        right[name] = errors == 0
        losses += is_error(errors[:, -1], "logical")
    return ManyShots(np.asarray(stops * calibration.dt, float), right, int(np.median(losses)))


def losses_in(run: Run, flips: Events) -> int:
    """How many of a run's trackers end on the complement of the true state."""
    last = encodings_at(flips, run.samples - 1)
    errors = np.array([record.final_encoding ^ last for record in run.trackers.values()])
    return int(is_error(errors, "logical").sum())


def run_beside_truth(run: Run, flips: Events, shots: ManyShots) -> Summary:
    """Each tracker's record in one run, beside the true `flips` and its fidelity in many shots."""
    samples = np.arange(run.samples)
    truth = encodings_at(flips, samples)
    flips = flips[flips["sample"] < run.samples]
    tau = run.calibration.tau.mean()
    mu_tau = np.mean(run.calibration.mu) * tau
    duration_in_taus = run.samples * run.dt / tau
    table: dict[str, dict[str, Cell]] = {}
    curves = []
    for name, record in run.trackers.items():
        fidelity = shots.right[name].mean(axis=0)
        error = np.sqrt(fidelity * (1 - fidelity) / _SHOTS)
        curves.append(Curve(name, shots.times * 1e6, fidelity, "line", error))
        table[name] = {
            "final_encoding": record.final_encoding.name,
            "true_encoding": Encoding(truth[-1]).name,
            "flips": len(run.flips(name)),
            "events": record.events,
            "share_of_time_right": float(np.mean(encodings_at(run.events(name), samples) == truth)),
            "fidelity": Quantity(fidelity[-1], error[-1]),
            "logical_errors_expected": round(predict(name, mu_tau).gamma_tau * duration_in_taus, 2),
        }
    duration = Quantity(run.samples * run.dt, unit="s")
    values: dict[str, Cell] = {
        "samples": run.samples,
        "duration": duration,
        "true_flips": len(flips),
    }
    title = f"Fidelity over {_SHOTS} such runs"
    panels = [*run.timeline(flips), Panel(title, "time (µs)", "share right", curves, wide=True)]
    return Summary("Tracking a simulated chip: a typical run", values, panels=panels, table=table)
