"""Compiling each list of shots once, retuning it, and sending only what has changed.

A *template* is an experiment that was compiled with every line at full amplitude, and at the
frequency of its oscillator. No sequencer's code depends on those numbers. A frequency is a setting
of a digital oscillator, an amplitude stands in a generator's command table, and the frequency of
demodulation is in the analyser's weights. So they are put into a copy of the compiler's output,
which LabOne Q calls the *artifacts*. This was written against those of LabOne Q 26.7.

A *core* is the processor of one signal generator, or of the analyser.
"""

import copy
import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qcodes_parity.drivers.sequencers.binning import Job, ToneSetting
from qcodes_parity.drivers.sequencers.shfqc_experiment import CLOCK, ShfqcLines, bin_signals

# How many templates are kept. A choice: a calibration comes back to a few dozen lists again and
# again, and the template of a long list takes some megabytes.
_TEMPLATES_KEPT = 64
# A sweep's amplitudes, as shares of the greatest, are rounded to so many digits, and its
# frequencies to 1 Hz. Sweeps that differ only by floating-point error then share a template.
_AMPLITUDE_DIGITS = 9


class _Tuning(NamedTuple):
    """A line's frequency from its oscillator in Hz, and the factor on its template's amplitude."""

    offset: float
    gain: float


class _Contents(NamedTuple):
    """What is in the memory of one core, in a form that can be compared."""

    program: bytes
    waves: tuple[str | bytes, ...]
    weights: tuple[bytes, ...]


class Programs:
    """Makes the compiled experiments for one instrument, and remembers what that holds."""

    def __init__(self) -> None:
        self._templates: list[tuple[tuple[ShfqcLines, Job], Any]] = []  # the last used comes last
        self._held: dict[str, _Contents] = {}  # by the name of each core's program

    def forget_instrument(self) -> None:
        """Have everything sent again with the next experiment."""
        self._held = {}

    def to_run(
        self, lines: ShfqcLines, job: Job, compile_job: Callable[[ShfqcLines, Job], Any]
    ) -> Any:
        """The compiled job, without those parts that the instrument has from the last one.

        Call `forget_instrument` if it is then not run to its end.
        """
        template_lines, template_job, tunings = _split_tunings(lines, job)
        template = self._template(template_lines, template_job, compile_job)
        artifacts = _retuned(template.scheduled_experiment.artifacts, template_lines, tunings)
        artifacts.realtime_execution_init = [
            self._changes_of(core, artifacts) for core in artifacts.realtime_execution_init
        ]
        compiled = copy.copy(template)
        compiled.scheduled_experiment = copy.copy(template.scheduled_experiment)
        compiled.scheduled_experiment.artifacts = artifacts
        return compiled

    def _template(
        self, lines: ShfqcLines, job: Job, compile_job: Callable[[ShfqcLines, Job], Any]
    ) -> Any:
        for index, ((known_lines, known_job), template) in enumerate(self._templates):
            if known_job == job and known_lines == lines:
                self._templates.append(self._templates.pop(index))
                return template
        template = compile_job(lines, job)
        self._templates.append(((lines, job), template))
        del self._templates[:-_TEMPLATES_KEPT]
        return template

    def _changes_of(self, core: Any, artifacts: Any) -> Any:
        """LabOne Q's list of what to send to a core, less whatever the core already holds."""
        held = self._held.get(core.program_ref)
        wanted = _contents(core, artifacts)
        self._held[core.program_ref] = wanted
        if held is None or held.program != wanted.program:  # a new program clears the waveforms
            return core
        return replace(
            core,
            program_ref=None,
            wave_indices_ref=None if held.waves == wanted.waves else core.wave_indices_ref,
            kernel_indices_ref=None if held.weights == wanted.weights else core.kernel_indices_ref,
        )


