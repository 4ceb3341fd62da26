"""Faults in the calls of a feedback loop on q1simulator, which has no requests beneath them."""

import threading
from functools import partial

import numpy as np

from qcodes_parity.drivers import Shot
from qcodes_parity.feedback.controllers import code_space
from qcodes_parity.feedback.qblox_threshold import QbloxThreshold
from qcodes_parity.sim_backend.controllers import q1
from support.controller_faults.bench import Bench
from support.controller_faults.tap import MARK, site_of
from support.controller_faults.works import Work
from support.feedback_network import KNOWN, PUBLISHED, controller_on, feed, quiet

# With no link there is no late answer, and with no queue of errors no refusal.
_FAULTS = ("error", "dead", "interrupt", "two interrupts")
_CALLS = {
    "cluster": ("set_cmm_route", "get_system_status"),
    "module": ("arm_sequencer", "start_sequencer", "stop_sequencer", "get_acquisitions"),
    "sequencer": ("update_sequence", "get_registers"),
}
_SHOT = Shot(0b101, 8e-6, readout=True)
# In the code space of 101, r is 1 until qubit 1 flips, which draws a correction.
_SIGNAL = np.array([[1, 1]] * 6 + [[-1, 1]] * 14, float)


class FeedbackBench(Bench):
    names = r"linq|sequencer \d of slot \d"
    warning = "may sound"

    def __init__(self, folder):
        super().__init__(folder)
        cluster = q1.q1simulator().Cluster("linq", {2: "QCM", 4: "QRM"}, isa_version=(2, 0))
        self._patches.callback(cluster.close)
        self._patches.callback(cluster._event_distributor.abort)
        cluster.config("max_render_time", 2000)
        q1.set_network_scale(cluster, 22)
        self._cluster = cluster
        self._controller = controller_on(cluster)
        self._named = [*cluster.module2.sequencers[:3], *cluster.module4.sequencers[:5]]
        self._starts = []
        owners = {
            "cluster": [cluster],
            "module": [cluster.module2, cluster.module4],
            "sequencer": self._named,
        }
        for kind, methods in _CALLS.items():
            for owner in owners[kind]:
                for method in methods:
                    self._patch(owner, method, partial(self._call, method, getattr(owner, method)))

        self._patch(cluster, "reconnect", lambda: None)

    def works(self):
        return [Work("feedback", self._prove_and_correct)]

    def set_as_found(self):
        self._cluster.module2.sequencers[5].nco_freq(12e6)

    def laboratorys_settings(self):
        return self._cluster.module2.sequencers[5].nco_freq()

    def is_idle(self):
        return not any(sequencer.sync_en() for sequencer in self._named)

    def is_off(self):
        return self.is_idle() and all(each.connect_out0() == "off" for each in self._named)

    def _prove_and_correct(self):
        twin = QbloxThreshold.of(PUBLISHED, KNOWN, 400e-9)
        feed(self._cluster, twin, code_space("101"), [1, -1, _SIGNAL])
        for sequencer, level in zip(self._named[5:], (9.0, -9.0, 9.0), strict=True):
            sequencer.set_acquisition_mock_data([[level]], "bins", repeat=True)
        data = self._controller.play_feedback(_SHOT, 1, PUBLISHED, quiet(KNOWN))
        assert data.pulses.any()
        return [data.readouts, data.pulses]

    def _call(self, method, usual, *arguments, **options):
        fault = self.tap.meet(dict.fromkeys(_FAULTS, site_of(method)))
        if fault:
            raise (OSError if fault == "error" else TimeoutError)(MARK)
        if method == "start_sequencer":
            return self._start_once_all_are_due(partial(usual, *arguments))
        if method == "stop_sequencer":
            self._starts.clear()
            for sequencer in self._named:  # or q1simulator's network waits for one that was armed
                self._cluster._event_distributor.stop_sequencer(sequencer.name)
        return usual(*arguments, **options)

    def _start_once_all_are_due(self, start):
        """q1simulator could not stop a program that waits for the others, so none is left to."""
        self._starts.append(start)
        if len(self._starts) == sum(bool(sequencer.sync_en()) for sequencer in self._named):
            others = set(threading.enumerate())
            while self._starts:
                self._starts.pop()()
            for program in set(threading.enumerate()) - others:
                program.join(1)  # the driver itself waits for any that takes longer
