"""Ready devices, and device files that start from them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qcodes_parity._util.config import parse_settings, read_yaml
from qcodes_parity._util.files import PathLike, as_path
from qcodes_parity._util.validation import unknown
from qcodes_parity.sim_backend.device import Device
from qcodes_parity.sim_backend.physics import dispersive_shift

DeviceLike = Device | Mapping[str, Any] | PathLike

# Livingston et al., Nature Communications (2022), doi:10.1038/s41467-022-29906-0.
_QUBIT_FREQUENCY = np.array([5355e6, 5182e6, 5392e6])
_ANHARMONICITY = (-307e6, -310e6, -310e6)
_TUNING_RANGE = (260e6, 220e6)
_DECAY = 1 / np.array([22e-6, 23e-6, 23e-6])
_EXCITATION = np.array([1.8e3, 1.0e3, 2.0e3])
_FREQUENCY = np.array([6314e6, 6405e6])
_KAPPA = np.array([636e3, 810e3])
_CHI = np.array([2.02e6, 2.34e6])
_EFFICIENCY = np.array([0.62, 0.56])
_PHOTONS = np.array([0.7, 0.6])
_ZZ = (0.49e6, 1.05e6)

# The shots of Convy et al., arXiv:2110.10378, taken 32 ns apart.
_MEASURED_TAU = (0.82e-6, 0.89e-6)
_MEASURED_LAG_ONE = (0.59, 0.82)

_IDEAL_TAU = 100e-9
_IDEAL_MU = 1e4
_IDEAL_KAPPA = 1e6
_IDEAL_CHI = 3e6


def load_device(source: DeviceLike) -> Device:
    """A device from a preset's name, a YAML file or a mapping.

    The presets are "ideal", "published", "measured", "random:SEED" and "wide:SEED". A file or
    mapping may name one of these under `preset` and give only what differs.

    Returns:
        The checked device, with every key filled in.

    Raises:
        ValueError: If a preset or key is unknown, or a value is out of range.
    """
    if isinstance(source, Device):
        return source
    if isinstance(source, Mapping):
        data = dict(source)
        where = "device"
    elif as_path(source).suffix.lower() in (".yaml", ".yml"):
        data = read_yaml(as_path(source))
        where = str(source)
    else:
        data = {"preset": str(source)}
        where = "device"
    base = _preset(str(data.pop("preset"))) if "preset" in data else {}
    return parse_settings(Device, _merged(base, data), where)


def _preset(name: str) -> dict[str, Any]:
    kind, _, seed = name.lower().partition(":")
    families = {"random": _random, "wide": _wide}
    if kind in families and (seed or "0").isdigit():
        return families[kind](int(seed or 0))
    single = {"ideal": _ideal, "published": _published, "measured": _measured}
    if name.lower() not in single:
        raise ValueError(unknown("preset", name, [*single, "random:0", "wide:0"]))
    return single[kind]()


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if both else value
    return merged


def _chip(frequency: Any, kappa: Any, chi: Any, below_top: Any) -> dict[str, Any]:
    """A chip whose chi match `below_top` of the way down each SQUID's tuning range."""
    chip: dict[str, Any] = {
        f"qubit{q + 1}": {"frequency": _QUBIT_FREQUENCY[q], "anharmonicity": _ANHARMONICITY[q]}
        for q in range(3)
    }
    for k, (name, q) in enumerate((("resonator12", 0), ("resonator23", 2))):
        top = _QUBIT_FREQUENCY[q] + below_top[k] * _TUNING_RANGE[k]
        asymmetry = (1 - _TUNING_RANGE[k] / (top - _ANHARMONICITY[q])) ** 2
        chip[f"qubit{q + 1}"].update(frequency=top, asymmetry=asymmetry)
        outer, middle = (
            math.sqrt(
                -chi[k] / dispersive_shift(1, _QUBIT_FREQUENCY[i] - frequency[k], _ANHARMONICITY[i])
            )
            for i in (q, 1)
        )
        chip[name] = {
            "frequency": frequency[k],
            "kappa": kappa[k],
            "coupling_outer": outer,
            "coupling_middle": middle,
        }
    return chip


