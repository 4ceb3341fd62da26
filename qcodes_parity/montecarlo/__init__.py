"""A tracker's fidelity, initial drop and logical error rate, found by simulation.

`study.simulate` makes a `plan` for each tracker, and runs it as seeded tasks. Each task draws
trajectories, from `ideal` or from a simulated device, tracks them, and returns a `tally`. The
tallies are added until the rate is precise enough, and are kept in a `checkpoint` meanwhile.
`tuning` and `figures` are built on `simulate`. Equations are numbered as in the paper that
`qcodes_parity.theory` cites.
"""

from qcodes_parity.montecarlo.figures import paper_figures
from qcodes_parity.montecarlo.study import Estimate, Study, simulate
from qcodes_parity.montecarlo.tuning import tune

__all__ = ["Estimate", "Study", "paper_figures", "simulate", "tune"]
