"""Who is using the readout chain, and putting it back when they have finished.

Runs, shot experiments, calibration, the meter and the commands all take a `Hold` before they switch
anything. No other code cleans up the sources. While there is a hold, or a source is being set, the
instruments are claimed against other programs too: `sharing/` does that.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Literal, Self

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.controls import Control, require_distinct
from qcodes_parity.drivers.sharing.identity import Identity
from qcodes_parity.drivers.sharing.tenure import Tenure
from qcodes_parity.errors import AcquisitionError

Ending = Literal["stop", "interrupt"]

_PUMP_OUTPUTS = ("pump12.output", "pump23.output")
# Bad input, as against a failing instrument. Before anything was switched, it changes nothing.
_REFUSALS = (ValueError, FileExistsError, FileNotFoundError, IsADirectoryError, PermissionError)
_MOST_PASSES = 50


class ChainOwner:
    """One for each readout. Its holds form a stack, since a command may calibrate and then run.

    Args:
        name: That of the readout.
        instruments: Gives all that the readout uses.

    Attributes:
        controls: Every setting of the sources, by key.
        may_stay_on: The outputs of the pumps whose safe state is "unchanged".
        before_pumping: What makes the rest of the chain ready for the pumps.
        on_letting_go: What to call when others may use the instruments again.
        doubts: By role, what is allowed but unwise in how it is set up.
        moved_by_others: By key, what each ramp said that found its source moved. The clean-up
            leaves those alone, since two programs that pull at one source would make it jump.
        unrestored: By key, the values to which a clean-up failed to put settings back.
        tenure: The claim on the instruments.
    """

    def __init__(self, name: str, instruments: Callable[[], list[Identity]]) -> None:
        self.name = name
        self.controls: dict[str, Control] = {}
        self.may_stay_on: set[str] = set()
        self.before_pumping: list[Callable[[], None]] = []
        self.on_letting_go: list[Callable[[], None]] = []
        self.doubts: dict[str, list[str]] = {}
        self.moved_by_others: dict[str, str] = {}
        self.unrestored: dict[str, float] = {}
        self.holds: list[Hold] = []
        self.lock = threading.RLock()
        self.tenure = Tenure(self.controls, instruments, self._refusal_of_another_readout)
        self._moving_threads: list[threading.Thread] = []

    def require_distinct(self) -> None:
        require_distinct({key: control.source for key, control in self.controls.items()})

    @contextmanager
    def moving(self, key: str, *, is_urgent: bool = False) -> Iterator[None]:
        """Sources are set within this, so that even with no hold they are not another program's.

        An urgent change goes ahead even if the folder of claims cannot be used.
        """
        thread = threading.current_thread()
        try:
            with self.lock:
                self._moving_threads.append(thread)
                try:
                    self.tenure.begin(f"setting {key}")
                except OSError:
                    if not is_urgent:
                        raise
            if not is_urgent:
                self.tenure.warn_of_leftovers()
            yield
            self.unrestored.pop(key, None)
            if (hold := self._hold_of_this_thread()) is None:
                self.tenure.settle([key])
            elif key not in _PUMP_OUTPUTS:  # a hold switches those only for its own work
                hold.choose([key])
        finally:
            with self.lock:
                with suppress(ValueError):  # Ctrl-C came before it was added
                    self._moving_threads.remove(thread)
                self.let_go_if_idle()

    def before_setting(self, key: str, read: Callable[[], float]) -> None:
        """Sources call this before they move, so that a failure can move them back."""
        if hold := self._hold_of_this_thread():
            hold.remember(key, read)

    def on_failure(self, key: str, undo: Callable[[], Callable[[], None]]) -> None:
        """For what is no setting of a source. `undo()` gives what would bring back the present."""
        if hold := self._hold_of_this_thread():
            hold.remember_undo(key, undo)

    @contextmanager
    def reserved(self, purpose: str) -> Iterator["Hold"]:
        """Keep others out during work that switches nothing, and so has nothing to put back."""
        hold = Hold(self, purpose).__enter__()
        try:
            yield hold
        finally:
            hold.__exit__(None, None, None)

    def make_pump_safe(self, output: str, found: dict[str, float]) -> None:
        """Put the pump with this `output` key in its safe state, given how it was `found`."""
        if output in self._pumps_to_switch_off(found):
            self.controls[output].parameter.set(False)

    def make_safe(self, found: dict[str, float]) -> dict[str, str]:
        """Put each pump in its safe state, given how it was `found`. Returns what went wrong."""
        attempts = {key: partial(self.make_pump_safe, key, found) for key in _PUMP_OUTPUTS}
        # A pump that does not answer gets its second try only after the other has had its first.
        failed = [key for key in _PUMP_OUTPUTS if _failure_of(attempts[key])]
        return {
            key: f"{_role(key)} could not be made safe: {failure}"
            for key in failed
            if (failure := _failure_of(attempts[key]))
        }

    def close(self) -> None:
        """Stop any run and let others in. What an unfinished hold has moved stays on record."""
        for hold in list(self.holds):
            if hold.run:
                hold.run("stop")
        self.tenure.end(self.to_put_back())

    def to_put_back(self) -> dict[str, float]:
        """The value that each setting would be given if all holds were to fail now."""
        found: dict[str, float] = {}
        for hold in list(self.holds):
            found = hold._found | found
        settings = {key: value for key, value in found.items() if key not in _PUMP_OUTPUTS}
        switched = [key for key in self._pumps_to_switch_off(found) if key in found]
        return self.unrestored | settings | dict.fromkeys(switched, False)

    def let_go_if_idle(self) -> None:
        """Let others in, unless a hold or a move is under way. The caller has `lock`."""
        if self.holds or self._moving_threads:
            return
        self.tenure.end(self.unrestored)
        self.unrestored.clear()
        self.moved_by_others.clear()
        for forget in self.on_letting_go:
            forget()

    def refusal(self) -> str | None:
        """What to tell the present thread, if another thread or a run has the chain."""
        for hold in self.holds[-1:]:
            if hold.thread is not threading.current_thread() and not hold._shared:
                return f"{self.name} is in the middle of {hold.purpose}; stop that first"
        return None

    def _pumps_to_switch_off(self, found: dict[str, float]) -> list[str]:
        return [k for k in _PUMP_OUTPUTS if k not in self.may_stay_on or not found.get(k, True)]

    def _refusal_of_another_readout(self) -> str | None:
        if refusal := self.refusal():
            return f"another readout is using these instruments: {refusal}"
        if not self.holds and set(self._moving_threads) - {threading.current_thread()}:
            return f"another readout is using these instruments: {self.name} is setting a source"
        return None

    def _hold_of_this_thread(self) -> "Hold | None":
        own = (hold for hold in self.holds[-1:] if hold.thread is threading.current_thread())
        return next(own, None)


class Hold:
    """Sole use of the chain, as a context manager. `ParityReadout.hold` says what it promises.

    Args:
        owner: That of the readout.
        purpose: Named to anyone who is kept out.
        keep_pumps_on: Whether pumps that were switched on stay on after a success.
        shared: Whether other threads may work within this hold.
        harmless: Errors after which the pumps are switched on again, if they were found so.
    """

    def __init__(
        self,
        owner: ChainOwner,
        purpose: str,
        *,
        keep_pumps_on: bool = False,
        shared: bool = False,
        harmless: tuple[type[Exception], ...] = (),
    ) -> None:
        self.owner = owner
        self.purpose = purpose
        self.thread: threading.Thread | None = threading.current_thread()
        self.run: Callable[[Ending], None] | None = None
        self._keep_pumps_on = keep_pumps_on
        self._shared = shared
        self._harmless = harmless
        self._taken_by = threading.current_thread()
        self._found: dict[str, float] = {}
        self._chosen: set[str] = set()
        self._undo: dict[str, Callable[[], None]] = {}
        self._problems: dict[str, str] = {}
        self._failed = self._pumps_safe = False

    def __enter__(self) -> Self:
        owner = self.owner
        try:
            with owner.lock:
                if refusal := owner.refusal():
                    raise AcquisitionError(refusal)
                owner.holds.append(self)
                owner.tenure.begin(self.purpose)
            owner.tenure.warn_of_leftovers()
        except BaseException:
            self.release()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self.run is None and self in self.owner.holds:
            try:
                self.put_back(error)
            finally:
                self.release()

    def switch_pumps_on(self) -> None:
        """Switch on whichever pump is off, with any local oscillator beside it."""
        for make_ready in self.owner.before_pumping:
            make_ready()
        outputs = {key: self.owner.controls[key].parameter for key in _PUMP_OUTPUTS}
        now = {key: output.get() for key, output in outputs.items()}
        self._found = now | self._found
        self._write_down()
        for key, output in outputs.items():
            if not now[key]:
                output.set(True)

    def hand_over(self, end_run: Callable[[Ending], None]) -> None:
        """From now on a run's own thread calls `put_back` and `release`.

        `end_run` returns only once the run has done so.
        """
        self.thread = None
        self.run = end_run

    def remember(self, key: str, read: Callable[[], float]) -> None:
        if key not in self._found and not self._failed:
            self._found[key] = read()
            self._write_down()

    def choose(self, keys: Iterable[str]) -> None:
        """If this hold succeeds, these settings are as wanted, whatever earlier programs left."""
        self._chosen.update(keys)

    def remember_undo(self, key: str, undo: Callable[[], Callable[[], None]]) -> None:
        if key not in self._undo and not self._failed:
            self._undo[key] = undo()

    def release(self) -> None:
        """Let others in. After a success, the enclosing hold takes over what there is to undo."""
        with self.owner.lock:
            holds = self.owner.holds
            if self not in holds:
                return
            place = holds.index(self)
            if place and not self._failed:
                holds[place - 1]._found = self._found | holds[place - 1]._found
                holds[place - 1]._undo = self._undo | holds[place - 1]._undo
                holds[place - 1]._chosen |= self._chosen
            elif not self._failed:
                self.owner.tenure.settle(self._chosen)
            else:  # only a clean-up that was interrupted too often has not come to all of them
                self.owner.unrestored |= {key: self._found[key] for key in self._moved()}
            holds.remove(self)
            self.owner.let_go_if_idle()

    def put_back(self, error: BaseException | None) -> None:
        """End as `error`, or None, calls for. What is left undone is noted on the error.

        Raises whatever goes wrong on top of `error`, but only once the work is finished.
        """
        later: BaseException | None = None
        for _ in range(_MOST_PASSES):
            try:
                self._put_back(later or error)  # each pass goes on from where the last one broke
                break
            except BaseException as raised:
                later = raised
        else:
            self._problems["all"] = "putting the chain back was interrupted too often to finish"
        if ending := later or error:
            for problem in self._problems.values():
                ending.add_note(problem)
        if later:
            raise later

    def _write_down(self) -> None:
        """Before anything moves, so that the next program knows of it if this one is killed."""
        with self.owner.lock:
            self.owner.tenure.write_down(self.owner.to_put_back())

    def _put_back(self, error: BaseException | None) -> None:
        with interrupts_deferred():
            if self._leave_to_later_holder(error):
                return
            if error is None:
                self._switch_back_off()
                self.choose(_PUMP_OUTPUTS if self._keep_pumps_on else ())
                return
            if not self._found and not self._failed and isinstance(error, _REFUSALS):
                return
            self._failed = True
            if not self._pumps_safe:
                left_on = self.owner.make_safe(self._found)
                self._problems |= left_on
                self.owner.unrestored |= dict.fromkeys(left_on, False)
                self._pumps_safe = True
            for key in self._moved():
                self._restore(key)
            for key, undo in list(self._undo.items()):
                if _failure_of(undo) and (failure := _failure_of(undo)):
                    self._problems[key] = f"{key} could not be put back: {failure}"
                del self._undo[key]
        with interrupts_deferred():
            self._switch_back_on(error)

    def _leave_to_later_holder(self, error: BaseException | None) -> bool:
        """Whether a run or another thread is still using the pumps, and so must be left to them."""
        for later in reversed(self._later_holds()):
            if error and later.run and later._taken_by is self._taken_by:
                later.run("interrupt")
            elif later.thread is self._taken_by:  # Ctrl-C struck just as that one began or ended
                later.release()
        with self.owner.lock:
            heirs = self._later_holds()
            if heirs:
                outputs = [key for key in _PUMP_OUTPUTS if key in self._found]
                heirs[0]._found |= {key: self._found[key] for key in outputs}
                self._found = {}
        return bool(heirs)

    def _later_holds(self) -> list["Hold"]:
        with self.owner.lock:
            return self.owner.holds[self.owner.holds.index(self) + 1 :]

    def _moved(self) -> list[str]:
        """The keys of the settings to restore: "flux..." sorts before "pump..."."""
        return sorted(key for key in self._found if key not in _PUMP_OUTPUTS)

    def _restore(self, key: str) -> None:
        control = self.owner.controls[key]
        value = self._found[key]
        problem = f"{key} could not be put back to {value:.10g} {control.parameter.unit}"
        nearest = min(max(value, control.limits[0]), control.limits[1])

        def restore() -> None:
            if moved := self.owner.moved_by_others.get(key):
                raise AcquisitionError(moved)
            control.parameter.set(nearest)

        if f"{_role(key)}.output" in self._problems:  # it would only time out again
            self._problems[key] = problem
            self.owner.unrestored[key] = value
        elif _failure_of(restore) and (failure := _failure_of(restore)):
            self._problems[key] = f"{problem}: {failure}"
            self.owner.unrestored[key] = nearest
        elif not control.same(nearest, value):
            self._problems[key] = f"{problem}, outside its limits, and is at {nearest:.10g}"
        del self._found[key]

    def _switch_back_off(self) -> None:
        for key in _PUMP_OUTPUTS:
            if not self._keep_pumps_on and not self._found.get(key, True):
                self.owner.controls[key].parameter.set(False)

    def _switch_back_on(self, error: BaseException) -> None:
        for key in _PUMP_OUTPUTS:
            is_restored = not any(_role(other) == _role(key) for other in self._problems)
            is_harmless = isinstance(error, self._harmless) and not self._problems
            may_be_on = is_harmless or (is_restored and key in self.owner.may_stay_on)
            if may_be_on and self._found.get(key):
                self._pumps_safe = False  # should an interrupt come after all
                output = self.owner.controls[key].parameter
                if failure := _failure_of(partial(output.set, True)):
                    self._problems[key] = f"{_role(key)} could not be left on: {failure}"


def _role(key: str) -> str:
    return key.partition(".")[0]


def _failure_of(action: Callable[[], None]) -> str | None:
    try:
        action()
    except Exception as error:  # one dead instrument must not keep the others from being restored
        return str(error) or type(error).__name__
    return None
