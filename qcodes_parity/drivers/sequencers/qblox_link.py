"""Talking to a Qblox cluster without taking its word, or its driver's, for granted.

At its default debug level `qblox-instruments` hardly ever asks the cluster for errors, and it keeps
caches that know nothing of other programs. A `Link` reads back what it writes, and asks for the
cluster's complaints itself.

The releases differ. Up to 1.1 there is one connection with one queue of errors. In 1.4 each module
has a connection and a queue of its own as well. Whatever not every release has is reached through
`getattr`, which also lets q1simulator stand in for a cluster.
"""

import contextlib
import logging
import math
from collections.abc import Collection
from typing import Any, NamedTuple

from qcodes.parameters import ParameterBase

from qcodes_parity.errors import AcquisitionError

_log = logging.getLogger(__name__)

# By how much a setting may differ when it is read back. The oscillators are set in whole Hz, and
# gains and samples have 16 bits, of which this allows for two steps.
_FREQUENCY_TOLERANCE = 1.0
SHARE_TOLERANCE = 2.0**-14
# A connection that is silent for so many seconds has no more answers waiting, as in connection.py.
_QUIET = 0.2
# A greater count of errors is taken for the late answer to another question, such as a
# frequency, and reading so many would never end. A choice: far more than one job could cause.
_MOST_ERRORS = 10_000
# System flags that say nothing against our data. Our programs wait for no trigger.
_HARMLESS = {"TRIGGER_NETWORK_MISSED_EXT_TRIGGER", "TEMPERATURE_OUT_OF_RANGE"}


class _Known(NamedTuple):
    """What a parameter was to be, and what the vendor's cache of it then held."""

    wanted: Any
    cached: Any


class Link:
    """What is known of a cluster's settings, for as long as nobody else has used it.

    Args:
        cluster: A `qblox_instruments.Cluster`.
        slots: The slots of the modules that are in use.
    """

    def __init__(self, cluster: Any, slots: Collection[int]) -> None:
        self.cluster = cluster
        self._slots = sorted(slots)
        self._known: dict[ParameterBase, _Known] = {}
        self._earlier_flags: set[str] | None = None

    def is_undisturbed(self) -> bool:
        """Whether the vendor's caches show no sign that other code has used these parameters.

        `reset`, `disconnect_outputs` and `update_sequence` all mark caches as invalid.
        """
        return all(
            parameter.cache.valid and parameter.cache.get(get_if_invalid=False) == known.cached
            for parameter, known in self._known.items()
        )

    def read(self, parameter: ParameterBase) -> Any:
        """Ask the cluster itself for a setting, and watch that from now on."""
        # With `use_configuration_cache`, the vendor's driver would answer from its own memory.
        if clear_cache := getattr(self.cluster, "_clear_config_cache", None):
            clear_cache()
        value = parameter.get()
        self.note(parameter, value)
        return value

    def note(self, parameter: ParameterBase, value: Any) -> None:
        """Remember that the cluster has this value."""
        self._known[parameter] = _Known(value, parameter.cache.get(get_if_invalid=False))

    def put(self, parameter: ParameterBase, value: Any) -> None:
        """Give a setting this value, unless it has it, and confirm that by reading it back.

        An unknown setting is read first. Setting an oscillator to the frequency that it already has
        may change its phase, or start a calibration of its mixer.
        """
        known = self._known.get(parameter)
        if known and known.wanted == value:
            return
        if known or not _agrees(parameter, self.read(parameter), value):
            parameter.set(value)
            found = self.read(parameter)
            if not _agrees(parameter, found, value):
                reasons = "".join(f"; {error}" for error in self.take_errors())
                raise AcquisitionError(
                    f"{parameter.full_name} was set to {value!r}, but reads {found!r}{reasons}"
                )
        self.note(parameter, value)

    def take_errors(self, slots: Collection[int] | None = None) -> list[str]:
        """Empty the queue of errors of the cluster, and those of the modules in `slots` or all."""
        cluster = self.cluster
        count = cluster.get_num_system_error()
        if count > _MOST_ERRORS:
            raise AcquisitionError(f"{cluster.name} gives {count} as the number of its errors")
        errors = [cluster.get_system_error() for _ in range(count)]
        # The vendor's public ways to read a module's queue would also start or stop all of its
        # sequencers, and some of those are not ours.
        if check_queue := getattr(cluster, "check_slot_error_queue_async", None):
            for slot in sorted(slots or self._slots):
                try:
                    cluster._run_in_loop(check_queue(slot))
                except RuntimeError as error:
                    errors.append(f"slot {slot}: {error}")
        return errors

    def require_no_errors(self, slots: Collection[int] | None = None) -> None:
        if errors := self.take_errors(slots):
            raise AcquisitionError(f"{self.cluster.name} reports: {'; '.join(errors)}")

    def require_health(self) -> None:
        """Raise if the system has a fault, or has had one since this link first asked.

        A flag stays up after its fault has been resolved, so one that is new means that the fault
        came and went meanwhile. Flags of modules that are not in use do not count.
        """
        status = self.cluster.get_system_status()
        state = status.status.name
        own = {flag.name: flag.name for flag in status.flags}
        for slot in self._slots:
            own |= {f"{f.name} in slot {slot}": f.name for f in status.slot_flags[slot - 1]}
        is_first = self._earlier_flags is None
        if self._earlier_flags is None:
            self._earlier_flags = set(own)
        is_well = state in ("OKAY", "RESOLVED")
        present = set(own) - self._earlier_flags if is_well else set(own)
        faults = sorted(flag for flag in present if own[flag] not in _HARMLESS)
        if faults or not (is_well or state == "ERROR"):
            raise AcquisitionError(
                f"{self.cluster.name} reports the status {state}, with "
                f"{', '.join(faults or sorted(own)) or 'no flag'}; its data cannot be trusted"
            )
        if present and is_first:
            _log.warning("%s reports %s", self.cluster.name, ", ".join(sorted(present)))

    def bring_in_step(self) -> list[str]:
        """Make sure that answers belong to their questions, and take any errors from the queues.

        After a time-out, or Ctrl-C in the laboratory's own code, an answer may still be on its way.
        Each later question would then get the answer to the one before.
        """
        try:
            return self._ask_unlike_questions()
        except Exception:  # the vendor's parsers fail in many ways on another question's answer
            self._discard_answers()
            return self._ask_unlike_questions()

    def _ask_unlike_questions(self) -> list[str]:
        """On each connection, ask for a number and then for a status, which no number passes as."""
        errors = self.take_errors()
        self.cluster.get_system_status()
        for slot in self._slots:
            self.cluster.get_sequencer_status(slot, 0)
        return errors

    def _discard_answers(self) -> None:
        if reconnect := getattr(self.cluster, "reconnect", None):
            reconnect()
            return
        # Release 1.1 cannot reconnect, so its socket is read until it is quiet.
        socket = getattr(self.cluster._scpi._transport, "_socket", None)
        if socket is None:  # a dummy
            return
        usual_timeout = socket.gettimeout()
        try:
            socket.settimeout(_QUIET)
            with contextlib.suppress(TimeoutError):
                while socket.recv(1 << 16):
                    pass
        finally:
            socket.settimeout(usual_timeout)


def _agrees(parameter: ParameterBase, found: Any, wanted: Any) -> bool:
    if not (isinstance(wanted, float) and isinstance(found, int | float)):
        return bool(found == wanted)
    tolerance = _FREQUENCY_TOLERANCE if parameter.name.endswith("_freq") else SHARE_TOLERANCE
    return math.isclose(found, wanted, rel_tol=0, abs_tol=tolerance)
