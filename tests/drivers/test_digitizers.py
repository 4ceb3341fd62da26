"""Each digitizer on a simulated transport: the contracts, the chip's truth, and what is its own."""

import importlib.util
import mmap
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from qcodes.instrument import Instrument
from zhinst.qcodes import MFLI

from qcodes_parity import Encoding
from qcodes_parity.calibration import (
    Calibration,
    Calibrator,
    ChannelCalibration,
    verify_calibration,
)
from qcodes_parity.drivers import (
    AlazarDigitizer,
    Block,
    InfiniiumDigitizer,
    ParityReadout,
    Shot,
    ZurichDigitizer,
    load_station,
)
from qcodes_parity.drivers.digitizers import infiniium
from qcodes_parity.errors import AcquisitionError
from qcodes_parity.experiments import check_station
from qcodes_parity.sim_backend import RehearsalRack, simulated_station
from qcodes_parity.testing import check_digitizer, check_sequencer
from support import ROOT
from support.fake_zurich import SERIAL, VOLTS_PER_CODE, DataServer
from support.prepared import rebuilt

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

    def set_pi_pulse(self, qubit, frequency, amplitude):
        self.inner.tune_qubit(int(qubit[1]), frequency, amplitude)

    def pi_pulse(self, qubit):
        return self.inner.qubit_tuning(int(qubit[1]))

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
                rack.scope = InfiniiumDigitizer(  # QCoDeS itself keeps only a weak reference
                    "digitizer", rack.servers["scope"].address, max_segments=64, **visa
                )
                scale = 30720 / 2047
            yield SimpleNamespace(readout=station.readout, chip=rack.chip, scale=scale, rack=rack)
        return
    pulses = {"duration": 40e-9} if kind == "template" else {}
    station = simulated_station("ideal" if "flips" in kind else DEVICE | {"pulses": pulses})
    rig = SimpleNamespace(readout=station.readout, chip=station.chip.model, scale=1)
    if kind == "template":
        module, rig.parts = template(), [Card(station), Awg(station)]
        digitizer, sequencer = module.MyDigitizer("own", "card"), module.MySequencer("mine", "awg")
        rig.readout = rebuilt(
            station.readout, homodyne={"digitizer": digitizer}, sequencer=sequencer
        )
    if kind.startswith("zurich"):
        rig.server = DataServer(rig.chip)
        monkeypatch.setattr("zhinst.toolkit.session.core.ziDAQServer", lambda *_, **__: rig.server)
        rig.device = MFLI(SERIAL, "127.0.0.1", name="lockin", new_session=True)
        full_scale, bit = VOLTS_PER_CODE * (2**23 - 1), 1 if "triggered" in kind else None
        # A calibration's batches take a busy computer seconds to simulate. Other tests wait it out.
        timeout = 30 if "flips" in kind else 0.5
        digitizer = ZurichDigitizer(
            "zurich", "lockin", full_scale, timeout=timeout, trigger_bit=bit
        )
        rig.readout = rebuilt(station.readout, homodyne={"digitizer": digitizer})
        if kind != "zurich":
            rig.server.instrument = station.chip
            rig.readout.close()
            rig.readout = rebuilt(
                station.readout, homodyne={"digitizer": digitizer}, sequencer="sequencer"
            )
    yield rig


def each(*kinds):
    return pytest.mark.parametrize("rig", kinds, indirect=True)


STREAMS = each("simulated", "alazar", "zurich", "template")
RECORDS = each("simulated", "alazar", "infiniium", "template", "zurich, triggered")


def assert_levels(rig, signal, parities):
    truth, samples = rig.chip.truth(), signal.reshape(-1, 2) / rig.scale
    expected = np.where(np.array(parities) > 0, truth.even_level, truth.odd_level)
    along = (truth.even_level - truth.odd_level) / abs(truth.even_level - truth.odd_level)
    miss = ((samples.mean(axis=0) - expected) / along).real
    assert np.all(abs(miss) < 4 * samples.std(axis=0) / np.sqrt(len(samples)))
    assert np.all(abs(truth.even_level - truth.odd_level) > 20 * abs(miss))


def true_calibration(rig):
    truth = rig.chip.truth()
    half = (truth.even_level - truth.odd_level) / 2 * rig.scale
    middle = (truth.even_level + truth.odd_level) / 2 * rig.scale
    channels = [
        ChannelCalibration(
            angle=np.angle(half[k]),
            shift=(middle[k] * abs(half[k]) / half[k]).real,
            scale=abs(half[k]),
            tau=truth.tau[k],
            is_complex=True,
        )
        for k in (0, 1)
    ]
    return Calibration(dt=rig.readout.homodyne.dt(), channels=channels, mu=[0] * 3)


