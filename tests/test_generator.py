"""The independent generator in `support`, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from qcodes_parity.drivers import Shot
from qcodes_parity.experiments import TrackingExperiment
from support import devices
from support.devices import Channel, Device, published_device, random_device
from support.generator import Stream, as_complex, play
from support.laboratory import Laboratory

pytestmark = pytest.mark.slow  # the first of them compiles the kernels


def still(device):
    """The same device with qubits that never flip, and with perfect preparation."""
    return replace(device, t1=(1e9,) * 3, preparation_error=(0, 0, 0))


def test_dwell_times_are_exponential_and_off_the_sample_grid():
    device = replace(published_device(), population=(0.1, 0.3, 0.5))
    stream = Stream(device, seed=1)
    stream.read(2_000_000)
    flips = stream.flips()
    assert np.std(flips.time / device.dt % 1) == pytest.approx(12**-0.5, rel=0.03)
    for k in range(3):
        dwells = np.diff(flips.time[flips.qubit == k + 1])
        assert flips.is_up[flips.qubit == k + 1][::2].all()
        for own, rate in ((dwells[::2], device.rate_down[k]), (dwells[1::2], device.rate_up[k])):
            assert own.mean() * rate == pytest.approx(1, abs=4 / np.sqrt(len(own)))
            assert own.std() * rate == pytest.approx(1, abs=4 * np.sqrt(2 / len(own)))


def test_ringing_follows_the_equation_of_the_field():
    kappa, chi, dt, flip_time = 636e3, 2.02e6, 64e-9, 1.03e-6
    channel = Channel(1e-16, kappa, chi, gain=2000, offset=0j)
    device = still(Device(dt, (channel, channel), (1, 1, 1), (0, 0, 0)))
    shot = Shot(0b100, 50 * dt, ((flip_time, 0b010),))
    found = as_complex(play(device, [shot], 1, np.random.default_rng(0)).codes)[0, :, 0] / 2000

    def change(time, field_and_integral):
        detuning = 0 if time < flip_time else 2 * chi
        field = field_and_integral[0]
        return [-2 * np.pi * (kappa / 2 + 1j * detuning) * field + np.pi * kappa, field]

    even = kappa / (kappa - 4j * chi)
    times = np.arange(51) * dt
    solved = solve_ivp(change, times[[0, -1]], [even, 0], t_eval=times, max_step=dt / 8, rtol=1e-8)
    expected = (1 - 2 * np.diff(solved.y[1]) / dt) / (1 - even.real)
    assert abs(found - expected).max() < 2e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_calibration_gives_levels_of_one_and_white_noise_of_size_tau(seed):
    device = still(random_device(seed))
    calibration = device.calibration
    samples = 200_000
    for state, parities in ((0b000, (1, 1)), (0b110, (1, -1)), (0b011, (-1, 1))):
        raw = as_complex(Stream(device, seed, initial=state).read(samples))
        r = calibration.apply(raw)
        for k, channel in enumerate(calibration.channels):
            variance = channel.tau / device.dt
            error = np.sqrt(variance / samples)
            assert r[:, k].mean() == pytest.approx(parities[k], abs=4 * error)
            place = complex(*calibration.landmarks.states[k][state])
            assert abs(raw[:, k].mean(dtype=complex) - place) < 5 * error * channel.scale
            taps = np.r_[1, -np.array(channel.noise_filter)]
            white = lfilter(taps / taps.sum(), 1, r[:, k] - parities[k])[2:]
            assert white.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / samples))
            assert abs(np.corrcoef(white[1:], white[:-1])[0, 1]) < 4 / np.sqrt(samples)


def test_a_stream_does_not_depend_on_how_it_is_read():
    whole = Stream(random_device(1), 5).read(150_000)
    stream = Stream(random_device(1), 5)
    assert np.array_equal(np.concatenate([stream.read(n) for n in (7, 70_000, 79_993)]), whole)


def test_shots_relax_and_are_misread_as_the_master_equation_says():
    device = replace(published_device(dt=500e-9), preparation_error=(0.1, 0.2, 0.0))
    count = 20_000
    played = play(device, [Shot(0b111, 15e-6)], count, np.random.default_rng(2))
    for k, (misread_0, misread_1) in enumerate(device.readout_error):
        surplus = 1 - device.preparation_error[k] - device.population[k]
        excited = device.population[k] + surplus * np.exp(-15e-6 / device.t1[k])
        read = excited * (1 - misread_1) + (1 - excited) * misread_0
        tolerance = 4 * 0.5 / np.sqrt(count)
        assert np.mean(played.states[:, -1] >> (2 - k) & 1) == pytest.approx(excited, abs=tolerance)
        assert np.mean(played.readouts >> (2 - k) & 1) == pytest.approx(read, abs=tolerance)


def test_faults_of_the_signal_come_at_their_times():
    device = still(published_device())
    third = 64_000 * device.dt
    faults = [devices.LostSignal(23, third, 2 * third), devices.PhaseDrift(1.3, third, 2 * third)]
    means = as_complex(Stream(device, 0, faults).read(192_000)).reshape(3, -1, 2).mean(axis=1)
    before, during, after = means - [channel.offset for channel in device.channels]
    assert np.angle(after / before) == pytest.approx([1.3, 1.3], abs=0.08)
    assert abs(during[1] / before[1]) < 0.08


def test_faults_of_the_rates_give_the_flips_that_they_should():
    device = published_device(dt=1e-6)
    faults = [
        devices.hot_qubit(1, 0.1, 0.2),
        devices.fallen_t1(device, 3, 0.2),
        devices.Burst(0.3, 0.31, 1e5, (1, 2)),
        *devices.wandering_t1(2, 0.3, 0.05),
    ]
    stream = Stream(device, 3, faults)
    stream.read(400_000)
    assert 1 / sum(stream.mean_rates(0.2, 0.3))[2] == pytest.approx(device.t1[2] / 3)
    assert stream.mean_rates(0.1, 0.2)[0] == pytest.approx(device.rate_up * [10, 1, 1])
    flips = stream.flips()
    for start, stop in ((0, 0.1), (0.1, 0.2), (0.2, 0.3), (0.3, 0.31)):
        counts = np.bincount(flips.qubit[(flips.time > start) & (flips.time < stop)])[1:]
        expected = stream.mean_flip_rates(start, stop) * (stop - start)
        assert (abs(counts - expected) < 4 * np.sqrt(2 * expected)).all()  # flips come in pairs


def test_a_run_in_the_laboratory_follows_the_true_parities_and_sees_the_gaps(tmp_path):
    faults = [devices.DroppedBlocks(0.5, start=0.03)]
    with Laboratory(published_device(), faults=faults) as lab:
        experiment = TrackingExperiment(
            lab.readout, lab.calibration, "bayesian", on_gap="continue", block_samples=20_000
        )
        run = experiment.run(0.05, tmp_path / "run.h5")
    listed = run.flips("bayesian")
    assert np.sum(listed["time"] < 0.03) == pytest.approx(
        len(lab.stream.flips(0.03).time), rel=0.25
    )
    assert len(run.gaps) > 0
    assert len(lab.stream.dropped) >= len(run.gaps)
