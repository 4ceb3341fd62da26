"""A template for your own tracker. Run this file to test it, or from its folder:

qcodes-parity track sim --duration 10ms --tracker my_tracker:MyTracker -o run.h5
"""

from typing import Any

import numba
import numpy as np

from qcodes_parity.trackers import Tracker


class MyTracker(Tracker):
    """Page's test: sums the evidence for a flip of each qubit, and acts when one has `enough`."""

    name = "my-tracker"
    tunable = ("enough",)

    def __init__(self, *, dt: float, tau: Any, enough: float, initial: Any = "III") -> None:
        super().__init__(dt, initial)
        self.gain = 2 * dt / np.broadcast_to(tau, 2)
        self.enough = float(enough)

    @classmethod
    def default_settings(cls, calibration: Any) -> dict[str, Any]:
        mu_tau = np.mean(calibration.mu) * calibration.tau.mean()
        return {"tau": calibration.tau, "enough": -np.log(mu_tau + 1e-9)}

    def initial_state(self, initial: int) -> np.ndarray:
        return np.array([initial, 0.0, 0.0, 0.0])  # the estimate, then each qubit's evidence

    def advance(self, r: np.ndarray, state: np.ndarray) -> np.ndarray:
        return page_test(r * self.gain, self.enough, state)


@numba.njit(nogil=True)  # it works without this line too, only slowly
def page_test(weighted: np.ndarray, enough: float, state: np.ndarray) -> np.ndarray:
    estimates, estimate = np.empty(len(weighted), np.uint8), int(state[0])
    for n in range(len(weighted)):
        odd = estimate ^ (estimate >> 1)  # bit 1: Z1Z2 is odd; bit 0: Z2Z3 is odd
        against12 = weighted[n, 0] if odd & 2 else -weighted[n, 0]
        against23 = weighted[n, 1] if odd & 1 else -weighted[n, 1]
        one = state[1] = max(state[1] + against12, 0.0)
        two = state[2] = max(state[2] + against12 + against23, 0.0)
        three = state[3] = max(state[3] + against23, 0.0)
        for flip, own, rival in ((4, one, two), (2, two, max(one, three)), (1, three, two)):
            if own > enough and own > rival + enough / 2:
                estimate ^= flip
                state[1:] = 0.0
        estimates[n] = state[0] = estimate
    return estimates


if __name__ == "__main__":
    from qcodes_parity.testing import check_tracker

    print(check_tracker(MyTracker))
