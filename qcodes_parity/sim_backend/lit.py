"""The lit family: the wide family with the effects of light, and of a real fridge, drawn at random.

The sizes are choices around those of the published device, which works at 0.7 photons. A wide
device may need ten times as many, so whatever goes with the photon number is scaled to the number
at which it works. Otherwise no right calibration would exist. Changing a range or the order of the
draws changes the device that a seed names.
"""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity._util.validation import unknown
from qcodes_parity.sim_backend.device import ParametricAmplifier
from qcodes_parity.sim_backend.paramp import paramp_at

# An arbitrary number that is joined to a seed, so that these draws are apart from all others.
_LIT_STREAM = 0x11647
_PUBLISHED_PHOTONS = 0.7


class _Draft(NamedTuple):
    """A device's dictionary, and the photons with which each resonator reaches the design's tau."""

    device: dict[str, Any]
    working_photons: list[float]

    def resonators(self) -> list[dict[str, Any]]:
        return [self.device["resonator12"], self.device["resonator23"]]

    def outer_qubits(self) -> list[dict[str, Any]]:
        return [self.device["qubit1"], self.device["qubit3"]]

    def qubits_with_photons(self) -> Iterator[tuple[dict[str, Any], float]]:
        """Each qubit, and the working photon number of the brighter of its resonators."""
        yield self.device["qubit1"], self.working_photons[0]
        yield self.device["qubit2"], max(self.working_photons)
        yield self.device["qubit3"], self.working_photons[1]


def _amplifier_band(draft: _Draft, rng: np.random.Generator) -> None:
    for k, resonator in enumerate(draft.resonators()):
        width = rng.uniform(10e6, 20e6)
        band = {
            "centre": resonator["frequency"] + width * rng.uniform(-0.5, 0.5),
            "width": width,
            "later_noise": rng.uniform(0.1, 1),
        }
        resonator["amplifier"] = band
        # The start stays as many decibels from the working power as it was.
        loss = paramp_at(ParametricAmplifier(**band), resonator["frequency"]).excess_noise
        resonator["photons"] *= loss
        draft.working_photons[k] *= loss


def _phase_sensitive(draft: _Draft, rng: np.random.Generator) -> None:
    for resonator in draft.resonators():
        amplifier = resonator.setdefault("amplifier", {})
        amplifier["phase_sensitive_gain"] = rng.uniform(17, 23)
        amplifier["axis"] = rng.uniform(-math.pi, math.pi)
        amplifier.setdefault("later_noise", rng.uniform(0.05, 0.5))
    # Such an amplifier is of no use unless its pump keeps its phase to the signal's source.
    draft.device["sources"]["relock"] = "same"


def _stark_shift(draft: _Draft, rng: np.random.Generator) -> None:
    for resonator in draft.resonators():
        resonator["stark_shift"] = True
    draft.device["pulses"]["shape"] = str(rng.choice(["square", "gaussian", "cosine"]))


def _zz(draft: _Draft, rng: np.random.Generator) -> None:
    for resonator in draft.resonators():
        resonator["zz"] = rng.uniform(0.3e6, 1.3e6)


def _kerr(draft: _Draft, rng: np.random.Generator) -> None:
    # The line would be bistable from 0.77 kappa on, which even a strong start does not reach.
    for resonator, photons in zip(draft.resonators(), draft.working_photons, strict=True):
        resonator["kerr"] = -rng.uniform(0.02, 0.08) * resonator["kappa"] / photons


def _photon_decay(draft: _Draft, rng: np.random.Generator) -> None:
    for qubit, photons in draft.qubits_with_photons():
        qubit["decay_per_photon"] = rng.uniform(0.3, 0.7) * min(_PUBLISHED_PHOTONS / photons, 1)


def _bright_leakage(draft: _Draft, rng: np.random.Generator) -> None:
    for qubit, photons in draft.qubits_with_photons():
        qubit["bright_leakage"] = rng.uniform(3e4, 7e4)
        qubit["leakage_photons"] = photons * rng.uniform(1.7, 2.6)


def _oscillator_leakage(draft: _Draft, rng: np.random.Generator) -> None:
    draft.device["digitizer"]["intermediate_frequency"] = 0.0
    for resonator, photons in zip(draft.resonators(), draft.working_photons, strict=True):
        # What a resonant field adds to the signal, in codes. `gain` is per microsecond.
        signal = resonator["gain"] * math.sqrt(2e-6 * math.pi * resonator["kappa"] * photons)
        resonator["oscillator_leakage"] = {
            "amplitude": signal * rng.uniform(0.2, 0.45),
            "delay": rng.uniform(2e-9, 6e-9),
            "phase": rng.uniform(-math.pi, math.pi),
        }


def _standing_waves(draft: _Draft, rng: np.random.Generator) -> None:
    for qubit in draft.outer_qubits():
        qubit["standing_wave"] = {
            "size": rng.uniform(0.2, 0.35),
            "period": rng.uniform(70e6, 110e6),
            "phase": rng.uniform(-math.pi, math.pi),
        }


def _filtered_bias(draft: _Draft, rng: np.random.Generator) -> None:
    for qubit in draft.outer_qubits():
        qubit["bias_time_constant"] = rng.uniform(0.3, 0.6)


def _flux_jump(draft: _Draft, rng: np.random.Generator) -> None:
    # The delay lets it fall in the last rounds of the match, or in the routines that follow.
    jump = {
        "qubit": int(rng.choice([1, 3])),
        "size": rng.choice([-1, 1]) * rng.uniform(0.006, 0.018),
        "after": "match",
        "delay": rng.uniform(5, 40),
    }
    draft.device["flux_jumps"] = [jump]


def _strong_start(draft: _Draft, rng: np.random.Generator) -> None:
    for resonator, photons in zip(draft.resonators(), draft.working_photons, strict=True):
        resonator["photons"] = photons * 10 ** (rng.uniform(4, 9) / 10)


# The band comes first, since it changes the working photon numbers.
EFFECTS: dict[str, Callable[[_Draft, np.random.Generator], None]] = {
    "amplifier_band": _amplifier_band,
    "phase_sensitive": _phase_sensitive,
    "stark_shift": _stark_shift,
    "zz": _zz,
    "kerr": _kerr,
    "photon_decay": _photon_decay,
    "bright_leakage": _bright_leakage,
    "oscillator_leakage": _oscillator_leakage,
    "standing_waves": _standing_waves,
    "filtered_bias": _filtered_bias,
    "flux_jump": _flux_jump,
    "strong_start": _strong_start,
}


def effects_of(seed: int) -> list[str]:
    """The names of the effects that this device has. Each is on half of the devices."""
    draws = np.random.default_rng([seed, _LIT_STREAM]).random(len(EFFECTS))
    return [name for name, draw in zip(EFFECTS, draws, strict=True) if draw < 0.5]


def add_effects(
    device: dict[str, Any], working_photons: list[float], seed: int, effects: Collection[str]
) -> None:
    """Add the named effects to a device's dictionary, in place.

    Each effect has a generator of its own, so its draws do not depend on which others are on.
    """
    for name in effects:
        if name not in EFFECTS:
            raise ValueError(unknown("effect", name, EFFECTS))
    draft = _Draft(device, list(working_photons))
    for number, (name, add) in enumerate(EFFECTS.items(), 1):
        if name in effects:
            add(draft, np.random.default_rng([seed, _LIT_STREAM, number]))
