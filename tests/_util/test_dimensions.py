"""A quantity in a unit of the wrong dimension is refused, wherever it is read."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity._util.config import parse_settings
from qcodes_parity._util.units import parse_rate
from qcodes_parity.drivers.flux_binding import FluxBinding
from qcodes_parity.feedback.choosing import parse_choice
from qcodes_parity.trackers import BoxcarTracker, Tracker
from qcodes_parity.trackers.spec import as_spec

# Each unit's size in SI units, for every dimension that a setting has.
UNITS = {
    "time": {"ns": 1e-9, "us": 1e-6, " ms": 1e-3},
    "frequency": {"kHz": 1e3, " MHz": 1e6, "/s": 1},
    "voltage": {"mV": 1e-3},
}
SETTINGS = {
    "bayesian,mu": "frequency",
    "bayesian,tau": "time",
    "bayesian,stride": None,
    "boxcar,box": "time",
    "double-threshold,threshold": None,
    "exponential,time_constant": "time",
    "resonator,chi": "frequency",
    "resonator,kappa": "frequency",
    "resonator,rate_down": "frequency",
    "resonator,leakage": "frequency",
    "fpga-bayesian,confidence": None,
}


@pytest.mark.parametrize("setting", SETTINGS)
@given(number=st.integers(1, 999), dimension=st.sampled_from(list(UNITS)), as_list=st.booleans())
def test_a_setting_takes_units_of_its_own_dimension_alone(setting, number, dimension, as_list):
    key = setting.split(",")[1]
    for unit, size in UNITS[dimension].items():
        text = f"{setting}=[{number}{unit}]" if as_list else f"{setting}={number}{unit}"
        if dimension == SETTINGS[setting]:
            expected = [number * size] if as_list else number * size
            assert as_spec(text).changes[key] == pytest.approx(expected, rel=1e-12)
        else:
            with pytest.raises(ValueError, match=f"the setting {key} of .*: cannot read"):
                as_spec(text)


def test_the_refusal_names_both_dimensions(cli, tmp_path):
    arguments = ["--duration", "1ms", "-o", tmp_path / "run.h5", "--tracker", "bayesian,mu=30us"]
    status, printed = cli("track", "sim", *arguments)
    assert status != 0
    assert "cannot read '30us' as a rate, since it is a time" in printed["error"]
    assert not (tmp_path / "run.h5").exists()


@pytest.mark.parametrize("text", ["published,time_constant=1MHz", "bayesian,latency=2/s"])
def test_a_controllers_settings(text):
    with pytest.raises(ValueError, match="as a value in s"):
        parse_choice(text)


class Debouncing(Tracker):
    def __init__(self, dt, tau, threshold):
        super().__init__(dt)


class LongerBoxes(BoxcarTracker):
    pass


def test_a_laboratorys_tracker_gives_its_own_meaning_to_its_own_settings():
    assert as_spec(f"{__name__}:Debouncing,threshold=2us").changes == {"threshold": 2e-6}
    for text in ("Debouncing,tau=2MHz", "LongerBoxes,box=1MHz"):
        with pytest.raises(ValueError, match="since it is a frequency"):
            as_spec(f"{__name__}:{text}")


@pytest.mark.parametrize("text", ["30us/s", "20/5ms", "20/2", "20/kHz", "3 mV"])
def test_what_is_no_rate(text):
    with pytest.raises(ValueError, match="as a rate"):
        parse_rate(text)


def flux(**keys):
    usual = {"level": "dac.voltage", "limits": [-1, 1], "step": "5 mV", "rate": "0.5 V/s"}
    return parse_settings(FluxBinding, usual | keys, "flux1")


@pytest.mark.parametrize(
    "keys", [{"step": "5 mV/s"}, {"limits": ["-1 V/s", 1]}, {"rate": "5 mV"}, {"rate": "2 V/Hz"}]
)
def test_a_ramps_step_and_rate_cannot_change_places(keys):
    with pytest.raises(ValueError, match="cannot read"):
        flux(**keys)


def test_a_ramps_rate_for_each_minute():
    assert flux(rate="600 mV/min").rate == pytest.approx(0.01)
