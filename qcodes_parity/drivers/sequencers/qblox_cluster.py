"""Running programs on some of a Qblox cluster's sequencers, and on no others.

A QCM is a module with only outputs, whereas a QRM has an input too. The *named* sequencers are all
those that the controller's ports name, whether or not the present job needs them.

Ctrl-C is put off during every exchange with the cluster. If it struck between a question and its
answer, each later answer would be taken for the next question's, and the clean-up would fail.
"""

import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from qcodes_parity._numeric.arrays import Complexes
from qcodes_parity._util.interrupts import interrupts_deferred
from qcodes_parity.drivers.sequencers import qblox_settings as settings
from qcodes_parity.drivers.sequencers.qblox_link import SHARE_TOLERANCE, Link
from qcodes_parity.drivers.sequencers.qblox_tasks import Port, Task
from qcodes_parity.errors import AcquisitionError, ClippingError

_log = logging.getLogger(__name__)

# The seconds between queries of a running sequencer: few once it is due to end, and more before.
# Choices: shorter ones cost requests, and longer ones delay the results, or the news of a fault.
_SHORTEST_POLL = 0.002
_LONGEST_POLL = 0.25
# A job may take twice its own length and so many seconds more. A choice: ample for the network's
# delays, and short enough that sequencers which wait for ever are soon reported.
_PATIENCE = 5.0

# A sequencer's flags. The cluster counts an overload only as a warning, and being stopped by
# somebody else only as information. We use neither the scope nor the network of triggers.
_OVERLOADS = ("ACQ_INTEGRATOR_OUT_OF_RANGE", "ACQ_BINNING_OUT_OF_RANGE")
_CUT_SHORT = ("FORCED_STOP", "DISARMED")
_HARMLESS_WARNINGS = ("ACQ_SCOPE", "TRIGGER_NETWORK")


