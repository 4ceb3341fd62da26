"""What an SHFQC cannot do or may not manage, and what its nodes must read after a program."""

from collections.abc import Mapping
from typing import Any

from qcodes_parity.drivers.sequencers import shfqc_experiment as program
from qcodes_parity.drivers.sequencers.lines import LimitError, Peak, on_grid, require_headroom
from qcodes_parity.drivers.sequencers.shfqc_experiment import CLOCK, ShfqcLines

# In samples: twice the shortest waveform that LabOne Q plays on the analyser.
_SHORTEST_BIN = 64
# From LabOne Q's `controller/devices/qachannel.py`: MAX_INTEGRATION_WEIGHT_LENGTH in samples, and
# DELAY_NODE_GRANULARITY_SAMPLES.
_LONGEST_BIN = 4096
_DELAY_STEP = 4
# LabOne Q wants oscillators on this grid in Hz (`device_shf_base.py`).
_CENTRE_STEP = 200e6
# For `require_headroom`, in which the drives' outputs go by their qubits' numbers, 1 to 3.
_ANALYSER_OUTPUT = 0

OVERLOADS = "qachannels/0/input/overrangecount"
# The reference that was chosen, the one that is in use, and a status that is 0 once it has locked.
CLOCK_NODES = tuple(
    f"system/clocks/referenceclock/in/{node}" for node in ("source", "sourceactual", "status")
)


def require_possible(lines: ShfqcLines) -> None:
    """Raise `LimitError` for whatever an SHFQC cannot do."""
    rate = CLOCK.rate
    length = round(lines.bin * CLOCK.rate)
    gap = on_grid("the bins' gap", lines.bin_gap, rate, CLOCK.step)
    if not _SHORTEST_BIN + gap <= length <= _LONGEST_BIN:
        raise LimitError(
            f"a bin of {lines.bin * 1e9:g} ns is beyond the limits of "
            f"{_SHORTEST_BIN / rate * 1e9:g} ns, plus its gap, and "
            f"{_LONGEST_BIN / rate * 1e9:g} ns"
        )
    on_grid("the acquisition's delay", lines.acquisition_delay, rate, _DELAY_STEP)
    on_grid("the tones' lead", lines.tone_lead, rate, CLOCK.step)
    # Each drive has an output to itself, whereas the readout's tones share the analyser's.
    peaks = [
        Peak(qubit, f"qubit{qubit}", abs(drive.amplitude) * abs(drive.shape(rate)).max())
        for qubit, drive in enumerate(lines.drives, 1)
    ]
    analysed_oscillators = {lines.tone12.oscillator, lines.tone23.oscillator}
    if lines.readout:
        analysed_oscillators.add(lines.readout.oscillator)
        on_grid("the readout's duration, in whole bins", lines.readout.duration, rate, length)
        if lines.readout_pieces > program.MOST_READOUT_PIECES:
            raise LimitError(
                f"the readout lasts {lines.readout_bins} bins, over the limit of "
                f"{program.MOST_READOUT_PIECES * lines.bins_in_a_trigger}"
            )
        for name, tone in zip(lines.readout.names, lines.readout.tones, strict=True):
            peaks.append(Peak(_ANALYSER_OUTPUT, name, abs(tone.amplitude)))
    require_headroom(peaks)
    if len(analysed_oscillators) > 1:
        raise LimitError("the tones and the readout must all have the analyser's oscillator")
    _check_generators(lines)


def _check_generators(lines: ShfqcLines) -> None:
    """Refuse channels, oscillators and ranges that the signal generators cannot have."""
    first_user: dict[int, str] = {}
    oscillators: dict[int, float] = {}
    for name, (port, line) in lines.generators.items():
        other = first_user.setdefault(port.channel, name)
        if other != name:
            raise LimitError(f"{other} and {name} need a channel each, but share {port.channel}")
        pair = port.channel // 2 * 2
        if oscillators.setdefault(pair, line.oscillator) != line.oscillator:
            raise LimitError(f"channels {pair} and {pair + 1} share one oscillator; see {name}")
        if line.oscillator % _CENTRE_STEP:
            raise LimitError(f"the oscillator of {name} is off the grid of 200 MHz")
        if port.range not in program.OUTPUT_RANGES:
            raise LimitError(f"the range of {name} must be -30 to 10 dBm, in steps of 5")


def doubts_of_timing(lines: ShfqcLines) -> list[str]:
    """Say so if the analyser is triggered faster than its manual allows."""
    doubts = []
    if lines.trigger_period < program.SHORTEST_TRIGGER_PERIOD * (1 - 1e-9):
        least = program.SHORTEST_TRIGGER_PERIOD * 1e9
        doubts.append(
            f"the analyser is triggered every {lines.trigger_period * 1e9:g} ns, but Zurich's "
            f"manual allows once in {least:g} ns, so expect hold-off errors; give a `bin` of at "
            f"least {least / 2:g} ns, and a readout of an even number of bins"
        )
    if lines.bin_gap < program.SHORTEST_HOLD_OFF * (1 - 1e-9):
        doubts.append(
            f"the analyser rests for {lines.bin_gap * 1e9:g} ns between integrations, but Zurich's "
            f"manual asks for a hold-off of {program.SHORTEST_HOLD_OFF * 1e9:g} ns before a "
            "trigger may come again, so expect hold-off errors; give a `bin_gap` of 24 ns"
        )
    return doubts


def doubts_of_ranges(lines: ShfqcLines) -> list[str]:
    """Name each range of the analyser that had to be rounded."""
    return [
        f"the analyser has no {key} of {given:g} dBm, so {lines.ranges[key]} dBm is used"
        for key, given in lines.given_ranges.items()
        if given != lines.ranges[key]
    ]


def doubts_of_clock(values: Mapping[str, Any]) -> list[str]:
    """Say so if the `CLOCK_NODES` among these values show that the reference is lost."""
    chosen, actual, status = (values[node] for node in CLOCK_NODES)
    if chosen == actual and status == 0:
        return []
    return ["it is not locked to the reference clock that it is set to; check that cable"]


def expected_settings(lines: ShfqcLines, reads_out: bool) -> dict[str, float]:
    """By node, the settings that the instrument would round or limit without a word."""
    settings: dict[str, float] = {
        "qachannels/0/centerfreq": lines.tone12.oscillator,
        "qachannels/0/input/range": lines.ranges["input_range"],
    }
    if reads_out:
        settings["qachannels/0/output/range"] = lines.ranges["readout.port.range"]
    for port, line in lines.generators.values():
        settings[f"sgchannels/{port.channel}/output/range"] = port.range
        # Synthesizer 0 is the analyser's, and each of the others serves two generators.
        settings[f"synthesizers/{port.channel // 2 + 1}/centerfreq"] = line.oscillator
    return settings
