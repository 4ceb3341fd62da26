"""A member that a base class gains gives way to a subclass's own of the same name."""

import pytest

from qcodes_parity.drivers import Digitizer, Sequencer, Shot
from qcodes_parity.drivers.abilities import can_read_out, can_tune_qubits
from qcodes_parity.sim_backend import SimulatedDigitizer, SimulatedSequencer
from qcodes_parity.trackers import BayesianTracker, BoxcarTracker
from support.prepared import rebuilt

# The members of the first release, which no laboratory's subclass can have used for its own ends.
FIRST_MEMBERS = {
    Digitizer: "real_time max_records get_sample_rate code_format modes stream records",
    Sequencer: "load start stop readouts",
}
YOUNGER_MEMBERS = [
    (base, name)
    for base, first in FIRST_MEMBERS.items()
    for name in vars(base)
    if not name.startswith("_") and name not in first.split()
]


@pytest.mark.parametrize("as_parameter", [False, True])
@pytest.mark.parametrize(("base", "name"), YOUNGER_MEMBERS)
def test_a_driver_may_use_any_younger_name(station, base, name, as_parameter):
    if base is Digitizer:
        driver = SimulatedDigitizer("own", "chip")
        roles = {"homodyne": {"digitizer": driver}, "sequencer": "sequencer"}
    else:
        driver = SimulatedSequencer("own", "chip")
        roles = {"sequencer": driver}
    if as_parameter:
        own = driver.add_parameter(name, set_cmd=None, initial_value=7)
    else:
        own = 7
        setattr(driver, name, own)

    data = rebuilt(station.readout, **roles).run_shots([Shot(5, 1e-6, readout=True)], 3)
    assert data.readouts.shape == (3, 1)
    assert getattr(driver, name) is own
    assert not as_parameter or own() == 7


def test_a_flag_is_followed_but_cannot_conjure_a_method(station):
    class Plain(Sequencer):
        load = start = stop = None

    plain = Plain("plain")
    plain.has_readout = plain.tunes_qubits = True
    assert (can_read_out(plain), can_tune_qubits(plain)) == (False, False)

    assert can_read_out(station.sequencer)
    flag = station.sequencer.add_parameter("has_readout", set_cmd=None, initial_value=False)
    assert not can_read_out(station.sequencer)
    flag(True)
    assert can_read_out(station.sequencer)


def test_trackers_and_readouts_take_attributes_of_younger_names(readout):
    for item, names in [
        (
            BayesianTracker(dt=1e-8, tau=1e-7, mu=1e4),
            ("stride", "decision_period", "current_state"),
        ),
        (BoxcarTracker(dt=1e-8, box=1e-6), ("decision_period",)),
        (readout, ("takes_shots",)),
    ]:
        for name in names:
            stock = getattr(item, name)
            setattr(item, name, "own")
            assert getattr(item, name) == "own"
            delattr(item, name)
            assert getattr(item, name) is stock or getattr(item, name) == stock
