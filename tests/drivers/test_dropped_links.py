"""Instruments close their connections, and networks forget them."""

import contextlib
import socket

import numpy as np
import pytest
from qcodes.instrument import IPInstrument

from qcodes_parity.drivers import InfiniiumDigitizer, Shot, load_station
from qcodes_parity.drivers.links import _is_closed_by_peer
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import TrackingExperiment
from support.prepared import rebuilt
from support.racks import SOURCES, VISA, Relay, levels, rough_calibration

pytestmark = pytest.mark.windows


@pytest.fixture
def relays(rack):
    with contextlib.ExitStack() as stack:
        yield {
            name: stack.enter_context(contextlib.closing(Relay(rack.servers[name])))
            for name in (*SOURCES, "sequencer", "scope")
        }


@pytest.fixture
def bench(rack, relays, station_file):
    """A station whose every link goes through a relay, and times out after a second."""
    rack.chip.controls.bias[:] = [0.1, 0.2]
    rack.chip.controls.output[:] = [False, False]
    text = rack.station_yaml().replace("device_clear: false", "device_clear: false, timeout: 1")
    for name, relay in relays.items():
        text = text.replace(rack.servers[name].address, relay.address)
    station_file.write_text(text, encoding="utf-8")
    return load_station(station_file)


def drop_all(relays):
    for relay in relays.values():
        relay.drop()


def at_the_nth(count, text):
    """For `Relay.drops_at`: once, at that occurrence of a command."""
    seen = []

    def drops_at(sent):
        if text in sent:
            seen.append(sent)
        return text in sent and len(seen) == count

    return drops_at


def test_reconnecting_sends_no_command_and_keeps_the_drivers_settings(rack, relays, bench):
    before, handle = bench.readout.settings(), bench.flux_source1.visa_handle
    drop_all(relays)
    assert bench.readout.settings() == before
    assert not any(server.writes for server in rack.servers.values())
    assert (bench.flux_source1.timeout(), bench.flux_source1.voltage()) == (1, 0.1)
    assert bench.flux_source1.visa_handle is handle


def test_a_clean_up_after_all_links_have_dropped(rack, relays, bench):
    with pytest.raises(ZeroDivisionError) as caught, bench.readout.hold() as hold:
        hold.switch_pumps_on()
        bench.readout.flux1.bias(0.3)
        drop_all(relays)
        _ = 1 / 0
    assert (rack.chip.controls.output, rack.chip.controls.bias) == ([False, False], [0.1, 0.2])
    assert not hasattr(caught.value, "__notes__")


@pytest.mark.slow
@pytest.mark.parametrize("how", [Relay.drop, Relay.forget])
@pytest.mark.parametrize("shot_duration", [None, 20e-6])
def test_a_run_outlasts_the_links_of_its_idle_instruments(
    rack, relays, bench, tmp_path, how, shot_duration
):
    # A sequencer that goes silent in the middle of its shots cannot be told from a slow one.
    idle = SOURCES if how is Relay.forget and shot_duration else (*SOURCES, "sequencer")
    pending = [relays[name] for name in idle]

    def lose_the_links(*_):
        while pending:
            how(pending.pop())

    options = {"test_levels": False, "block_samples": 8192, "shot_duration": shot_duration}
    experiment = TrackingExperiment(
        bench.readout, rough_calibration(), "bayesian", on_events=lose_the_links, **options
    )
    run = experiment.run(8e-3, tmp_path / "run.h5", progress=False)
    assert (pending, run.status, run.samples, len(run.changes)) == ([], "complete", 100_000, 0)
    assert rack.chip.controls.output == [False, False]


@pytest.mark.slow
@pytest.mark.parametrize("lost", [b":SOUR:LEV ", b":SOUR:LEV?", b"RANG?"])
def test_a_command_that_is_lost_in_a_ramp_makes_no_double_step(rack, relays, bench, lost):
    relays["flux1"].drops_at = at_the_nth(5, lost)
    bench.readout.flux1.bias(0.3)
    assert levels(rack)[-1] == 0.3
    assert abs(np.diff([0.1, *levels(rack)])).max() <= 0.02


@pytest.mark.slow
def test_a_lost_setting_of_a_pump_is_sent_again(rack, relays, bench):
    relays["pump12"].drops_at = at_the_nth(1, b"SOUR:POW ")
    bench.readout.pump12.power(-31)
    assert rack.chip.controls.power[0] == -31


@pytest.mark.slow
def test_an_oscilloscope_that_drops_while_it_is_set_up(rack, relays, bench):
    bench.digitizer.close()
    # QCoDeS holds its instruments weakly, so the station must keep this one alive.
    bench.remove_component("digitizer")
    bench.add_component(
        InfiniiumDigitizer("digitizer", relays["scope"].address, timeout=1, **VISA),
        update_snapshot=False,
    )
    relays["scope"].drops_at = at_the_nth(1, b":SING")
    assert bench.readout.run_shots([Shot(0, 4e-6)], 20).signal.shape[:3] == (20, 1, 50)


def test_an_instrument_that_stays_away_is_named_and_found_again_later(rack, relays, bench):
    relays["pump12"].drops_at = lambda sent: True
    bench.pump_source12.timeout(0.1)
    rack.chip.controls.output[:] = [True, True]
    (problem,) = bench.readout.make_safe()
    assert "pump12 could not be made safe" in problem
    assert "the connection to pump_source12 is lost" in problem
    relays["pump12"].drops_at = lambda sent: False
    bench.pump_source12.timeout(5)
    assert (bench.readout.make_safe(), rack.chip.controls.output) == ([], [False, False])


def test_another_instrument_that_has_got_the_address_is_sent_no_command(rack, relays, bench):
    relays["pump12"].target = rack.servers["oscillator12"]  # of the same model
    relays["pump12"].drop()
    with pytest.raises(AcquisitionError, match="no longer answers as"):
        bench.readout.pump12.output(False)
    assert rack.servers["oscillator12"].writes == []


def test_a_driver_on_a_bare_socket(rack, relays, bench):
    source = IPInstrument("bare", "127.0.0.1", relays["flux1"].port, write_confirmation=False)
    commands = {"get_cmd": "SOUR:LEV?", "set_cmd": "SOUR:LEV {:.5f}"}
    source.add_parameter("level", unit="V", get_parser=float, **commands)
    flux = rebuilt(bench.readout, flux1={"level": source.level}).flux1
    relays["flux1"].drops_at = at_the_nth(3, b"SOUR:LEV ")
    flux.bias(0.2)
    assert levels(rack)[-1] == 0.2
    assert abs(np.diff([0.1, *levels(rack)])).max() <= 0.02


def test_a_query_after_a_write_is_not_held_back(rack, station_file):
    """Nagle's algorithm would wait for an acknowledgement, which Windows delays by 40 ms."""
    handle = load_station(station_file).flux_source1.visa_handle
    own_socket = handle.visalib.sessions[handle.session].interface
    assert own_socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_sound_link_is_not_taken_for_closed_when_many_files_are_open():
    fcntl = pytest.importorskip("fcntl", reason="only POSIX numbers its sockets like files")
    ours, theirs = socket.socketpair()
    with ours, theirs:
        try:
            high_number = fcntl.fcntl(ours, fcntl.F_DUPFD, 1024)
        except OSError:
            pytest.skip("this process may not have so many files open")
        with socket.socket(fileno=high_number) as link:
            assert not _is_closed_by_peer(link)
            theirs.close()
            assert _is_closed_by_peer(link)
