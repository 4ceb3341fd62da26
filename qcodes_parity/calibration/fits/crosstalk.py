"""How much of each channel's signal shows in the other.

Each channel has a far qubit, which is not in its pair: qubit 3 for channel 12, and qubit 1 for
channel 23. Exciting that qubit changes only the other resonator, so whatever it changes in this
channel is crosstalk. That holds however the qubits decay.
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
# These states show the crosstalk best, since no decays in the channel's own pair add to its noise.
FAR_STATES = (Encoding.III, *_FAR_QUBIT)
# A choice: enough bins to follow the far qubit's decay, and few enough to keep many shots in
# memory.
_COARSE_BINS = 8


def in_coarse_bins(records: NDArray[Any]) -> Complexes:
    """`(shots, states, n, 2)` records in about eight bins each."""
    return binned(records, max(records.shape[2] // _COARSE_BINS, 1), axis=2).astype(complex)


def fit_crosstalk(coarse: Complexes, far: Complexes | None) -> tuple[Complexes, Floats, Floats]:
    """Measure the crosstalk into each channel.

    Args:
        coarse: Records of all eight states, from `in_coarse_bins`.
        far: Further shots of only the `FAR_STATES`, binned likewise, if there are any.

    Returns:
        For each channel: the complex factor with which the other's signal shows in it; the size of
        that crosstalk in r; and its errors in r, `(channel, along the signal or across it)`.
    """
    contrast = np.einsum("sk,sk->k", coarse[:, :, 0].mean(axis=0), PARITY)
    # A factor between the two signals in codes, times this, is a factor between them in r.
    to_r = contrast[::-1] / contrast
    found = [_in_r(coarse, range(8), to_r)]
    if far is not None:
        found.append(_in_r(far, FAR_STATES, to_r))
    values, errors = np.transpose(found, (1, 0, 2))
    weights = 1 / (errors**2 + 1e-300)
    in_r = np.average(values, axis=0, weights=weights).view(complex)
    return in_r / to_r, abs(in_r), weights.sum(axis=0).reshape(2, 2) ** -0.5


def _in_r(coarse: Complexes, states: Sequence[int], to_r: Complexes) -> tuple[Floats, Floats]:
    """The crosstalk in r and its errors, as the real and the imaginary part for each channel."""
    spread = coarse.mean(axis=2).var(axis=0) + 1e-300
    pairs = []
    for k, far in enumerate(_FAR_QUBIT):
        with_far_qubit_in_0 = [
            state for state in states if not state & far and state | far in states
        ]
        before = [states.index(state) for state in with_far_qubit_in_0]
        after = [states.index(state | far) for state in with_far_qubit_in_0]
        # States whose own qubits decay are noisier.
        pairs.append((before, after, 1 / (spread[before, k] + spread[after, k])))

    def shares(means: Complexes) -> Floats:
        found = []
        for k, (before, after, weights) in enumerate(pairs):
            change = means[after] - means[before]
            cause = change[..., 1 - k]
            # The least-squares slope of this channel's change against the other channel's.
            weighted = cause * weights[:, None]
            found.append(np.vdot(weighted, change[..., k]) / (np.vdot(weighted, cause) + 1e-300))
        return (found * to_r).view(float)

    return jackknife(shares, grouped(coarse), grouped(np.ones((len(coarse), 1, 1, 1))))