class Runner:
    """Runs tasks on a cluster, and sends only what has changed since it took the cluster over.

    Args:
        reference: The reference clock that the cluster must be on; None for either.

    Attributes:
        takeovers: How often it has begun afresh, knowing nothing of the cluster.
    """

    def __init__(self, reference: str | None) -> None:
        self.takeovers = 0
        self._reference = reference
        self._laboratorys_settings: dict[str, Any] = {}
        self._link: Link
        self._is_known = False
        self._named: dict[Port, bool] = {}
        self._modules: dict[Port, Any] = {}
        self._sequencers: dict[Port, Any] = {}
        self._sequences: dict[Port, dict[str, Any]] = {}  # the parts of each that are known
        self._is_routed = False

    @contextmanager
    def using(
        self, cluster: Any, named: Mapping[Port, bool], has_kept_the_rack: bool
    ) -> Iterator[None]:
        """A block in which to `run`. If it fails, the named sequencers are silenced.

        Args:
            cluster: A `qblox_instruments.Cluster`.
            named: For each named sequencer, whether it must be able to listen.
            has_kept_the_rack: Whether no other program can have used the cluster since last time.

        Raises:
            LimitError: If the cluster lacks a module that can do what is needed.
        """
        can_go_on = (
            has_kept_the_rack
            and self._is_known
            and self._link.cluster is cluster
            and self._named == named
            and self._link.is_undisturbed()
        )
        self._is_known = False  # until the block has ended well
        if not can_go_on:
            self._forget(cluster, named)
        try:
            if not can_go_on:
                with interrupts_deferred():
                    self._take_over()
            yield
        except BaseException as error:
            if not isinstance(error, AcquisitionError | ClippingError | KeyboardInterrupt):
                # A socket's "timed out" does not say which instrument of the rack is at fault.
                error.add_note(f"this happened while {cluster.name} was in use")
            with interrupts_deferred():
                self._silence(error)
            raise
        self._is_known = True

    def run(self, tasks: Sequence[Task], seconds: float) -> list[Complexes]:
        """Run the tasks in step, which should take `seconds`.

        Returns:
            For each task whose bins are fetched, their mean I + iQ as shares of full scale.

        Raises:
            ClippingError: If the cluster reports that an input was overloaded.
            AcquisitionError: If it refuses something, or reports any other fault.
        """
        link = self._link
        with interrupts_deferred():
            self._free_bins(tasks)
            for task in tasks:
                self._set_up(task)
            link.require_no_errors({task.port.slot for task in tasks})
        with interrupts_deferred():
            for task in tasks:
                self._modules[task.port].arm_sequencer(task.port.sequencer)
            for task in tasks:
                self._modules[task.port].start_sequencer(task.port.sequencer)
        due = time.monotonic() + seconds
        for task in tasks:
            _wait_for(link, self._modules[task.port], task, due, due + seconds + _PATIENCE)
        with interrupts_deferred():
            for task in tasks:  # or the laboratory's own sequencers would wait for these
                link.put(self._sequencers[task.port].sync_en, False)
            link.require_health()
            fetched = [task for task in tasks if task.bins and task.is_fetched]
            return [_fetch(self._modules[task.port], task) for task in fetched]

    def route(self, events: Sequence[int], ports: Sequence[Port]) -> None:
        """Have the feedback network carry these events to these sequencers."""
        if not self._is_routed:
            with interrupts_deferred():
                targets = [self._sequencers[port] for port in ports]
                self._link.cluster.set_cmm_route(list(events), targets)
            self._is_routed = True

    def registers(self, port: Port, names: Sequence[str]) -> list[int]:
        """What these registers of a sequencer held as its program ended."""
        with interrupts_deferred():
            values = self._sequencers[port].get_registers(list(names))
        return [values[name] for name in names]

    def _forget(self, cluster: Any, named: Mapping[Port, bool]) -> None:
        """Begin to know nothing of the cluster but its modules. This changes no setting."""
        self.takeovers += 1
        self._modules = {port: settings.module_of(cluster, port, named[port]) for port in named}
        self._sequencers = {port: self._modules[port].sequencers[port.sequencer] for port in named}
        self._link = Link(cluster, {port.slot for port in named})
        self._named = dict(named)
        self._sequences = {port: {} for port in named}
        self._is_routed = False

    def _take_over(self) -> None:
        """Ask the cluster how it is, and stop whatever was left on the named sequencers."""
        link = self._link
        for complaint in link.bring_in_step():
            _log.info("%s had an error from before: %s", link.cluster.name, complaint)
        link.require_health()
        self._compare_laboratorys_settings()
        for port, sequencer in self._sequencers.items():
            self._modules[port].stop_sequencer(port.sequencer)
            if clear_flags := getattr(sequencer, "clear_sequencer_flags", None):
                clear_flags()
            self._disconnect(link, port)

    def _compare_laboratorys_settings(self) -> None:
        """Read the settings that are left to the laboratory, and warn of any that has changed."""
        cluster = self._link.cluster
        parameters = [cluster.reference_source]
        for port, sequencer in self._sequencers.items():
            parameters += settings.left_to_the_laboratory(self._modules[port], sequencer, port)
        found = {}
        for parameter in dict.fromkeys(parameters):
            try:
                found[parameter.full_name] = self._link.read(parameter)
            except ValueError as error:  # the shots themselves do not need it
                _log.warning("%s could not be checked: %s", parameter.full_name, error)
                self._link.bring_in_step()
        reference = found.get(cluster.reference_source.full_name)
        if reference and self._reference not in (None, reference):
            raise AcquisitionError(
                f"{cluster.name} is on its {reference} reference, but should be on the "
                f"{self._reference} one; call {cluster.name}.reference_source({self._reference!r})"
            )
        earlier = self._laboratorys_settings
        for name, value in found.items():
            if earlier.get(name, value) != value:
                message = "%s has changed from %r to %r, so earlier calibrations may not hold"
                _log.warning(message, name, earlier[name], value)
        self._laboratorys_settings |= found

    def _free_bins(self, tasks: Sequence[Task]) -> None:
        """Give back all bins that are not needed as they are, since a module's are shared."""
        needed = {task.port: settings.acquisitions(task) for task in tasks}
        for port, sequence in self._sequences.items():
            can_have_bins = self._modules[port].is_qrm_type
            if can_have_bins and sequence.get("acquisitions") != needed.get(port, {}):
                self._send(port, {"acquisitions": {}})

    def _set_up(self, task: Task) -> None:
        port = task.port
        module = self._modules[port]
        sequencer = self._sequencers[port]
        for name, value in settings.of_module(module, task).items():
            self._link.put(module.parameters[name], value)
        for name, value in settings.of_sequencer(module, sequencer, task).items():
            self._link.put(sequencer.parameters[name], value)
        self._send(port, settings.sequence(module, task))
        if task.bins:  # or the new results would be averaged with the last
            module.delete_acquisition_data(port.sequencer, all=True)

    def _send(self, port: Port, parts: Mapping[str, Any]) -> None:
        """Upload those parts of a sequence that the sequencer is not known to have."""
        sequencer = self._sequencers[port]
        sequence = self._sequences[port]
        changed = {name: part for name, part in parts.items() if sequence.get(name) != part}
        if not changed:
            return
        sequencer.update_sequence(erase_existing=True, **changed)
        if "program" in changed:
            _require_assembly(self._modules[port], port)
        if changed.get("waveforms"):
            _require_waveforms(sequencer, port, changed["waveforms"])
        sequence |= changed
        if "program" in sequence:
            # A valid cache lets the link see if other code in this process sends a sequence.
            sequencer.sequence.cache.set(dict(sequence))
            self._link.note(sequencer.sequence, None)

    def _disconnect(self, link: Link, port: Port) -> None:
        """A tone that was on stays on when its program is stopped, unless it is disconnected."""
        sequencer = self._sequencers[port]
        for name, value in settings.idle(self._modules[port], sequencer).items():
            link.put(sequencer.parameters[name], value)

    def _silence(self, error: BaseException) -> None:
        """Stop and disconnect all named sequencers. Failures to do so become notes of `error`."""
        link = self._fresh_link(error)
        for port in self._named:
            for is_last_try in (False, True):
                if link is None:
                    return
                try:
                    self._stop_and_disconnect(link, port)
                    break
                except Exception as failure:
                    if is_last_try:
                        error.add_note(f"{port} may sound: {failure}")
                    # A late answer could make the next sequencer seem to be disconnected already.
                    link = self._fresh_link(error)

    def _fresh_link(self, error: BaseException) -> Link | None:
        """A link that is in step after `error`; None if each request would only time out."""
        link = Link(self._link.cluster, {port.slot for port in self._named})
        try:
            if complaints := link.bring_in_step():
                error.add_note(f"{link.cluster.name} also reports: {'; '.join(complaints)}")
        except Exception as failure:
            error.add_note(f"{link.cluster.name} does not answer, and may sound: {failure}")
            if isinstance(failure, OSError):
                return None
        return link

    def _stop_and_disconnect(self, link: Link, port: Port) -> None:
        try:
            self._modules[port].stop_sequencer(port.sequencer)
        finally:
            self._disconnect(link, port)


