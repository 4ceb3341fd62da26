"""`fit_record` beside hmmlearn's `fit`, on one record of unknown gain, offset and sign."""

import time

import numpy as np
from hmmlearn.hmm import GaussianHMM

from qcodes_parity.calibration import fit_record
from support.references import DT, LEVELS, MU, TAU, ideal_signal

GAIN, OFFSET = np.array([-300, 0.02]), np.array([1500, -0.3])


def main() -> None:
    records = [ideal_signal(np.random.default_rng(seed), 2_000_000)[0] for seed in range(20)]
    fits = [fit_record(r * GAIN + OFFSET, dt=DT) for r in records]
    print(f"worst of 20: tau off by {max(abs(f.tau / TAU - 1).max() for f in fits):.1%}, ", end="")
    print(f"mean mu by {max(abs(np.mean(f.mu) / MU - 1) for f in fits):.1%}")

    raw, began = records[0] * GAIN + OFFSET, time.perf_counter()
    fit_record(raw, dt=DT)
    ours = time.perf_counter() - began
    # From its own start hmmlearn finds no levels in this noise, so it is given rough ones.
    peer = GaussianHMM(4, n_iter=200, tol=0.05, init_params="", implementation="scaling")
    peer.n_features, peer.startprob_ = 2, np.full(4, 0.25)
    peer.transmat_ = np.full((4, 4), 1e-3) + np.eye(4) * (1 - 4e-3)
    peer.means_, peer.covars_ = 0.8 * LEVELS[:4] * GAIN + OFFSET, np.tile(raw.var(axis=0), (4, 1))
    began = time.perf_counter()
    peer.fit(raw)
    theirs = time.perf_counter() - began
    mu = (1 - np.diag(peer.transmat_).mean()) / 3 / DT
    print(f"hmmlearn: {theirs:.1f} s, {peer.monitor_.iter} iterations, mean mu {mu:.0f} /s")
    print(f"fit_record: {ours:.2f} s, {theirs / ours:.0f} times faster")


if __name__ == "__main__":
    main()
