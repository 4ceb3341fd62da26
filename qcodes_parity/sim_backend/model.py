"""A simulated device as a source of labelled shots, for Monte Carlo studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qcodes_parity._model.parts import Unmixing
from qcodes_parity._model.shots import Shot
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._signal.demodulation import FrontEnd
from qcodes_parity._util.config import Settings
from qcodes_parity.calibration import ChannelCalibration
from qcodes_parity.calibration.fits.mixing import undoing_crosstalk, unmixed
from qcodes_parity.calibration.model import calibration_from_steps
from qcodes_parity.encoding import Encoding
from qcodes_parity.sim_backend._kernels import States
from qcodes_parity.sim_backend.chip import Chip
from qcodes_parity.sim_backend.device import Device, Drift
from qcodes_parity.sim_backend.presets import DeviceLike, load_device
from qcodes_parity.sim_backend.truth import Truth

# Version 1 studies are saved under a description without these, so at their defaults they stay out.
_LATER_KEYS = {
    "qubit": ("leakage", "seepage", "drive_slope"),
    "resonator": (
        "shift_11",
        "crosstalk",
        "crosstalk_phase",
        "noise_elongation",
        "noise_angle",
        "spurs",
        "design_tau",
    ),
    "digitizer": ("clock_error", "trigger_jitter"),
}
_LATER_SECTIONS = ("pulses", "sources")


class DeviceModel:
    """A device at its working point, perfectly calibrated, with no drift or preparation error.

    Attributes:
        calibration: The true values, from which a study builds its trackers.
    """

    def __init__(self, device: DeviceLike) -> None:
        device = load_device(device)
        sure = {
            f"qubit{q}": qubit.model_copy(update={"preparation_error": 0.0})
            for q, qubit in enumerate(device.qubits, 1)
        }
        self._device = device = device.model_copy(update={**sure, "tuned": True, "drift": Drift()})
        chip = Chip(device)
        converter = device.digitizer
        self._front_end = FrontEnd(
            chip.code_format,
            converter.sample_rate,
            converter.intermediate_frequency,
            converter.decimation,
        )
        truth = chip.truth()
        if not (self._front_end.is_complex and np.isfinite(truth.tau).all()):
            raise ValueError("a study needs a device with both quadratures and working pumps")
        unmixing = undoing_crosstalk(chip.chain.crosstalk, truth.levels.mean(axis=0))
        even, odd = unmixed(unmixing, np.array([truth.even_level, truth.odd_level]))
        half = (even - odd) / 2
        channels = []
        for k in (0, 1):
            memory = chip.amplifier(k)[0] ** converter.decimation
            is_round = device.resonators[k].noise_elongation == 1 and unmixing is None
            angle = np.angle(half[k]) if is_round else truth.quadrature[k]
            along = abs(half[k]) / half[k] if is_round else np.exp(-1j * angle)
            channel = ChannelCalibration(
                angle=angle,
                shift=((odd[k] + half[k]) * along).real,
                scale=abs(half[k]) if is_round else (half[k] * along).real,
                tau=truth.tau[k],
                is_complex=True,
                noise_filter=(memory,) if memory else (),
            )
            channels.append(channel)
        up, down = np.array([(qubit.excitation, qubit.decay) for qubit in device.qubits]).T
        self.calibration = calibration_from_steps(
            [],
            dt=self._front_end.dt,
            channels=channels,
            mu=(up + down) / 2,
            rate_up=up,
            rate_down=down,
            kappa=[resonator.kappa for resonator in device.resonators],
            chi=truth.chi_middle,
            ringing=any(resonator.ringing for resonator in device.resonators),
            unmixing=unmixing,
            **_what_real_signals_add(device, truth, channels, unmixing),
        )

    @property
    def description(self) -> str:
        """Equal for equal devices, so that a saved study is resumed only on its own."""
        unused: dict[str, Any] = {}
        for name, part in self._device:
            if name in _LATER_SECTIONS and _is_default(self._device, name):
                unused[name] = True
            elif isinstance(part, Settings):
                later = _LATER_KEYS.get(name.rstrip("123"), ())
                unused[name] = {key for key in later if _is_default(part, key)}
        return self._device.model_dump_json(exclude=unused)

    def sample(
        self, seed: Sequence[int], shots: int, samples: int
    ) -> tuple[Floats, States, States]:
        """Simulate shots that start in 000 and 111 in turn. `seed` is a list of whole numbers.

        Returns:
            Normalised `(shots, samples, 2)` records, each sample's true state as `(shots, samples)`
            masks, and the `(shots,)` starts.
        """
        starts = (Encoding.III, Encoding.XXX)
        size = self._front_end.decimation
        sequence = [Shot(start, samples * self._front_end.dt) for start in starts]
        codes, states, _ = Chip(self._device, seed).play(
            sequence, -(-shots // 2), samples * size, 0
        )
        r = self.calibration.apply(self._front_end.baseband(codes[:shots]))
        return r, states[:shots, size - 1 :: size], np.resize(np.array(starts, np.uint8), shots)


def _what_real_signals_add(
    device: Device, truth: Truth, channels: list[ChannelCalibration], unmixing: Unmixing | None
) -> dict[str, Any]:
    places = unmixed(unmixing, truth.levels)
    spurs = []
    fields: dict[str, Any] = {"correlation": round(truth.correlation, 6)}
    if any(resonator.shift_11 for resonator in device.resonators):
        fields["levels"] = np.transpose([c.apply(places[:, k]) for k, c in enumerate(channels)])
    if any(qubit.leakage for qubit in device.qubits):
        fields["leakage"] = [qubit.leakage for qubit in device.qubits]
        fields["seepage"] = [qubit.return_rate for qubit in device.qubits]
    for k, resonator in enumerate(device.resonators):
        for spur in resonator.spurs:
            tone = spur.amplitude * np.eye(2, dtype=complex)[k]
            sizes = abs(unmixed(unmixing, tone) - unmixed(unmixing, 0 * tone))
            amplitude = sizes / [channel.scale for channel in channels]
            spurs.append({"frequency": abs(spur.frequency), "amplitude": amplitude})
    return {**fields, "spurs": spurs}


def _is_default(settings: Settings, key: str) -> bool:
    fields = type(settings).model_fields
    return key in fields and getattr(settings, key) == fields[key].default
