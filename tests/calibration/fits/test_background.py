"""Lines on backgrounds that the simulator does not make, from closed forms."""

import numpy as np
import pytest

from qcodes_parity.calibration.fits.background import fit_background, fit_on_background
from qcodes_parity.calibration.fits.pair import fit_pair

F0, KAPPA = 6.3e9, 7e5
WIDE = F0 + np.linspace(-24e6, 16e6, 190)
BANDS = {
    "flat": lambda x: 1,
    "pole": lambda x: 1 / (1 + 1j * x),
    "magnitude only": lambda x: 1 / np.hypot(1, x),
    "two poles": lambda x: 1 / (1 + 0.7j * x) ** 2,
}


def reflected(frequency, centre, kerr=0.0):
    """With a Kerr shift, in linewidths, the photon number is the real root of a cubic."""
    x = 2 * (frequency - centre) / KAPPA + 2 * kerr
    if kerr:
        roots = np.array([np.roots([4 * kerr**2, -4 * kerr * at, 1 + at**2, -1]) for at in x])
        x = x - 2 * kerr * roots[np.arange(len(x)), abs(roots.imag).argmin(axis=1)].real
    return 1 - 1.9 / (1 + 1j * x)


def chain(frequency, band):
    return BANDS[band](2 * (frequency - F0 - 4e6) / 12e6) * np.exp(-2j * np.pi * frequency * 70e-9)


def noise(rng, size, points):
    return rng.normal(0, size, (points, 2)) @ [1, 1j]


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("leak", [0, 0.3])
def test_a_line_in_a_band_with_a_leak(band, leak, rng):
    def measured(frequency, size):
        offset = leak * np.exp(-2j * np.pi * frequency * 4e-9)
        signal = chain(frequency, band) * reflected(frequency, F0) + offset
        return (signal + noise(rng, size, len(frequency))).conj()

    everywhere = np.ones(len(WIDE), bool)
    background, line = fit_background(WIDE, measured(WIDE, 0.04), "reflection", KAPPA, everywhere)
    assert line == pytest.approx(F0, abs=0.1 * KAPPA)
    assert bool(background.band) == (band != "flat")
    close = F0 + KAPPA * np.linspace(-2.5, 2.5, 21)
    for known in (background, None):
        fit = fit_on_background(close, measured(close, 0.01), "reflection", known, is_precise=True)
        assert abs(fit.frequency - F0) < 4 * fit.frequency_error < 0.15 * KAPPA
        assert abs(fit.kappa - KAPPA) < 4 * fit.kappa_error < 0.3 * KAPPA


def test_a_line_that_leans_is_placed_at_its_peak():
    close = F0 + KAPPA * np.linspace(-2.5, 2.5, 21)
    leaning = reflected(close, F0, kerr=-0.1)
    fit = fit_on_background(close, leaning, "reflection", None, is_precise=True)
    assert (fit.frequency, fit.kappa) == pytest.approx((F0, KAPPA), abs=0.004 * KAPPA)


@pytest.mark.parametrize("keeps_phase", [True, False])
def test_a_pair_gives_kappa_though_photons_speed_the_decay(keeps_phase, rng):
    close = F0 + KAPPA * np.linspace(-1.4, 1.4, 21)
    photons = 1 / (1 + (2 * (close - F0) / KAPPA) ** 2)
    excited = np.exp(-0.3 * (1 + photons))  # this alone would make the peak a fifth wider
    gain = chain(close, "pole") * (1 if keeps_phase else np.exp(2j * np.pi * rng.random(21)))
    ground = gain * reflected(close, F0 + 4e6)
    other = ground + excited * (gain * reflected(close, F0) - ground) + noise(rng, 0.007, 21)
    ground += noise(rng, 0.007, 21)
    known = {"noise": 0.01, "scatter": 0, "kappa": 1.1 * KAPPA, "apart": 4e6, "is_ground": False}
    fit = fit_pair(close, ground, other - ground, "reflection", keeps_phase=keeps_phase, **known)
    assert abs(fit.frequency - F0) < 3 * fit.frequency_error < 0.05 * KAPPA
    assert abs(fit.kappa - KAPPA) < 3 * fit.kappa_error < 0.1 * KAPPA