@each("simulated", "alazar", "infiniium", "zurich", "template")
def test_the_digitizers_contract(rig):
    verdict = check_digitizer(rig.readout, true_calibration(rig))
    assert verdict.failures == []
    assert len(verdict.checks) >= 5


@RECORDS
def test_the_sequencers_contract(rig):
    assert check_sequencer(rig.readout, true_calibration(rig)).failures == []


def reusing(digitizer):
    def stream(block_samples, deliver, start=None):
        buffer = np.empty((block_samples, 2, 2), np.int16)

        def through_the_buffer(block):
            buffer[:] = block.codes
            return deliver(Block(block.start, buffer))

        plain(block_samples, through_the_buffer, start)

    plain, digitizer.stream = digitizer.stream, stream


def swapping_channels(digitizer):
    plain = digitizer.records
    digitizer.records = lambda *arguments: plain(*arguments)[:, :, ::-1]


def counting_from_one(digitizer):
    plain = digitizer.stream
    digitizer.stream = lambda size, deliver, start: plain(
        size, lambda block: deliver(Block(block.start + 1, block.codes)), start
    )


@each("simulated")
@pytest.mark.parametrize(
    ("spoil", "broken"),
    [(reusing, "stream"), (counting_from_one, "stream"), (swapping_channels, "record_levels")],
)
def test_the_contract_catches_a_faulty_digitizer(rig, spoil, broken):
    spoil(rig.readout.homodyne.digitizer)
    assert check_digitizer(rig.readout, true_calibration(rig)).failures[0].name == broken


def mirrored(mask):
    return int(f"{mask:03b}"[::-1], 2)


@each("simulated")
@pytest.mark.parametrize(
    ("spoil", "broken"),
    [
        (lambda shot: replace(shot, prepare=mirrored(shot.prepare)), "preparation"),
        (lambda shot: replace(shot, flips=[(0, mask) for _, mask in shot.flips]), "flips"),
        (lambda shot: replace(shot, flips=()), "flips"),
        (None, "readouts"),
    ],
)
def test_the_contract_catches_a_faulty_sequencer(rig, spoil, broken):
    sequencer = rig.readout.sequencer
    load, readouts = sequencer.load, sequencer.readouts
    if spoil:
        sequencer.load = lambda shots, repetitions: load([*map(spoil, shots)], repetitions)
    else:
        sequencer.readouts = lambda: [*map(mirrored, readouts())]
    assert check_sequencer(rig.readout, true_calibration(rig)).failures[0].name == broken


@STREAMS
def test_a_stream_has_the_chips_true_levels(rig):
    assert_levels(rig, rig.readout.homodyne.capture(1e-3), (1, 1))


@each("simulated", "alazar", "template", "zurich, triggered")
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
def test_a_missing_trigger_is_named(rig):
    with pytest.raises(AcquisitionError, match="timed out"):
        rig.readout.homodyne.record_codes(4, 1e-6, lambda: None)


@each("simulated", "alazar", "infiniium", "zurich", "template")
def test_a_snapshot_acquires_nothing(rig):
    before = rig.chip.clock
    assert rig.readout.snapshot(update=True)["submodules"]["homodyne"]["parameters"]["dt"]["value"]
    assert rig.chip.clock == before  # nothing was acquired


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


@each("infiniium")
def test_infiniium_as_another_user_left_it(rig):
    rig.rack.scope.write(":CHAN2:DISP OFF;:SYST:HEAD ON")
    assert_levels(rig, rig.readout.run_shots([Shot(0b100, 8e-6)], 60).signal, (-1, 1))


@each("infiniium")
def test_infiniium_never_takes_one_input_for_the_other(rig):
    rig.rack.servers["scope"].commands["CHAN2:DISP"] = ""  # taken without a word, but not done
    with pytest.raises(AcquisitionError, match="complained as it sent"):
        rig.readout.run_shots([Shot(0, 1e-6)], 4)


@each("alazar")
def test_alazar_has_aligned_buffers_for_a_pause_of_the_computer(rig):
    digitizer = rig.readout.homodyne.digitizer
    posted = []
    digitizer.stream(1 << 16, lambda _: posted.extend(digitizer.card.buffer_list))
    assert all(buffer.addr % mmap.PAGESIZE == 0 for buffer in posted)
    assert len(posted) * (1 << 16) / digitizer.sample_rate() > 0.2


