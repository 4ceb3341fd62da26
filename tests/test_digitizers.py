"""One contract for every digitizer, each on a simulated transport; then what is each one's own."""

import importlib.util
from types import SimpleNamespace

import numpy as np
import pytest
from fake_zurich import SERIAL, VOLTS_PER_CODE, DataServer
from fakes import rebuilt
from qcodes.instrument import Instrument
from references import ROOT
from zhinst.qcodes import MFLI

from qcodes_parity import Encoding
from qcodes_parity.drivers import (
    AlazarDigitizer,
    InfiniiumDigitizer,
    ParityReadout,
    Shot,
    ZurichDigitizer,
    load_station,
)
from qcodes_parity.drivers.code_checks import check_codes
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.sim_backend import RehearsalRack, simulated_station

STILL = {"decay": 0, "excitation": 0, "preparation_error": 0, "readout_error": 0}
DEVICE = {"preset": "ideal", "qubit1": STILL, "qubit2": STILL, "qubit3": STILL}
DEVICE |= {"resonator12": {"gain": 40}, "resonator23": {"gain": 40}}


class Card(Instrument):
    """What the template expects of a laboratory's own card."""

    def __init__(self, station):
        super().__init__("card")
        self.station, self.chip = station, station.chip

    def rate(self):
        return 1e8

    def arm_stream(self, size, wait_for_trigger):
        def blocks():
            prepare = self.chip.playing[0][0].prepare if wait_for_trigger else None
            for number, (codes, _) in enumerate(self.chip.model.stream(size, prepare)):
                yield number * size, codes.reshape(-1, 4)

        self.next_buffer = blocks().__next__

    def arm_records(self, count, samples):
        self.fetch_records = lambda: self.station.digitizer.records(count, samples, lambda: None)

    def disarm(self):
        pass


class Awg(Instrument):
    """What the template expects of a laboratory's own AWG."""

    def __init__(self, station):
        super().__init__("awg")
        self.inner = station.sequencer
        self.run, self.halt = self.inner.start, self.inner.stop

    def upload(self, programs, repetitions, reset_time):
        shots = []
        for *steps, (end, last, _) in programs:
            pulses = [(t, 8 >> int(qubit[1])) for t, kind, qubit in steps if kind == "pi"]
            prepare = sum(mask for t, mask in pulses if t == 0)
            shots.append(Shot(prepare, end, tuple(p for p in pulses if p[0]), last == "measure"))
        self.inner.load(shots, repetitions)

    def measured_bits(self):
        return self.inner.readouts()[:, None] >> [2, 1, 0] & 1


def template():
    spec = importlib.util.spec_from_file_location(
        "template", ROOT / "drivers" / "my_instruments.py"
    )
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def rig(request, tmp_path, monkeypatch):
    """`readout`, the `chip` behind it, and `scale`, its codes for each of the chip's."""
    kind = request.param
    if kind in ("alazar", "infiniium"):
        with RehearsalRack(DEVICE) as rack:
            (tmp_path / "rack.yaml").write_text(rack.station_yaml(), encoding="utf-8")
            station, scale = load_station(tmp_path / "rack.yaml"), 1
            if kind == "infiniium":
                station.digitizer.close()
                visa = {"visalib": "@py", "device_clear": False, "timeout": 0.5}
                InfiniiumDigitizer(
                    "digitizer", rack.servers["scope"].address, max_segments=64, **visa
                )
                scale = 30720 / 2047
            yield SimpleNamespace(readout=station.readout, chip=rack.chip, scale=scale, rack=rack)
        return
    station = simulated_station(DEVICE)
    rig = SimpleNamespace(readout=station.readout, chip=station.chip.model, scale=1)
    if kind == "template":
        module, rig.parts = template(), [Card(station), Awg(station)]
        digitizer, sequencer = module.MyDigitizer("own", "card"), module.MySequencer("mine", "awg")
        rig.readout = rebuilt(
            station.readout, homodyne={"digitizer": digitizer}, sequencer=sequencer
        )
    if kind == "zurich":
        rig.server = DataServer(rig.chip)
        monkeypatch.setattr("zhinst.toolkit.session.core.ziDAQServer", lambda *_, **__: rig.server)
        rig.device = MFLI(SERIAL, "127.0.0.1", name="lockin", new_session=True)
        digitizer = ZurichDigitizer("zurich", "lockin", VOLTS_PER_CODE * (2**23 - 1), timeout=0.5)
        rig.readout = rebuilt(station.readout, homodyne={"digitizer": digitizer})
    yield rig


def each(*kinds):
    return pytest.mark.parametrize("rig", kinds, indirect=True)


STREAMS = each("simulated", "alazar", "zurich", "template")
RECORDS = each("simulated", "alazar", "infiniium", "template")


def assert_levels(rig, signal, parities):
    truth, samples = rig.chip.truth(), signal.reshape(-1, 2) / rig.scale
    expected = np.where(np.array(parities) > 0, truth.even_level, truth.odd_level)
    along = (truth.even_level - truth.odd_level) / abs(truth.even_level - truth.odd_level)
    miss = ((samples.mean(axis=0) - expected) / along).real
    assert np.all(abs(miss) < 4 * samples.std(axis=0) / np.sqrt(len(samples)))
    assert np.all(abs(truth.even_level - truth.odd_level) > 20 * abs(miss))


