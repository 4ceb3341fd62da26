"""How much of each channel's signal shows in the other.

The far qubit changes only the other resonator, so this holds however the qubits decay.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_parity._numeric.arrays import Complexes, Floats
from qcodes_parity.calibration.fits.screening import PARITY
from qcodes_parity.calibration.fits.statistics import binned, grouped, jackknife
from qcodes_parity.encoding import Encoding

_FAR_QUBIT = (Encoding.IIX, Encoding.XII)  # for each channel
FAR_STATES = (Encoding.III, *_FAR_QUBIT)  # which tell most, having no decays in the channel's pair


def in_coarse_bins(records: NDArray[Any]) -> Complexes:
    """`(shots, states, n, 2)` records in about eight bins each."""
    return binned(records, max(records.shape[2] // 8, 1), axis=2).astype(complex)


def fit_crosstalk(coarse: Complexes, far: Complexes | None) -> tuple[Complexes, Floats, Floats]:
    """Each channel's share of the other; its size in r; and that one's errors, along and across.

    `coarse` holds all eight states, and `far` any further shots of the `FAR_STATES`.
    """
    contrast = np.einsum("sk,sk->k", coarse[:, :, 0].mean(axis=0), PARITY)
    to_r = contrast[::-1] / contrast
    found = [_in_r(coarse, range(8), to_r)]
    if far is not None:
        found.append(_in_r(far, FAR_STATES, to_r))
    values, errors = np.transpose(found, (1, 0, 2))
    weights = 1 / (errors**2 + 1e-300)
    in_r = np.average(values, axis=0, weights=weights).view(complex)
    return in_r / to_r, abs(in_r), weights.sum(axis=0).reshape(2, 2) ** -0.5


def _in_r(coarse: Complexes, states: Sequence[int], to_r: Complexes) -> tuple[Floats, Floats]:
    """The real and imaginary part for each channel, and their errors."""
    spread = coarse.mean(axis=2).var(axis=0) + 1e-300
    pairs = []
    for k, far in enumerate(_FAR_QUBIT):
        without = [s for s in states if not s & far and s | far in states]
        before, after = [states.index(s) for s in without], [states.index(s | far) for s in without]
        # States whose own qubits decay are noisier.
        pairs.append((before, after, 1 / (spread[before, k] + spread[after, k])))

    def shares(means: Complexes) -> Floats:
        found = []
        for k, (before, after, weights) in enumerate(pairs):
            change = means[after] - means[before]
            cause = change[..., 1 - k]
            weighted = change[..., 1 - k] * weights[:, None]
            found.append(np.vdot(weighted, change[..., k]) / (np.vdot(weighted, cause) + 1e-300))
        return (found * to_r).view(float)

    return jackknife(shares, grouped(coarse), grouped(np.ones((len(coarse), 1, 1, 1))))
