"""A Tektronix AWG that refuses files, forgets settings, and is used by others between our holds."""

import pytest

from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend.controllers import stations
from support.controllers import AWG70000, open_steady, read_out

pytestmark = pytest.mark.slow
BOTH = pytest.mark.parametrize("station", ["tektronix", "awg70000"], indirect=True)


@pytest.fixture
def station(request, tmp_path, monkeypatch):
    monkeypatch.setitem(stations.CONTROLLERS, "awg70000", AWG70000)
    return open_steady(tmp_path, getattr(request, "param", "tektronix"))


@BOTH
@pytest.mark.parametrize(
    ("refusal", "message"), [('-225,"Out of memory"', "Out of memory"), ("", "without saying why")]
)
def test_a_refused_file_is_an_error_and_not_the_old_sequence(station, refusal, message):
    awg = station.awg.visa_handle
    with station.readout.pumping():
        assert read_out(station, 0b010) == {0b010}
        played = station.chip.model.clock
        awg.refusal = refusal
        with pytest.raises(AcquisitionError, match=f"awg refused the sequence.*{message}"):
            read_out(station, 0)
        assert station.chip.model.clock == played
        awg.refusal = None
        assert read_out(station, 0) == {0}
    assert len(awg.files) == 1
    assert len(awg._sequences) <= 1


def test_the_laboratorys_settings_outlast_our_files(station):
    awg = station.awg
    # Set at the front panel, so that the driver's caches know nothing of them.
    awg.snapshot(update=True)
    own = {
        "SOURce2:SKEW": "1.5e-09",
        "SOURce1:MARKer1:DELay": "4e-10",
        "SOURce3:VOLTage:LEVel:IMMediate:OFFS": "-0.012",
        "AWGControl:DC2:VOLTage:OFFSet": "0.37",
        "AWGControl:DC:STATe": "1",
        "SOURce1:ROSCillator:TYPE": "VAR",
        "SOURce1:ROSCillator:FREQuency": "100000000",
        "SOURce1:ROSCillator:MULTiplier": "12",
        "TRIGger:TIMer": "0.0004",
    }
    for header, value in own.items():
        awg.write(f"{header} {value}")
    written = []
    write = awg.visa_handle.write
    awg.visa_handle.write = lambda command: written.append(command) or write(command)
    with station.readout.pumping():
        read_out(station, 1)
        awg.ch2.amp(1.25)  # as a script does within a hold
        read_out(station, 2)
    assert {header: awg.ask(f"{header}?") for header in own} == own
    assert awg.ch2.amp() == 1.25
    # A DC output may bias a qubit, so its level must be in the file and not be set afterwards.
    assert {command.split()[0] for command in written} & set(own) == {"AWGControl:DC:STATe"}


@BOTH
def test_nothing_is_trusted_from_an_earlier_hold(station):
    awg = station.awg.visa_handle
    assert read_out(station, 0b010) == {0b010}
    for element in awg.elements:  # another user edits the waveforms, and the names stay
        for track in element.tracks:
            track[0] = 0
    awg.write("OUTPUT2:STATE 0")
    awg.errors.append('-113,"Undefined header"')
    assert read_out(station, 0b010) == {0b010}
    assert awg.uploads == 2


@pytest.mark.parametrize(
    ("ignored", "message"),
    [
        ("OUTPUT3:STATE 1", "did not switch channel 3 on"),
        ("AWGControl:RUN", "did not start: -221"),
        ("AWGControl:STOP", "goes on playing"),
    ],
)
def test_a_command_that_is_not_carried_out_is_named(station, ignored, message):
    awg = station.awg.visa_handle
    write = awg.write

    def write_all_but_one(command):
        if command != ignored:
            write(command)
        elif "RUN" in command:
            awg.errors.append('-221,"Settings conflict"')

    awg.write = write_all_but_one
    with pytest.raises(AcquisitionError, match=message):
        read_out(station, 0)


def test_a_refusal_leaves_the_laboratorys_own_sequence_playing(tmp_path):
    station = open_steady(tmp_path, "tektronix", qubit3={"port": {"channel": 2}})
    awg = station.awg.visa_handle
    awg.write("OUTPUT3:STATE 1")
    awg.is_running = True
    with pytest.raises(ValueError, match="channel 3 of awg is on"):
        read_out(station, 0)
    assert awg.is_running
