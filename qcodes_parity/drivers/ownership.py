"""Who is using the readout chain, and when it must be put back.

The *chain* is all the instruments behind one `ParityReadout`: its flux sources, pumps, local
oscillators, digitizer and sequencer. A *hold* is the sole use of the chain for one piece of work.
Runs, shot experiments, calibration, the meter and the commands all take a hold before they switch
anything. Each chain has one *owner*, the object that grants the holds and refuses everyone else.

A source tells the owner before it moves, and the hold remembers the old value. If the work fails,
the hold has `clean_up.py` put everything back. While there is a hold, or a source is being set, the
instruments are claimed against other programs too: `sharing/` does that.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal, Self

from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.clean_up import PUMP_OUTPUTS, CleanUp, Sources
from qcodes_parity.drivers.controls import require_distinct
from qcodes_parity.drivers.sharing.identity import Identity
from qcodes_parity.drivers.sharing.tenure import Tenure
from qcodes_parity.errors import AcquisitionError

# How a run is asked to end: as by its `stop` method, or as by Ctrl-C.
Ending = Literal["stop", "interrupt"]

# Errors that mean bad input, as against a failing instrument. If one of these comes before anything
# was switched, the chain is left exactly as it is.
_REFUSALS = (ValueError, FileExistsError, FileNotFoundError, IsADirectoryError, PermissionError)
# How often a clean-up is taken up again after it was itself cut short. A choice: enough to outlast
# repeated Ctrl-Cs, but finite, so that an error which recurs cannot hang the program.
_MOST_CLEAN_UP_PASSES = 50


class ChainOwner:
    """Grants the holds on one readout's chain, and claims its instruments while they are in use.

    Args:
        name: The readout's name, for messages.
        instruments: Returns the identities of all the instruments that the readout uses.

    Attributes:
        sources: The sources' settings, with what a clean-up must know about them.
        controls: Every setting of the sources, by key. Each role's module adds its own.
        before_pumping: Functions that make the rest of the chain ready for the pumps.
        on_letting_go: Functions to call when others may use the instruments again.
        doubts: By role, what is allowed but unwise in how that role is set up.
        holds: The present holds, the outermost first. They nest, since a command that holds the
            chain may calibrate and then run.
        lock: Guards `holds`, and the taking and releasing of the claim.
        tenure: Keeps the claim on the instruments, which shuts out other programs.
    """

    def __init__(self, name: str, instruments: Callable[[], list[Identity]]) -> None:
        self.name = name
        self.sources = Sources()
        self.controls = self.sources.controls
        self.before_pumping: list[Callable[[], None]] = []
        self.on_letting_go: list[Callable[[], None]] = []
        self.doubts: dict[str, list[str]] = {}
        self.holds: list[Hold] = []
        self.lock = threading.RLock()
        self.tenure = Tenure(self.controls, instruments, self._refusal_of_another_readout)
        self._moving_threads: list[threading.Thread] = []

    def require_distinct(self) -> None:
        """Raise `ValueError` if two settings are bound to the same parameter of a source."""
        require_distinct({key: control.source for key, control in self.controls.items()})

    @contextmanager
    def moving(self, key: str, *, is_urgent: bool = False) -> Iterator[None]:
        """Claim the instruments while the setting `key` is changed, with or without a hold.

        A change that succeeds replaces any value to which that setting was still to go back. An
        urgent change, which is switching a pump off, goes ahead even if the folder of claims cannot
        be used.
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
            self.sources.unrestored.pop(key, None)
            hold = self._hold_of_this_thread()
            if hold is None:
                self.tenure.settle([key])
            elif key not in PUMP_OUTPUTS:  # a hold switches the pumps only for its own work
                hold.choose([key])
        finally:
            with self.lock:
                with suppress(ValueError):  # Ctrl-C came before the thread was added
                    self._moving_threads.remove(thread)
                self.let_go_if_idle()

    def before_setting(self, key: str, read: Callable[[], float]) -> None:
        """Sources call this before they move, so that a failure can move them back.

        `read` gives the present value. It is called only if a hold does not know that yet.
        """
        if hold := self._hold_of_this_thread():
            hold.remember(key, read)

    def on_failure(self, name: str, make_undo: Callable[[], Callable[[], None]]) -> None:
        """As `before_setting`, for a change that is no setting of a source.

        `make_undo` returns a function that brings back the present state.
        """
        if hold := self._hold_of_this_thread():
            hold.remember_undo(name, make_undo)

    @contextmanager
    def reserved(self, purpose: str) -> Iterator["Hold"]:
        """A hold that only keeps others out: an error within it causes no clean-up."""
        hold = Hold(self, purpose).__enter__()
        try:
            yield hold
        finally:
            hold.__exit__(None, None, None)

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
            found = hold._clean_up.found | found  # an outer hold has the older value
        settings = {key: value for key, value in found.items() if key not in PUMP_OUTPUTS}
        switched = [key for key in self.sources.pumps_to_switch_off(found) if key in found]
        return self.sources.unrestored | settings | dict.fromkeys(switched, False)

    def let_go_if_idle(self) -> None:
        """Let others in, unless a hold or a move is under way. The caller must have `lock`."""
        if self.holds or self._moving_threads:
            return
        self.tenure.end(self.sources.unrestored)
        self.sources.unrestored.clear()
        self.sources.moved_by_others.clear()
        for notify in self.on_letting_go:
            notify()

    def refusal(self) -> str | None:
        """What to tell the present thread if another thread or a run has the chain; else None."""
        hold = self._innermost_hold()
        if hold and hold.thread is not threading.current_thread() and not hold._shared:
            return f"{self.name} is in the middle of {hold.purpose}; stop that first"
        return None

    def _refusal_of_another_readout(self) -> str | None:
        """What to tell a second readout of this process that wants the same instruments."""
        if refusal := self.refusal():
            return f"another readout is using these instruments: {refusal}"
        if not self.holds and set(self._moving_threads) - {threading.current_thread()}:
            return f"another readout is using these instruments: {self.name} is setting a source"
        return None

    def _innermost_hold(self) -> "Hold | None":
        last = self.holds[-1:]  # in one step, since another thread may be releasing it
        return last[0] if last else None

    def _hold_of_this_thread(self) -> "Hold | None":
        hold = self._innermost_hold()
        return hold if hold and hold.thread is threading.current_thread() else None