@STREAMS
def test_a_stream_is_contiguous_owned_and_can_be_restarted(rig):
    front_end = rig.readout.homodyne.front_end()
    for _ in range(2):
        blocks = []

        def keep(block, blocks=blocks):
            blocks.append((block, block.codes.copy()))
            return len(blocks) < 40

        rig.readout.stream(3000, keep)
        assert len(blocks) == 40
        ends = np.cumsum([len(block.codes) for block, _ in blocks])
        assert [block.start for block, _ in blocks] == [0, *ends[:-1]]
        for block, as_delivered in blocks:
            check_codes(front_end.codes, block.codes)
            assert np.array_equal(block.codes, as_delivered)
        assert_levels(rig, front_end.baseband(np.concatenate([c for _, c in blocks])), (1, 1))


@STREAMS
def test_an_error_in_the_consumer_comes_out_and_leaves_it_usable(rig):
    with pytest.raises(ZeroDivisionError):
        rig.readout.stream(3000, lambda _: 1 / 0)
    assert_levels(rig, rig.readout.homodyne.capture(1e-3), (1, 1))


@each("simulated", "alazar", "template")
def test_a_stream_starts_from_a_preparation(rig):
    blocks = []
    rig.readout.stream(100_000, blocks.append, Encoding.XII)
    assert_levels(rig, rig.readout.homodyne.front_end().baseband(blocks[0].codes), (-1, 1))


@RECORDS
@pytest.mark.parametrize("repetitions", [37, 200])
def test_records_come_in_order_with_their_flips_and_readouts(rig, repetitions):
    shots = [Shot(s, 8e-6, ((4e-6, Encoding.IIX),), readout=True) for s in ("III", "XII", "IXI")]
    data = rig.readout.run_shots(shots, repetitions)
    n = round(8e-6 / rig.readout.homodyne.dt())
    assert data.signal.shape == (repetitions, 3, n, 2)
    for k, shot in enumerate(shots):
        assert_levels(rig, data.signal[:, k, : n // 2], shot.prepare.parities)
        assert_levels(rig, data.signal[:, k, n // 2 :], Encoding(shot.prepare ^ 1).parities)
        assert np.all(data.readouts[:, k] == shot.prepare ^ 1)


@each("simulated", "alazar", "infiniium")
def test_a_missing_trigger_times_out_and_leaves_it_usable(rig):
    with pytest.raises(AcquisitionError, match="timed out"):
        rig.readout.homodyne.record_codes(4, 1e-6, lambda: None)
    assert rig.readout.run_shots([Shot(0, 1e-6)], 4).signal.shape[0] == 4


@each("simulated", "alazar", "infiniium", "zurich", "template")
def test_snapshots_and_missing_modes(rig):
    digitizer = rig.readout.homodyne.digitizer
    before = rig.chip.clock
    assert rig.readout.snapshot(update=True)["submodules"]["homodyne"]["parameters"]["dt"]["value"]
    assert rig.chip.clock == before  # nothing was acquired
    for mode in {"stream", "records"} - digitizer.modes:
        with pytest.raises(ValueError, match=digitizer.name):
            getattr(digitizer, mode)(16, 16, None)


@each("alazar")
def test_alazar_overflow_and_free_running_stream(rig):
    rig.rack.capture.overflow_after = 2
    with pytest.raises(AcquisitionError, match="overflowed"):
        rig.readout.homodyne.capture(1e-2)
    blocks = []
    rig.readout.homodyne.digitizer.stream(1000, blocks.append)
    assert blocks[0].codes.shape == (1024, 2, 1)
    assert rig.readout.homodyne.digitizer.card.buffer_list == []


@pytest.mark.parametrize(("bits", "dtype"), [(8, np.uint8), (12, np.uint16), (16, np.uint16)])
@pytest.mark.parametrize("layout", ["interleaved", "sequential"])
def test_alazar_codes_of_any_width_and_layout(bits, dtype, layout, rng):
    digitizer = AlazarDigitizer("digitizer", "card", layout, quadratures=2)
    digitizer._bits = bits
    codes = rng.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (256, 4))
    words = (codes + 2 ** (bits - 1) << 8 * np.dtype(dtype).itemsize - bits).astype(dtype)
    buffer = (words if layout == "interleaved" else words.T).ravel()
    assert np.array_equal(digitizer._codes(buffer), codes.reshape(-1, 2, 2))


@each("infiniium")
def test_infiniium_reports_what_the_oscilloscope_refuses(rig):
    with pytest.raises(AcquisitionError, match="out of range"):
        rig.readout.homodyne.digitizer.records(5000, 100, lambda: None)


@each("zurich")
def test_zurich_never_hides_lost_samples(rig):
    rig.server.script, blocks = [None, "drop", "throw"], []
    rig.readout.stream(5000, lambda block: blocks.append(block) or len(blocks) < 5)
    spans = [(block.start, block.start + len(block.codes)) for block in blocks]
    assert spans == [(0, 4993), (4993, 5100), (5130, 9993), (9993, 10_000), (15_000, 19_993)]
    rig.server.script = [None, "flag"]
    with pytest.raises(AcquisitionError, match="lost data"):
        rig.readout.stream(5000, lambda _: True)
    assert not rig.server.subscribed


def test_parity_readout_is_exported():
    import qcodes_parity

    assert qcodes_parity.ParityReadout is ParityReadout
