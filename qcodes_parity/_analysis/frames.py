"""For how long a tracker can tell an encoding from its complement, and what is known after that.

The signals show only the parities. A tracker carries the rest, its frame, along from the start, and
each logical error swaps that for the complement.
"""

import numpy as np

from qcodes_parity._numeric.arrays import Floats
from qcodes_parity._util.units import format_quantity
from qcodes_parity.encoding import PARITIES, QUBIT_FLIPS, Encoding
from qcodes_parity.results import Cell
from qcodes_parity.theory import predict
from qcodes_parity.theory.formulas import FILTERS

# A frame is trusted until the chance of a logical error has reached about this.
_TRUSTED_LOSS = 0.1
# The range of mu tau for which the paper's formulas are evaluated. They assume mu tau << 1.
_MU_TAU_RANGE = (1e-12, 0.2)
# An encoding is named as the likely state if the qubits are in it so many times as often as in its
# complement. A choice: it is then right four times in five.
_LEAST_ODDS = 4


def trusted_time(kind: str, box: float | None, tau: float, flip_rate: float) -> float:
    """The seconds for which a frame lasts, by the paper's Gamma at each qubit's `flip_rate`.

    A tracker for which the paper has no formula gets that of the Bayesian filter.
    """
    mu_tau = float(np.clip(flip_rate * tau, *_MU_TAU_RANGE))
    if kind in FILTERS and box:
        gamma_tau = predict(kind, mu_tau, box_over_tau=box / tau).gamma_tau
    else:
        gamma_tau = predict("bayesian", mu_tau).gamma_tau
    return float(f"{_TRUSTED_LOSS * tau / gamma_tau:.2g}")  # it is rough


def final_cells(final: Encoding, doubt: str, up: Floats, down: Floats) -> dict[str, Cell]:
    """How a tracker ended, for its row of a summary.

    Args:
        final: Its last estimate.
        doubt: Why its frame cannot be trusted; empty if it can.
        up: Each qubit's rate up.
        down: Each qubit's rate down.
    """
    if not doubt:
        return {"final_encoding": final.name}
    complement = Encoding(final ^ 0b111)
    is_excited = final & np.array(QUBIT_FLIPS) > 0
    of_final = np.where(is_excited, up, down).prod()
    of_complement = np.where(is_excited, down, up).prod()
    likely = None
    if of_final > _LEAST_ODDS * of_complement:
        likely = final.name
    elif of_complement > _LEAST_ODDS * of_final:
        likely = complement.name
    return {
        "final_parities": ", ".join("even" if sign > 0 else "odd" for sign in PARITIES[final]),
        "likely_state": likely,
        "final_encoding": final.name,
        "frame": f"may be {complement.name}: {doubt}",
    }


def doubt_about_frame(trusted_for: float, seconds: float, unseen_flips: float) -> str:
    """Why a frame cannot be trusted after `seconds`, with so many flips left out; or no text."""
    if seconds > trusted_for:
        return f"trusted for {format_quantity(trusted_for, 's')}"
    return "flips went unseen" if unseen_flips > _TRUSTED_LOSS else ""
