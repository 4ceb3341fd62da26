"""The paper's formulas and optimal settings."""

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