@each("alazar")
def test_alazar_neither_uses_nor_changes_the_laboratorys_last_acquisition(rig, monkeypatch):
    card = rig.readout.homodyne.digitizer.card
    own = {"transfer_offset": 128, "get_processed_data": "ENABLED", "buffers_per_acquisition": 7}
    for name, value in own.items():
        card.parameters[name].set(value)
    calls, arm = [], card.api.before_async_read
    monkeypatch.setattr(card.api, "before_async_read", lambda *a: calls.append(a) or arm(*a))
    rig.readout.run_shots([Shot(0, 1e-6)], 4)
    ((_, _, offset, *_, flags),) = calls
    assert (offset, flags) == (0, 0x200 | 0x1)  # NPT and an external start, as the SDK has them
    assert {name: card.parameters[name].get() for name in own} == own


@each("alazar")
def test_alazar_is_set_up_once_in_each_hold(rig, monkeypatch):
    card = rig.readout.homodyne.digitizer.card
    calls, sync = [], card.sync_settings_to_card
    monkeypatch.setattr(card, "sync_settings_to_card", lambda: calls.append(sync()))
    for _ in range(2):
        with rig.readout.pumping():
            rig.readout.run_shots([Shot(0, 1e-6)], 4)
            rig.readout.homodyne.capture(1e-5)
    assert len(calls) == 2


@each("alazar")
def test_alazar_that_would_trigger_itself_is_refused(rig):
    rig.readout.homodyne.digitizer.card.timeout_ticks(10)
    with pytest.raises(ValueError, match="triggers itself after 100 us"):
        rig.readout.run_shots([Shot(0, 1e-6)], 4)


@pytest.mark.slow
@pytest.mark.exhaustive
@each("zurich")
def test_check_does_not_vouch_for_a_lock_ins_input(rig):
    clipping = next(c for c in check_station(rig.readout).checks if c.name == "clipping12")
    assert (clipping.passed, clipping.required) == (False, False)
    assert clipping.detail.startswith("unknown")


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


@pytest.mark.slow
@each("zurich, flips", pytest.param("zurich, flips, triggered", marks=pytest.mark.exhaustive))
def test_zurich_beside_a_sequencer_calibrates_and_verifies(rig):
    calibration = Calibrator(rig.readout).calibrate_signals()
    assert calibration.apply(rig.chip.truth().odd_level) == pytest.approx(-1, abs=0.03)
    assert np.all(abs(calibration.tau - 1e-7) < 4 * calibration.tau_error)
    assert verify_calibration(rig.readout, calibration).failures == []


def test_parity_readout_is_exported():
    import qcodes_parity

    assert qcodes_parity.ParityReadout is ParityReadout


@each("alazar")
def test_alazar_waits_as_long_as_a_batch_takes(rig):
    rig.readout.sequencer.reset_time(0.02)  # 20 s for the batch, against a time-out of 10 s
    assert len(rig.readout.run_shots([Shot(0, 1e-6)], 1000).signal) == 1000


@each("infiniium")
def test_a_list_longer_than_the_digitizers_memory(rig):
    states, digitizer = np.random.default_rng(0).integers(0, 8, 150).tolist(), rig.rack.scope
    digitizer.records = partial(at_most_64, digitizer.records)
    data = rig.readout.run_shots([Shot(state, 4e-6, readout=True) for state in states], 2)
    assert data.readouts.tolist() == [states] * 2
    r = true_calibration(rig).apply(data.signal).mean(axis=2)  # good to 0.16
    assert np.array_equal(np.sign(r), [[Encoding(state).parities for state in states]] * 2)


def at_most_64(records, count, *arguments):
    assert count <= 64
    return records(count, *arguments)


@pytest.mark.parametrize("fraction", [0, 0.2, 0.5, 0.9])
def test_infiniium_puts_a_tone_on_its_trigger(fraction):
    times = np.arange(124) - 12 + fraction
    segment = np.rint(20_000 * np.cos(np.pi / 2 * times + 1)).astype(np.int16)
    record = infiniium._from_trigger(segment[None], np.array([12 - fraction]), 100, 10)[0]
    assert abs(record - 20_000 * np.cos(np.pi / 2 * np.arange(100) + 1)).max() < 20