def _split_tunings(lines: ShfqcLines, job: Job) -> tuple[ShfqcLines, Job, dict[str, _Tuning]]:
    """The lines and the job of the template, and by name what each line is to be retuned to."""
    tunings = {}
    drives = {}
    sweep = job.schedule.sweep
    for qubit, drive in enumerate(lines.drives, 1):
        frequency = drive.frequency
        amplitude = drive.amplitude
        peak = float(abs(drive.shape(CLOCK.rate)).max()) or 1.0
        if sweep is not None and sweep.qubit == qubit:
            frequencies, amplitudes = np.transpose(sweep.tunings)
            frequency = float(frequencies.min() + frequencies.max()) / 2
            amplitude = float(abs(amplitudes).max())
            offsets = np.round(frequencies - frequency)
            shares = np.round(amplitudes / (amplitude or 1.0), _AMPLITUDE_DIGITS)
            pairs = zip(drive.oscillator + offsets, shares / peak, strict=True)
            sweep = replace(sweep, tunings=tuple(pairs))
        name = f"qubit{qubit}"
        tunings[name] = _Tuning(frequency - drive.oscillator, amplitude * peak)
        drives[name] = drive.model_copy(
            update={"frequency": drive.oscillator, "amplitude": 1 / peak}
        )
    centre = lines.tone12.oscillator
    for name, tone in zip(("tone12", "tone23"), job.tones, strict=True):
        tunings[name] = _Tuning(tone.frequency - centre, tone.amplitude)
    full_tone = ToneSetting(centre, 1.0)
    template_job = replace(
        job, tones=(full_tone, full_tone), schedule=replace(job.schedule, sweep=sweep)
    )
    return lines.model_copy(update=drives), template_job, tunings


def _retuned(template: Any, lines: ShfqcLines, tunings: dict[str, _Tuning]) -> Any:
    """A copy of a template's artifacts with the tunings in it. The template stays as it is."""
    artifacts = copy.copy(template)
    artifacts.oscillator_params = [
        replace(oscillator, frequency=tunings[oscillator.signal_id].offset)
        for oscillator in template.oscillator_params
    ]

    gains = {port.channel: tunings[name].gain for name, (port, _) in lines.generators.items()}
    channels = {core.wave_indices_ref: core.awg_index for core in template.realtime_execution_init}
    artifacts.command_tables = [
        table | {"ct": _scaled(table["ct"], gains[channels[table["seqc"]]])}
        for table in template.command_tables
    ]

    offsets = {
        signal: tunings[f"tone{channel}"].offset
        for channel in ("12", "23")
        for signal in bin_signals(channel, lines.bins_in_a_trigger)
    }
    signals = {unit.channels[0]: unit.signal_id for unit in template.integrator_allocations}
    artifacts.waves = dict(template.waves)
    artifacts.integration_weights = {}
    for core, kernels in template.integration_weights.items():
        # The compiler lets units with equal weights share them. Here each unit gets its own.
        own_kernels = []
        for kernel in kernels:
            wave = template.waves[f"{kernel.id}.wave"]
            times = np.arange(len(wave.samples)) / CLOCK.rate
            for unit in kernel.integration_units:
                turning = np.exp(2j * np.pi * offsets.get(signals[unit], 0.0) * times)
                name = f"weights{unit}"
                artifacts.waves[f"{name}.wave"] = replace(wave, samples=wave.samples * turning)
                own_kernels.append(replace(kernel, id=name, integration_units=[unit]))
        artifacts.integration_weights[core] = own_kernels
    return artifacts


def _scaled(table: dict[str, Any], gain: float) -> dict[str, Any]:
    """A command table in which each entry's matrix of amplitudes is multiplied by `gain`."""
    entries = []
    for entry in table["table"]:
        amplitudes = {
            key: setting | {"value": setting["value"] * gain}
            for key, setting in entry.items()
            if key.startswith("amplitude")
        }
        entries.append(entry | amplitudes)
    return table | {"table": entries}


def _contents(core: Any, artifacts: Any) -> _Contents:
    def samples_of(names: Any) -> tuple[bytes, ...]:
        files = (f"{name}{part}.wave" for name in names for part in ("", "_i", "_q"))
        return tuple(artifacts.waves[f].samples.tobytes() for f in files if f in artifacts.waves)

    program = next(s["elf"] for s in artifacts.src if s["filename"] == core.program_ref)
    waves = core.wave_indices_ref
    wave_names = next(w["value"] for w in artifacts.wave_indices if w["filename"] == waves)
    table = json.dumps([t["ct"] for t in artifacts.command_tables if t["seqc"] == waves])
    kernels = artifacts.integration_weights.get(core.kernel_indices_ref, [])
    weights = samples_of(kernel.id for kernel in kernels)
    return _Contents(program, (table, *samples_of(wave_names)), weights)
