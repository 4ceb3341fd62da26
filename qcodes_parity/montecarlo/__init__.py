"""Fidelity studies by simulation."""

from qcodes_parity.montecarlo.figures import paper_figures
from qcodes_parity.montecarlo.study import Estimate, Study, simulate
from qcodes_parity.montecarlo.tuning import tune

__all__ = ["Estimate", "Study", "paper_figures", "simulate", "tune"]
