"""The plots that show whether a channel's levels and tau describe its records."""

import math

import numpy as np

from qcodes_parity._figures.panels import Curve, Panel
from qcodes_parity._numeric.arrays import Floats
from qcodes_parity.calibration.fits.statistics import binned

# Means over this many tau have a noise of 1/2, so that the levels are 4 standard deviations apart.
_TAUS_IN_A_MEAN = 4
# These only set how fine the plots are, and how long they take.
_HISTOGRAM_BINS = 60
_AVERAGING_TIMES = 12
_PLOTTED_SAMPLES = 500_000


def channel_panels(r: list[Floats], tau: float, dt: float) -> tuple[Panel, Panel]:
    """Plot the normalised `(shots, n)` records `r`, the even ones and then the odd ones."""
    return _histogram(r, tau, dt), _noise_against_averaging(r[0], tau, dt)


def _histogram(r: list[Floats], tau: float, dt: float) -> Panel:
    size = min(max(round(_TAUS_IN_A_MEAN * tau / dt), 1), *(x.shape[1] for x in r))
    width = math.sqrt(tau / (size * dt))
    edges = np.linspace(-1 - 4 * width, 1 + 4 * width, _HISTOGRAM_BINS + 1)
    centres = (edges[:-1] + edges[1:]) / 2
    curves = []
    for colour, (name, x, level) in enumerate(zip(("even", "odd"), r, (1, -1), strict=True)):
        density = np.histogram(binned(x, size, axis=1), edges, density=True)[0]
        gaussian = np.exp(-(((centres - level) / width) ** 2) / 2) / (width * (2 * math.pi) ** 0.5)
        curves.append(Curve(f"prepared {name}", centres, density, "points", colour=colour))
        curves.append(Curve("without jumps" if colour else "", centres, gaussian, colour=colour))
    return Panel("Levels", f"mean of r over {size * dt * 1e6:.3g} µs", "density", curves)


def _noise_against_averaging(even: Floats, tau: float, dt: float) -> Panel:
    """T times the variance of means over T, which rises to tau and then, with jumps, beyond."""
    shown = even[:: max(even.size // _PLOTTED_SAMPLES, 1)]
    sizes = np.unique(np.geomspace(1, shown.shape[1], _AVERAGING_TIMES).astype(int))
    spread = [binned(shown, size, axis=1).var() * size * dt * 1e9 for size in sizes]
    times = sizes * dt * 1e6
    curves = [
        Curve("even records, jumps included", times, spread, "points"),
        Curve("τ", times, np.full(len(times), tau * 1e9), "dashed"),
    ]
    return Panel("Integrated noise", "T (µs)", "T · Var(mean of r) (ns)", curves, log="xy")