def _require_assembly(module: Any, port: Port) -> None:
    """q1simulator has no assembler to ask, and raises at once."""
    if hasattr(module, "get_assembler_status") and not module.get_assembler_status():
        raise AcquisitionError(f"Assembly failed for {port}: {module.get_assembler_log().strip()}")


def _require_waveforms(sequencer: Any, port: Port, waveforms: Mapping[str, Any]) -> None:
    stored = sequencer.get_waveforms()
    for name, sent in waveforms.items():
        found = stored.get(name, {"index": None})
        is_alike = found["index"] == sent["index"] and len(found["data"]) == len(sent["data"])
        if not (is_alike and np.allclose(found["data"], sent["data"], 0, SHARE_TOLERANCE)):
            raise AcquisitionError(f"{port} does not hold the waveform {name} that it was sent")


def _wait_for(link: Link, module: Any, task: Task, due: float, deadline: float) -> None:
    """Wait until the task's sequencer has stopped, and has stored any bins."""
    while True:
        with interrupts_deferred():
            status = module.get_sequencer_status(task.port.sequencer)
            _require_no_complaint(status, task.port)
            has_stored = any(flag.name == "ACQ_BINNING_DONE" for flag in status.info_flags)
            if status.state.name == "STOPPED" and (has_stored or not task.bins):
                return
            if time.monotonic() > deadline:
                link.require_no_errors()
                raise AcquisitionError(
                    f"{task.port} is still {status.state.name}. If another of the cluster's "
                    "sequencers has sync_en set and is not started, all wait for it; switch that "
                    "off"
                )
        time.sleep(min(max(due - time.monotonic(), _SHORTEST_POLL), _LONGEST_POLL))


def _require_no_complaint(status: Any, port: Port) -> None:
    """Raise if a sequencer's flags say that its pulses or its bins are not to be trusted."""
    notes = [flag.name for flag in status.info_flags]
    warnings = [flag.name for flag in status.warn_flags]
    complaints = [flag.name for flag in status.err_flags]
    complaints += [name for name in warnings if not name.startswith(_HARMLESS_WARNINGS)]
    complaints += [name for name in notes if name.startswith(_CUT_SHORT + _OVERLOADS)]
    if not complaints:
        return
    report = f"{port} reports {', '.join(complaints)}"
    if all(name.startswith(_OVERLOADS) for name in complaints):
        raise ClippingError(f"the input is clipping: {report}; attenuate it, or lower the gain")
    raise AcquisitionError(report)


def _fetch(module: Any, task: Task) -> Complexes:
    """The mean I + iQ of each bin. The cluster itself gives sums over the bin's nanoseconds."""
    acquisitions = module.get_acquisitions(task.port.sequencer, as_numpy=True)
    if "bins" not in acquisitions:
        raise AcquisitionError(f"{task.port} has lost its bins; is another program using it?")
    bins = acquisitions["bins"]["acquisition"]["bins"]
    if len(bins["avg_cnt"]) != task.bins or np.any(bins["avg_cnt"] != 1):
        raise AcquisitionError(
            f"{task.port} filled {np.count_nonzero(bins['avg_cnt'] == 1)} of its {task.bins} bins "
            "just once"
        )
    return (bins["integration"]["path0"] + 1j * bins["integration"]["path1"]) / task.length