def _ideal() -> dict[str, Any]:
    """The paper's case: tau = 100 ns, dt = 10 ns, mu tau = 1e-3, instant jumps, white noise."""
    photons = _efficiency_for(_IDEAL_TAU, 1, _IDEAL_KAPPA, _IDEAL_CHI)  # only their product counts
    flips = {"decay": _IDEAL_MU, "excitation": _IDEAL_MU}
    return _merged(
        _chip(_FREQUENCY, [_IDEAL_KAPPA] * 2, [_IDEAL_CHI] * 2, [0.45, 0.45]),
        {
            "qubit1": flips,
            "qubit2": flips,
            "qubit3": flips,
            "resonator12": {"photons": photons, "phase": 0.7, "offset": (35, -20)},
            "resonator23": {"photons": photons, "phase": -2.1, "offset": (-50, 12), "gain": 95},
            "tuned": True,
        },
    )


def _published() -> dict[str, Any]:
    """The published figures. What the paper leaves out is a plausible guess, not a measurement."""
    chip = _chip(_FREQUENCY, _KAPPA, _CHI, [0.45, 0.45])
    for q in range(3):
        chip[f"qubit{q + 1}"].update(
            decay=_DECAY[q], excitation=_EXCITATION[q], preparation_error=0.01, readout_error=0.02
        )
    for k, (name, outer) in enumerate((("resonator12", "qubit1"), ("resonator23", "qubit3"))):
        resonator = chip[name]
        qubit = chip[outer]
        pulls = [
            resonator["coupling_outer"] ** 2 / (_FREQUENCY[k] - f01 - qubit["anharmonicity"])
            for f01 in (qubit["frequency"], _QUBIT_FREQUENCY[2 * k])
        ]
        resonator.update(
            frequency=_FREQUENCY[k] + pulls[0] - pulls[1],
            photons=_PHOTONS[k],
            efficiency=_EFFICIENCY[k],
            centre_moves=True,
            ringing=True,
            amplifier_bandwidth=4e6,
            cable_delay=60e-9,
            phase=(0.7, -2.1)[k],
            offset=((35, -20), (-50, 12))[k],
        )
        qubit.update(period=(1.0, 1.15)[k], sweet_spot=(-0.05, 0.09)[k], crosstalk=(0.05, -0.04)[k])
    drift = {"gain": 0.005, "offset": 1.0, "phase": 0.01}
    return {**chip, "digitizer": {"sample_rate": 31.25e6}, "drift": drift}


def _measured() -> dict[str, Any]:
    """The published chip at its working point, with the noise that was measured on it."""
    chip = _published()
    for k, name in enumerate(("resonator12", "resonator23")):
        chip[name].update(
            efficiency=_efficiency_for(_MEASURED_TAU[k], _PHOTONS[k], _KAPPA[k], _CHI[k]),
            amplifier_bandwidth=-math.log(_MEASURED_LAG_ONE[k]) / (2 * math.pi * 32e-9),
            design_tau=_MEASURED_TAU[k],
        )
    return {**chip, "tuned": True}


def _efficiency_for(tau: float, photons: float, kappa: float, chi: float) -> float:
    contrast = 1 - 1 / (1 + (4 * chi / kappa) ** 2)
    return 1 / (2 * math.pi * kappa * tau * photons * contrast**2)


def _random(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 0xDE71CE])

    def near(values: Any, spread: float) -> Any:
        return values * rng.uniform(1 - spread, 1 + spread, np.shape(values))

    frequency = _FREQUENCY + rng.uniform(-8e6, 8e6, 2)
    chip = _merged(
        _published(),
        _chip(frequency, near(_KAPPA, 0.2), near(_CHI, 0.15), rng.uniform(0.25, 0.75, 2)),
    )
    for q in range(3):
        chip[f"qubit{q + 1}"].update(
            decay=near(_DECAY[q], 0.3),
            excitation=near(_EXCITATION[q], 0.5),
            preparation_error=rng.uniform(0, 0.03),
            readout_error=rng.uniform(0.005, 0.04),
        )
    for k, (name, outer) in enumerate((("resonator12", "qubit1"), ("resonator23", "qubit3"))):
        chip[outer].update(
            period=rng.uniform(0.8, 1.3),
            sweet_spot=rng.uniform(-0.3, 0.3),
            crosstalk=rng.uniform(-0.1, 0.1),
        )
        chip[name].update(
            geometry=str(rng.choice(["reflection", "transmission"], p=[0.7, 0.3])),
            photons=near(_PHOTONS[k], 0.4),
            efficiency=near(_EFFICIENCY[k], 0.25),
            amplifier_bandwidth=rng.uniform(3e6, 10e6),
            cable_delay=rng.uniform(20e-9, 100e-9),
            phase=rng.uniform(-math.pi, math.pi),
            gain=rng.uniform(60, 200),
            offset=tuple(rng.uniform(-100, 100, 2)),
        )
    if rng.random() < 0.3:
        chip["digitizer"] = {"sample_rate": 62.5e6, "intermediate_frequency": 11e6}
    return chip


