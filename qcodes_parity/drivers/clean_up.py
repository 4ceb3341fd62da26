"""Making the pumps safe and putting settings back, after work that failed or was interrupted.

This is the only code that cleans up the sources. `ownership.py` decides when it runs, and keeps
Ctrl-C and other users away meanwhile. Settings go by keys such as "flux1.bias", as in
`controls.py`.
"""

from collections.abc import Callable, Mapping
from functools import partial

from qcodes_parity.drivers.controls import Control
from qcodes_parity.errors import AcquisitionError

PUMP_OUTPUTS = ("pump12.output", "pump23.output")


class Sources:
    """The settings of one readout's sources, and what every clean-up must know about them.

    A pump's safe state is off. With `safe_state: unchanged`, it is the state in which the pump was
    found. Each `found` below gives, by key, the settings from before some work changed them.

    Attributes:
        controls: Every setting of the sources, by key.
        may_stay_on: The output keys of the pumps whose safe state is "unchanged".
        moved_by_others: By key, the error message of each ramp that found its source moved. A
            clean-up leaves those sources alone, since two programs that pull at one source would
            make it jump.
        unrestored: By key, the values to which a clean-up failed to put settings back.
    """

    def __init__(self) -> None:
        self.controls: dict[str, Control] = {}
        self.may_stay_on: set[str] = set()
        self.moved_by_others: dict[str, str] = {}
        self.unrestored: dict[str, float] = {}

    def pumps_to_switch_off(self, found: Mapping[str, float]) -> list[str]:
        """The output keys of the pumps for which being safe means being off."""
        return [
            output
            for output in PUMP_OUTPUTS
            if output not in self.may_stay_on or _was_found_off(output, found)
        ]

    def make_pump_safe(self, output: str, found: Mapping[str, float]) -> None:
        """Put the pump with this `output` key in its safe state. A failure is raised."""
        if output in self.pumps_to_switch_off(found):
            self.controls[output].parameter.set(False)

    def make_safe(self, found: Mapping[str, float]) -> dict[str, str]:
        """Put both pumps in their safe states, and return what went wrong, by output key."""
        attempts = {output: partial(self.make_pump_safe, output, found) for output in PUMP_OUTPUTS}
        # A pump that does not answer gets its second try only after the other has had its first.
        failed_once = [output for output in PUMP_OUTPUTS if _failure_of(attempts[output])]
        problems = {}
        for output in failed_once:
            if failure := _failure_of(attempts[output]):
                problems[output] = f"{_role(output)} could not be made safe: {failure}"
        return problems


class CleanUp:
    """What one hold has changed, and the steps that change it back.

    Attributes:
        found: By key, the value that each setting had before the hold first changed it.
        undo: By name, the functions that take back other changes, such as a pi pulse's tuning.
        problems: By key or name, a sentence about each thing that could not be put back.
        has_begun: Whether `put_everything_back` has been called, which means that the hold failed.
    """

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self.found: dict[str, float] = {}
        self.undo: dict[str, Callable[[], None]] = {}
        self.problems: dict[str, str] = {}
        self.has_begun = False
        self._pumps_are_safe = False

    def keys_to_restore(self) -> list[str]:
        """The settings still to be put back. Biases come first, as "flux" sorts before "pump"."""
        return sorted(key for key in self.found if key not in PUMP_OUTPUTS)

    def put_everything_back(self) -> None:
        """Make the pumps safe, then restore each setting, and then undo the other changes.

        Each step is struck off once it is done, so a call that follows an interrupted one goes on
        from where that stopped.
        """
        self.has_begun = True
        if not self._pumps_are_safe:
            left_on = self._sources.make_safe(self.found)
            self.problems |= left_on
            self._sources.unrestored |= dict.fromkeys(left_on, False)
            self._pumps_are_safe = True
        for key in self.keys_to_restore():
            self._restore(key)
        for name, undo in list(self.undo.items()):
            if failure := _failure_of_two_tries(undo):
                self.problems[name] = f"{name} could not be put back: {failure}"
            del self.undo[name]

    def switch_pumps_back_off(self) -> None:
        """After a success, switch off the pumps that were found off."""
        for output in PUMP_OUTPUTS:
            if _was_found_off(output, self.found):
                self._sources.controls[output].parameter.set(False)

    def switch_pumps_back_on(self, error_is_harmless: bool) -> None:
        """After `put_everything_back`, switch on those pumps that were found on and may be on.

        Both may be on after a harmless error, if everything has been put back. A pump whose safe
        state is "unchanged" may be on after any error, if its own settings have been put back.
        """
        for output in PUMP_OUTPUTS:
            role = _role(output)
            is_restored = not any(_role(key) == role for key in self.problems)
            all_is_well = error_is_harmless and not self.problems
            may_be_on = all_is_well or (is_restored and output in self._sources.may_stay_on)
            if may_be_on and self.found.get(output):
                self._pumps_are_safe = False  # so that a later interrupt makes them safe again
                switch = self._sources.controls[output].parameter
                if failure := _failure_of(partial(switch.set, True)):
                    self.problems[output] = f"{role} could not be left on: {failure}"

    def _restore(self, key: str) -> None:
        """Put one setting back as it was found, or as near to that as its limits allow."""
        control = self._sources.controls[key]
        value = self.found[key]
        problem = f"{key} could not be put back to {value:.10g} {control.parameter.unit}"
        nearest = control.nearest_allowed(value)

        def restore() -> None:
            if how_it_was_moved := self._sources.moved_by_others.get(key):
                raise AcquisitionError(how_it_was_moved)
            control.parameter.set(nearest)

        if f"{_role(key)}.output" in self.problems:
            # This pump could not even be switched off, and would only time out again.
            self.problems[key] = problem
            self._sources.unrestored[key] = value
        elif failure := _failure_of_two_tries(restore):
            self.problems[key] = f"{problem}: {failure}"
            self._sources.unrestored[key] = nearest
        elif not control.same(nearest, value):
            self.problems[key] = f"{problem}, outside its limits, and is at {nearest:.10g}"
        del self.found[key]


def _was_found_off(output: str, found: Mapping[str, float]) -> bool:
    return output in found and not found[output]


def _role(key: str) -> str:
    return key.partition(".")[0]


def _failure_of(action: Callable[[], None]) -> str | None:
    """Do `action`, and return the message of its error; None if it succeeds."""
    try:
        action()
    except Exception as error:  # one dead instrument must not keep the others from being restored
        return str(error) or type(error).__name__
    return None


def _failure_of_two_tries(action: Callable[[], None]) -> str | None:
    """As `_failure_of`, with a second try, before which a broken connection is mended."""
    if _failure_of(action) is None:
        return None
    return _failure_of(action)
