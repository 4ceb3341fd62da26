import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcodes_parity._model.codes import Block, CodeFormat
from qcodes_parity._signal.demodulation import Demodulator, FrontEnd
from qcodes_parity.errors import ClippingError
from qcodes_parity.experiments import TrackingExperiment, replay
from support.prepared import with_prepared

pytestmark = pytest.mark.kernels


def front_end(quadratures, frequency, decimation):
    return FrontEnd(CodeFormat(-32768, 32767, 1e-5, quadratures), 1e8, frequency, decimation)


def baseband(demodulator, block):
    """The index of the first sample, and I + iQ of both channels."""
    first, parts = demodulator.feed(block)
    return first, parts.astype(float).view(complex).reshape(-1, 2)


@given(
    chain=st.sampled_from([(2, 0, 1), (2, 0, 5), (1, 0, 1), (2, -13.37e6, 7), (1, 12.5e6, 8)]),
    cuts=st.lists(st.integers(0, 20_000), max_size=20),
)
def test_equals_plain_mixing_however_it_is_cut(chain, cuts):
    quadratures, frequency, size = chain
    codes = np.random.default_rng(0).integers(-999, 999, (20_000, 2, quadratures), np.int16)
    mixed = (
        codes
        @ [1, 1j][:quadratures]
        * np.exp(-2e-8j * np.pi * frequency * np.arange(20_000))[:, None]
    )
    mixed = mixed[: 20_000 // size * size].reshape(-1, size, 2).mean(axis=1)
    expected = mixed * (2 if frequency and quadratures == 1 else 1)
    _, whole = baseband(Demodulator(front_end(*chain)), Block(0, codes))
    assert np.allclose(whole, expected, rtol=0, atol=1e-6)
    demodulator = Demodulator(front_end(*chain))
    starts = [0, *sorted(cuts)]
    blocks = map(Block, starts, np.split(codes, starts[1:]))
    pieces = [baseband(demodulator, block)[1] for block in blocks]
    assert np.array_equal(np.concatenate(pieces), whole)


@pytest.mark.parametrize("start", [1003, 10**15 + 3])
def test_phase_holds_across_a_gap_of_any_length(start):
    demodulator = Demodulator(front_end(1, 12.5e6, 8))
    tone = 1e4 * np.cos(2 * np.pi * ((start + np.arange(800)) % 8) / 8 + 0.4)
    codes = np.round(tone).astype(np.int16)[:, None, None].repeat(2, axis=1)
    demodulator.feed(Block(0, codes[:21]))
    first, signal = baseband(demodulator, Block(start, codes))
    assert (first, len(signal)) == (start // 8 + 1, 99)
    assert np.allclose(signal, 1e4 * np.exp(0.4j), rtol=0, atol=1)


def test_impossible_front_ends():
    with pytest.raises(ValueError, match="half the sample rate"):
        front_end(2, 6e7, 1)
    with pytest.raises(ValueError, match="whole periods of 8 samples"):
        front_end(1, 12.5e6, 5)


@pytest.mark.parametrize("shape", [(64, 1, 2), (64, 2, 1), (64, 2), (64, 4), (64, 2, 3), (2, 2)])
@pytest.mark.parametrize("decimation", [1, 4])
def test_codes_of_another_shape_never_reach_a_kernel(shape, decimation):
    front_end = FrontEnd(CodeFormat(-128, 127, 1e-3), 1e8, decimation=decimation)
    codes = np.full(shape, 127, np.int16)
    demodulator = Demodulator(front_end)
    for action in (front_end.baseband, lambda codes: demodulator.feed(Block(0, codes))):
        with pytest.raises(ValueError, match="must have shape"):
            action(codes)


@pytest.mark.parametrize("kept", [np.s_[:, :1], np.s_[:, :, :1]], ids=["one channel", "no Q"])
def test_a_run_whose_codes_have_lost_a_part_is_refused(readout, calibration, tmp_path, kept):
    TrackingExperiment(readout, calibration, save_raw=True).run(1e-4, tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["raw"] = file.pop("raw")[kept]
    with pytest.raises(ValueError, match="must have shape"):
        replay(tmp_path / "run.h5")


def test_a_long_capture_keeps_only_its_baseband_samples(station, monkeypatch):
    monkeypatch.setattr("qcodes_parity.drivers.homodyne._MOST_KEPT_CODES", 1 << 20, raising=False)
    readout, digitizer = with_prepared(station, samples=1 << 18)
    readout.homodyne.decimation(100)
    readout.homodyne.intermediate_frequency(3e6)
    readout.homodyne.capture(1e-5)
    tracemalloc.start()
    signal = readout.homodyne.capture(0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6  # the codes are 80 MB
    codes = np.resize(digitizer.codes, (10**7, 2, 2))
    assert np.array_equal(signal, readout.homodyne.front_end().baseband(codes))
    digitizer.codes[:2000, 1] = 8191
    with pytest.raises(ClippingError, match="channel 23"):
        readout.homodyne.capture(0.02)
