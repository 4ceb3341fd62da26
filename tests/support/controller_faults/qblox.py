"""Faults in the requests that reach the vendor's dummy cluster."""

from collections import defaultdict
from functools import partial

from qcodes_parity.drivers.sequencers import qblox_cluster
from qcodes_parity.errors import AcquisitionError
from support.controller_faults.bench import Bench
from support.controller_faults.tap import MARK, OF_ANY_CALL, site_of
from support.controllers import open_steady

# By slot, the sequencers that the simulated station's ports name.
_NAMED = {2: (0, 1), 4: (0,), 6: range(5)}
_LABORATORYS_SEQUENCER = 5


class QbloxBench(Bench):
    """The dummy has no socket, so a connection is opened again as release 1.4 does it."""

    names = r"cluster|sequencer \d of slot \d"
    warning = "may sound"

    def __init__(self, folder):
        super().__init__(folder)
        self.station = open_steady(folder, "qblox")
        self._cluster = cluster = self.station.cluster
        self._play_each_program_once(self.station)
        self._is_dropped = False
        self._is_within_a_request = False
        self._has_chip_failed = False
        self._late_answers = defaultdict(list)  # by connection
        self._links = [cluster._transport, *filter(None, cluster._transport._modules.values())]
        for link in self._links:
            self._patch(link, "_execute_cmd", partial(self._request, link, link._execute_cmd))
        self._patch(cluster, "reconnect", self._reconnect)
        self._patch(cluster, "_play", partial(self._play_if_all_have_started, cluster._play))
        self._patch(qblox_cluster, "_PATIENCE", 0.0)  # the dummy ends at once, or never

    def set_as_found(self):
        cluster = self._cluster
        self._reconnect()
        with self.tap.bypassed():
            cluster.reset()
            cluster.reference_source("internal")
            cluster.module2.out0_att(20)
            cluster.module6.in0_att(6)
            for module in (cluster.module2, cluster.module6):
                own = module.sequencers[_LABORATORYS_SEQUENCER]
                own.nco_freq(12e6)
                own.connect_out0("IQ")
                own.update_sequence(waveforms={"own": {"index": 0, "data": [0.5] * 4}})
            cluster.module2.sequencer1.sync_en(True)  # as a killed program leaves one of ours

    def laboratorys_settings(self):
        cluster = self._cluster
        with self.tap.bypassed():
            found = [cluster.reference_source(), cluster.module2.out0_att()]
            found.append(cluster.module6.in0_att())
        for dummy in cluster.dummies.values():
            own = _LABORATORYS_SEQUENCER
            found += [dummy.configuration(own), dummy.sequence(own), dummy.reaches(own, 0)]
        return found

    def is_idle(self):
        return not (self._synchronised() or self._cluster.sounding)

    def is_off(self):
        dummies = self._cluster.dummies
        return self.is_idle() and not any(
            dummies[slot].reaches(index, output)
            for slot, indices in _NAMED.items()
            for index in indices
            for output in (0, 1)
        )

    def _synchronised(self):
        return {
            (slot, index)
            for slot, indices in _NAMED.items()
            for index in indices
            if self._cluster.dummies[slot].configuration(index)["seq_proc"]["sync_en"]
        }

    def _play_if_all_have_started(self, play, started):
        """On hardware, all sequencers wait for each one that has `sync_en` set."""
        if self._synchronised() <= set(started):
            play(started)

    def _reconnect(self):
        self._is_dropped = False
        self._late_answers.clear()

    def _request(self, link, execute, parts, *arguments):
        if self._is_within_a_request:  # the cluster passes it on to a module
            return execute(parts, *arguments)
        command = ":".join(parts)
        if not command:  # the end of the line after a block of data
            return execute(parts, *arguments)
        self._is_within_a_request = True
        try:
            if self.tap.is_bypassed or self._has_chip_failed:
                self._has_chip_failed = False
                return execute(parts, *arguments)
            return self._suffer(link, command, partial(execute, parts, *arguments))
        except AcquisitionError:
            # The vendor's driver now reads its queue, which is not yet our clean-up.
            self._has_chip_failed = True
            raise
        finally:
            self._is_within_a_request = False

    def _suffer(self, link, command, execute):
        is_query = command.endswith("?")
        kinds = list(OF_ANY_CALL)
        if not is_query:
            kinds.append("refused")
        # A cluster cannot give a program back, so nothing could show that one was ignored.
        if not is_query and not command.endswith("PROGram"):
            kinds.append("ignored")
        fault = self.tap.meet(dict.fromkeys(kinds, site_of(command)))
        self._is_dropped |= fault == "dropped"
        if self._is_dropped:
            raise ConnectionResetError(MARK)
        if fault in ("error", "dead"):
            raise (OSError if fault == "error" else TimeoutError)(MARK)
        if fault == "refused":
            link._system_error.append(MARK)
        if fault in ("refused", "ignored"):
            return
        for each in self._links:
            each._bin_out = None  # so that an answer in text can be told from a block of data
        execute()
        waiting = self._late_answers[link]
        if is_query:
            waiting.append((link._data_out, link._bin_out))
        if fault == "late":
            raise TimeoutError(MARK)
        if is_query:
            text, block = waiting.pop(0)
            link._data_out = text if block is None else block.decode("latin-1")
            link._bin_out = f"{text}\r\n".encode() if block is None else block
