"""Counting what a sequencer would have to upload or compile: its changes of list and of pulse."""

from dataclasses import dataclass
from functools import wraps

from qcodes_parity.drivers.abilities import can_sweep_pulses


@dataclass
class Changes:
    """What a sequencer has been asked for so far.

    Attributes:
        loads: Every `load` and `load_sweep`.
        lists: Those whose shots or tunings differ from the ones before.
        pulses: Calls of `tune_qubit` that changed a pulse.
        strongest: The largest amplitude of any pulse that was set or swept.
    """

    loads: int = 0
    lists: int = 0
    pulses: int = 0
    strongest: float = 0.0

    @property
    def total(self):
        """A new pulse and the new list that first plays it count as two."""
        return self.lists + self.pulses


def count_changes(sequencer):
    """From now on, count in the `Changes` that is returned. The sequencer keeps its abilities."""
    changes = Changes()
    can_sweep = can_sweep_pulses(sequencer)
    load, load_sweep, tune_qubit = sequencer.load, sequencer.load_sweep, sequencer.tune_qubit
    last_list = None
    is_in_a_sweep = False

    def note(new_list):
        nonlocal last_list
        changes.loads += 1
        changes.lists += new_list != last_list
        last_list = new_list

    @wraps(load)
    def counted_load(shots, repetitions):
        load(shots, repetitions)
        if not is_in_a_sweep:  # a sequencer may make its sweep with its own `load`
            note(list(shots))

    @wraps(load_sweep)
    def counted_sweep(shot, qubit, tunings, repetitions):
        nonlocal is_in_a_sweep
        is_in_a_sweep = True
        try:
            load_sweep(shot, qubit, tunings, repetitions)
        finally:
            is_in_a_sweep = False
        note([shot, qubit, *tunings])
        changes.strongest = max(changes.strongest, *(abs(amplitude) for _, amplitude in tunings))

    @wraps(tune_qubit)
    def counted_tuning(qubit, frequency, amplitude):
        before = tuple(sequencer.qubit_tuning(qubit))
        tune_qubit(qubit, frequency, amplitude)
        changes.pulses += before != (frequency, amplitude)
        changes.strongest = max(changes.strongest, abs(amplitude))

    sequencer.load = counted_load
    sequencer.tune_qubit = counted_tuning
    if can_sweep:
        sequencer.load_sweep = counted_sweep
    return changes