class Hold:
    """Sole use of the chain, as a context manager. `ParityReadout.hold` says what it promises.

    Args:
        owner: The owner of the readout's chain.
        purpose: The work, as it is named to anyone who is kept out.
        keep_pumps_on: Whether pumps that were switched on stay on after a success.
        shared: Whether other threads may work within this hold.
        harmless: Errors after which the pumps are switched on again, if they were found on.

    Attributes:
        thread: The thread that may use the chain; None once a run has taken the hold over.
        run: The function that ends that run; None if there is no run.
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
        self._clean_up = CleanUp(owner.sources)
        self._chosen: set[str] = set()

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
        """Bring any local oscillators into place, and switch on whichever pump is off."""
        for make_ready in self.owner.before_pumping:
            make_ready()
        outputs = {key: self.owner.controls[key].parameter for key in PUMP_OUTPUTS}
        is_on = {key: output.get() for key, output in outputs.items()}
        self._clean_up.found = is_on | self._clean_up.found
        self._write_down()
        for key, output in outputs.items():
            if not is_on[key]:
                output.set(True)

    def hand_over(self, end_run: Callable[[Ending], None]) -> None:
        """Give this hold to a run, whose own thread will call `put_back` and `release`.

        `end_run` ends the run, and must return only once the run has called both.
        """
        self.thread = None
        self.run = end_run

    def remember(self, key: str, read: Callable[[], float]) -> None:
        """Keep the value that a setting has before this hold first changes it."""
        if key not in self._clean_up.found and not self._clean_up.has_begun:
            self._clean_up.found[key] = read()
            self._write_down()

    def choose(self, keys: Iterable[str]) -> None:
        """Mark settings as deliberately set, so that a success makes `recover` leave them alone."""
        self._chosen.update(keys)

    def remember_undo(self, key: str, undo: Callable[[], Callable[[], None]]) -> None:
        """Keep the function that `undo` returns, unless there is one under this key already."""
        if key not in self._clean_up.undo and not self._clean_up.has_begun:
            self._clean_up.undo[key] = undo()

    def release(self) -> None:
        """Let others in. After a success, an enclosing hold takes over what there is to undo."""
        with self.owner.lock:
            holds = self.owner.holds
            if self not in holds:
                return
            depth = holds.index(self)
            if self._clean_up.has_begun:
                # Settings remain only if the clean-up was interrupted too often to reach them.
                for key in self._clean_up.keys_to_restore():
                    self.owner.sources.unrestored[key] = self._clean_up.found[key]
            elif depth > 0:
                holds[depth - 1]._take_over_from(self)
            else:
                self.owner.tenure.settle(self._chosen)
            holds.remove(self)
            self.owner.let_go_if_idle()

    def put_back(self, error: BaseException | None) -> None:
        """Leave the chain as it should be after `error`, or after a success if that is None.

        Whatever could not be put back is added to the error as a note. A further error or Ctrl-C
        that comes meanwhile is raised, but only once the clean-up is finished.
        """
        further_error: BaseException | None = None
        for _ in range(_MOST_CLEAN_UP_PASSES):
            try:
                # Each pass goes on from where the last one was cut short.
                self._put_back(further_error or error)
                break
            except BaseException as raised:
                further_error = raised
        else:
            problem = "putting the chain back was interrupted too often to finish"
            self._clean_up.problems["all"] = problem
        if last_error := further_error or error:
            for problem in self._clean_up.problems.values():
                last_error.add_note(problem)
        if further_error:
            raise further_error

    def _take_over_from(self, inner: "Hold") -> None:
        """Where both holds know a setting, this one has the older value, which is kept."""
        self._clean_up.found = inner._clean_up.found | self._clean_up.found
        self._clean_up.undo = inner._clean_up.undo | self._clean_up.undo
        self._chosen |= inner._chosen

    def _write_down(self) -> None:
        """Record what is to be put back before it moves, in case this program is killed."""
        with self.owner.lock:
            self.owner.tenure.write_down(self.owner.to_put_back())

    def _put_back(self, error: BaseException | None) -> None:
        clean_up = self._clean_up
        with interrupts_deferred():
            if self._leave_to_later_holder(error):
                return
            if error is None:
                if self._keep_pumps_on:
                    self.choose(PUMP_OUTPUTS)
                else:
                    clean_up.switch_pumps_back_off()
                return
            nothing_was_changed = not clean_up.found and not clean_up.has_begun
            if nothing_was_changed and isinstance(error, _REFUSALS):
                return
            clean_up.put_everything_back()
        # A Ctrl-C that was put off is raised here, before a harmless error switches the pumps on.
        with interrupts_deferred():
            clean_up.switch_pumps_back_on(isinstance(error, self._harmless))

    def _leave_to_later_holder(self, error: BaseException | None) -> bool:
        """Whether a hold that began within this one is still going on, and so needs the pumps.

        If so, that hold is told how the pumps were found, and this one puts nothing back. A run
        that this hold's own thread started does not outlast an error: it is interrupted first.
        """
        for later in reversed(self._later_holds()):
            if error and later.run and later._taken_by is self._taken_by:
                later.run("interrupt")
            elif later.thread is self._taken_by:  # Ctrl-C struck just as that hold began or ended
                later.release()
        with self.owner.lock:
            heirs = self._later_holds()
            if heirs:
                found = self._clean_up.found
                heirs[0]._clean_up.found |= {
                    key: found[key] for key in PUMP_OUTPUTS if key in found
                }
                self._clean_up.found = {}
        return bool(heirs)

    def _later_holds(self) -> list["Hold"]:
        with self.owner.lock:
            return self.owner.holds[self.owner.holds.index(self) + 1 :]
