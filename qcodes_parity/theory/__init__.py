"""The paper's formulas for the fidelity of error tracking, and the settings that they make optimal.

The paper is Mohseninia, Yang, Siddiqi, Jordan and Dressel, "Always-On Quantum Error Tracking with
Continuous Parity Measurements", Quantum (2020). Equations and tables are cited by number, with the
label from the LaTeX source where there is one.
"""

from qcodes_parity.theory.comparisons import ancilla, scaling
from qcodes_parity.theory.formulas import (
    markov_matrix,
    misidentification,
    response_times,
    untracked_fidelity,
)
from qcodes_parity.theory.prediction import Prediction, predict

__all__ = [
    "Prediction",
    "ancilla",
    "markov_matrix",
    "misidentification",
    "predict",
    "response_times",
    "scaling",
    "untracked_fidelity",
]
