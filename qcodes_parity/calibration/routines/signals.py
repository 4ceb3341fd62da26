"""Levels, tau and the noise of both channels at the present settings."""

import math

import numpy as np
from scipy import signal

from qcodes_parity._validation import Floats
from qcodes_parity.calibration.fits.channel import ChannelFit, channel_quantities, fit_channel
from qcodes_parity.calibration.fits.statistics import binned, mean_with_error
from qcodes_parity.calibration.routines.bench import ALL, GROUND, MIDDLE, OUTER, Bench, Step
from qcodes_parity.demodulation import Complexes
from qcodes_parity.encoding import CHANNELS
from qcodes_parity.results import Curve, Panel, Quantity, for_part

STATES = (GROUND, ALL, OUTER, MIDDLE)
_RECORD_TAUS = 20
_MAX_SAMPLES = 8192
_SHOTS = 5000
_KEPT_SHOTS = 25
_MAX_ERROR = 0.05
_MAX_CORRELATION = 0.05


def measure(bench: Bench, step: Step, shots: int) -> Complexes:
    """Fit both channels to `shots` records of each of `STATES`, and return those records."""
    settled = min(max(math.ceil(_RECORD_TAUS * bench.tau.max() / bench.dt), 128), _MAX_SAMPLES)
    shots = min(shots, shots * 1000 // settled)
    batches = bench.batches(STATES, bench.settle + settled, shots)
    records = np.concatenate([batch.astype(np.complex64) for batch in batches])
    step.data["first_records"] = records[:_KEPT_SHOTS].copy()
    step.data["mean_records"] = records.mean(axis=0)
    if not bench.readout.homodyne.front_end().is_complex:
        records = records.real
    even, odd = records[:, :2, bench.settle :], records[:, 2:, bench.settle :]
    bench.channels = [
        fit_channel(
            even[..., k].reshape(-1, settled), odd[..., k].reshape(-1, settled), dt=bench.dt
        )
        for k in (0, 1)
    ]
    bench.tau = np.array([channel.tau for channel in bench.channels])
    return records


def normalised(channels: list[ChannelFit], raw: Complexes) -> Floats:
    samples = raw if channels[0].is_complex else raw.real
    return np.stack([channel.apply(samples[..., k]) for k, channel in enumerate(channels)], axis=-1)


def run(bench: Bench, step: Step) -> None:
    if not bench.channels:
        measure(bench, step, _SHOTS // 10)  # a first tau, which sets the records' length
    r = normalised(bench.channels, measure(bench, step, _SHOTS)[: _SHOTS // 2])
    times = np.arange(r.shape[2]) * bench.dt * 1e6
    for k, (name, channel) in enumerate(zip(CHANNELS, bench.channels, strict=True)):
        means = [Curve(f"{s:03b}", times, r[:, i, :, k].mean(axis=0)) for i, s in enumerate(STATES)]
        step.panels.append(Panel(f"Mean records, channel {name}", "time (µs)", "r", means))
        step.panels.append(Panel(**vars(channel.panels[0]) | {"title": f"Levels, channel {name}"}))
        step.values |= {f"{key}{name}": value for key, value in channel_quantities(channel).items()}
        step.checks.extend(for_part(check, name) for check in channel.checks)
        for parity, (share, error) in bench.dephasing.items():
            rate = 1 / (2 * bench.readout.design[k].efficiency * channel.tau)
            spread = math.hypot(error[k], share[k] * channel.tau_error / channel.tau)
            step.values[f"dephasing_{parity}{name}"] = Quantity(
                share[k] * rate, spread * rate, "/s"
            )
        step.require(
            f"precision{name}",
            channel.tau_error < _MAX_ERROR * channel.tau,
            f"tau is known to {channel.tau_error / channel.tau:.1%}",
            "the signal is too weak, or the qubits too short-lived",
        )
    _noise(bench, step, r[:, 0, bench.settle :])
    # Over the first ring time, a ringing signal averages +0.26 on its way from +1 to -1.
    early = r[:, 2:, : math.ceil(1 / (math.pi * bench.kappa.max() * bench.dt))].mean()
    bench.ringing = step.values["ringing"] = bool(early > -0.4)


def _noise(bench: Bench, step: Step, quiet: Floats) -> None:
    """Spectra and their correlation, from records of the ground state, where jumps are rarest."""
    frequency, density = signal.periodogram(quiet, 1 / bench.dt, "hann", axis=1)
    curves = []
    for k, name in enumerate(CHANNELS):
        spectrum = density[:, 2:-1, k].mean(axis=0) / 2 * 1e9
        curves.append(Curve(name, frequency[2:-1] / 1e6, spectrum, colour=k))
        curves.append(
            Curve("", frequency[[2, -2]] / 1e6, [bench.tau[k] * 1e9] * 2, "dashed", colour=k)
        )
    step.panels.append(Panel("Noise spectrum and τ", "frequency (MHz)", "ns", curves, log="xy"))
    # Differences of short means keep the noise that trackers see and lose the jumps.
    size = min(max(round(bench.tau.min() / bench.dt / 2), 1), quiet.shape[1] // 4)
    changes = np.diff(binned(quiet, size, axis=1), axis=1)
    products = changes.prod(axis=-1).mean(axis=1) / changes.std(axis=(0, 1)).prod()
    value, error = mean_with_error(products, np.ones(len(products)))
    step.values["noise_correlation"] = correlation = Quantity(value, error)
    step.warn_unless(
        "independent_noise",
        abs(value) < _MAX_CORRELATION + 3 * error,
        f"the channels' noise is correlated by {correlation}; the trackers assume 0",
    )
