"""Spellings of one VISA address, and addresses that only look alike. Nothing is connected to."""

import itertools
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyvisa import rname

from qcodes_parity.drivers.sharing import addresses

pytestmark = pytest.mark.windows
INSTRUMENTS = [
    ["GPIB::5", "GPIB0::5::INSTR", "gpib0::05::instr"],
    ["GPIB1::5::INSTR"],
    ["GPIB0::5::2::INSTR"],
    ["GPIB0::15::INSTR"],
    ["USB0::0x0B21::0x0039::91W434594::INSTR", "USB::2849::57::91w434594::0::INSTR"],
    ["USB0::0x0B21::0x0039::91W434595::INSTR"],
    ["ASRL3::INSTR", "COM3", "ASRLCOM3::INSTR", "asrl3"],
    ["ASRL13::INSTR"],
    [
        "TCPIP0::192.0.2.7::inst0::INSTR",
        "TCPIP::192.0.2.7::INSTR",
        "TCPIP::192.0.2.7",
        "TCPIP1::Yoko.Example::hislip0::INSTR",
        "tcpip0::yoko.example.::5025::SOCKET",
    ],
    ["TCPIP0::192.0.2.7::gpib0,5::INSTR", "TCPIP::yoko.example::GPIB0,5"],
    ["TCPIP0::192.0.2.7::gpib0,6::INSTR"],
    ["TCPIP0::192.0.2.7::4001::SOCKET"],
    ["TCPIP0::192.0.2.70::inst0::INSTR"],
    ["TCPIP0::[2001:db8::7]::5025::SOCKET", "TCPIP::[2001:DB8::7]::INSTR"],
    ["TCPIP::unknown.example::INSTR", "TCPIP0::UNKNOWN.example::inst0::INSTR"],
]


@pytest.fixture(autouse=True, scope="module")
def _own_name_server():
    def look_up(host, port):
        if host != "yoko.example":
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("192.0.2.7", 0))]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", look_up)
        yield
    addresses._numeric_hosts.cache_clear()


def are_one(first, second):
    return bool(set(addresses.normal_forms(first)) & set(addresses.normal_forms(second)))


def test_only_spellings_of_one_instrument_agree():
    labelled = [(n, address) for n, spellings in enumerate(INSTRUMENTS) for address in spellings]
    for (n, first), (m, second) in itertools.combinations(labelled, 2):
        assert are_one(first, second) == (n == m), (first, second)


@given(
    st.sampled_from(["GPIB{}::{}", "TCPIP{}::192.0.2.{}", "USB{}::0x0B21::0x39::SN{}"]),
    st.sampled_from(["", "0", "1"]),
    st.integers(1, 30),
)
def test_an_address_agrees_with_what_pyvisa_makes_of_it(form, board, number):
    address = form.format(board, number)
    assert are_one(address, rname.to_canonical_name(address))
    assert not are_one(address, form.format(board, number + 1))


@pytest.mark.parametrize(
    ("address", "is_apart"),
    [
        ("TCPIP::192.0.2.7::5025::SOCKET", True),
        ("TCPIP::192.0.2.7::hislip0::INSTR", True),
        ("TCPIP::192.0.2.7::INSTR", False),
        ("GPIB::5", False),
    ],
)
def test_channels_are_shared_only_where_answers_cannot_cross(address, is_apart):
    assert addresses.keeps_programs_apart(address) == is_apart