def _wide(seed: int) -> dict[str, Any]:
    """A random device on a rack that does it no favours."""
    rng = np.random.default_rng([seed, 0x3A1DE])

    def spread(low: float, high: float, size: int | None = None) -> Any:
        """As likely in each octave."""
        return np.exp(rng.uniform(math.log(low), math.log(high), size))

    kappa = spread(0.5e6, 2e6, 2)
    chi = _CHI * rng.uniform(0.85, 1.15, 2)
    frequency = _FREQUENCY + rng.uniform(-8e6, 8e6, 2)
    below_top = rng.uniform(0.25, 0.75, 2)
    chip = _merged(_random(seed), _chip(frequency, kappa, chi, below_top))
    for q in range(3):
        chip[f"qubit{q + 1}"]["decay"] = 1 / spread(8e-6, 80e-6)
    efficiency = spread(0.1, 0.7, 2)
    gain = rng.uniform(60, 120, 2)
    scale = gain / np.sqrt(4 * efficiency * 0.6)  # codes for each unit of r, at tau = 0.6 us
    for k, (name, outer) in enumerate((("resonator12", "qubit1"), ("resonator23", "qubit3"))):
        period = 1.6 / spread(1.2, 10)  # the simulated stations allow -0.8 to 0.8 V
        chip[outer].update(
            period=period,
            sweet_spot=period * rng.uniform(-0.5, 0.5),
            drive_slope=rng.uniform(-1, 1),
        )
        spur = {
            "frequency": rng.choice([-1, 1]) * spread(0.2e6, 3e6),
            "amplitude": scale[k] * rng.uniform(0.3, 1.5),
        }
        needed = _efficiency_for(600e-9, 1, kappa[k], chi[k]) / efficiency[k]
        chip[name].update(
            efficiency=efficiency[k],
            gain=gain[k],
            photons=needed * 10 ** (rng.uniform(-8, 2) / 10),
            crosstalk=rng.uniform(0, 0.25) * scale[k] / scale[1 - k],
            crosstalk_phase=rng.uniform(-math.pi, math.pi),
            spurs=[spur] if rng.random() < 0.6 else [],
        )
    pulses = {
        "duration": 40e-9,
        "shape": str(rng.choice(["square", "gaussian"])),
        "latency": rng.uniform(-0.4e-6, 0.8e-6),
    }
    relock = str(rng.choice(["same", "half_turn", "random"], p=[0.5, 0.2, 0.3]))
    return {
        **chip,
        "digitizer": {"sample_rate": 31.25e6, "intermediate_frequency": 11e6},
        "pulses": pulses,
        "sources": {"separate_oscillator": True, "relock": relock},
    }


def design_values(device: Device) -> dict[str, dict[str, Any]]:
    """What a station file would say of this device: the nominal values that it was built to."""
    ideal = device.resonator12.kappa == _IDEAL_KAPPA and not device.resonator12.ringing
    return {
        name: {
            "frequency": _FREQUENCY[k],
            "kappa": _IDEAL_KAPPA if ideal else _KAPPA[k],
            "chi": _IDEAL_CHI if ideal else _CHI[k],
            "geometry": device.resonators[k].geometry,
            "efficiency": 1.0 if ideal else _EFFICIENCY[k],
            **({} if ideal else {"zz": _ZZ[k]}),
            "tau": device.resonators[k].design_tau or (_IDEAL_TAU if ideal else 600e-9),
        }
        for k, name in enumerate(("resonator12", "resonator23"))
    }
